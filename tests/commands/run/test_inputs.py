"""What users' Measurement Sets hold, from the file to the solutions."""

import logging
import shutil
from dataclasses import replace

import numpy as np
import pytest
from ms_samples import changed, read, rearrange, snapshot, writable
from spoil import (
    CHANNELS,
    CONFIG,
    NOISE,
    STATIONS,
    STEPS,
    TRACKED,
    assert_same,
    assert_true,
    calibrator,
    copied,
    errors,
    faults,
    load,
    rebuilt,
    rms,
    solve,
)

from kalcal_cli.api import InputError, simulate
from kalcal_cli.io.ms.layout import add_cube_column

BASELINES = STATIONS * (STATIONS - 1) // 2
ROWS = STEPS * BASELINES
REMOTE = STATIONS - 2
LOCKED = 3


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return calibrator(tmp_path_factory.mktemp("calibrator"))


@pytest.fixture(scope="module")
def clean(files):
    return solve(files.ms, files.ms.parent)


@pytest.fixture(scope="module")
def snap(files):
    """One step alone, whose sigma owes nothing to the process noise."""
    folder = files.ms.parent
    return solve(rebuilt(files.ms, folder / "snap.ms", steps=[3]), folder, name="snap.h5")


@pytest.fixture
def truth(files):
    return load(files.truth)


