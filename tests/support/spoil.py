"""Small simulations to spoil, and ways to judge their solutions."""

import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ms_samples import read

from kalcal_cli.api import calibrate, open_solutions, simulate
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.observation import Channels

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
sys.path.append(str(SCRIPTS))
from bench import faults  # noqa: E402
from bench.feeder import Feeder  # noqa: E402

__all__ = ["Feeder", "faults"]

STATIONS, CHANNELS, STEPS, NOISE = 10, 24, 16, 2.0
TERMS = {"clock": {}, "tec": {}, "phase": {"constant": True}}
CONFIG = {"sky": {"flux": "20 Jy"}, "process": TERMS}
TRACKED = ("clock000", "tec000")


def calibrator(folder, **options):
    """A source of 20 Jy at the phase centre, behind clocks, TEC and constant phases."""
    size = {"stations": STATIONS, "channels": CHANNELS, "steps": STEPS, "noise": NOISE}
    return simulate(
        "lofar", folder, scene="calibrator", **{"seed": 1, "phase_offsets": True} | size | options
    )


def copied(ms, folder, name="copy.ms"):
    return Path(shutil.copytree(ms, folder / name))


def rebuilt(ms, path, windows=None, steps=slice(None), without=None, change=None, **changes):
    """A new MS of some of the steps, with these channels in each window, and no rows of one station.

    `change` alters the (time, 4, baseline, chan) data in place, and may return further columns by name.
    """
    old = read(ms)
    observation = old.observation
    windows = [list(one) for one in windows or [range(len(observation.channels.freq))]]
    chosen = np.concatenate(windows)
    window = np.repeat(np.arange(len(windows)), [len(one) for one in windows])
    kept = (observation.ant1 != without) & (observation.ant2 != without)
    columns = (change(old.vis) if change else None) or {}
    observation = replace(
        observation,
        channels=Channels(observation.channels.freq[chosen], observation.channels.width[chosen], window),
        windows=tuple(f"w{index}" for index in range(len(windows))),
        times=observation.times[steps],
        intervals=observation.intervals[steps],
        ant1=observation.ant1[kept],
        ant2=observation.ant2[kept],
        **changes,
    )
    with create_ms(path, observation) as writer:
        for index, step in enumerate(np.arange(len(old.vis))[steps]):
            cubes = {name: cube[step][:, kept][..., chosen] for name, cube in columns.items()}
            writer.append(index, old.uvw[step, kept], old.vis[step][:, kept][..., chosen], columns=cubes)
    return path


@dataclass
class Solved:
    """A solution file in memory. `val`, `sigma` and `weight` are by soltab."""

    path: Path
    names: list
    reference: int
    val: dict
    sigma: dict
    weight: dict
    data: dict
    summary: dict

    @property
    def warnings(self):
        return " ".join(self.summary["warnings"])


def load(path, summary=None):
    with open_solutions(path) as file:
        parts = (
            {name: getattr(soltab, part)[:] for name, soltab in file.soltabs.items()}
            for part in ("val", "sigma", "weight")
        )
        wanted = ("time", "lock", "state", "covariance", "chi2", "channel_noise", "residual_image")
        data = {name: file.dataset(name)[:] for name in wanted if file.has(name)}
        names = list(file.antennas)
        return Solved(path, names, names.index(file.attrs["reference"]), *parts, data, summary)


def solve(ms, folder, *overrides, config=CONFIG, name="solutions.h5", **options):
    output = folder / name
    return load(output, calibrate(config, ms, output, overrides=overrides, **options))


def errors(found, expected, soltab, steps=slice(None)):
    """Against some steps of another file, about the reference of the first, whose own are NaN."""
    wanted = expected.val[soltab][steps]
    error = found.val[soltab] - (wanted - wanted[:, [found.reference]])
    error[:, found.reference] = np.nan
    return np.angle(np.exp(1j * error)) if "phase" in soltab else error


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def assert_same(found, clean, share=0.01):
    """The clean file's solutions to a share of sigma, and its sigma to that share."""
    assert found.reference == clean.reference
    for soltab, sigma in clean.sigma.items():
        assert (found.weight[soltab] == clean.weight[soltab]).all(), soltab
        assert np.nanmax(np.abs(errors(found, clean, soltab)) / sigma) < share, soltab
        ours, theirs = np.broadcast_arrays(found.sigma[soltab], sigma)
        np.testing.assert_allclose(ours, theirs, rtol=share, err_msg=soltab)


def assert_true(found, truth, steps=slice(None), unsolved=0):
    """Clock and TEC are the truth's within an honest sigma, and at most so many of each are missing."""
    for soltab in TRACKED:
        assert np.isnan(found.val[soltab]).sum() <= unsolved, soltab
        assert not (np.delete(found.sigma[soltab], found.reference, axis=1) <= 0).any(), f"{soltab}: no sigma"
        pull = errors(found, truth, soltab, steps) / found.sigma[soltab]
        assert 0.3 < rms(pull) < 2, soltab
        assert np.nanmax(np.abs(pull)) < 5, soltab


def assert_identical(found, expected):
    """All that two files hold, but for rounding."""
    for part in ("val", "sigma", "weight", "data"):
        ours, theirs = getattr(found, part), getattr(expected, part)
        assert ours.keys() == theirs.keys()
        for name, wanted in theirs.items():
            tolerance = 1e-9 * np.nanmax(np.abs(wanted))
            np.testing.assert_allclose(ours[name], wanted, rtol=0, atol=tolerance, err_msg=f"{part} {name}")
