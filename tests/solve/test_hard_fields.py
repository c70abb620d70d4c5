"""A model that cannot describe the data, and a field too faint to search direction by direction."""

import numpy as np
import pytest
import yaml
from ms_samples import column, read, writable
from spoil import copied, solve

from kalcal_cli.api import apply, open_solutions, simulate
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.commands.plot.health import read_health
from kalcal_cli.commands.plot.verdict import judge
from kalcal_cli.likelihood.band import Band

STEPS = 24


def test_a_screen_too_smooth_for_the_ionosphere_costs_little_and_is_blamed(tmp_path, monkeypatch):
    size = {"stations": 14, "channels": 12, "grid": 3, "steps": STEPS, "tec_amplitude": 0.3, "noise": 0.2}
    files = simulate("lofar", tmp_path, scene="turbulent", seed=1, **size)
    sky = yaml.safe_load(files.config.read_text())["sky"]
    config = {
        "sky": sky | {"model": str(tmp_path / sky["model"])},
        "process": {"clock": {}, "tec": {"screen": "legendre", "degree": 2}, "amplitude": {}},
    }
    monkeypatch.setattr("kalcal_cli.solve.lock.effort._DEAR", 1)  # as if the data were large
    passes, measure = [], Band.measure
    monkeypatch.setattr(Band, "measure", lambda *args: passes.append(1) or measure(*args))
    found = solve(files.ms, tmp_path, config=config)
    assert len(passes) < 50 * STEPS
    amplitude = found.val["amplitude000"][found.weight["amplitude000"] > 0]
    assert amplitude.min() > 1e-3 and amplitude.max() < 1e3
    apply(found.path, files.ms, subtract=True, column="LEFT")
    assert np.isfinite(column(files.ms, "LEFT")).all()
    with open_solutions(found.path) as file:
        verdict = judge(file, read_health(file), [])
    assert verdict.grade != "good" and any("`screen: kolmogorov`" in one.text for one in verdict.findings)


def test_inits_screen_predicts_held_out_data_at_74_mhz_in_every_scan(real_ms, shared_data, tmp_path):
    """Three scans of a faint wide field, 41 minutes apart. The baseline is one phase for each station."""
    ms, sky = real_ms("vla_74mhz"), shared_data / "skymodels" / "vla_74mhz.skymodel"
    train = copied(ms, tmp_path)
    with writable(train) as table:
        flag = table.getcol("FLAG")
        table.putcol("FLAG", flag | (np.random.default_rng(7).random(len(flag)) < 0.25)[:, None, None])
    data = read(ms)
    far = (np.hypot(*data.uvw[..., :2].T).T > 300)[:, None, :, None]
    weight = data.weight * (read(train).weight == 0) * far

    def left(name, config):
        """(scan,) the held-out residual power, in which an unsolved sample counts whole; the solved share."""
        test = copied(ms, tmp_path, f"{name}.ms")
        apply(
            solve(train, tmp_path, config=config, name=f"{name}.h5").path, test, subtract=True, column="LEFT"
        )
        residual = read(test, column="LEFT")
        power = np.abs(np.where(residual.weight > 0, residual.vis, data.vis)) ** 2
        sums = [(weight * part).reshape(3, -1).sum(axis=1) for part in (power, residual.weight > 0, 1)]
        return sums[0], sums[1] / sums[2]

    plain, _ = left("plain", {"sky": {"model": str(sky)}, "process": {"phase": {}}})
    screened, solved = left("init", yaml.safe_load(suggest_config([train], sky)))
    assert (screened < plain).all() and solved == pytest.approx(1, abs=0.05)
