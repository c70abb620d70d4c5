"""What a run says of its solutions is true of the file, as `apply --subtract` reads it."""

import numpy as np
import pytest
from ms_samples import read
from spoil import NOISE, calibrator, copied, rebuilt, solve

from kalcal_cli.api import apply, open_solutions, simulate
from kalcal_cli.commands.plot.health import read_health
from kalcal_cli.commands.plot.verdict import judge
from kalcal_cli.io.h5parm.writer import SolutionWriter


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return calibrator(tmp_path_factory.mktemp("calibrator"))


def verdict(path):
    with open_solutions(path) as file:
        return judge(file, read_health(file), [])


def subtracted(solutions, ms):
    """(time, 4, baseline, chan), NaN where there is no solution."""
    apply(solutions, ms, subtract=True, column="LEFT", overwrite=True)
    left = read(ms, column="LEFT")
    return np.where(left.weight > 0, left.vis, np.nan)


def test_a_phase_that_no_term_can_take_is_written_too(files, tmp_path):
    """The stations have constant phases, and the config lacks them. The fit gives each a free one."""
    ms = copied(files.ms, tmp_path)
    found = solve(ms, tmp_path, config={"sky": {"flux": "20 Jy"}, "process": {"clock": {}, "tec": {}}})
    left = subtracted(found.path, ms)
    assert np.sqrt(np.mean(np.abs(left) ** 2) / 2) == pytest.approx(NOISE, rel=0.02)
    assert np.abs(found.val["free_phase000"]).max() > 1
    assert not found.val["free_phase000"][:, found.reference].any()
    assert "free_phase000" in found.warnings and not found.summary["misfit"]


def test_a_sound_run_is_called_good_and_has_no_free_phases(files, tmp_path):
    found = solve(files.ms, tmp_path)
    assert found.summary["verification"]["growth"] == pytest.approx(1, abs=0.01)
    assert "free_phase000" not in found.val and verdict(found.path).grade == "good"


def spoil_writing(monkeypatch, soltab, change):
    """Alters a soltab's values on their way into the file, where the filter cannot see it."""
    write = SolutionWriter.write

    def spoiled(self, name, start, val, sigma=None):
        if name == soltab:
            change(val)
        write(self, name, start, val, sigma)

    monkeypatch.setattr(SolutionWriter, "write", spoiled)


@pytest.mark.parametrize(("soltab", "error"), [("phase000", 0.7), ("clock000", 1 / 144e6 * 3)])
def test_a_station_that_is_written_wrongly_is_named(files, tmp_path, monkeypatch, soltab, error):
    """A wrong phase, or a wrong slope across the band with much the same phase."""

    def change(val):
        val[:, 7] += error

    spoil_writing(monkeypatch, soltab, change)
    found = solve(files.ms, tmp_path)
    assert found.summary["misfit"] == [found.names[7]] and found.names[7] in found.warnings
    assert found.summary["chi2"] > 1.3
    judged = verdict(found.path)
    assert judged.grade != "good" and any(found.names[7] in one.text for one in judged.findings)


def test_a_station_that_is_wrong_toward_some_directions_is_named(tmp_path, monkeypatch):
    files = simulate("lofar", tmp_path, scene="paper", seed=1, steps=4, stations=10, grid=2, channels=12)

    def change(val):
        val[:, 5] += 0.02 * np.array([1, -1, -1, 1])

    spoil_writing(monkeypatch, "tec000", change)
    found = solve(files.ms, tmp_path, config=files.config)
    assert found.summary["misfit"] == [found.names[5]]


def test_amplitudes_that_are_not_written_count_in_the_residuals(files, tmp_path):
    ms = copied(files.ms, tmp_path)
    found = solve(ms, tmp_path, "sky.flux=14 Jy")
    left = subtracted(found.path, ms)[:, [0, 3]].mean(axis=1)
    over_noise = np.sqrt(np.mean(np.abs(left) ** 2)) / NOISE
    assert over_noise > 3 and found.summary["residual_over_noise"] == pytest.approx(over_noise, rel=0.05)
    assert "`amplitude: {}`" in found.warnings and not found.summary["misfit"]
    assert verdict(found.path).grade == "doubtful"


def drawn_config(rng):
    """Terms and settings at random, whether or not they suit the data."""

    def some(*choices):
        return [choice for choice in choices if rng.random() < 0.3]

    process = {}
    for name, chance in {"clock": 0.9, "tec": 0.8, "phase": 0.6, "amplitude": 0.5, "tec3": 0.15}.items():
        if rng.random() < chance:
            per = some("polarization", *["window"] * (name in ("phase", "amplitude")))
            process[name] = {"per": per, "constant": bool(rng.random() < 0.25)}
    process |= {name: {} for name in some("bandpass", "faraday", "flux")}
    return {
        "sky": {"flux": f"{rng.choice([20, 20, 12])} Jy"},
        "process": process or {"phase": {}},
        "smoother": bool(rng.random() < 0.7),
        "evolution": {"operator": str(rng.choice(["kinematic", "stochastic", "polynomial"]))},
    }


@pytest.mark.parametrize("seed", range(16))
def test_subtraction_leaves_the_residuals_that_the_run_reported(files, tmp_path, seed):
    rng = np.random.default_rng(seed)
    config = drawn_config(rng)

    def same_hands(vis):  # then the rms is the same, whether or not the run averages them
        vis[:, 3] = vis[:, 0]

    ms = rebuilt(files.ms, tmp_path / "two.ms", [range(12), range(12, 24)], slice(10), change=same_hands)
    found = solve(ms, tmp_path, config=config)
    left = subtracted(found.path, ms)[:, slice(None) if "faraday" in config["process"] else [0, 3]]
    weight = np.isfinite(left) / found.data["channel_noise"] ** 2
    rms = np.sqrt(np.nansum(weight * np.abs(left) ** 2, axis=(1, 2, 3)) / weight.sum(axis=(1, 2, 3)) / 2)
    reported = found.summary["verification"]
    np.testing.assert_allclose(reported["residual_rms"], rms[reported["steps"]], rtol=0.03)
    with open_solutions(found.path) as file:
        noise = file.dataset("noise_rms")[:]
    assert found.summary["residual_over_noise"] == pytest.approx(np.nanmedian(rms / noise), rel=0.1), config
