"""The simulated target field against DP3 and EveryBeam, and its subtraction error against known ones."""

import numpy as np
import pytest
from casacore.tables import table
from ms_samples import column

from kalcal_cli.api import InputError, open_solutions, simulate
from kalcal_cli.commands.simulate.target import lobes, sky, stations
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error
from kalcal_cli.config.load import load_config
from kalcal_cli.io.skymodel.read import parse_sky, read_sky

SMALL = {"scene": "target", "steps": 2, "stations": 8, "channels": 6, "noise": 0}


@pytest.mark.parametrize("scene", ["target", "survey"])
def test_without_its_errors_the_night_is_what_dp3_predicts(tmp_path, dp3, monkeypatch, scene):
    for name in ("FAINT_PER_MODELLED", "FLUX_ERROR", "INDEX_ERROR", "POSITION_ERROR"):
        monkeypatch.setattr(sky, name, 0)
    for name in ("TILT_ERROR", "WIDTH_ERROR"):
        monkeypatch.setattr(stations, name, 0)
    monkeypatch.setattr(lobes, "BRIGHTEST", 3)
    files = simulate("lofar", tmp_path, sources=6, directions=6, **SMALL | {"scene": scene})
    options = [
        *(f"correct{axis}smearing={scene == 'survey'}" for axis in ("time", "freq")),
        f"sourcedb={files.skymodel}",
        "usebeammodel=true",
        "beammode=array_factor",
        "usechannelfreq=true",
        f"applycal.parmdb={files.truth}",
        "applycal.correction=tec000",
        "applycal.steps=[clock,tec]",
        "applycal.clock.correction=clock000",
        "applycal.tec.correction=tec000",
    ]
    steps = ["steps=[h5parmpredict]", *(f"h5parmpredict.{option}" for option in options)]
    dp3(f"msin={files.ms}", "msout=.", "msout.datacolumn=THEIRS", *steps)
    ours, theirs = column(files.ms, "DATA"), column(files.ms, "THEIRS")
    assert np.abs(ours - theirs).max() < 2e-3 * np.abs(theirs).max()

    with table(str(files.ms), readonly=False, ack=False) as main:
        main.putcol("THEIRS", ours - 0.7 * theirs)
    assert subtraction_error(files.truth, files.ms, "THEIRS") == pytest.approx(0.3, abs=2e-3)


def test_the_model_is_incomplete_and_slightly_wrong(tmp_path):
    files = simulate("lofar", tmp_path, directions=12, **SMALL)
    with open_solutions(files.truth) as truth:
        (tmp_path / "true.skymodel").write_bytes(truth.dataset("sky_model")[:].tobytes())
        directions = truth.directions
    true, model = read_sky(tmp_path / "true.skymodel"), read_sky(files.skymodel)
    assert (len(true.names), len(model.names), len(model.patch_names)) == (750, 250, 12)
    assert model.patch_names == tuple(directions)
    assert np.log(model.stokes[:, 0] / true.stokes[:250, 0]).std() == pytest.approx(0.05, rel=0.2)
    # Subtracting everything takes the faint sources along, which counts as an error.
    with table(str(files.ms), readonly=False, ack=False) as main:
        main.putcol("WEIGHT_SPECTRUM", 0 * main.getcol("WEIGHT_SPECTRUM"))
    assert 0.02 < subtraction_error(files.truth, files.ms, "WEIGHT_SPECTRUM") < 0.15


def test_a_surveys_model_has_the_true_shapes_of_its_brighter_sources(tmp_path):
    files = simulate("lofar", tmp_path, sources=60, directions=5, **SMALL | {"scene": "survey"})
    with open_solutions(files.truth) as truth:
        true = parse_sky(truth.text("sky_model"), "truth")
    model, count = read_sky(files.skymodel), 2 * 60 + 5 * 20  # twenty have a core and four knots
    assert (len(true.names), len(model.names), model.gaussian.sum()) == (count + 120, count, count - 20)
    np.testing.assert_array_equal(model.shape, true.shape[:count])
    assert 2 < np.degrees(np.median(model.shape[:, 0])) * 3600 < 8
    assert np.log(model.stokes[:, 0] / true.stokes[:count, 0]).std() == pytest.approx(0.05, rel=0.3)
    assert (model.spectrum - true.spectrum[:count]).std() == pytest.approx(0.1, rel=0.3)
    assert load_config(files.config).sky.smearing


@pytest.mark.parametrize("scene", ["target", "survey"])
def test_subbands_hold_the_same_signal(tmp_path, scene):
    small = SMALL | {"scene": scene, "sources": 10, "directions": 2}
    whole = simulate("lofar", tmp_path, name="whole", **small)
    split = simulate("lofar", tmp_path, subbands=4, **small)
    np.testing.assert_array_equal(
        np.hstack([column(ms, "DATA") for ms in split.subbands]), column(whole.ms, "DATA")
    )
    assert subtraction_error(split.truth, split.subbands, "DATA") == pytest.approx(1)
    with pytest.raises(InputError, match="belongs to 4 MSs"):
        subtraction_error(split.truth, split.ms, "DATA")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scene": "target", "leave_out": 0}, "--leave-out does not apply"),
        ({"scene": "smooth", "directions": 3}, "--directions does not apply"),
        ({"scene": "target", "sources": 5}, "5 sources cannot fill 25 patches"),
    ],
)
def test_options_of_another_kind_of_scene_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        simulate("lofar", tmp_path, **options)
