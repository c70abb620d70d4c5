"""Raw dish data: every sample comes out right, or flagged, or named in a warning."""

from dataclasses import replace

import dishes
import mishaps
import ms_samples
import numpy as np
import observed
import pytest
from casacore.tables import makearrcoldesc, table
from dishes import PRIMARY, SECONDARY, TARGET

from kalcal_cli.api import InputError, apply, calibrate, open_solutions, plot
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml

P, Q = np.triu_indices(8, 1)


def three_commands(seen, *overrides, field=None):
    """The summary, and the (time, baseline, chan, hand) corrected data less the sky."""
    output, config = (
        seen.path.with_suffix(".h5"),
        parse_yaml(suggest_config([seen.path], field=field), "init"),
    )
    summary = calibrate(config, seen.path, output, overrides=overrides, threads=1, overwrite=True)
    apply(output, seen.path, overwrite=True)
    return summary, seen.corrected() - seen.sky[..., None]


def said(summary, words):
    return [warning for warning in summary["warnings"] if words in warning]


def rms(left):
    return np.sqrt(np.nanmean(np.abs(left) ** 2) / 2)


def keep_rows(seen, wanted):
    """Leaves in the MS the rows for which `wanted(step, window)` holds."""
    with table(str(seen.path), ack=False) as main:
        step = np.abs(main.getcol("TIME")[:, None] - seen.times).argmin(axis=1)
        rows = np.flatnonzero(wanted(step, main.getcol("DATA_DESC_ID")))
        main.selectrows(rows).copy(str(path := seen.path.with_name("part.ms")), True).close()
    return path


@pytest.mark.parametrize("seed", range(4))
def test_drawn_observations(tmp_path, seed):
    result = mishaps.tried(tmp_path, seed)
    assert result.honest and result.good
    assert result.kinds or not result.warnings


@pytest.mark.parametrize("seed", [3099, 2037], ids=["it moves all the others", "a station misses it"])
def test_a_jump_of_the_reference_is_flagged(tmp_path, seed):
    result = mishaps.tried(tmp_path, seed)
    assert result.honest and result.good


def test_interference_at_a_windows_edge_is_not_taken_for_its_noise(tmp_path):
    assert mishaps.tried(tmp_path, 5129).honest


def test_a_station_that_misses_the_first_calibrator_scan_is_named(tmp_path):
    result = mishaps.tried(tmp_path, 3070)
    assert result.honest and any("calibrator scan lacks S1." in one for one in result.warnings)


def test_late_dishes_are_flagged_and_leave_the_flux_scale_alone(tmp_path):
    late = np.where(np.arange(8) < 3, 0.5, 1)
    seen = dishes.observe(tmp_path / "a.ms", gains=lambda step: late ** (step in (0, 6, 19, 32)))
    summary, left = three_commands(seen)
    assert summary["fields"][1]["flux_jy"] == pytest.approx(2, rel=0.005)
    assert np.isnan(left[[0, 6, 19, 32]][:, P < 3]).all() and np.isfinite(left[seen.field == 2]).all()
    assert rms(left[seen.field == 2]) < 0.06
    assert "S0, S1, S2." in said(summary, "Off source for up to 10 s")[0]


def test_a_hand_that_dies_is_flagged_from_the_last_scan_that_showed_it(tmp_path):
    alive = np.array([np.ones(28), (P != 5) & (Q != 5)])[..., None]
    seen = dishes.observe(tmp_path / "a.ms", spoil=lambda step, sky: sky * alive ** (step >= 25))
    summary, left = three_commands(seen, "data.flag=false")
    lost = (np.arange(35) >= 22)[:, None, None, None] & ~alive.astype(bool).T[0, :, None]
    assert (np.isnan(left) == lost).all()
    assert said(summary, "do not support the gains of S5 YY")


def test_interference_is_flagged_and_a_line_is_not(tmp_path):
    rng, spoilt = np.random.default_rng(0), np.zeros((35, 28, 24), bool)
    spoilt[:, ::4, 5:9] = spoilt[12] = spoilt[24:26, :, 15] = True
    line = replace(TARGET, flux=lambda ghz: np.where(np.arange(24) == 18, 50, 0.5))

    def spoil(step, sky):
        return sky + 20 * spoilt[step] * np.exp(2j * np.pi * rng.random((2, 28, 24)))

    seen = dishes.observe(tmp_path / "a.ms", (PRIMARY, SECONDARY, line), spoil=spoil)
    summary, left = three_commands(seen)
    flagged, target = np.isnan(left[..., 0]), seen.field == 2
    assert flagged[spoilt].all() and flagged[~spoilt].mean() < 0.002
    assert rms(left[target][:, :, 5:9]) < 0.06
    assert said(summary, "It lasts in 4.2% of all baselines and channels")
    with open_solutions(tmp_path / "a.h5") as file:
        assert ((file.dataset("interference")[:] > 90) == spoilt[0]).all()
    assert "How often each baseline" in plot(tmp_path / "a.h5", tmp_path / "plots").read_text()
    assert np.isfinite(three_commands(seen, "data.flag=false")[1][12]).mean() > 0.5


