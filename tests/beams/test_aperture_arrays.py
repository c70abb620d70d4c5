"""The beams of SKA-Low and AARTFAAC against DP3, and the MWA's against a sum over its dipoles."""

import logging
import pickle
from dataclasses import replace

import numpy as np
import pytest
import yaml
from casacore.measures import measures
from casacore.quanta import quantity
from casacore.tables import makescacoldesc
from ms_samples import column, writable

from kalcal_cli.api import InputError, apply, calibrate, export, open_solutions
from kalcal_cli.beams import mwa
from kalcal_cli.beams.station import StationBeam, element_beam
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.geometry import horizon_axes, radec_from_lm
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.io.ms.lofar import read_layout
from kalcal_cli.io.ms.lofar_create import add_phased_array, add_tile_pointing
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.observation import AppliedBeam
from kalcal_cli.sky.patches import point_source

SCENE = Scene(arrays=("meerkat",), declination=-20.0, band=(1.5e8, 1.9e8), channels=8, steps=3, stations=7)
NORTH_EAST = np.add.outer([6, 4, 2, 0], [0, 1, 2, 3])  # the dipoles nearest the source wait longest


def empty(path, telescope, late=5400.0):
    """An MS of a field that stands aslant."""
    seen = make_observation(replace(SCENE, telescope=telescope))
    seen = replace(seen, times=seen.times + late)
    with create_ms(path, seen) as writer:
        for step, time in enumerate(seen.times):
            ends = antenna_uvw(seen.antennas.positions, seen.phase_centre, time)
            writer.append(step, ends[seen.ant2] - ends[seen.ant1], np.ones((4, len(seen.ant1), 8)))
    return path, seen


def model(folder, centre, spread=0.02):
    lines = ["format = Name, Type, Patch, Ra, Dec, I, Q, U, V"]
    for name, lm, stokes in (("a", (0, 0), "10, 0, 0, 0"), ("b", (spread, -spread / 2), "6, 1, -0.5, 0.2")):
        place = "{:.12f}rad, {:.12f}rad".format(*radec_from_lm(lm, centre))
        lines += [f", , {name}, {place}", f"s_{name}, POINT, {name}, {place}, {stokes}"]
    (folder / "sky.skymodel").write_text("\n".join(lines) + "\n")
    return folder / "sky.skymodel"


@pytest.fixture
def ska_low(tmp_path):
    """Five equal stations, of which one lacks an element; and two that are turned."""
    ms, seen = empty(tmp_path / "low.ms", "SKA-LOW")
    angles = np.array([0, 0, 0.7, 0, 0, 2.0, 0])
    east, north, up = horizon_axes(seen.antennas.positions[0])
    axes = np.array(
        [
            [c * east + s * north, c * north - s * east, up]
            for c, s in zip(np.cos(angles), np.sin(angles), strict=True)
        ]
    )
    add_phased_array(
        ms, seen.antennas, axes, np.random.default_rng(0).uniform(-17, 17, (40, 2)) @ axes[:, :2]
    )
    with writable(ms / "PHASED_ARRAY") as table:
        table.putcell("ELEMENT_FLAG", 4, np.tile(np.arange(40) == 7, (2, 1)))
    return ms, seen


def predict(dp3, ms, sky, mode, *options):
    beam = ("predict.usebeammodel=true", f"predict.beammode={mode}")
    dp3(
        f"msin={ms}", "msout=.", "numthreads=1", "steps=[predict]", f"predict.sourcedb={sky}", *beam, *options
    )


def left(ms, sky, beam, evaluate="patches", **more):
    """What the model leaves of the data, with gains of 1."""
    config = {
        "sky": {"model": str(sky), "beam": beam, "evaluate": evaluate, **more},
        "data": {"noise": "0.01 Jy"},
        "process": {"amplitude": {"constant": True, "sigma": 1e-9}},
    }
    calibrate(config, ms, ms.parent / "s.h5", threads=1, overwrite=True)
    with open_solutions(ms.parent / "s.h5") as file:  # they start from the data's flux scale
        assert file.soltabs["amplitude000"].val[:] == pytest.approx(1, abs=1e-3)
    apply(ms.parent / "s.h5", ms, subtract=True, column="LEFT", overwrite=True)
    return np.abs(column(ms, "LEFT")).max() / np.abs(column(ms, "DATA")).max()


