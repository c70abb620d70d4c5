"""Writing a column loses nothing, whatever happens meanwhile."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from casacore.tables import table
from ms_samples import changed, column, column_names, make, read, rearrange, snapshot, writable

from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import columns
from kalcal_cli.io.ms.columns import Rewritten, rewrite
from kalcal_cli.io.ms.scan import scan


@pytest.fixture
def ms(tmp_path):
    return make(tmp_path / "a.ms")


def times(factor):
    return lambda rows: (factor * rows.vis, None)


def files(path, pattern="*"):
    return {
        entry: state for entry, state in snapshot(path).items() if entry.is_file() and entry.match(pattern)
    }


def without_station_4(rows):
    return 2 * rows.vis, (rows.ant2 == 4)[:, None], 0.25


def test_rows_come_as_in_the_file_with_hands_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_CHUNK_SAMPLES", 100)
    ms = make(tmp_path / "a.ms", models=["M0"], hands=(True, False, False, True))
    with changed(ms.path / "POLARIZATION", "CORR_TYPE") as types:
        types[0] = [12, 9]
    with changed(ms.path, "ANTENNA1") as ant1:
        ant1[:2] = [1, 4]  # an autocorrelation and a reversed baseline
    rearrange(ms.path, np.random.default_rng(3).permutation(40))

    def transform(rows):
        assert not rows.vis[1:3].any()
        np.testing.assert_array_equal(rows.models[0], 2 * rows.vis)
        hand = np.array([1, 0, 0, -1])[:, None, None]
        return rows.vis * hand + (rows.ant1 + rows.uvw[:, 0] + rows.time % 100)[
            :, None
        ] + rows.freq / 1e8, None

    done = rewrite(ms.path, scan(ms.path, model_columns=["M0"]), "OUT", transform)
    assert done == Rewritten(240, 0, None, None)
    added = column(ms.path, "ANTENNA1") + column(ms.path, "UVW")[:, 0] + column(ms.path, "TIME") % 100
    expected = column(ms.path, "DATA") * [-1, 1] + added[:, None, None] + np.array([[1.4], [1.5], [1.6]])
    np.testing.assert_allclose(column(ms.path, "OUT"), expected, rtol=1e-6)


def test_what_lies_outside_the_selection_is_kept(tmp_path):
    ms = make(tmp_path / "a.ms", windows=([1e8, 1.1e8, 1.2e8], [2e8, 2.1e8]))
    rewrite(ms.path, scan(ms.path, spw="0:1~2"), "OUT", times(2))
    np.testing.assert_array_equal(read(ms.path, column="OUT").vis, ms.vis * [1, 2, 2, 1, 1])
    rewrite(ms.path, scan(ms.path, spw="0:2,1:0"), "OUT", times(4), overwrite=True)
    np.testing.assert_array_equal(read(ms.path, column="OUT").vis, ms.vis * [1, 2, 4, 4, 1])


def test_flags_and_weights(ms, dp3, tmp_path):
    with changed(ms.path, "FLAG") as flag:
        flag[0, 0, 0] = flag[3, 0, 0] = True
    data, weight = column(ms.path, "DATA"), column(ms.path, "WEIGHT_SPECTRUM")
    bad = np.broadcast_to((column(ms.path, "ANTENNA2") == 4)[:, None, None], data.shape)
    done = rewrite(ms.path, scan(ms.path), "OUT", without_station_4)
    assert done == Rewritten(480, 16 * 12 - 1, "FLAG_BEFORE_OUT", "OUT_WEIGHT_SPECTRUM", True)
    expected = {
        "OUT": np.where(bad, data, 2 * data),
        "FLAG": flag | bad,
        "FLAG_BEFORE_OUT": flag,
        "OUT_WEIGHT_SPECTRUM": np.where(bad, weight, weight / 4),
        "WEIGHT_SPECTRUM": weight,
        "DATA": data,
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(column(ms.path, name), values, err_msg=name)
    solved = (ms.observation.ant2 != 4)[:, None]
    np.testing.assert_array_equal(read(ms.path, column="OUT").weight, solved * read(ms.path).weight / 4)
    chosen = "msin.datacolumn=OUT", "msin.weightcolumn=OUT_WEIGHT_SPECTRUM"
    dp3(f"msin={ms.path}", *chosen, f"msout={tmp_path / 'copy.ms'}", "steps=[]")
    np.testing.assert_array_equal(
        column(tmp_path / "copy.ms", "WEIGHT_SPECTRUM"), expected["OUT_WEIGHT_SPECTRUM"]
    )
    np.testing.assert_array_equal(column(tmp_path / "copy.ms", "DATA"), expected["OUT"])
    assert column(tmp_path / "copy.ms", "FLAG")[bad].all()

    done = rewrite(ms.path, scan(ms.path), "OUT", lambda rows: (rows.vis * np.nan, None), overwrite=True)
    assert done.flag_backup == "FLAG_BEFORE_OUT_2"
    for name, values in {"OUT": data, "FLAG_BEFORE_OUT": flag, "OUT_WEIGHT_SPECTRUM": weight}.items():
        np.testing.assert_array_equal(column(ms.path, name), values, err_msg=name)


def test_refusals(ms):
    rewrite(ms.path, scan(ms.path), "OUT", times(2))
    for name, overwrite, cause in [
        ("DATA", False, "is the input"),
        ("OUT", False, "exists already"),
        ("FLAG", True, "does not hold visibilities"),
        ("a b", True, "cannot name a column"),
    ]:
        with pytest.raises(InputError, match=cause):
            rewrite(ms.path, scan(ms.path), name, times(3), overwrite=overwrite)
    rewrite(ms.path, scan(ms.path), "DATA", times(4), overwrite=True)
    np.testing.assert_array_equal(read(ms.path).vis, 4 * ms.vis)


def test_a_failure_changes_nothing(ms):
    rewrite(ms.path, scan(ms.path), "OUT", times(4))
    before = files(ms.path)

    def interrupted(rows):
        if rows.time == ms.observation.times[-1]:
            raise KeyboardInterrupt
        return without_station_4(rows)

    with pytest.raises(KeyboardInterrupt):
        rewrite(ms.path, scan(ms.path), "OUT", interrupted, overwrite=True)
    assert files(ms.path) == before
    np.testing.assert_array_equal(read(ms.path, column="OUT").vis, 4 * ms.vis)


@pytest.mark.parametrize("size", [2000, 20000, 400000])
def test_a_full_disk_changes_nothing(tmp_path, size):
    ms = make(tmp_path / "a.ms", windows=(1e8 + np.arange(500),))
    rewrite(ms.path, scan(ms.path), "OUT", times(4))
    before = files(ms.path)
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
    script = limit + KILLED.replace("os.kill(os.getpid(), 9)", "pass")
    done = subprocess.run([sys.executable, "-B", "-c", script, ms.path], capture_output=True, text=True)
    assert done.returncode == 1
    assert "Check the free space" in done.stderr.splitlines()[-1]
    assert files(ms.path) == before


KILLED = """
import os, sys
from kalcal_cli.io.ms.columns import rewrite
from kalcal_cli.io.ms.scan import scan
found = scan(sys.argv[1])
def transform(rows):
    if rows.time == found.timeline.times[-1]:
        os.kill(os.getpid(), 9)
    return 2 * rows.vis, (rows.ant2 == 4)[:, None], 0.25
