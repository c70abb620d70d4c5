"""Gains at each source: whole runs on a small target field."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from casacore.tables import table

from kalcal_cli.api import InputError, apply, calibrate, export, open_solutions, simulate
from kalcal_cli.beams.load import load_beam
from kalcal_cli.commands.init.config import suggest_config
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error
from kalcal_cli.geometry import lmn
from kalcal_cli.io.ms.scan import observe
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.terms.modes import kriging_weights

CENTRE = (1.0, 0.8)


def test_kriging_carries_a_gradient_exactly():
    known, wanted = np.array(CENTRE) + np.random.default_rng(2).uniform(-0.03, 0.03, (2, 7, 2))
    here, there = (1 + lmn(radec, known[0])[:, :2] @ [20, -30] for radec in (known, wanted))
    np.testing.assert_allclose(kriging_weights(known, wanted) @ here, there, atol=1e-6)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("target")
    files = simulate(
        "lofar", folder, scene="target", stations=30, channels=16, steps=12, sources=60, directions=8, seed=2
    )
    return files, folder / "s.h5", calibrate(files.config, files.ms, folder / "s.h5")


def residual_error(files, solutions, column, **options):
    apply(solutions, files.ms, subtract=True, column=column, overwrite=True, **options)
    return subtraction_error(files.truth, files.ms, column)


def test_a_target_field_locks_and_is_subtracted_with_honest_sigma(night):
    files, solutions, summary = night
    assert summary["solved"] == summary["locked"] == 30 and not summary["misfit"]
    assert residual_error(files, solutions, "R") < 0.12  # the fluxes alone are wrong by 5%
    errors = score(solutions, files.truth)["soltabs"]["tec000"]
    print(errors)
    assert 0.3 < errors["error_over_sigma"] < 2


def test_sources_beat_patches(night, tmp_path):
    files, solutions, _ = night
    config = {
        "sky": {"model": files.skymodel, "beam": "lofar", "evaluate": "patches"},
        "data": {"timerange": None},
    }
    config["process"] = {
        "tec": {"screen": "kolmogorov", "modes": 120, "order": 0},
        "phase": {"constant": True},
    }
    calibrate(config | {"evolution": {"adaptive": "none"}}, files.ms, tmp_path / "p.h5")
    assert residual_error(files, solutions, "R") < 0.6 * residual_error(files, tmp_path / "p.h5", "P")


def test_a_held_covariance_loses_little(night, tmp_path):
    files, solutions, _ = night
    calibrate(files.config, files.ms, tmp_path / "every.h5", overrides=["evolution.refresh_every=1"])
    assert residual_error(files, solutions, "R") < 1.15 * residual_error(files, tmp_path / "every.h5", "E")


def test_kept_and_subtracted_directions_add_up(night):
    files, solutions, _ = night
    with open_solutions(solutions) as found:
        first, *rest = found.directions
    for column, keep in (("ALL", ()), ("ONE", rest), ("REST", [first])):
        apply(solutions, files.ms, subtract=True, column=column, keep=keep, overwrite=True)
    with table(str(files.ms), ack=False) as ms:
        data, every, one, others = (ms.getcol(name) for name in ("DATA", "ALL", "ONE", "REST"))
    assert np.abs(data - one).max() > 0.1
    np.testing.assert_allclose(one + others - data, every, atol=1e-3)


def test_export_towards_named_directions_follows_the_screen(night, tmp_path):
    _, solutions, _ = night
    with open_solutions(solutions) as found:
        radec = found.direction_radec
    rows = [
        f"d{k}, POINT, {ra:.12f}rad, {dec + shift:.12f}rad, 1"
        for shift in (0, 0.004)
        for k, (ra, dec) in enumerate(radec)
    ]
    (tmp_path / "d.txt").write_text("format = Name, Type, Ra, Dec, I\n" + "\n".join(rows))
    export(solutions, tmp_path / "own.h5")
    export(solutions, tmp_path / "named.h5", directions=tmp_path / "d.txt")
    gains = []
    for name in ("own.h5", "named.h5"):
        with open_solutions(tmp_path / name) as file:
            gains.append(file.soltabs["amplitude000"].val[:] * np.exp(1j * file.soltabs["phase000"].val[:]))
    same, beside = np.split(gains[1], 2, axis=-1)
    np.testing.assert_allclose(same, gains[0], atol=1e-4)
    assert 0.02 < np.abs(beside - same).mean() < 0.6 and np.abs(np.abs(beside) - np.abs(same)).mean() > 1e-3


def test_an_interrupted_run_resumes_to_the_same_solutions(night, tmp_path):
    files, solutions, _ = night

    def stop(done, total):
        if done == 9:
            raise KeyboardInterrupt

    options = {"overrides": ["output.checkpoint_every=1 ns"]}
    with pytest.raises(KeyboardInterrupt):
        calibrate(files.config, files.ms, tmp_path / "r.h5", progress=stop, **options)
    counts = []
    calibrate(
        files.config,
        files.ms,
        tmp_path / "r.h5",
        resume=True,
        progress=lambda done, _: counts.append(done),
        **options,
    )
    with open_solutions(solutions) as whole, open_solutions(tmp_path / "r.h5") as resumed:
        one, two = (file.soltabs["tec000"] for file in (whole, resumed))
        assert counts[0] > 1 and (np.abs(one.val[:] - two.val[:]) <= 1e-3 * one.sigma[:]).all()


def test_a_station_that_drops_out_and_a_gap_lock_again(tmp_path):
    options = {"stations": 30, "channels": 16, "steps": 24, "sources": 60, "directions": 8, "seed": 3}
    files = simulate("lofar", tmp_path, scene="target", **options)
    with table(str(files.ms), readonly=False, ack=False) as ms:
        step, flag = np.unique(ms.getcol("TIME"), return_inverse=True)[1], ms.getcol("FLAG")
        flag[(step >= 3) & (step < 7) & (ms.getcol("ANTENNA2") == 29)] = flag[(step >= 10) & (step < 20)] = (
            True
        )
        ms.putcol("FLAG", flag)
    summary = calibrate(files.config, files.ms, tmp_path / "s.h5")
    with open_solutions(tmp_path / "s.h5") as found:
        lock, chi2 = found.dataset("lock")[:], found.dataset("chi2_total")[:]
    assert (lock[3:7, 29] == 0).all() and (lock[7:10] >= 2).all() and (lock[20:] >= 2).all()
    assert chi2[7:10].max() < 1.4 and chi2[20:].max() < 1.4 and not summary["misfit"]


def test_sources_are_refused_by_name_where_they_cannot_serve(night, tmp_path):
    files, _, _ = night
    with pytest.raises(InputError, match=r"process\.tec does not allow it"):
        overrides = ["sky.evaluate=sources", "process.tec.screen=legendre"]
        calibrate(files.config, files.ms, tmp_path / "s.h5", overrides=overrides)


def suggested(files, sky):
    print(text := suggest_config([files.ms], sky))
    return yaml.safe_load(text)


def test_init_chooses_a_target_s_terms_by_trial(night, tmp_path, monkeypatch, caplog):
    files, solutions, _ = night
    monkeypatch.setattr("kalcal_cli.sky.patches.FAR", -1.0)
    config = suggested(files, files.skymodel)
    assert caplog.text.count("the nearest source") == 1  # the trials do not repeat it
    assert config["sky"]["beam"] == "lofar" and config["process"]["tec"]["screen"] == "kolmogorov"
    calibrate(config, files.ms, tmp_path / "s.h5")
    assert residual_error(files, tmp_path / "s.h5", "I") < 1.2 * residual_error(files, solutions, "R")


def test_init_leaves_the_beam_out_for_apparent_fluxes(night, tmp_path):
    files = night[0]
    sky, (observation, _) = read_sky(files.skymodel), observe([files.ms])
    freq = np.array([130e6, 160e6])
    gain = load_beam("lofar", observation, sky.radec, files.ms).gain(observation.times[6], freq)
    seen = stokes_i(sky, freq) * np.mean(np.abs(gain) ** 2, axis=(0, 2))
    index = np.log(seen[:, 1:] / seen[:, :1]) / np.log(freq[1] / freq[0])
    stokes, reference = np.outer(seen[:, 0], [1, 0, 0, 0]), np.full(len(seen), freq[0])
    apparent = replace(sky, stokes=stokes, spectrum=index, reference_freq=reference)
    (tmp_path / "apparent.txt").write_text(format_sky(apparent))
    assert "beam" not in suggested(files, tmp_path / "apparent.txt")["sky"]


def test_init_takes_a_field_with_one_dominant_source_as_a_calibrator(night, tmp_path):
    sky = read_sky(night[0].skymodel)
    stokes = sky.stokes * np.where(np.arange(len(sky.names)) == 0, 1e4, 1)[:, None]
    (tmp_path / "bright.txt").write_text(format_sky(replace(sky, stokes=stokes)))
    assert not suggested(night[0], tmp_path / "bright.txt")["process"]["tec"]
