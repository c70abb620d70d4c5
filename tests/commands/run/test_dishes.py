"""Whole dish observations, from `init` to corrected data."""

from dataclasses import replace
from functools import partial

import dishes
import ms_samples
import numpy as np
import pytest
from casacore.tables import makearrcoldesc, table
from dishes import PRIMARY, SECONDARY, TARGET

from kalcal_cli.api import InputError, apply, calibrate, open_solutions
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml

FIELDS = {"1331+305": {"flux": "standard"}, "nearby": {"flux": "solve"}}


def suggested(seen):
    return parse_yaml(suggest_config([seen.path]), "init")


def three_commands(seen, config=None, *overrides, **options):
    output = seen.path.with_suffix(".h5")
    summary = calibrate(
        config or suggested(seen), seen.path, output, overrides=overrides, threads=1, **options
    )
    apply(output, seen.path)
    return summary


def gain_errors(seen):
    """(time,) by how much the corrected data miss the sky, in a matched filter over each step."""
    sky = seen.sky[..., None]
    return np.abs(
        (seen.corrected() * sky.conj()).mean(axis=(1, 2, 3)) / (abs(sky) ** 2).mean(axis=(1, 2, 3)) - 1
    )


def assert_fluxes(seen):
    """The phases drift by about 0.015 rad between the calibrator's scans, which no solver can follow."""
    assert (gain_errors(seen) < np.where(seen.field == 2, 0.025, 0.002)).all()


def assert_secondary(summary):
    row = next(row for row in summary["fields"] if row["name"] == "nearby")
    assert row["reference_freq_hz"] == 1.25e9
    assert abs(row["flux_jy"] - 2) < 4 * row["flux_sigma_jy"] < 0.04
    assert abs(row["spectral_index"] + 0.7) < 4 * row["spectral_index_sigma"] < 0.04


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    seen = dishes.observe(tmp_path_factory.mktemp("whole") / "obs.ms")
    return seen, three_commands(seen)


def test_every_field_comes_out_at_its_flux(whole):
    seen, summary = whole
    assert [row["role"] for row in summary["fields"]] == ["standard", "solved", "target"]
    assert_secondary(summary)
    assert_fluxes(seen)
    assert np.sqrt(np.mean(np.abs(seen.corrected() - seen.sky[..., None]) ** 2) / 2) < 0.06
    assert summary["verification"]["growth"] == pytest.approx(1, abs=0.1)
    assert not [warning for warning in summary["warnings"] if "locked" in warning]


def test_a_target_has_gains_that_are_least_sure_between_the_scans(whole):
    with open_solutions(whole[0].path.with_suffix(".h5")) as file:
        field, soltab = file.dataset("field")[:], file.soltabs["phase000"]
        sigma = (soltab.sigma[:] ** 2).mean(axis=(1, 2))
        assert soltab.weight[:].all()
    first = np.flatnonzero(field == 2)[:7]
    assert sigma[first[3]] > max(sigma[first[0]], sigma[first[-1]], sigma[first[0] - 1])


def test_subtraction_takes_each_calibrator_and_leaves_the_target(whole):
    seen = whole[0]
    apply(seen.path.with_suffix(".h5"), seen.path, subtract=True, correct=True, column="LEFT")
    left = seen.corrected("LEFT") - (seen.sky * (seen.field == 2)[:, None, None])[..., None]
    assert np.sqrt(np.mean(np.abs(left) ** 2, axis=(1, 2, 3)) / 2).max() < 0.07


def test_a_change_that_the_scans_did_not_foretell_is_spread_over_the_target(tmp_path):
    """The gains are steady on the calibrators, and drift by up to 1 rad and 20% between two scans."""
    change = np.linspace(-0.2 - 1j, 0.2 + 1j, 8)
    share = np.r_[np.zeros(30), (np.arange(10) + 4) / 17, np.ones(4)]
    scans = ((0, 26), (1, 4), (2, 10), (1, 4))
    seen = dishes.observe(tmp_path / "a.ms", scans=scans, gains=lambda step: np.exp(change * share[step]))
    three_commands(seen)
    assert_fluxes(seen)
    with open_solutions(tmp_path / "a.h5") as file:
        assert (
            file.soltabs["amplitude000"].sigma[33, 0].min()
            > 0.05 * file.soltabs["amplitude000"].val[33, 0].max()
        )


def test_the_flux_calibrator_may_come_last(tmp_path):
    seen = dishes.observe(tmp_path / "obs.ms", scans=((2, 4), (1, 3), (2, 10), (1, 3), (0, 6)))
    assert_secondary(three_commands(seen))
    assert_fluxes(seen)