@pytest.fixture
def ms(files, tmp_path):
    return copied(files.ms, tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture(params=["remote", "reference"])
def station(request, clean):
    return REMOTE if request.param == "remote" else clean.reference


def sigma_ratio(found, snap):
    """At a remote station, where the prior on TEC counts for least."""
    return found.sigma["clock000"][0, REMOTE] / snap.sigma["clock000"][0, REMOTE]


def test_the_clean_file_gives_the_truth_and_the_noise(clean, truth):
    assert_true(clean, truth)
    assert (clean.data["lock"] == LOCKED).all()
    assert clean.summary["warnings"] == []
    np.testing.assert_allclose(clean.data["channel_noise"], NOISE, rtol=0.05)


def test_nans_and_zeros_count_as_flags_and_are_logged(ms, tmp_path, rng, caplog):
    flagged = copied(ms, tmp_path, "flagged.ms")
    kind = rng.integers(0, 100, (ROWS, CHANNELS))
    with faults.editing(flagged) as rows:
        rows.flag[kind < 5] = True
    with faults.editing(ms) as rows:
        rows.data[kind == 0], rows.data[kind == 1], rows.weight[kind == 2] = np.nan, np.inf, np.nan
        rows.data[kind == 3] = 0
        rows.data[kind == 4], rows.flag[kind == 4] = np.nan, True
    with caplog.at_level(logging.INFO):
        found = solve(ms, tmp_path)
    assert_same(found, solve(flagged, tmp_path, name="flagged.h5"))
    samples = {"not finite": kind < 3, "exactly zero": kind == 3, "flagged": kind == 4}
    for cause, hit in samples.items():
        assert f"{2 * hit.sum()} {cause}" in caplog.text  # of the two parallel hands


def test_flagged_rows_and_autocorrelations_are_ignored(ms, tmp_path, clean):
    rearrange(ms, np.tile(np.arange(ROWS), 2))
    with faults.editing(ms) as rows:
        rows.data[ROWS:] = 1e4
        rows.ant2[ROWS::2] = rows.ant1[ROWS::2]
    with changed(ms, "FLAG_ROW") as flag:
        flag[ROWS + 1 :: 2] = True
    rearrange(ms, np.arange(2 * ROWS)[::-1])
    assert_same(solve(ms, tmp_path), clean)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_weights_on_any_scale(ms, tmp_path, clean, scale):
    with faults.editing(ms) as rows:
        rows.weight *= scale
    assert_same(solve(ms, tmp_path), clean)


@pytest.mark.parametrize("instead", [None, "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"])
def test_weight_spectrum_absent_empty_or_as_sigma(ms, tmp_path, clean, instead):
    with writable(ms) as main:
        main.removecols("WEIGHT_SPECTRUM")
        if instead:
            add_cube_column(main, instead, "float", (CHANNELS, 4), fixed=False)
        if instead == "SIGMA_SPECTRUM":
            main.putcol(instead, np.full((ROWS, CHANNELS, 4), 300, np.float32))
    assert_same(solve(ms, tmp_path), clean)


def test_weights_are_relative(ms, tmp_path, clean, truth, rng):
    with faults.editing(ms) as rows:
        noisy = rows.of(REMOTE)
        rows.data[noisy] += faults.noise(rng, NOISE * 15**0.5, rows.data[noisy].shape)
        rows.weight[noisy] /= 16
    found = solve(ms, tmp_path)
    assert_true(found, truth)
    with np.errstate(invalid="ignore"):  # the reference has no sigma
        ratio = np.median(found.sigma["clock000"] / clean.sigma["clock000"], axis=0)
    assert ratio[REMOTE] > 2 and np.nanmax(np.delete(ratio, REMOTE)) < 1.3


@pytest.mark.parametrize("noise", ["weights", "2 Jy"])
def test_a_stated_noise_agrees_with_the_measured(ms, tmp_path, clean, noise):
    with faults.editing(ms) as rows:
        rows.weight[:] = NOISE**-2 if noise == "weights" else 1e5
    found = solve(ms, tmp_path, f"data.noise={noise}")
    assert_same(found, clean, 0.3)
    assert found.summary["chi2"] == pytest.approx(1, abs=0.05)


def test_a_stated_noise_is_believed(files, tmp_path, snap):
    found = solve(rebuilt(files.ms, tmp_path / "one.ms", steps=[3]), tmp_path, "data.noise=6 Jy")
    assert found.summary["chi2"] == pytest.approx(1 / 9, rel=0.15)
    assert sigma_ratio(found, snap) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(("name", "value", "cause"), [("weight", 0, "weights"), ("flag", True, "flagged")])
def test_nothing_usable_is_refused(ms, tmp_path, name, value, cause):
    with faults.editing(ms) as rows:
        getattr(rows, name)[:] = value
    with changed(ms, "WEIGHT") as weight, changed(ms, "SIGMA") as sigma:
        weight[:] = sigma[:] = value
    with pytest.raises(InputError, match=cause):
        solve(ms, tmp_path)
    assert list(tmp_path.iterdir()) == [ms]


def test_noisy_windows_are_named_and_the_good_ones_decide(files, tmp_path, rng):
    def drown(vis):
        vis[..., 12:] = faults.noise(rng, 300 * NOISE, vis[..., 12:].shape)

    ms = rebuilt(files.ms, tmp_path / "four.ms", np.split(np.arange(CHANNELS), 4), change=drown)
    found = solve(ms, tmp_path)
    assert_same(found, solve(ms, tmp_path, "data.spw=0~1", name="good.h5"), 0.3)
    (warning,) = [text for text in found.summary["warnings"] if "Down-weighted" in text]
    assert [any(f"{word}{w}" in warning for word in ("w", "spw ")) for w in range(4)] == [0, 0, 1, 1]


def test_channels_of_interference_are_named(ms, tmp_path, truth):
    with faults.editing(ms) as rows:
        rows.data[:, [0, 7]] += 2000 * np.exp(0.37j * np.arange(ROWS))[:, None, None]
    found = solve(ms, tmp_path)
    assert_true(found, truth)
    assert "2 channels, at 100, 115.217 MHz" in found.warnings


def test_bursts_of_interference(ms, tmp_path, clean, truth, rng):
    with faults.editing(ms) as rows:
        faults.add_bursts(rows, rng, 50 * NOISE)
    found = solve(ms, tmp_path)
    assert_true(found, truth)
    for soltab in TRACKED:
        assert rms(errors(found, truth, soltab)) < 1.5 * rms(errors(clean, truth, soltab))


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_any_flux_scale_gives_the_same_phases_and_a_warning(ms, tmp_path, clean, scale):
    with faults.editing(ms) as rows:
        rows.data *= scale
    found = solve(ms, tmp_path)
    assert_same(found, clean, 0.1)
    stated = found.warnings.partition("The data are ")[2].partition(" times the sky model")[0]
    assert float(stated) == pytest.approx(scale, rel=0.02)


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_an_amplitude_term_takes_the_flux_scale(ms, tmp_path, truth, scale):
    with faults.editing(ms) as rows:
        rows.data *= scale
    found = solve(ms, tmp_path, "process.amplitude={}")
    assert_true(found, truth)
    np.testing.assert_allclose(found.val["amplitude000"], scale**0.5, rtol=0.03)


@pytest.mark.parametrize("fault", ["flagged", "rowless", "dead"])
def test_a_station_without_signal(ms, tmp_path, clean, truth, rng, caplog, station, fault):
    with faults.editing(ms) as rows:
        faults.deaden(rows, rng, NOISE, rows.of(station))
        rows.flag[rows.of(station)] = fault == "flagged"
    if fault == "rowless":
        ms = rebuilt(ms, tmp_path / "rowless.ms", without=station)
    with caplog.at_level(logging.INFO):
        found = solve(ms, tmp_path)
    assert found.reference != station
    for soltab in found.val:
        assert np.isnan(found.val[soltab][:, station]).all() and not found.weight[soltab][:, station].any()
    assert_true(found, truth, unsolved=STEPS)
    assert clean.names[station] in caplog.text


def test_a_dead_station_that_the_config_names_is_not_the_reference(ms, tmp_path, truth, rng):
    with faults.editing(ms) as rows:
        faults.deaden(rows, rng, NOISE, rows.of(REMOTE))
    found = solve(ms, tmp_path, f"reference={truth.names[REMOTE]}")
    assert f"so {found.names[found.reference]} is the reference" in found.warnings
    assert_true(found, truth, unsolved=STEPS)


def against(solved, truth, soltab, station):
    """Errors about one station, which say nothing of the reference."""
    error = solved.val[soltab] - truth.val[soltab]
    return error - error[:, [station]]


@pytest.mark.parametrize("flagged", [True, False], ids=["flagged", "unflagged"])
def test_a_station_drops_out_and_returns(ms, tmp_path, clean, truth, rng, station, flagged):
    with faults.editing(ms) as rows:
        away = rows.of(station) & (rows.step >= 5) & (rows.step < 10)
        faults.deaden(rows, rng, NOISE, away)
        rows.flag[away] = flagged
    found = solve(ms, tmp_path, f"reference={clean.names[clean.reference]}")
    others = np.delete(np.arange(STATIONS), station)
    assert (found.data["lock"][:, others] == LOCKED).all()
    assert (found.data["lock"][12:, station] == LOCKED).all()
    assert not found.weight["clock000"][5:10, station].any()
    assert_true(found, truth, unsolved=7)
    for soltab in TRACKED:
        now, before = (against(one, truth, soltab, others[0])[:, others] for one in (found, clean))
        assert rms(now) < 1.5 * rms(before)


def test_a_station_that_begins_late(ms, tmp_path, clean, truth, station):
    with faults.editing(ms) as rows:
        rows.flag[rows.of(station) & (rows.step < 5)] = True
    found = solve(ms, tmp_path, f"reference={clean.names[clean.reference]}")
    assert found.reference == clean.reference and (found.data["lock"][7:] == LOCKED).all()
    assert_true(found, truth, unsolved=7)
    constant = found.sigma["phase000"]
    np.testing.assert_allclose(constant[0], constant[-1], rtol=0.1)


def test_a_clock_jumps_by_100_ns(ms, tmp_path, clean, truth, station):
    with faults.editing(ms) as rows:
        faults.jump_clock(rows, station, 8, 100e-9)
    others = np.delete(np.arange(STATIONS), station)
    before = {soltab: rms(against(clean, truth, soltab, others[0])[:, others]) for soltab in TRACKED}
    truth.val["clock000"][8:, station] += 100e-9
    found = solve(ms, tmp_path)
    assert (found.data["lock"][:, others] == LOCKED).all()
    assert (found.data["lock"][11:] == LOCKED).all()
    assert_true(found, truth, unsolved=3)
    for soltab in TRACKED:
        assert rms(against(found, truth, soltab, others[0])[:, others]) < 1.5 * before[soltab]


def test_shuffled_and_reversed_rows_in_a_field_of_sources(tmp_path, rng):
    files = simulate("lofar", tmp_path, scene="smooth", stations=8, channels=16, steps=6, grid=2)
    clean = solve(files.ms, tmp_path, config=files.config, name="clean.h5")
    with faults.editing(files.ms) as rows:
        faults.reverse(rows, rng.random(len(rows.time)) < 1 / 3)
    rearrange(files.ms, rng.permutation(len(rows.time)))
    assert_same(solve(files.ms, tmp_path, config=files.config), clean)


def test_uvw_of_the_opposite_sign_name_the_switch_that_mends_them(tmp_path, caplog):
    files = simulate("lofar", tmp_path, scene="smooth", stations=8, channels=16, steps=4, grid=2)
    clean = solve(files.ms, tmp_path, config=files.config, name="clean.h5")
    with faults.editing(files.ms) as rows:
        rows.uvw *= -1
    assert_same(solve(files.ms, tmp_path, "data.flip_uvw=true", config=files.config), clean)
    assert "flip_uvw" not in caplog.text
    solve(files.ms, tmp_path, config=files.config, name="unflipped.h5")
    assert "data.flip_uvw" in caplog.text


def test_missing_rows_count_as_flagged(ms, tmp_path, rng):
    flagged, kept = copied(ms, tmp_path, "flagged.ms"), rng.random(ROWS) > 0.2
    with faults.editing(flagged) as rows:
        rows.flag[~kept] = True
    rearrange(ms, np.flatnonzero(kept))
    assert_same(solve(ms, tmp_path), solve(flagged, tmp_path, name="flagged.h5"))


def test_baselines_averaged_to_half_the_rate(ms, tmp_path, truth):
    with faults.editing(ms) as rows:
        short = (rows.ant1 < 4) & (rows.ant2 < 4)
        first, second = short & (rows.step % 2 == 0), short & (rows.step % 2 == 1)
        for column in (rows.data, rows.time):
            column[first] = (column[first] + column[second]) / 2
        rows.weight[first] *= 2
    with changed(ms, "INTERVAL") as interval:
        interval[first] *= 2
    rearrange(ms, np.flatnonzero(~second))
    found = solve(ms, tmp_path)
    whole = np.isin(found.data["time"], truth.data["time"])
    assert whole.sum() == STEPS
    parts = {part: {k: v[whole] for k, v in getattr(found, part).items()} for part in ("val", "sigma")}
    assert_true(replace(found, **parts), truth)


def test_jitter_in_time_and_a_wrong_interval(ms, tmp_path, clean, rng):
    with faults.editing(ms) as rows:
        rows.time += rng.uniform(-0.02, 0.02, ROWS)
    with changed(ms, "INTERVAL") as interval:
        interval[:] = 60
    assert_same(solve(ms, tmp_path), clean, 0.05)


def test_a_gap_of_half_an_hour(tmp_path):
    files = calibrator(tmp_path, steps=316, stations=6, channels=16, noise=1.0)
    steps = np.r_[:8, 308:316]
    found = solve(rebuilt(files.ms, tmp_path / "scans.ms", steps=steps), tmp_path)
    assert_true(found, load(files.truth), steps)
    assert (found.data["lock"][-4:] == LOCKED).all()


def test_a_single_step(snap, truth):
    assert_true(snap, truth, [3])


@pytest.mark.parametrize(
    "windows",
    [[range(23, -1, -1)], [range(3), range(3, 20), range(20, 24)], [range(12, 24), range(11, -1, -1)]],
    ids=["descending", "unequal", "mixed"],
)
def test_channels_in_any_order(files, tmp_path, clean, windows):
    # Channels share their noise estimate with other neighbours.
    assert_same(solve(rebuilt(files.ms, tmp_path / "new.ms", windows), tmp_path), clean, 0.3)


def test_uneven_channels_with_a_gap(ms, tmp_path, truth):
    kept = [0, 1, 2, 4, 7, 8, 17, 19, 20, 23]
    found = solve(rebuilt(ms, tmp_path / "uneven.ms", [kept]), tmp_path)
    assert_true(found, truth)
    with faults.editing(ms) as rows:
        rows.flag[:, np.setdiff1d(np.arange(CHANNELS), kept)] = True
    assert_same(found, solve(ms, tmp_path, name="flagged.h5"), 0.3)


def test_one_channel_gives_the_phase_and_reports_the_degenerate_terms(files, tmp_path, truth):
    found = solve(rebuilt(files.ms, tmp_path / "one.ms", [[0]]), tmp_path)
    assert "clock and tec" in found.warnings and "unconstrained" in found.warnings
    clock, tec, phase = (errors(found, truth, name) for name in (*TRACKED, "phase000"))
    whole = 2 * np.pi * 100e6 * clock - 8.44797245e9 / 100e6 * tec[..., 0] + phase
    assert np.isfinite(found.val["clock000"]).all()
    assert rms(np.angle(np.exp(1j * whole))) < 0.05
    assert np.nanmax(np.abs(clock) / found.sigma["clock000"]) < 5


def test_subbands_in_any_order_and_one_shorter(ms, tmp_path):
    parts = np.split(np.arange(CHANNELS), 3)
    low, middle, high = (
        rebuilt(ms, tmp_path / f"SB{index}.ms", [part], slice(10 if index == 1 else None))
        for index, part in enumerate(parts)
    )
    found = solve([middle, high, low], tmp_path)
    assert_same(found, solve([low, middle, high], tmp_path, name="sorted.h5"))
    with faults.editing(ms) as rows:
        rows.flag[rows.step >= 10, 8:16] = True
    assert_same(found, solve(ms, tmp_path, name="whole.h5"), 0.3)


@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.parametrize("hands", [(1, 0, 0, 0), (0, 0, 0, 1), (1, 0, 0, 1), (1, 1, 1, 1)], ids=str)
def test_one_two_or_four_correlations(files, tmp_path, snap, truth, hands, feeds):
    ms = rebuilt(files.ms, tmp_path / "new.ms", steps=[3], hands=tuple(map(bool, hands)), feeds=feeds)
    found = solve(ms, tmp_path)
    if sum(hands) > 1:
        assert_same(found, snap)
    else:
        assert_true(found, truth, [3])
        assert sigma_ratio(found, snap) == pytest.approx(2**0.5, rel=0.1)


def test_correlations_in_another_order(ms, tmp_path, clean):
    order = [0, 3, 1, 2]
    with faults.editing(ms) as rows, changed(ms / "POLARIZATION", "CORR_TYPE") as types:
        rows.data, types[:] = rows.data[..., order], types[:, order]
    assert_same(solve(ms, tmp_path), clean)


def test_dysco(files, tmp_path, clean, dp3):
    ms = tmp_path / "dysco.ms"
    dp3(f"msin={files.ms}", f"msout={ms}", "steps=[]", "msout.storagemanager=dysco")
    assert_same(solve(ms, tmp_path), clean, 0.3)


def test_a_read_only_ms_with_an_odd_path_and_a_lost_subtable_stays_untouched(files, tmp_path, clean):
    ms = copied(files.ms, tmp_path, "données d'été/my obs.MS")
    shutil.rmtree(ms / "HISTORY")
    entries = [ms.parent, ms, *ms.rglob("*")]
    for entry in entries:
        entry.chmod(0o555)
    before = snapshot(ms.parent)
    try:
        assert_same(solve(f"{ms}/", tmp_path), clean)
        assert snapshot(ms.parent) == before
    finally:
        for entry in entries:
            entry.chmod(0o755)


def test_a_writable_ms_stays_untouched(ms, tmp_path):
    before = snapshot(ms)
    solve(ms, tmp_path)
    assert snapshot(ms) == before


@pytest.mark.parametrize("shares", [{"MODEL_DATA": 1.0}, {"A": 0.25, "B": 0.75}], ids=["one", "two"])
def test_model_columns(files, tmp_path, clean, rng, shares):
    # The source is moved about, so that nothing but the columns can describe it.
    fringe = np.exp(2j * np.pi * rng.random((STEPS, 1, BASELINES, CHANNELS))).astype(np.complex64)

    def move(vis):
        vis *= fringe
        return {name: 20 * share * fringe * np.eye(2).reshape(4, 1, 1) for name, share in shares.items()}

    ms = rebuilt(files.ms, tmp_path / "model.ms", change=move)
    assert np.abs(read(ms).vis[:, 0].mean()) < 1
    found = solve(ms, tmp_path, config=CONFIG | {"sky": {"column": list(shares)}})
    assert found.val["tec000"].shape[-1] == len(shares)
    assert_same(found, clean, 0.1)
