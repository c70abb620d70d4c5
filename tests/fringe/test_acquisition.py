"""Cold starts: they lock on the truth, or say that they do not."""

import numpy as np
import pytest
from scenes import FLOATING, LOCKED, UNLOCKED, assert_honest, solved
from spoil import CONFIG, NOISE, TRACKED, assert_true, calibrator, errors, faults, load, solve

from kalcal_cli.api import simulate
from kalcal_cli.commands.simulate.score import score

NO_PHASE = CONFIG | {"process": {"clock": {}, "tec": {}}}


@pytest.mark.parametrize(("seed", "noise"), [(1, 2), (2, 2), (3, 10)])
def test_large_clocks_and_a_strong_screen(tmp_path, seed, noise):
    scene = {"clock_range": 250, "tec_amplitude": 1, "steps": 3, "noise": noise, "seed": seed}
    files, found = solved(tmp_path, "smooth", "reference=CS001HBA0", **scene)
    assert (found.data["lock"] == LOCKED).all()
    assert assert_honest(files, found)["phase"] < 0.01 * noise


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
@pytest.mark.parametrize("stations", [8, 12, 16, 20])
def test_sparse_arrays(tmp_path, stations, seed):
    files, found = solved(tmp_path, "smooth", stations=stations, seed=seed, steps=5)
    assert (found.data["lock"][-1] >= FLOATING).all()
    assert assert_honest(files, found)["jumps"] == 0
    assert found.summary["chi2"] == pytest.approx(1, abs=0.1)


def test_a_seed_that_leads_astray_does_not_cost_the_first_step(tmp_path):
    files, found = solved(tmp_path, "smooth", stations=14, channels=20, steps=8)
    assert (found.data["lock"] >= FLOATING).all()
    assert_honest(files, found)


def test_of_a_clocks_aliases_the_nearest_to_zero_is_taken(tmp_path):
    files = calibrator(tmp_path, channels=11, clock_range=250, steps=4)  # aliases lie 200 ns apart
    truth = load(files.truth)
    found = solve(files.ms, tmp_path, f"reference={truth.names[0]}")
    clock = truth.val["clock000"]
    assert np.abs(clock).max() > 150e-9
    turns = (found.val["clock000"] - clock) / 200e-9
    np.testing.assert_allclose(turns, np.rint(turns), atol=0.02)
    assert np.ptp(np.rint(turns), axis=0).max() == 0 and np.abs(found.val["clock000"]).max() < 120e-9
    assert found.summary["chi2"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("noise", "at_once"), [(140, 0.8), (220, 0.5)])
def test_a_fringe_too_faint_for_one_step_is_found_in_several(tmp_path, noise, at_once):
    # In one step a station's S/N is 4.8 or 3.1, and a baseline's 1.1 or 0.7.
    files = calibrator(tmp_path, stations=20, channels=30, noise=noise, steps=24)
    found = solve(files.ms, tmp_path)
    assert (found.data["lock"][0] >= FLOATING).mean() > at_once and found.summary["solved"] == 20
    assert_true(found, load(files.truth), unsolved=0.05 * 20 * 24)


def test_a_dead_station_never_locks(tmp_path):
    files = calibrator(tmp_path, stations=6, channels=16, steps=200)
    with faults.editing(files.ms) as rows:
        faults.deaden(rows, np.random.default_rng(1), NOISE, rows.of(4))
    found = solve(files.ms, tmp_path)
    assert (found.data["lock"][:, 4] == UNLOCKED).all()
    assert found.summary["unlocked"] == [found.names[4]] and "No fringes" in found.warnings
    assert (np.delete(found.data["lock"], 4, axis=1) == LOCKED).all()


@pytest.mark.parametrize("seed", [1, 2])
def test_lba_with_all_terms_and_a_reference_whose_hands_differ(tmp_path, seed):
    files = simulate("lofar", tmp_path, scene="lba", stations=12, steps=16, seed=seed)
    with faults.editing(files.ms) as rows:  # 0.5 rad more on every station's Y
        rows.data *= np.exp(0.5j * np.array([0, -1, 1, 0])).astype(np.complex64)
    found = solve(files.ms, tmp_path, config=files.config)
    assert found.summary["solved"] == 12 and found.summary["residual_over_noise"] < 1.02
    scored = score(found.path, files.truth)
    assert scored["phase"] < 0.05 and scored["jumps"] == 0
    assert scored["soltabs"]["faraday000"]["rms"] < 2e-4 and scored["soltabs"]["faraday000"]["unsolved"] == 0


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_faint_without_a_constant_phase_is_never_confidently_wrong(tmp_path, seed):
    files = simulate("lofar", tmp_path, scene="faint", stations=20, steps=30, seed=seed)
    found, truth = solve(files.ms, tmp_path, config=NO_PHASE), load(files.truth)
    assert found.summary["solved"] == 20
    for soltab in TRACKED:
        assert np.nanmax(np.abs(errors(found, truth, soltab)) / found.sigma[soltab]) < 5
    jumped = np.abs(errors(found, truth, "tec000"))[..., 0] > 0.02
    assert not (jumped & (found.data["lock"] == LOCKED)).any()
    assert bool(found.summary["floating"]) == ("wrap is not known" in found.warnings)


@pytest.mark.parametrize("offsets", [True, False])
def test_phases_that_no_term_describes_are_reported(tmp_path, offsets):
    files = calibrator(tmp_path, phase_offsets=offsets, noise=0.3)
    found = solve(files.ms, tmp_path, config=NO_PHASE)
    assert ("phases that no term describes" in found.warnings) == offsets
    assert (found.data["lock"][-1] == LOCKED).all() != offsets


def test_the_papers_settings_converge(tmp_path):
    files = simulate("lofar", tmp_path, scene="paper", stations=24, steps=80, seed=1)
    found = solve(files.ms, tmp_path, config=files.paper_config)
    scored = score(found.path, files.truth, first_step=70)
    assert scored["clock"] < 0.5 and scored["tec"] < 5
    for soltab in TRACKED:
        assert (
            scored["soltabs"][soltab]["within_3_sigma"] > 0.9 and scored["soltabs"][soltab]["unsolved"] == 0
        )


def test_the_papers_pointing_converges(tmp_path):
    files = simulate("wsrt", tmp_path, steps=26, seed=1)
    found = solve(files.ms, tmp_path, config=files.paper_config)
    assert score(found.path, files.truth, first_step=20)["pointing"] < 15


def test_an_isolated_reference_is_no_seed(tmp_path):
    files = simulate("lofar", tmp_path, scene="smooth", seed=1, stations=14, steps=3, channels=20, noise=1)
    found = solve(files.ms, tmp_path, "reference=RS210HBA", config=files.config)
    assert found.summary["reference"] == "RS210HBA" and assert_honest(files, found)["jumps"] == 0
