"""The conventions of the programs that made a Measurement Set."""

import numpy as np
import pytest
from casacore.tables import makearrcoldesc, makescacoldesc
from ms_samples import START, changed, column, writable
from observed import BAND, miss, observe, point_at, random_gains, sky_file, solved

from kalcal_cli.api import InputError, apply, calibrate, export, open_solutions
from kalcal_cli.io.ms.info import summarise
from kalcal_cli.io.ms.tables import open_table

CENTRE = (1.0, 0.9)
OFFSETS = [(0, 0), (0.3, 0.1), (-0.25, 0.2), (0.05, -0.35)]  # deg


def values(path, soltab):
    with open_solutions(path) as file:
        return file.soltabs[soltab].val[:]


def field_of_points(tmp_path, beam=lambda offset: 1.0):
    places, fringes = zip(*(point_at(offset, CENTRE) for offset in OFFSETS), strict=True)

    def sky(uvw):
        return sum(
            beam(np.hypot(*offset)) * fringe(uvw) for offset, fringe in zip(OFFSETS, fringes, strict=True)
        )

    return sky, sky_file(tmp_path / "sky.txt", [(*place, 1) for place in places])


@pytest.mark.parametrize("told_by", ["FIELD", "POINTING"])
def test_beams_stay_where_the_dishes_point(tmp_path, dp3, told_by):
    sky, model = field_of_points(tmp_path, lambda r: np.exp(-4 * np.log(2) * (r * BAND / BAND.mean()) ** 2))
    ms, shifted = observe(tmp_path / "a.ms", sky=sky), tmp_path / "b.ms"
    dp3(f"msin={ms}", f"msout={shifted}", "steps=[phaseshift]", "phaseshift.phasecenter=[1.0rad,0.905rad]")
    if told_by == "POINTING":  # as after CASA's phaseshift, which moves all of a field's directions
        with writable(shifted / "FIELD") as field, writable(shifted / "POINTING") as pointing:
            for name in ("DELAY_DIR", "REFERENCE_DIR"):
                field.putcol(name, field.getcol("PHASE_DIR"))
            pointing.addrows(1)
            for name, value in {"TIME": START, "INTERVAL": 1e3, "TARGET": np.array([CENTRE])}.items():
                pointing.putcell(name, 0, value)
    config = {
        "sky": {"model": model, "beam": "gaussian", "beam_fwhm": "1 deg"},
        "process": {"pointing": {"constant": True}},
    }
    solutions = solved(shifted, tmp_path, config)
    assert np.degrees(np.abs(values(solutions, "pointing_m000")).max()) * 60 < 0.3
    apply(solutions, shifted, subtract=True)
    assert column(shifted, "CORRECTED_DATA").std() < 0.01
    with changed(shifted / "FEED", "BEAM_OFFSET") as offset:
        offset[:] = 0.01
    with pytest.raises(InputError, match=r"34\.4 arcmin off axis"):
        solved(shifted, tmp_path, config)


def test_a_beam_that_dp3_applied_is_heeded(real_ms, dp3, tmp_path):
    """DP3 predicts a source through the array factor, and divides out that of another direction."""
    ms, model = tmp_path / "b.ms", sky_file(tmp_path / "sky.txt", [(0.44, 0.59, 10)])
    beam = [
        f"{step}.{option}"
        for step in "pb"
        for option in ("beammode=array_factor", "elementmodel=oskardipole")
    ]
    steps = "steps=[p,b]", "p.type=predict", f"p.sourcedb={model}", "p.usebeammodel=true", "b.type=applybeam"
    dp3(f"msin={real_ms('lofar_hba')}", f"msout={ms}", *steps, "b.direction=[0.41rad,0.6rad]", *beam)
    solutions = solved(ms, tmp_path, sky={"model": model, "beam": "lofar"}, data={"noise": "0.01 Jy"})
    assert np.nanmax(np.abs(values(solutions, "amplitude000") - 1)) < 0.01
    apply(solutions, ms, column="OUT")
    with writable(ms) as main:
        for name in ("LOFAR_APPLIED_BEAM_MODE", "LOFAR_APPLIED_BEAM_DIR"):
            assert main.getcolkeyword("OUT", name) == main.getcolkeyword("DATA", name)


