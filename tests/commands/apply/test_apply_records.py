"""What `apply` leaves beside the data: its record, keywords, compression and weights."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from casacore.tables import makearrcoldesc, table
from ms_samples import changed, column, column_names, writable
from observed import ANTENNAS, BAND, miss, observe, random_gains, solved, with_fields

from kalcal_cli.api import InputError, apply
from kalcal_cli.io.ms.tables import open_table

GAIN = random_gains(ANTENNAS, 1)


@pytest.fixture(scope="module")
def solutions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    return solved(observe(folder / "a.ms", GAIN), folder)


@pytest.fixture
def ms(tmp_path):
    return observe(tmp_path / "a.ms", GAIN)


def power(ms):
    """(row, 1, 1) by which the correction multiplies the weights."""
    return np.abs(GAIN[column(ms, "ANTENNA1")] * GAIN[column(ms, "ANTENNA2")])[..., None] ** 2


def keywords(ms, name):
    with table(str(ms), ack=False) as main:
        return main.getcolkeywords(name)


def test_nothing_is_applied_twice(solutions, ms, tmp_path):
    in_place = {"column": "DATA", "overwrite": True}
    apply(solutions, ms, soltabs=["phase"], **in_place)
    apply(solutions, ms, soltabs=["amplitude"], spw="0:0~3", **in_place)
    apply(solutions, ms, soltabs=["amplitude"], spw="0:4~7", **in_place)
    copy = shutil.copy(solutions, tmp_path / "copy.h5")
    for options in (in_place, {}, {"subtract": True}):
        with pytest.raises(InputError, match="DATA is corrected for phase000 already"):
            apply(copy, ms, **options)
    assert miss(ms, name="DATA") < 0.03
    record = json.loads(keywords(ms, "DATA")["KALCAL_APPLIED"])
    assert [step["soltabs"] for step in record] == [["phase000"], ["amplitude000"], ["amplitude000"]]
    with table(str(ms / "HISTORY"), ack=False) as history:
        assert history.getcol("APPLICATION") == ["kalcal"] * 3
        assert f"solutions={solutions}" in history.getcell("APP_PARAMS", 0)
    apply(solutions, ms, again=True)
    assert miss(ms) > 0.5


def test_the_record_follows_the_data(solutions, ms):
    apply(solutions, ms)
    apply(solutions, ms, subtract=True, overwrite=True)  # from DATA again, so the correction is gone
    with pytest.raises(InputError, match="has centre subtracted already"):
        apply(solutions, ms, input_column="CORRECTED_DATA", column="B", subtract=True)
    apply(solutions, ms, input_column="CORRECTED_DATA", column="B")
    assert np.abs(column(ms, "B")).max() < 0.03


def test_history_of_a_real_file_is_extended(real_ms, tmp_path):
    ms = real_ms("lofar_hba")
    with open_table(ms / "HISTORY") as history:
        before = history.getcol("MESSAGE")
    apply(solved(ms, tmp_path, process={"phase": {}}), ms, column="OUT")
    assert column(ms / "HISTORY", "MESSAGE") == [*before, "kalcal apply wrote OUT"]


@pytest.mark.parametrize("update_weights", [False, True])
def test_keywords_and_compression_are_kept(solutions, ms, dp3, tmp_path, update_weights):
    packed, copy = tmp_path / "packed.ms", tmp_path / "copy.ms"
    dp3(
        f"msin={ms}",
        f"msout={packed}",
        "steps=[]",
        "msout.storagemanager=dysco",
        "msout.storagemanager.databitrate=12",
    )
    with writable(packed) as main:
        main.putcolkeyword("DATA", "UNIT", "Jy")
    apply(solutions, packed, update_weights=update_weights)
    with table(str(packed), ack=False) as main:
        manager = main.getdminfo("CORRECTED_DATA")
    assert (manager["TYPE"], manager["SPEC"]["dataBitCount"]) == ("DyscoStMan", 12)
    assert keywords(packed, "CORRECTED_DATA")["UNIT"] == "Jy"
    dp3(
        f"msin={packed}",
        "msin.datacolumn=CORRECTED_DATA",
        f"msout={copy}",
        "steps=[]",
        "msout.storagemanager=",
    )
    assert miss(copy, name="DATA") < 0.04
    expected = power(ms) if update_weights else 1
    np.testing.assert_allclose(column(copy, "WEIGHT_SPECTRUM") / expected, 1, rtol=0.02)


@pytest.mark.parametrize("spectrum", [True, False])
def test_weights_for_imagers_are_updated_once(solutions, ms, caplog, spectrum):
    with writable(ms) as main:
        for name in ("WEIGHT", "WEIGHT_SPECTRUM"):
            main.putcol(name, 5 * main.getcol(name))
        if not spectrum:
            main.removecols("WEIGHT_SPECTRUM")
    apply(solutions, ms)
    assert "--update-weights" in caplog.text
    caplog.clear()
    for _ in range(2):
        apply(solutions, ms, overwrite=True, update_weights=True)
        np.testing.assert_allclose(column(ms, "WEIGHT_SPECTRUM") / power(ms), 5, rtol=0.02)
        assert (column(ms, "ORIGINAL_WEIGHT_SPECTRUM") == 5).all()
    assert not caplog.records


def test_a_run_on_several_fields_leaves_the_weights_ready_to_image(ms, tmp_path):
    with_fields(ms, [("cal", 1.0, 0.9), ("target", 1.02, 0.91)], [0, 0, 1, 1, 0, 0])
    solutions = solved(ms, tmp_path, sky={"fields": {"cal": {"flux": "1 Jy"}}})
    apply(solutions, ms, column="OTHER")
    apply(solutions, ms, update_weights=False)
    assert (column(ms, "WEIGHT_SPECTRUM") == 1).all()
    apply(solutions, ms, overwrite=True)
    assert miss(ms) < 0.03
    np.testing.assert_allclose(column(ms, "WEIGHT_SPECTRUM") / power(ms), 1, rtol=0.02)


@pytest.mark.parametrize("casa", [True, False])
def test_weights_after_casas_applycal(solutions, ms, casa):
    """WEIGHT is scaled with CORRECTED_DATA if CASA wrote it; else SIGMA is a mere placeholder."""
    with writable(ms) as main:
        main.removecols("WEIGHT_SPECTRUM")
        main.addcols(makearrcoldesc("CORRECTED_DATA", 0j, shape=[len(BAND), 4], valuetype="complex"))
        main.putcol("CORRECTED_DATA", main.getcol("DATA") / (20 if casa else 1))
        main.putcol("WEIGHT", 400 * main.getcol("WEIGHT"))
    for _ in range(2):  # the second time CORRECTED_DATA is ours
        apply(solutions, ms, overwrite=True)
        found = column(ms, "CORRECTED_DATA_WEIGHT_SPECTRUM") / power(ms)
        np.testing.assert_allclose(found, 1 if casa else 400, rtol=0.02)


@pytest.mark.parametrize("options", ["", "readonly=False", "lockoptions='usernoread'"])
def test_an_ms_that_is_open_elsewhere_stops_all(solutions, ms, tmp_path, options):
    held = observe(tmp_path / "held.ms", GAIN)
    script = f"import sys, casacore.tables as ct; t = ct.table(sys.argv[1], ack=False, {options})"
    script += "; print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script, held], stdin=-1, stdout=-1, text=True) as process:
        process.stdout.readline()
        with pytest.raises(InputError, match=r"held\.ms: another program has it open"):
            apply(solutions, [ms, held])
        process.communicate("\n")
    assert "CORRECTED_DATA" not in column_names(ms) + column_names(held)


def test_a_multi_ms_is_solved_and_corrected(tmp_path):
    parts = [observe(tmp_path / f"{k}.ms", GAIN, seconds=range(36 * k, 36 * k + 36, 6)) for k in (1, 0)]
    with changed(parts[0], "DATA") as data:
        data[column(parts[0], "ANTENNA2") == 5] = 0  # so that only this part gains flags
    multi = tmp_path / "all.mms"
    with table([str(part) for part in parts], concatsubtables=[], ack=False) as joined:
        joined.rename(str(multi))
    solutions = solved(multi, tmp_path)
    for _ in range(2):
        apply(solutions, multi, overwrite=True)
    dead = column(multi, "DATA")[:, 0, 0] == 0
    assert miss(multi, rows=~dead) < 0.03 and column(multi, "FLAG")[dead].all()
    assert column_names(parts[0]) == column_names(parts[1])
