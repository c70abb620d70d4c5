"""Selections, metadata, damaged files and real files."""

import json
import os
import shutil

import numpy as np
import pytest
from casacore.measures import measures
from casacore.tables import makescacoldesc, maketabdesc, table
from ms_samples import START, assert_same, changed, column, layout, make, read, snapshot, writable

from kalcal_cli.errors import InputError
from kalcal_cli.geometry import lmn
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.info import summarise
from kalcal_cli.io.ms.scan import observe, scan
from kalcal_cli.io.ms.tables import open_table


@pytest.fixture
def ms(tmp_path):
    return make(tmp_path / "a.ms")


@pytest.fixture(scope="module")
def three_windows(tmp_path_factory):
    windows = [1e8 * k + 1e6 * np.arange(4) for k in (1, 2, 3)]
    return make(tmp_path_factory.mktemp("windows") / "a.ms", windows=windows)


@pytest.mark.parametrize(
    ("spw", "channels"),
    [
        ("*", range(12)),
        (1, range(4, 8)),
        ([2, 0], [0, 1, 2, 3, 8, 9, 10, 11]),
        ("1~2", range(4, 12)),
        ("0:1~2, 2:0;3", [1, 2, 8, 11]),
        ("<2:0~3^2,0:0", [0, 2, 4, 6]),
    ],
)
def test_spw_selection(three_windows, spw, channels):
    found = read(three_windows.path, spw=spw)
    np.testing.assert_array_equal(found.vis, three_windows.vis[..., channels])
    np.testing.assert_array_equal(
        found.observation.channels.freq, three_windows.observation.channels.freq[channels]
    )


@pytest.mark.parametrize(
    ("spw", "cause"),
    [(7, "It has 0, 1, 2"), ("0:9", "only 0~3"), ("0-2", "cannot read '0-2'"), ([], "cannot read")],
)
def test_bad_spw(three_windows, spw, cause):
    with pytest.raises(InputError, match=cause):
        scan(three_windows.path, spw=spw)


def test_several_fields(ms):
    with writable(ms.path / "FIELD") as field:
        field.addrows(2)
        field.putcol("NAME", ["target", "unused", "it's <b>"])
        field.putcol("PHASE_DIR", np.array([[[1.0, 0.9]], [[0, 0]], [[1.01, 0.9]]]))
    assert scan(ms.path).field == "target"
    with changed(ms.path, "FIELD_ID") as ids:
        ids[10:30] = 2
    for wanted in (None, "unused", 9):
        with pytest.raises(InputError, match=r"0 \(target\), 2 \(it's <b>\).*data.field"):
            scan(ms.path, field=wanted)
    for wanted in (2, "2", "it's <b>"):
        found = read(ms.path, field=wanted)
        np.testing.assert_array_equal(found.vis, ms.vis[1:3])
        assert found.observation.phase_centre == (1.01, 0.9)
    assert [(one["id"], one["steps"]) for one in summarise(ms.path)["fields"]] == [(0, 2), (2, 2)]


def set_frame(path, info):
    with writable(path / "FIELD") as field:
        field.addcols(maketabdesc(makescacoldesc("PhaseDir_Ref", 0)))
        field.putcell("PhaseDir_Ref", 0, 4)
        field.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", **info})


@pytest.mark.parametrize("info", [{"Ref": "B1950"}, {"VarRefCol": "PhaseDir_Ref"}])
def test_b1950_centre_and_uvw_become_j2000(ms, info):
    set_frame(ms.path, info)
    with writable(ms.path) as main:
        main.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "B1950"})
    found = read(ms.path)
    # Fifty years of precession, to first order.
    precessed = np.radians(50 / 3600) * np.array([46.1 + 20.04 * np.sin(1) * np.tan(0.9), 20.04 * np.cos(1)])
    np.testing.assert_allclose(found.observation.phase_centre, np.add([1.0, 0.9], precessed), atol=1e-4)
    # A source's geometric delay does not depend on the frame.
    converter = measures()
    source = converter.measure(converter.direction("B1950", "1.03rad", "0.92rad"), "J2000")
    new = lmn(np.array([source["m0"]["value"], source["m1"]["value"]]), found.observation.phase_centre)
    np.testing.assert_allclose(found.uvw @ new, ms.uvw @ lmn(np.array([1.03, 0.92]), (1.0, 0.9)), atol=1e-3)


def test_a_centre_of_date_is_converted_quietly(ms, capfd):
    set_frame(ms.path, {"Ref": "APP"})
    years = (START / 86400 - 51544.5) / 365.25
    assert scan(ms.path).phase_centre[1] == pytest.approx(
        0.9 - np.radians(years * 20.04 / 3600) * np.cos(1), abs=2e-4
    )
    assert capfd.readouterr().err == ""


def test_a_frame_fixed_to_the_ground_is_refused(ms):
    set_frame(ms.path, {"Ref": "AZEL"})
    with pytest.raises(InputError, match="AZEL"):
        scan(ms.path)


