"""Small observations of a source behind chosen gains, for tests through the public API."""

import numpy as np
from ms_samples import START, changed, column, layout, writable

from kalcal_cli.api import calibrate
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw

ANTENNAS = 6
BAND = 1.4e9 + 1e6 * np.arange(8)
GAINS = {"sky": {"flux": "1 Jy"}, "process": {"phase": {}, "amplitude": {}}}


def random_gains(*shape, seed=1):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.7, 1.3, shape) * np.exp(1j * rng.uniform(-3, 3, shape))


def observe(path, gains=1.0, sky=1.0, windows=(BAND,), seconds=range(0, 36, 6), noise=0.003, **changes):
    """`gains` broadcasts to (time, antenna, chan). `sky` is Jy, or a function of (baseline, 3) UVW."""
    times = START + np.asarray(seconds, float)
    observation = layout(windows, len(times), range(ANTENNAS), times=times, **changes)
    p, q, rng = observation.ant1, observation.ant2, np.random.default_rng(len(times))
    gains = np.broadcast_to(gains, (len(times), ANTENNAS, len(observation.channels.freq)))
    with create_ms(path, observation) as writer:
        for step, time in enumerate(times):
            ends = antenna_uvw(observation.antennas.positions, observation.phase_centre, time)
            uvw = ends[q] - ends[p]
            vis = gains[step, p] * gains[step, q].conj() * (sky(uvw) if callable(sky) else sky)
            vis = np.array([1, 0, 0, 1])[:, None, None] * vis
            writer.append(step, uvw, vis + noise * (rng.normal(size=(*vis.shape, 2)) @ [1, 1j]))
    return path


def with_fields(path, fields, of_step):
    """Gives the MS these (name, RA, Dec), and each step one of them."""
    with writable(path / "FIELD") as table:
        table.addrows(len(fields) - 1)
        for row, (name, *radec) in enumerate(fields):
            table.putcell("NAME", row, name)
            for direction in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
                table.putcell(direction, row, np.array([radec]))
    step = np.unique(column(path, "TIME"), return_inverse=True)[1]
    with changed(path, "FIELD_ID") as ids:
        ids[:] = np.asarray(of_step)[step]
    return path


def solved(ms, folder, config=GAINS, name="solutions.h5", **sections):
    """The solution file. `sections` replace those of the config."""
    calibrate(config | sections, ms, folder / name, threads=1, overwrite=True)
    return folder / name


def miss(path, truth=1.0, rows=slice(None), name="CORRECTED_DATA"):
    """The largest relative error of the parallel hands; a flagged sample counts as 1."""
    data, flag = (column(path, one)[rows][..., [0, -1]] for one in (name, "FLAG"))
    return np.where(flag, 1, np.abs(data / truth - 1)).max()


def point_at(offset_deg, centre, freq=BAND):
    """The position of a source this far (east, north) from the centre, and its fringes for `observe`."""
    ra, dec = np.array(centre) + np.radians(offset_deg) / [np.cos(centre[1]), 1]
    l = np.cos(dec) * np.sin(ra - centre[0])
    m = np.sin(dec) * np.cos(centre[1]) - np.cos(dec) * np.sin(centre[1]) * np.cos(ra - centre[0])
    path = np.array([l, m, np.sqrt(1 - l * l - m * m) - 1])
    return (ra, dec), lambda uvw: np.exp(2j * np.pi * np.outer(uvw @ path, freq) / 299792458)


def sky_file(path, sources):
    """From (RA, Dec, flux)."""
    rows = [f"s{k}, POINT, {ra:.12f}rad, {dec:.12f}rad, {flux}" for k, (ra, dec, flux) in enumerate(sources)]
    path.write_text("\n".join(["format = Name, Type, Ra, Dec, I", *rows]))
    return str(path)