rewrite(sys.argv[1], found, "OUT", transform, overwrite=True)
"""


@pytest.mark.parametrize("windows", [([1e8, 2e8],), ([1e8, 2e8], [3e8])])
def test_a_killed_run_is_cleared_away_by_the_next(tmp_path, windows):
    ms = make(tmp_path / "a.ms", windows=windows)
    rewrite(ms.path, scan(ms.path), "OUT", times(4))
    names, entries = column_names(ms.path), len(os.listdir(ms.path))
    assert subprocess.run([sys.executable, "-c", KILLED, ms.path]).returncode == -9
    np.testing.assert_array_equal(read(ms.path, column="OUT").vis, 4 * ms.vis)
    assert column_names(ms.path) == names
    rewrite(ms.path, scan(ms.path), "OUT", times(8), overwrite=True)
    assert len(os.listdir(ms.path)) == entries
    np.testing.assert_array_equal(read(ms.path, column="OUT").vis, 8 * ms.vis)


def test_a_table_that_another_program_is_writing(ms):
    found = scan(ms.path)
    holder = (
        "import sys; from casacore.tables import table; t = table(sys.argv[1], readonly=False, ack=False,"
    )
    holder += " lockoptions='permanent'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", holder, ms.path], stdin=-1, stdout=-1) as process:
        process.stdout.readline()
        with pytest.raises(InputError, match="another program"):
            rewrite(ms.path, found, "OUT", times(2))


def test_a_copy_without_lock_files(ms):
    with table(str(ms.path), ack=False) as main, writable(ms.path) as target:
        main.selectrows(list(range(10))).copyrows(target, startrowout=-1)
    with changed(ms.path, "TIME") as time:
        time[40:] += 24
    for lock in list(ms.path.rglob("table.lock")):
        lock.unlink()
    rewrite(ms.path, scan(ms.path), "OUT", times(2))
    np.testing.assert_array_equal(read(ms.path, column="OUT").vis, 2 * ms.vis[[0, 1, 2, 3, 0]])


def test_dysco_input_replaced_in_place(ms, dp3, tmp_path):
    path = tmp_path / "dysco.ms"
    dp3(f"msin={ms.path}", f"msout={path}", "steps=[]", "msout.storagemanager=dysco")
    before = read(path)
    rewrite(path, scan(path), "DATA", times(2), overwrite=True)
    after = read(path)
    assert np.std(after.vis - 2 * before.vis) < 0.02 * np.std(after.vis)  # it is compressed again
    np.testing.assert_array_equal(after.weight, before.weight)


@pytest.mark.parametrize(
    ("name", "field"), [("sza_3c273", "3C273"), ("vla_unequal_windows", None), ("lwa_sv", None)]
)
def test_real_files(real_ms, name, field):
    path = real_ms(name)
    before = files(path, "table.f*")
    with np.errstate(invalid="ignore"):
        rewrite(path, scan(path, field=field), "CORRECTED_DATA", times(2))
    assert before.items() <= files(path, "table.f*").items()
    with table(str(path), ack=False) as main:
        assert main.getkeyword("ANTENNA") == f"Table: {path}/ANTENNA"
    corrected = read(path, field=field, column="CORRECTED_DATA")
    np.testing.assert_array_equal(corrected.vis, 2 * read(path, field=field).vis)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_wsclean_images_a_rewritten_ms(ms, tmp_path):
    rewrite(
        ms.path, scan(ms.path), "OUT", lambda rows: (np.full_like(rows.vis, 3), (rows.ant2 == 4)[:, None])
    )
    options = [
        "-j",
        "1",
        "-size",
        "32",
        "32",
        "-scale",
        "30asec",
        "-data-column",
        "OUT",
        "-name",
        tmp_path / "i",
    ]
    subprocess.run(
        ["wsclean", *options, ms.path],
        check=True,
        capture_output=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    pixels = np.frombuffer((tmp_path / "i-dirty.fits").read_bytes()[-5760:][:4096], ">f4").reshape(32, 32)
    assert pixels[16, 16] == pytest.approx(3, rel=0.01)