def test_antenna_names(ms):
    with writable(ms.path / "ANTENNA") as antenna:
        antenna.putcol("NAME", [" A ", "", "", "B", "B"])
        antenna.putcol("STATION", ["", "pad", "", "W1", "W2"])
    found = read(ms.path)
    assert found.observation.antennas.names == ("A", "pad", "ANT2", "B@W1", "B@W2")
    assert "pad, ANT2, B@W1, B@W2" in found.notes
    with writable(ms.path / "ANTENNA") as antenna:
        antenna.putcol("NAME", ["X", "X", "X_1", "X", "X"])
        antenna.putcol("STATION", [""] * 5)
    assert scan(ms.path).antennas.names == ("X_0", "X_1_", "X_1", "X_3", "X_4")


def test_a_station_without_rows(tmp_path):
    ms = make(tmp_path / "a.ms", stations=[1, 3, 4], all_antennas=layout().antennas)
    found = read(ms.path)
    assert_same(found, ms)
    assert found.observation.antennas.names == ("S1", "S3", "S4")
    assert len(found.observation.all_antennas.names) == 5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"phase_centre": (1.0, 0.91)}, "0.573 degrees apart"),
        ({"times": START + 1000 + 6.0 * np.arange(4)}, "982 s after"),
        ({"telescope": "OTHER"}, "TEST and OTHER"),
        ({"feeds": "circular"}, "circular"),
        ({"stations": [5, 6, 7]}, "no antenna name in common"),
        ({"windows": ([1.4e8, 1.5e8, 1.6e8],)}, "same channels"),
    ],
)
def test_different_observations(ms, tmp_path, options, cause):
    other = make(tmp_path / "b.ms", **{"windows": ([2e8],), **options})
    with pytest.raises(InputError, match=f"a.ms and .*b.ms.*{cause}"):
        observe([ms.path, other.path])


def test_the_same_ms_twice(ms, tmp_path):
    (tmp_path / "link.ms").symlink_to(ms.path)
    with pytest.raises(InputError, match="given twice"):
        observe([ms.path, tmp_path / "link.ms"])


def test_cross_hands_alone(tmp_path):
    with pytest.raises(InputError, match="only XY, YX"):
        scan(make(tmp_path / "a.ms", hands=(False, True, True, False)).path)


def test_autocorrelations_alone(ms):
    with changed(ms.path, "ANTENNA1") as ant1, changed(ms.path, "ANTENNA2") as ant2:
        ant2[:] = ant1
    with pytest.raises(InputError, match="only autocorrelations"):
        scan(ms.path)


@pytest.mark.parametrize("name", ["with space.ms", "données é.ms", "$HOME [x] 'q'*.ms", "~a::b.ms"])
def test_odd_paths_and_read_only_folders(ms, tmp_path, name):
    path = ms.path.rename(tmp_path / name)
    for folder in (path, *path.glob("[A-Z]*")):
        folder.chmod(0o555)
    try:
        assert_same(read(f"{path}/"), ms)
    finally:
        for folder in (path, *path.glob("[A-Z]*")):
            folder.chmod(0o755)


def test_missing_subtables(ms):
    for name in ("POINTING", "HISTORY", "FEED", "OBSERVATION"):
        shutil.rmtree(ms.path / name)
    assert_same(read(ms.path), ms)
    shutil.rmtree(ms.path / "ANTENNA")
    with pytest.raises(InputError, match="ANTENNA table is missing"):
        scan(ms.path)


def test_a_reference_table(ms, tmp_path):
    with table(str(ms.path), ack=False) as main:
        main.query(f"TIME > {START + 1}", name=str(tmp_path / "part.ms")).close()
    np.testing.assert_array_equal(read(tmp_path / "part.ms").vis, ms.vis[1:])


def test_wrong_columns_and_paths(ms, tmp_path):
    for options in ({"column": "CORRECTED_DATA"}, {"model_columns": ["UVW"]}):
        with pytest.raises(InputError, match=r"no visibility column.*It has DATA"):
            scan(ms.path, **options)
    for path, cause in [
        ("b.ms", "no such"),
        (".", "not a Measurement Set"),
        ("a.ms/FIELD", "lacks INTERVAL"),
    ]:
        with pytest.raises(InputError, match=cause):
            scan(tmp_path / path)


@pytest.mark.parametrize("keep", [0, 0.4])
@pytest.mark.parametrize("file", ["table.dat", "table.f0", "table.f1_TSM0", "ANTENNA/table.f0"])
@pytest.mark.parametrize("locks", [True, False])
def test_truncated_files(ms, file, keep, locks):
    os.truncate(ms.path / file, int(keep * (ms.path / file).stat().st_size))
    for lock in [] if locks else list(ms.path.rglob("table.lock")):
        lock.unlink()
    with pytest.raises(InputError, match=r"a\.ms.*truncated or damaged"):
        scan(ms.path)


@pytest.mark.parametrize("locks", ["kept", "removed", "emptied"])
def test_reading_needs_no_lock_files_and_changes_nothing(ms, locks):
    for lock in list(ms.path.rglob("table.lock")):
        if locks == "removed":
            lock.unlink()
        elif locks == "emptied":
            lock.write_bytes(bytes(260))
    before = snapshot(ms.path)
    assert_same(read(ms.path), ms)
    assert summarise(ms.path)["rows"] == 40
    assert snapshot(ms.path) == before