def test_a_calibrator_may_have_a_sky_model_or_a_model_column(tmp_path):
    seen = dishes.observe(tmp_path / "obs.ms", scans=((2, 3), (0, 2), (1, 3)))
    with ms_samples.writable(seen.path) as main:
        main.addcols(makearrcoldesc("MODEL_DATA", 0j, shape=[24, 2], valuetype="complex"))
        main.putcol("MODEL_DATA", np.repeat(seen.sky.reshape(-1, 24, 1), 2, axis=2))
    (tmp_path / "sky").write_text(
        "format = Name, Type, Ra, Dec, I, ReferenceFrequency, SpectralIndex\n"
        "s, POINT, 3.7rad, 0.4rad, 2, 1.25e9, [-0.7]"
    )
    fields = {"galaxy": {"column": "MODEL_DATA"}, "nearby": {"model": tmp_path / "sky"}, 0: {"flux": "solve"}}
    summary = three_commands(seen, suggested(seen) | {"sky": {"fields": fields}})
    assert summary["fields"][0]["flux_jy"] == pytest.approx(dishes.flux_of_3c286(1.25), rel=0.01)
    apply(seen.path.with_suffix(".h5"), seen.path, subtract=True, correct=True, column="LEFT")
    left = np.sqrt(np.mean(np.abs(seen.corrected("LEFT")) ** 2, axis=(1, 2, 3)) / 2)
    # The faint fields have given most of the bandpass, whose error shows on the bright one.
    assert (left < np.where(seen.field == 0, 0.01 * 16, 0.06)).all()


def test_each_field_may_be_a_file_of_its_own(whole, tmp_path):
    paths = [tmp_path / f"{field}.ms" for field in (2, 1, 0)]
    with table(str(whole[0].path), ack=False) as main:
        for path in paths:
            main.selectrows(np.flatnonzero(main.getcol("FIELD_ID") == int(path.stem))).copy(
                str(path), True
            ).close()
    summary = calibrate(parse_yaml(suggest_config(paths), "init"), paths, tmp_path / "a.h5", threads=1)
    assert_secondary(summary)
    assert summary["steps"] == whole[1]["steps"]


def test_an_interrupted_run_on_several_fields_resumes(whole, tmp_path):
    def interrupt(done, total):
        if done == 27:
            raise KeyboardInterrupt

    run = partial(calibrate, suggested(whole[0]), whole[0].path, tmp_path / "a.h5", threads=1)
    often = ["output.checkpoint_every=1e-9 s"]
    with pytest.raises(KeyboardInterrupt):
        run(overrides=often, progress=interrupt)
    steps = []
    run(resume=True, progress=lambda done, total: steps.append(done))
    assert steps[0] > 20
    with open_solutions(tmp_path / "a.h5") as one, open_solutions(whole[0].path.with_suffix(".h5")) as other:
        np.testing.assert_allclose(*(file.soltabs["phase000"].val[:] for file in (one, other)), atol=1e-4)


def test_many_windows_with_phases_of_their_own_go_into_the_bandpass(tmp_path):
    windows = np.linspace(1.0e9, 1.5e9, 26 * 4).reshape(26, 4)
    seen = dishes.observe(
        tmp_path / "obs.ms", windows=windows, scans=((0, 3), (1, 3), (2, 4), (1, 3)), noise=0.02
    )
    config = suggested(seen)
    assert "offsets" not in config["process"]
    assert_secondary(three_commands(seen, config))
    assert_fluxes(seen)


def test_a_bandpass_keeps_the_flux_scale_of_a_station_that_comes_late(tmp_path):
    late = np.any(np.array(np.triu_indices(8, 1)) == 5, axis=0)
    seen = dishes.observe(tmp_path / "obs.ms", [PRIMARY], [(0, 14)], flag=lambda step: late & (step < 10))
    three_commands(seen, {"sky": {"flux": "standard"}, "process": suggested(seen)["process"]})
    ratio = seen.corrected() / seen.sky[..., None]
    assert np.abs(np.nanmean(ratio, axis=(1, 2, 3)) - 1).max() < 0.002
    assert np.abs(ratio[10:, late].mean(axis=(1, 2, 3)) - 1).max() < 0.002


def test_an_opening_with_one_baseline_decides_no_constant(tmp_path):
    windows, others = [[1.40e9], [1.42e9], [1.44e9]], np.arange(28) > 0
    seen = dishes.observe(
        tmp_path / "obs.ms", [SECONDARY], [(0, 16)], windows, noise=0.4, flag=lambda step: others & (step < 3)
    )
    three_commands(seen, None, "sky.flux=1.84 Jy")
    ratio = (seen.corrected() / seen.sky[..., None])[3:].mean(axis=0)
    assert np.sqrt(np.mean(np.abs(ratio - 1) ** 2)) < 0.08  # noise alone leaves 0.07


def test_amplitudes_from_a_file_give_another_source_its_flux(tmp_path):
    seen = dishes.observe(
        tmp_path / "obs.ms", scans=((0, 4), (1, 4)), windows=[np.linspace(1.249e9, 1.251e9, 4)]
    )
    fixed = {"constant": True, "per": ["polarization"]}
    gains = {"phase": {"per": ["polarization"]}, "amplitude": fixed}
    data = {"spw": "0:1~2"}
    calibrate(
        {"sky": {"flux": "standard"}, "data": data | {"field": 0}, "process": gains},
        seen.path,
        tmp_path / "1.h5",
    )
    gains |= {"amplitude": fixed | {"start": tmp_path / "1.h5", "sigma": "0.5 %"}, "flux": {"sigma": 2}}
    calibrate(
        {"sky": {"flux": "1 Jy"}, "data": data | {"field": 1}, "process": gains}, seen.path, tmp_path / "2.h5"
    )
    with open_solutions(tmp_path / "2.h5") as file:
        assert file.soltabs["flux000"].val[-1, 0] == pytest.approx(2, rel=0.01)