@pytest.mark.parametrize(
    ("beam", "element"), [("everybeam", None), ("everybeam", "oskar_dipole"), ("array_factor", None)]
)
def test_ska_low_equals_dp3s_prediction_and_init_chooses_its_beam(ska_low, dp3, beam, element):
    (ms, seen), theirs = ska_low, f"predict.elementmodel=oskardipole{'' if element else 'cos'}"
    predict(dp3, ms, sky := model(ms.parent, seen.phase_centre), beam.replace("everybeam", "full"), theirs)
    assert left(ms, sky, beam, "patches", beam_element=element) < 1e-4
    assert left(ms, sky, beam, "sources", beam_element=element) < 1e-3
    with writable(ms) as main:
        main.putcol("DATA", main.getcol("DATA") + np.random.default_rng(0).normal(0, 0.05, (63, 8, 4)))
    assert yaml.safe_load(suggest_config([ms]))["sky"]["beam"] == beam


def test_identical_stations_are_evaluated_once(ska_low):
    ms, seen = ska_low
    layout = read_layout(ms, seen)
    assert layout.kinds.tolist() == [0, 0, 1, 0, 2, 3, 0] and len(layout.fields) == 4
    assert element_beam(ms, seen, np.array([seen.phase_centre])).values.shape[1] == 4


def test_the_export_of_faraday_rotation_keeps_each_kinds_dipoles(ska_low, dp3, tmp_path):
    ms, seen = ska_low
    predict(dp3, ms, sky := model(tmp_path, seen.phase_centre), "full")
    with writable(ms) as main:  # so that the rotations come out well away from 0
        main.putcol("DATA", main.getcol("DATA") + np.random.default_rng(0).normal(size=(63, 8, 4)))
    far = "{:.12f}rad, {:.12f}rad".format(*radec_from_lm((-0.1, 0.1), seen.phase_centre))
    sky.write_text(sky.read_text() + f"far, POINT, a, {far}, 8, 0, 0, 0\n")  # more islands than directions
    config = {"sky": {"model": str(sky), "beam": "everybeam"}, "process": {"phase": {}, "faraday": {}}}
    calibrate(config, ms, tmp_path / "s.h5", threads=1)
    export(tmp_path / "s.h5", tmp_path / "gains.h5")
    apply(tmp_path / "s.h5", ms, column="OURS", direction="b")
    apply(tmp_path / "gains.h5", ms, column="EXPORTED", direction="b")
    assert column(ms, "EXPORTED") == pytest.approx(column(ms, "OURS"), abs=1e-4)
    with open_solutions(tmp_path / "s.h5") as file:
        assert file.dataset("element_beam").shape[1] == 4


def test_aartfaac_equals_dp3s_prediction(tmp_path, dp3):
    ms, seen = empty(tmp_path / "a.ms", "AARTFAAC")
    with writable(ms / "OBSERVATION") as table:
        table.addcols(makescacoldesc("AARTFAAC_ANTENNA_TYPE", "LBA"))
        table.putcell("AARTFAAC_ANTENNA_TYPE", 0, "LBA")
    with writable(ms / "ANTENNA") as table:
        table.putkeyword("AARTFAAC_COORDINATE_AXES", horizon_axes(seen.antennas.positions[0]))
    with writable(ms / "SPECTRAL_WINDOW") as table:
        table.putcell("CHAN_FREQ", 0, np.linspace(5e7, 6e7, 8))
    predict(dp3, ms, sky := model(tmp_path, seen.phase_centre, 0.3), "full")
    assert left(ms, sky, "everybeam") < 1e-4


def tile(seen, radec, time, delays):
    """(dir, 2, 2, chan): 16 dipoles, 1.1 m apart and 0.3 m over a screen; the first is the north-west one."""
    frame, wave = measures(), 2 * np.pi * seen.channels.freq / 299792458
    frame.do_frame(frame.position("ITRF", *(quantity(x, "m") for x in seen.antennas.positions[0])))
    frame.do_frame(frame.epoch("UTC", quantity(time, "s")))

    def local(ra, dec):
        place = frame.measure(frame.direction("J2000", quantity(ra, "rad"), quantity(dec, "rad")), "AZELGEO")
        az, el = place["m0"]["value"], place["m1"]["value"]
        return np.array([np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), np.sin(el)])

    row, col = np.nonzero(delays != 32)
    for ra, dec in radec:
        s = local(ra, dec)
        north, east = (local(ra, dec + 1e-5) - s) / 1e-5, (local(ra + 1e-5, dec) - s) / 1e-5 / np.cos(dec)
        path = 1.1 * (col * s[0] - row * s[1]) - 435e-12 * 299792458 * delays[row, col]
        factor = np.cos(np.outer(wave, path - path.mean())).sum(axis=1) / 16
        yield (
            np.array([north, east]).T[:2, :, None]
            * factor
            * np.sin(0.3 * wave * s[2])
            / np.sin(0.3 * wave)
            * (s[2] > 0)
        )


