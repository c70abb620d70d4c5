"""LOFAR's full beam, against DP3."""

from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from casacore.tables import table
from ms_samples import column, layout, read
from observed import sky_file
from polarised import turned

from kalcal_cli.api import InputError, apply, calibrate, export, open_solutions
from kalcal_cli.beams import station
from kalcal_cli.beams.evidence import Correlations, data_hold
from kalcal_cli.beams.load import load_beam
from kalcal_cli.commands.init import station_beam, suggest_config
from kalcal_cli.io.ms.scan import observe

pytest.importorskip("everybeam")

PATCHES = {"centre": (0, 0, "10, 0, 0, 0"), "beside": (0.02, -0.01, "6, 1, -0.5, 0.2")}


@pytest.fixture
def lofar(real_ms):
    """Real stations in a wide band, two hours later, when the dipoles look aslant; and a sky model."""
    ms = real_ms("lofar_hba")
    with table(str(ms), readonly=False, ack=False) as main:
        for name in ("TIME", "TIME_CENTROID"):
            main.putcol(name, main.getcol(name) + 7200)
        main.putcol("FLAG", np.zeros_like(main.getcol("FLAG")))
        main.putcol("WEIGHT_SPECTRUM", np.ones_like(main.getcol("WEIGHT_SPECTRUM")))
    with table(f"{ms}/SPECTRAL_WINDOW", readonly=False, ack=False) as window:
        window.putcell("CHAN_FREQ", 0, np.linspace(120e6, 169e6, 8))
        for name in ("CHAN_WIDTH", "RESOLUTION", "EFFECTIVE_BW"):
            window.putcell(name, 0, np.full(8, 7e6))
    with table(f"{ms}/FIELD", ack=False) as field:
        ra, dec = field.getcell("PHASE_DIR", 0).ravel()
    lines = ["format = Name, Type, Patch, Ra, Dec, I, Q, U, V"]
    for name, (east, north, stokes) in PATCHES.items():
        place = f"{ra + east:.12f}rad, {dec + north:.12f}rad"
        lines += [f", , {name}, {place}", f"s_{name}, POINT, {name}, {place}, {stokes}"]
    sky = ms.parent / "sky.skymodel"
    sky.write_text("\n".join(lines) + "\n")
    return ms, sky


def predict(dp3, ms, sky, *options, mode="full", then=()):
    beam = ("predict.usebeammodel=true", f"predict.beammode={mode}", "predict.usechannelfreq=true")
    steps = f"steps=[{','.join(['predict', *then])}]"
    dp3(f"msin={ms}", "msout=.", "numthreads=1", steps, f"predict.sourcedb={sky}", *beam, *options)


def add_noise(ms, sigma):
    with table(str(ms), readonly=False, ack=False) as main:
        data = main.getcol("DATA")
        main.putcol("DATA", data + sigma * np.random.default_rng(1).normal(size=(*data.shape, 2)) @ [1, 1j])


def crossed(ms, name):
    return column(ms, name)[column(ms, "ANTENNA1") != column(ms, "ANTENNA2")]


@pytest.mark.parametrize("evaluate", ["patches", "sources"])
@pytest.mark.parametrize("applied", [None, "full", "element", "array_factor"])
def test_the_prediction_equals_dp3s(lofar, dp3, tmp_path, applied, evaluate):
    ms, sky = lofar
    corrected = [f"applybeam.beammode={applied}", "applybeam.direction=[0.43rad,0.57rad]"] * bool(applied)
    predict(dp3, ms, sky, *corrected, then=["applybeam"] * bool(applied))
    config = {
        "sky": {"model": str(sky), "beam": "everybeam", "evaluate": evaluate},
        "data": {"noise": "0.01 Jy"},
        "process": {"amplitude": {"constant": True, "sigma": 1e-9}},  # it stays at 1
    }
    summary = calibrate(config, ms, tmp_path / "solutions.h5", threads=1)
    apply(tmp_path / "solutions.h5", ms, subtract=True, column="RESIDUAL")
    error = np.abs(crossed(ms, "RESIDUAL")).max() / np.abs(crossed(ms, "DATA")).max()
    assert error < (1e-4 if evaluate == "patches" else 1e-3)  # among sources, the beam is interpolated
    assert summary["chi2"] < 0.01 or evaluate == "sources"


def test_dp3_applies_a_full_jones_export_as_apply_does(lofar, dp3, tmp_path):
    ms, sky = lofar
    predict(dp3, ms, sky)
    add_noise(ms, 1.0)  # so that every term comes out well away from the identity
    process = {"phase": {"per": ["polarization"]}, "amplitude": {}, "faraday": {}, "leakage": {}}
    config = {"sky": {"model": str(sky), "beam": "everybeam"}, "process": process}
    calibrate(config, ms, tmp_path / "solutions.h5", threads=1)
    export(tmp_path / "solutions.h5", tmp_path / "gains.h5")
    options = (f"parmdb={tmp_path / 'gains.h5'}", "correction=fulljones", "soltab=[amplitude000,phase000]")
    options = [f"applycal.{option}" for option in (*options, "direction=[beside]")]
    dp3(f"msin={ms}", "msout=.", "msout.datacolumn=THEIRS", "numthreads=1", "steps=[applycal]", *options)
    apply(tmp_path / "solutions.h5", ms, column="OURS", direction="beside")
    theirs = crossed(ms, "THEIRS")
    assert np.abs(crossed(ms, "OURS") - theirs).max() < 1e-5 * np.abs(theirs).max()
    assert np.abs(crossed(ms, "DATA") - theirs).max() > 0.02 * np.abs(theirs).max()