@pytest.mark.parametrize("conjugated", [True, False])
def test_uvw_of_the_other_sign_are_judged_by_the_data(tmp_path, caplog, conjugated):
    """CASA's files have both the other sign and conjugated data, and are right as they are."""
    sky, model = field_of_points(tmp_path)
    ms = observe(tmp_path / "a.ms", random_gains(6, 1), sky)
    with changed(ms, "UVW") as uvw, changed(ms, "DATA") as data:
        uvw *= -1
        data.imag *= -1 if conjugated else 1
    solved(ms, tmp_path, sky={"model": model})
    assert ("flip_uvw" not in caplog.text) if conjugated else ("fit the mirror image" in caplog.text)


def test_a_file_that_casa_imported_gets_no_advice_on_uvw(real_ms, shared_data, tmp_path, caplog):
    model = shared_data / "skymodels" / "vla_74mhz.skymodel"
    config = {"sky": {"model": str(model)}, "process": {"phase": {}}}
    calibrate(config, real_ms("vla_74mhz"), tmp_path / "s.h5", dry_run=True)
    assert "UVW" not in caplog.text


def test_direction_codes_are_casacores(real_ms, tmp_path):
    """CASA's files list casacore's codes. A file that lists none means the same."""
    with open_table(real_ms("vla_unequal_windows") / "FIELD") as field:
        listed = field.getcolkeyword("PHASE_DIR", "MEASINFO")
    names = dict(zip(listed["TabRefCodes"].tolist(), listed["TabRefTypes"], strict=True))
    assert (names[20], names[21]) == ("TOPO", "ICRS")
    ms = observe(tmp_path / "a.ms")
    with writable(ms / "FIELD") as field:
        field.addcols(makescacoldesc("Ref", 0))
        field.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "VarRefCol": "Ref"})
    for code, name in names.items():
        with changed(ms / "FIELD", "Ref") as codes:
            codes[:] = code
        assert summarise(ms)["fields"][0]["frame"] == {"AZELNE": "AZEL", "AZELNEGEO": "AZELGEO"}.get(
            name, name
        )


def test_a_model_column_of_zeros_is_refused(tmp_path):
    ms = observe(tmp_path / "a.ms")
    with writable(ms) as main:
        main.addcols(makearrcoldesc("MODEL_DATA", 0j, shape=[len(BAND), 4], valuetype="complex"))
        main.putcol("MODEL_DATA", 0 * main.getcol("DATA"))
    with pytest.raises(InputError, match="model column MODEL_DATA is zero"):
        solved(ms, tmp_path, sky={"column": "MODEL_DATA"})


def test_dp3_corrects_faraday_rotation_on_circular_feeds_from_the_export(tmp_path, dp3, caplog):
    freq = np.linspace(1e8, 2e8, 8)
    ms = observe(tmp_path / "a.ms", windows=[freq], feeds="circular")
    turn = np.exp(1j * np.linspace(0, 0.05, 6)[:, None] * (299792458 / freq) ** 2)
    fringe = turn[column(ms, "ANTENNA1")] * turn[column(ms, "ANTENNA2")].conj()
    with changed(ms, "DATA") as data:
        data[..., 0] *= fringe
        data[..., 3] /= fringe
    solutions = solved(ms, tmp_path, sky={"flux": "1 Jy", "feed_rotation": False}, process={"faraday": {}})
    assert "give DP3 the gains that `kalcal export` writes" in caplog.text
    export(solutions, tmp_path / "g.h5")
    options = "steps=[applycal]", f"applycal.parmdb={tmp_path / 'g.h5'}", "applycal.correction=phase000"
    dp3(f"msin={ms}", "msout=.", "msout.datacolumn=CORRECTED_DATA", *options)
    assert miss(ms) < 0.03