@pytest.mark.parametrize("dead", [False, True])
def test_the_mwas_beam_is_the_sum_over_its_dipoles(tmp_path, dead):
    ms, seen = empty(tmp_path / "mwa.ms", "MWA", late=-1800.0)
    delays = np.where(dead & np.isin(np.arange(16), [5, 10]).reshape(4, 4), 32, NORTH_EAST)
    add_tile_pointing(ms, delays)
    radec = np.add(seen.phase_centre, [[0, 0], [0.2, -0.1], [-0.1, 0.3], [0.7, -0.4], [np.pi, 0.5]])
    beam = pickle.loads(pickle.dumps(StationBeam("mwa", ms, seen, radec)))
    expected = np.array([*tile(seen, radec, seen.times[0], delays)])
    jones = beam.jones(seen.times[0], seen.channels.freq)
    assert abs(expected[0, 0, 1, 0]) > 0.8 and jones == pytest.approx(np.array([expected] * 7), abs=1e-3)
    corrected = replace(seen, applied_beam=AppliedBeam("full", seen.phase_centre))
    relative = StationBeam("mwa", ms, corrected, radec).jones(seen.times[0], seen.channels.freq)[3, ..., 0]
    assert relative == pytest.approx(np.linalg.inv(expected[0, ..., 0]) @ expected[..., 0], abs=1e-3)


def test_the_mwas_beam_needs_one_pointing_and_its_library(tmp_path, monkeypatch):
    config = {"sky": {"flux": "1 Jy", "beam": "mwa"}, "process": {"phase": {}}}
    (first, _), (second, _) = empty(tmp_path / "a.ms", "MWA"), empty(tmp_path / "b.ms", "MWA", 5500.0)

    def refused(words, *paths, beam="mwa"):
        with pytest.raises(InputError, match=words):
            calibrate(config, paths, tmp_path / "s.h5", threads=1, overrides=[f"sky.beam={beam}"])

    refused("needs the MWA_TILE_POINTING table", first)
    add_tile_pointing(first, NORTH_EAST)
    add_tile_pointing(second, np.full((4, 4), 32))
    refused("must hold 16 DELAYS", second)
    with writable(second / "MWA_TILE_POINTING") as table:
        table.putcell("DELAYS", 0, np.zeros(16, np.int32))
    refused("point differently", first, second)
    refused("Use `beam: mwa`", first, beam="everybeam")
    assert yaml.safe_load(suggest_config([first]))["sky"]["beam"] == "mwa"
    monkeypatch.setattr(mwa, "has_hyperbeam", lambda: False)
    refused(r"kalcal-cli\[mwa\]", first)


@pytest.mark.parametrize(
    ("telescope", "why"),
    [
        ("OVRO-LWA", "kalcal has none for OVRO-LWA"),
        ("SKA-LOW", "the MS lacks the table that describes its stations"),
    ],
)
def test_init_says_where_it_has_no_beam(tmp_path, caplog, telescope, why):
    caplog.set_level(logging.INFO, "kalcal_cli")
    assert "beam" not in yaml.safe_load(suggest_config([empty(tmp_path / "a.ms", telescope)[0]]))["sky"]
    assert [line for line in caplog.messages if "beam" in line] == [f"The config has no beam, since {why}."]


def test_init_takes_a_far_source_that_dipoles_see(tmp_path, caplog):
    ms, seen = empty(tmp_path / "a.ms", "AARTFAAC")
    model = tmp_path / "far.skymodel"
    model.write_text(format_sky(point_source(seen.phase_centre + np.radians([0, 60]), 100.0)))
    with pytest.raises(InputError, match="the nearest source"):
        suggest_config([ms], model)
    with writable(ms / "ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.full(table.nrows(), 3.0))
    assert yaml.safe_load(suggest_config([ms], model))["sky"]["model"] == str(model)
    assert caplog.text.count("the nearest source") == 1