def test_a_target_takes_no_phases_from_a_far_calibrator(tmp_path):
    other = np.exp(1j * np.linspace(-1, 1, 8))
    scans = ((1, 3), (2, 6), (0, 4), (1, 3), (2, 6), (1, 3))
    seen = dishes.observe(tmp_path / "a.ms", scans=scans, gains=lambda step: other ** (9 <= step < 13))
    assert rms(three_commands(seen)[1]) < 0.06
    with pytest.raises(InputError, match="`3C48` matches nothing"):
        three_commands(seen, "process.far_phase.fields=[3C48]")


def test_a_dish_that_skips_calibrator_scans_keeps_its_targets(tmp_path):
    scans = ((0, 4), (2, 3), (1, 3), (2, 3), (1, 3), (2, 3), (1, 3))
    skips = {7, 8, 9, 13, 14, 15}
    seen = dishes.observe(tmp_path / "a.ms", scans=scans, flag=lambda step: (P == 0) & (step in skips))
    left = three_commands(seen)[1][10:13, P == 0]
    assert np.isfinite(left).all() and rms(left) < 0.06
    # Its longer drift is no jump.
    drift = np.array([-12, 1, -1, 2, -2, 3, -3, 0]) / 500
    given = {"flag": lambda step: (P == 0) & (step in skips), "gains": lambda step: np.exp(1j * drift * step)}
    seen = dishes.observe(tmp_path / "b.ms", scans=scans, **given)
    assert np.isfinite(three_commands(seen)[1][10:13]).all()