@pytest.mark.parametrize("endian", ["little", "big"])
@pytest.mark.parametrize("rows", [1, 33, 20000])
def test_a_lost_row_count_is_recovered(tmp_path, endian, rows):
    path = tmp_path / "t"
    table(str(path), maketabdesc(makescacoldesc("X", 0)), endian=endian, ack=False).close()
    with writable(path) as opened:
        opened.addrows(rows)
        opened.putcol("X", np.arange(rows))
    (path / "table.lock").unlink()
    with open_table(path) as opened:
        np.testing.assert_array_equal(opened.getcol("X"), np.arange(rows))
    with table(str(path), ack=False) as opened:
        assert opened.nrows() == 0


def test_fingerprint(ms):
    first = scan(ms.path).fingerprint
    read(ms.path)
    column(ms.path, "DATA")
    assert scan(f"{ms.path}/").fingerprint == first != scan(ms.path, spw="0:1").fingerprint
    with changed(ms.path, "FLAG") as flag:
        flag[0, 0, 0] = True
    assert scan(ms.path).fingerprint != first


def test_summary(ms):
    with changed(ms.path, "FLAG_ROW") as flag_row:
        flag_row[:10] = True
    summary = json.loads(json.dumps(summarise(ms.path)))
    counts = [summary[key] for key in ("steps", "baselines", "channels", "duration_s", "flagged_fraction")]
    assert counts == [4, 10, 3, 24, 0.25]
    assert summary["start_utc"] == "2014-02-24T23:06:37"
    assert summary["windows"][0]["correlations"] == ["XX", "XY", "YX", "YY"]


def test_creation_never_replaces_and_leaves_no_half(ms, tmp_path):
    with pytest.raises(InputError, match="exists"):
        make(ms.path)
    with pytest.raises(KeyboardInterrupt), create_ms(tmp_path / "b.ms", layout()):
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["a.ms"]


def test_dp3_reads_ours_and_we_read_its_dysco(ms, dp3, tmp_path):
    out = tmp_path / "dysco.ms"
    dp3(f"msin={ms.path}", f"msout={out}", "steps=[]", "msout.storagemanager=dysco",
        "msout.storagemanager.databitrate=16")  # fmt: skip
    with table(str(out), ack=False) as main:
        assert main.getdminfo("DATA")["TYPE"] == "DyscoStMan"
    found = read(out)
    np.testing.assert_allclose(found.vis, ms.vis, atol=2e-3)
    np.testing.assert_allclose(found.weight, ms.weight.min(axis=1, keepdims=True).repeat(4, 1), atol=2e-3)


REAL = {  # steps, stations, channels
    "atca_1934": (1, 6, 2049),
    "hera_bda": None,
    "lofar_3c295": (2, 61, 1),
    "lofar_hba": (6, 8, 8),
    "lwa_sv": (1, 4, 4),
    "ovro_lwa": (1, 20, 109),
    "sza_3c273": (20, 8, 480),
    "vla_ka": (9, 18, 64),
    "vla_unequal_windows": None,
    "vlba_m87": (87, 10, 2),
    "wsrt_3c343": (18, 5, 16),
}


@pytest.mark.parametrize("name", REAL)
def test_real_files(real_ms, name, capfd):
    path, field = real_ms(name), "3C273" if name == "sza_3c273" else None
    before = snapshot(path)
    found = read(path, field=field)
    observation, summary = found.observation, summarise(path)
    assert snapshot(path) == before
    assert capfd.readouterr().err == ""
    assert REAL[name] in (None, (len(found.vis), len(observation.antennas.names), found.vis.shape[-1]))
    assert (
        ("baseline-dependent" in found.notes)
        == summary["baseline_dependent_averaging"]
        == (name == "hera_bda")
    )
    # Every good sample arrives once: compare with a plain loop over the rows.
    wanted = next(one["id"] for one in summary["fields"] if field in (None, one["name"]))
    count = power = 0
    with table(str(path), ack=False) as main:
        rows = main.query(f"ANTENNA1 != ANTENNA2 && !FLAG_ROW && FIELD_ID == {wanted}")
        weights = "WEIGHT_SPECTRUM" if "WEIGHT_SPECTRUM" in main.colnames() else "WEIGHT"
        for row in rows.row(["DATA", "FLAG", weights]):
            good = ~row["FLAG"] & (row["DATA"] != 0) & (row[weights] > 0)
            count += good.sum()
            power += np.sum(row[weights] * np.abs(row["DATA"].astype(complex)) ** 2, where=good)
    assert np.count_nonzero(found.weight) == count
    assert np.sum(found.weight * np.abs(found.vis.astype(complex)) ** 2) == pytest.approx(power, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "cause"), [("paper_xy_only", "only XY"), ("meerkat_all_flagged", "is flagged")]
)
def test_real_files_that_cannot_be_solved(real_ms, name, cause):
    path = real_ms(name)
    with pytest.raises(InputError, match=cause):
        observe([path])
    assert summarise(path)["rows"] == len(column(path, "TIME"))