def test_faraday_rotation_is_solved_and_undone_through_the_dipoles(lofar, dp3, tmp_path):
    ms, sky = lofar
    predict(dp3, ms, sky, "predict.sources=[centre]", "msout.datacolumn=CLEAN", mode="element")
    with table(f"{ms}/ANTENNA", ack=False) as antennas:
        measures = np.linspace(0, 0.08, antennas.nrows())
    with table(str(ms), readonly=False, ack=False) as main:
        turn = measures[main.getcol("ANTENNA1")] - measures[main.getcol("ANTENNA2")]
        angle = np.outer(turn, (299792458 / np.linspace(120e6, 169e6, 8)) ** 2)
        main.putcol("DATA", 10 * np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], -1))
        # DP3 corrupts with a beam only data that it has corrected for one.
        main.putcolkeyword("DATA", "LOFAR_APPLIED_BEAM_MODE", "Element")
        centre = table(f"{ms}/FIELD", ack=False).getcell("PHASE_DIR", 0).ravel()
        angles = {f"m{k}": {"value": angle, "unit": "rad"} for k, angle in enumerate(centre)}
        main.putcolkeyword(
            "DATA", "LOFAR_APPLIED_BEAM_DIR", {"type": "direction", "refer": "J2000", **angles}
        )
    dp3(f"msin={ms}", "msout=.", "steps=[applybeam]", "applybeam.beammode=element", "applybeam.invert=false")
    with table(str(ms), readonly=False, ack=False) as main:
        # Over a quarter turn between X and Y: only the dipoles tell it from reversed rotations.
        main.putcol("DATA", main.getcol("DATA") * np.exp(2.5j * np.array([0, -1, 1, 0])))
    add_noise(ms, 0.003)
    sky_section = {"model": str(sky), "patches": ["centre"], "beam": "everybeam"}
    config = {"sky": sky_section, "process": {"phase": {"per": ["polarization"]}, "faraday": {}}}
    calibrate(config, ms, tmp_path / "solutions.h5", threads=1)
    with open_solutions(tmp_path / "solutions.h5") as file:
        found = file.soltabs["faraday000"].val[:]
    assert found - found[:, :1] == pytest.approx(np.tile(measures, (len(found), 1)), abs=2e-4)
    apply(tmp_path / "solutions.h5", ms, column="OURS")
    assert crossed(ms, "OURS") == pytest.approx(crossed(ms, "CLEAN"), abs=0.03)


@pytest.mark.parametrize(("mode", "beam"), [("full", "everybeam"), ("array_factor", "lofar")])
def test_init_chooses_the_beam_that_the_data_hold(lofar, dp3, mode, beam):
    ms, sky = lofar
    predict(dp3, ms, sky, "predict.sources=[centre]", mode=mode)
    add_noise(ms, 0.2)
    assert yaml.safe_load(suggest_config([ms]))["sky"]["beam"] == beam


def test_without_everybeam_the_user_learns_how_to_get_it(lofar, monkeypatch, caplog, tmp_path):
    ms, _ = lofar
    for module in (station, station_beam):
        monkeypatch.setattr(module, "has_everybeam", lambda: False)
    assert yaml.safe_load(suggest_config([ms]))["sky"]["beam"] == "lofar"
    assert "kalcal-cli[everybeam]" in caplog.text
    with pytest.raises(InputError, match=r"kalcal-cli\[everybeam\]"):
        calibrate(
            {"sky": {"flux": "1 Jy", "beam": "everybeam"}, "process": {"phase": {}}}, ms, tmp_path / "s.h5"
        )


def test_a_raw_sub_band_has_one_beam_former(real_ms, dp3, tmp_path):
    dp3(f"msin={real_ms('lofar_hba')}", f"msout={(ms := tmp_path / 'raw.ms')}", "steps=[]")
    observation, _ = observe([ms])
    radec = np.add(observation.phase_centre, [0.01, 0.03])
    sky = sky_file(tmp_path / "sky.txt", [(*radec, 1)])
    predict(dp3, ms, sky, "predict.usechannelfreq=false", mode="array_factor")
    gain = load_beam("lofar", observation, radec[None], ms).gain(
        observation.times[0], observation.channels.freq
    )
    found = read(ms).vis[0, 0]
    expected = np.abs(gain[observation.ant1, 0, 0] * gain[observation.ant2, 0, 0])
    assert found.any()
    np.testing.assert_allclose(np.abs(found[found != 0]), expected[found != 0], rtol=1e-4)


def test_faraday_rotation_does_not_pass_for_a_lack_of_dipoles(monkeypatch):
    """Dipoles put 5% into the cross hands. On all but the shortest baselines, rotation outweighs that."""
    freq, ends = np.linspace(3e7, 8e7, 16), np.c_[np.zeros(200, int), np.arange(1, 201)]
    dipoles = np.array([[1, 0.025], [0.025, 1]])
    turn = turned(np.outer(np.linspace(0, 0.3, 200), (5e7 / freq) ** 2), "linear")
    vis = np.moveaxis(dipoles @ turn @ dipoles.T, (2, 3), (0, 1))[None] + 0j
    sample = Correlations(np.zeros(1), freq, ends, vis, np.eye(2)[..., None, None] * np.ones_like(vis), False)
    response = SimpleNamespace(jones=lambda time, at: dipoles[..., None] * np.ones((201, 1, 1, 1, len(at))))
    monkeypatch.setattr(station_beam, "read_sample", lambda *_, **__: sample)
    monkeypatch.setattr(station_beam, "element_beam", lambda *_: response)
    assert data_hold(sample, response) is False
    assert station_beam.holds_element_beam(layout(), [SimpleNamespace(folder="")], None) is True