def test_receivers_that_alternate_are_solved_apart(tmp_path):
    windows = np.linspace(1.4e9, 1.43e9, 12), np.linspace(4.8e9, 4.83e9, 12)
    scans = [(field, 3) for field in (0, 1, 2, 1) for _ in windows]
    rate = 0.004 * (P - Q)

    def spoil(step, sky):
        return sky * np.exp(1j * step * np.outer(rate, np.repeat([1, -1], 12)))

    sources = replace(PRIMARY, intent="CALIBRATE_FLUX"), replace(SECONDARY, intent="CALIBRATE_PHASE"), TARGET
    seen = dishes.observe(tmp_path / "a.ms", sources, scans, windows, spoil=spoil)
    path = keep_rows(seen, lambda step, window: step // 3 % 2 == window)
    calibrate(parse_yaml(suggest_config([path]), "init"), path, tmp_path / "a.h5", threads=1)
    apply(tmp_path / "a.h5", path)
    with table(str(path), ack=False) as main:
        data = main.query("FIELD_ID == 2", sortlist="TIME, ANTENNA1, ANTENNA2").getcol("CORRECTED_DATA")
    sky = np.concatenate([seen.sky[12:15, :, :12], seen.sky[15:18, :, 12:]]).reshape(-1, 12, 1)
    assert rms(data - sky) < 0.065


def test_a_night_with_other_delays_starts_anew(tmp_path):
    delay = np.random.default_rng(3).normal(0, 3e-9, (2, 8, 1)) * dishes.BAND[0]
    turn = np.exp(2j * np.pi * (delay[:, P] - delay[:, Q]))
    seen = dishes.observe(
        tmp_path / "a.ms", scans=((1, 12),), spoil=lambda step, sky: sky * turn ** (step > 5)
    )
    with ms_samples.writable(seen.path) as main:
        time = main.getcol("TIME")
        main.putcol("TIME", time + 86400 * (time > seen.times[5] + 1))
    three_commands(seen)
    assert np.isfinite(seen.corrected()).all() and rms(seen.corrected() - 1) < 0.03


def test_self_calibration_keeps_a_spectrum_that_the_model_lacks(tmp_path):
    steep = replace(TARGET, flux=lambda ghz: 0.5 * (ghz / 1.25) ** -1.5)
    seen = dishes.observe(tmp_path / "a.ms", (PRIMARY, SECONDARY, steep))
    three_commands(seen)
    flat = seen.sky * (dishes.BAND[0] / 1.25e9) ** 1.5 * (seen.field == 2)[:, None, None]
    with ms_samples.writable(seen.path) as main:
        main.addcols(makearrcoldesc("MODEL_DATA", 0j, shape=[24, 2], valuetype="complex"))
        main.putcol("MODEL_DATA", np.repeat(flat.reshape(-1, 24, 1), 2, axis=2))
    left, sky = three_commands(seen, field="galaxy")[1][seen.field == 2], seen.sky[seen.field == 2, ..., None]
    error = (left * sky.conj()).mean(axis=(0, 1, 3)) / (np.abs(sky) ** 2).mean(axis=(0, 1, 3))
    assert np.ptp(error.real) < 0.03


def test_a_flux_seen_through_other_air_says_so(tmp_path):
    low = replace(SECONDARY, radec=(1.2, 0.3))
    given = {"scans": ((0, 3), (1, 3)), "windows": (np.linspace(22e9, 22.1e9, 8),)}
    summary = three_commands(dishes.observe(tmp_path / "a.ms", (PRIMARY, low), **given))[0]
    row = summary["fields"][1]
    assert row["flux_sigma_jy"] >= row["opacity_error"] * row["flux_jy"] and said(
        summary, "another elevation"
    )


def test_one_sample_asks_for_its_noise(tmp_path):
    seen = dishes.observe(tmp_path / "a.ms", scans=((1, 1),), windows=(np.array([1.25e9]),))
    config = {"sky": {"flux": "2 Jy"}, "process": {"phase": {"per": "polarization"}, "amplitude": {}}}
    assert said(calibrate(config, seen.path, tmp_path / "a.h5"), "Give data.noise")


def test_an_antenna_that_moved_is_known_by_its_pad(tmp_path):
    seen = dishes.observe(tmp_path / "a.ms", scans=((0, 3),))

    def name(*names):
        with ms_samples.writable(seen.path / "ANTENNA") as antennas:
            antennas.putcol("NAME", [*seen.names[:6], *names])
            antennas.putcol("STATION", list("ABCDEFGH"))

    name("moved", "moved")
    three_commands(seen)
    name("moved", "other")
    apply(tmp_path / "a.h5", seen.path, overwrite=True)
    left = seen.corrected() - seen.sky[..., None]
    assert np.isfinite(left[:, Q == 6]).all() and np.isnan(left[:, Q == 7]).all() and rms(left) < 0.06


def test_subarrays_are_solved_and_corrected_apart(tmp_path):
    halves = [dishes.observe(tmp_path / f"{k}.ms", scans=((k, 6),), seed=k) for k in (0, 1)]
    with table(str(halves[0].path), ack=False) as even, table(str(halves[1].path), ack=False) as odd:
        even.query("ANTENNA1 % 2 == 0 && ANTENNA2 % 2 == 0").copy(
            str(path := tmp_path / "both.ms"), True
        ).close()
        with ms_samples.writable(path) as both:
            odd.query("ANTENNA1 % 2 == 1 && ANTENNA2 % 2 == 1").copyrows(both)
    (config := tmp_path / "both.yaml").write_text(suggest_config([path]))
    summary = calibrate(config, path, tmp_path / "a.h5", threads=1)
    assert summary["solved"] == summary["subarrays"][0]["solved"] == 4
    apply(tmp_path / "a.h5", path)
    with table(str(path), ack=False) as main:
        data, field = main.getcol("CORRECTED_DATA"), main.getcol("FIELD_ID")
        assert not main.getcol("FLAG").any()
    assert rms(data[field == 0] - halves[0].sky[0, 0, :, None]) < 0.06 and rms(data[field == 1] - 1) < 0.04
    (tmp_path / "a.subarray2.h5").unlink()
    with pytest.raises(InputError, match=r"a.subarray2.h5, is not beside it"):
        apply(tmp_path / "a.h5", path, overwrite=True)


@pytest.mark.parametrize("hands", [[1], [0, 1]])
def test_a_delay_that_jumps_starts_anew_and_costs_only_the_targets_beside_it(tmp_path, hands):
    narrow, gain = np.linspace(1.4e9, 1.43e9, 24), np.ones((2, 8, 24), complex)
    gain[hands, 2] = np.exp(2j * np.pi * 45e-9 * narrow)
    turn = gain[:, P] * gain[:, Q].conj()
    seen = dishes.observe(
        tmp_path / "a.ms", windows=(narrow,), spoil=lambda step, sky: sky * turn ** (step > 12)
    )
    summary, left = three_commands(seen)
    lost = np.zeros(left.shape, bool)
    lost[np.ix_(range(9, 19), (P == 2) | (Q == 2), range(24), hands)] = True
    assert (np.isnan(left) == lost).all() and rms(left[seen.field == 2]) < 0.06
    assert "S2 YY" in said(summary, "jumped between two calibrator scans")[0]
    summary, left = three_commands(seen, "data.flag=false")
    assert said(summary, "set data.flag")


def test_a_reference_with_a_dead_hand_gives_way(tmp_path):
    first = three_commands(dishes.observe(tmp_path / "a.ms"))[0]["reference"]
    alive = np.array([(int(first[1]) != P) & (int(first[1]) != Q), np.ones(28)], bool)[..., None]
    seen = dishes.observe(tmp_path / "b.ms", spoil=lambda step, sky: sky * alive ** (step < 19))
    summary, left = three_commands(seen)
    assert summary["reference"] != first and said(summary, f"{first} XX (100%)")
    assert (np.isnan(left) == ~alive.T[0, :, None]).all() and rms(left[seen.field == 2]) < 0.06


def test_interference_on_the_target_alone_is_flagged(tmp_path):
    rng, spoilt = np.random.default_rng(0), np.zeros((35, 28, 24), bool)
    spoilt[9:19, :, [0, 7]] = spoilt[26] = True
    bright = replace(TARGET, flux=lambda ghz: np.where(np.arange(24) == 18, 100, 10))

    def spoil(step, sky):
        return sky + 4 * spoilt[step] * (rng.normal(size=(2, 28, 24, 2)) @ [1, 1j])

    left = three_commands(dishes.observe(tmp_path / "a.ms", (PRIMARY, SECONDARY, bright), spoil=spoil))[1]
    assert (np.isnan(left[..., 0]) == spoilt).all()


def test_vlbi_stations_that_lack_windows(tmp_path):
    windows, absent = np.split(5e9 + 2e6 * np.arange(32), 4), np.zeros((2, 28, 32), bool)
    absent[:, P < 3, 16:] = absent[:, (P == 5) | (Q == 5), :16] = True
    sources = replace(PRIMARY, intent="CALIBRATE_FLUX"), replace(SECONDARY, intent="CALIBRATE_PHASE"), TARGET
    seen = dishes.observe(tmp_path / "a.ms", sources, windows=windows, flag=lambda step: absent, seed=3)
    fixed = "{type: clock, constant: true, per: [window, polarization]}"
    vlbi = "process.clock={}", f"process.fixed_delay={fixed}", "process.phase.order=1"
    summary, left = three_commands(seen, *vlbi)
    assert rms(left) < 0.06 and np.isfinite(left[:, ~absent[0]]).all() and not summary["misfit"]
    with open_solutions(tmp_path / "a.h5") as file:
        assert np.nanmax(file.soltabs["phase000"].sigma[:]) < 30


def test_a_faint_station_with_a_fringe_rate_is_found_over_its_scan(tmp_path):
    """Its S/N is 2.7 in one step, and its fringe turns by 0.4 rad in each."""
    size, rate = np.array([1, 1, 1, 0.045, 1, 1]), np.array([0, 1, -2, 4, 3, -1]) / 10
    gains = (size * np.exp(1j * np.outer(np.arange(30), rate)))[..., None] * np.ones(16)
    ms = observed.observe(
        tmp_path / "a.ms", gains, 1.0, [5e9 + 2e6 * np.arange(16)], 2.0 * np.arange(30), 0.21
    )
    process = {"clock": {}, "phase": {"order": 1}, "amplitude": {}, "bandpass": {"block": "auto"}}
    apply(observed.solved(ms, tmp_path, process=process), ms)
    own = (ms_samples.column(ms, "ANTENNA1") == 3) | (ms_samples.column(ms, "ANTENNA2") == 3)
    data, flag = (ms_samples.column(ms, name)[own][..., [0, -1]] for name in ("CORRECTED_DATA", "FLAG"))
    assert flag.mean() < 0.1 and data[~flag].mean() == pytest.approx(1, abs=0.25)


def test_a_burst_in_the_middle_of_the_flux_calibrator_sets_no_noise(tmp_path):
    rng = np.random.default_rng(0)

    def spoil(step, sky):
        return sky + 300 * (step == 3) * (rng.normal(size=(2, 28, 24, 2)) @ [1, 1j])

    seen = dishes.observe(tmp_path / "a.ms", noise=0.3, spoil=spoil)
    left = three_commands(seen)[1][seen.field == 2]
    assert np.isfinite(left).all() and rms(left) < 0.33


def test_a_target_after_the_last_calibrator_is_named(tmp_path):
    summary = three_commands(dishes.observe(tmp_path / "a.ms", scans=dishes.SCANS[:-1]))[0]
    assert said(summary, "The targets at 6 to 7 min from the start have a calibrator on one side only")


def test_a_dish_that_dies_is_flagged_from_the_last_scan_that_showed_it(tmp_path):
    seen = dishes.observe(tmp_path / "a.ms", gains=lambda step: np.where(np.arange(8) == 5, step < 25, 1.0))
    lost = (np.arange(35) >= 22)[:, None] & ((P == 5) | (Q == 5))
    assert (np.isnan(three_commands(seen)[1]) == lost[..., None, None]).all()