def test_a_station_that_shows_only_in_a_whole_scan_stays_solved(tmp_path):
    """Its S/N is 1.6 in a step and 8.8 in a scan, so a solve for each scan would find it."""
    weak = np.where(np.arange(8) == 6, 1.6 * 0.5 / (2 * np.sqrt(7 * 2 * 8)), 1)
    flat = replace(SECONDARY, flux=lambda ghz: 2 + 0 * ghz)
    windows = [np.linspace(1.4e9, 1.4005e9, 10)]
    seen = dishes.observe(tmp_path / "a.ms", [flat], [(0, 30)] * 2, windows, 0.5, lambda step: weak)
    three_commands(seen, None, "data.spw=0:1~8")
    own = seen.corrected()[:, np.any(np.array(np.triu_indices(8, 1)) == 6, axis=0), 1:9]
    assert np.isfinite(own).mean() > 0.95
    assert abs(np.angle(np.nanmean(own))) < 0.3


def test_intents_outrank_the_data(tmp_path):
    bright = replace(TARGET, offsets=((0.0, 0.0),), intent="OBSERVE_TARGET#ON_SOURCE")
    sources = [
        replace(PRIMARY, intent="CALIBRATE_FLUX#ON_SOURCE"),
        replace(SECONDARY, intent="CALIBRATE_PHASE.UNSPECIFIED"),
        bright,
    ]
    seen = dishes.observe(tmp_path / "obs.ms", sources, ((0, 2), (1, 2), (2, 2)))
    assert suggested(seen)["sky"] == {"fields": FIELDS}


@pytest.mark.parametrize(
    ("target", "scans"),
    [
        (TARGET, ((0, 3), (1, 3), (2, 3))),  # resolved
        (replace(TARGET, flux=lambda ghz: 0 * ghz), ((0, 3), (1, 3), (2, 3))),  # blank
        (replace(TARGET, offsets=((0.0, 0.0),)), ((0, 3), (1, 2), (2, 6), (1, 2))),  # a point, between scans
    ],
)
def test_without_intents_the_data_and_the_schedule_tell_the_target(tmp_path, target, scans):
    seen = dishes.observe(tmp_path / "obs.ms", [PRIMARY, SECONDARY, target], scans)
    assert suggested(seen)["sky"] == {"fields": FIELDS}


@pytest.mark.parametrize(
    ("fields", "data", "cause"),
    [
        ({"3C48": {"flux": "standard"}}, {}, r"no field `3C48`.*1 \(nearby\)"),
        ({"nearby": {"flux": "standard"}}, {}, "lies at none of 3C48"),
        ({"nearby": {"flux": "solve"}}, {}, "nothing sets the flux scale"),
        (FIELDS | {0: {"flux": "1 Jy"}}, {}, "twice"),
        (FIELDS, {"field": 0}, "data.field"),
        (FIELDS, {"scan": "1"}, "leaves nothing of nearby"),
    ],
)
def test_a_bad_choice_of_fields_is_explained(whole, tmp_path, fields, data, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(
            {"sky": {"fields": fields}, "data": data, "process": {"phase": {}}},
            whole[0].path,
            tmp_path / "a.h5",
        )


def test_a_flagged_flux_calibrator_is_refused(tmp_path):
    seen = dishes.observe(tmp_path / "a.ms", scans=((0, 2), (1, 2)), flag=lambda step: np.full(28, step < 2))
    with pytest.raises(InputError, match="flux scale are wholly flagged"):
        calibrate({"sky": {"fields": FIELDS}, "process": {"phase": {}}}, seen.path, tmp_path / "a.h5")


@pytest.mark.parametrize(("freq", "caution"), [(3e7, "holds from 0.05 to 50 GHz"), (2e10, "35 klambda")])
def test_a_standard_warns_beyond_its_range_and_where_it_is_resolved(tmp_path, caplog, freq, caution):
    path = ms_samples.make(tmp_path / "a.ms", windows=[[freq]], phase_centre=PRIMARY.radec).path
    calibrate({"sky": {"flux": "standard"}, "process": {"phase": {}}}, path, tmp_path / "a.h5", dry_run=True)
    assert caution in caplog.text


def test_the_real_ngc5921_has_casas_fluxes(real_ms):
    path = real_ms("vla_ngc5921")
    config = parse_yaml(suggest_config([path]), "init")
    primary, secondary, target = calibrate(config, path, path.with_suffix(".h5"), threads=1)["fields"]
    assert primary["flux_jy"] == pytest.approx(15.01, abs=0.01)
    assert secondary["flux_jy"] / primary["flux_jy"] == pytest.approx(0.1683, abs=0.0015)  # CASA's fluxscale
    assert target["role"] == "target"
