"""CASA's `applycal` with exported tables, against `apply`."""

import subprocess
import tarfile

import h5py
import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner
from manual import ROOT
from ms_samples import column
from spoil import calibrator, copied, rebuilt

from kalcal_cli.api import InputError, calibrate, export_casa, simulate
from kalcal_cli.cli import main

SMALL = {"stations": 6, "steps": 5, "channels": 12}
HANDS = ["clock", "phase", "polarization_delay", "amplitude", "bandpass_phase", "bandpass_amplitude"]
REAL_CONFIG = {
    "sky": {"flux": "15 Jy"},
    "data": {"field": 0},
    "process": {"clock": {"constant": True}, "phase": {}, "amplitude": {}, "bandpass": {}},
}


def kalcal(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def windows(folder):
    """Three windows of unequal size, one descending, with delays, a bandpass and unsolved values."""
    files = simulate("lofar", folder, scene="lba", **SMALL)
    ms = rebuilt(files.ms, folder / "windows.ms", windows=[range(4), range(8, 3, -1), range(9, 12)])
    with h5py.File(files.truth, "r+") as file:
        file["sol000/clock000/weight"][2, 3] = 0
        file["sol000/bandpass_amplitude000/weight"][0, 1, 4] = 0
    return files.truth, ms, [word for name in HANDS for word in ("--soltab", name)], []


def ionosphere(folder):
    """A term that changes with time and is no delay, toward one of several directions."""
    files = simulate("lofar", folder, scene="smooth", grid=2, **SMALL)
    return files.truth, files.ms, ["--direction", "P2"], []


def other_times(folder):
    """Solutions of some steps alone, with gains for each of two overlapping windows, on circular feeds."""
    files = calibrator(folder, **SMALL)
    layout = {"windows": [range(8), range(4, 12)], "feeds": "circular"}
    terms = {"clock": {}, "phase": {"per": ["window", "polarization"]}, "amplitude": {"per": ["window"]}}
    part = rebuilt(files.ms, folder / "part.ms", steps=slice(0, 4, 3), without=2, **layout)
    calibrate({"sky": {"flux": "20 Jy"}, "process": terms}, part, folder / "solutions.h5", threads=1)
    return folder / "solutions.h5", rebuilt(files.ms, folder / "all.ms", **layout), [], []


def vla_ngc5921(folder, shared_data):
    with tarfile.open(shared_data / "ms" / "vla_ngc5921.ms.tgz") as archive:
        archive.extractall(folder, filter="data")
    calibrate(REAL_CONFIG, folder / "vla_ngc5921.ms", folder / "solutions.h5", threads=1)
    return folder / "solutions.h5", folder / "vla_ngc5921.ms", [], ["--field", "1"]


def assert_casa_equals_apply(folder, cases):
    """One start of CASA serves all cases, since it takes seconds."""
    casa = ROOT / "scripts/casa.sh"
    if subprocess.run([casa, "-c", ""], capture_output=True).returncode:
        pytest.skip("CASA is not installed: run scripts/casa.sh --install")
    script, pairs = "from casatasks import applycal\n", []
    for solutions, ms, options, own in cases:
        theirs = copied(ms, ms.parent)
        done = kalcal(
            "export", solutions, "--format", "casa", "--ms", theirs, "-o", ms.parent / "cal", *options
        )
        assert done.exit_code == 0, done.output
        script += done.stdout
        done = kalcal("apply", solutions, ms, *options, *own)
        assert done.exit_code == 0, done.output
        pairs.append((ms, theirs, int(own[1]) if own else None))
    done = subprocess.run([casa, "-c", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for ms, theirs, field in pairs:
        with table(str(ms), ack=False) as one, table(str(theirs), ack=False) as other:
            for window in np.unique(one.getcol("DATA_DESC_ID")):
                chosen = f"DATA_DESC_ID={window} && ANTENNA1!=ANTENNA2"
                chosen += "" if field is None else f" && FIELD_ID={field}"
                ours, casas = one.query(chosen), other.query(chosen)
                flag = ours.getcol("FLAG")
                np.testing.assert_array_equal(casas.getcol("FLAG"), flag, str(ms))
                raw, wanted, found = (
                    rows.getcol(name)[~flag]
                    for rows, name in ((ours, "DATA"), (ours, "CORRECTED_DATA"), (casas, "CORRECTED_DATA"))
                )
                assert flag.mean() < 0.5 and np.abs(wanted - raw).mean() > 0.1 * np.abs(raw).mean()
                np.testing.assert_allclose(found, wanted, rtol=1e-4, err_msg=str(ms))


def test_applycal_equals_apply_on_simulations(tmp_path):
    cases = [case(tmp_path / case.__name__) for case in (windows, ionosphere, other_times)]
    assert_casa_equals_apply(tmp_path, cases)
    found = [sorted(path.name for path in (ms.parent / "cal").iterdir()) for _, ms, *_ in cases]
    assert found == [
        ["bandpass.B", "delay.K", "gain.G"],
        ["delay.K", "gain.G", "varying.B"],
        ["delay.K", "gain.G"],
    ]
    assert column(cases[0][1].parent / "cal/delay.K", "FLAG").sum() == 3 * 2


def test_applycal_equals_apply_on_real_data(tmp_path, shared_data):
    assert_casa_equals_apply(tmp_path, [vla_ngc5921(tmp_path, shared_data)])
    with table(str(tmp_path / "cal/gain.G"), ack=False) as gains:
        scans = set(zip(gains.getcol("SCAN_NUMBER"), gains.getcol("FIELD_ID"), strict=True))
    assert scans == {(1, 0), (2, 1), (3, 2), (4, 1), (5, 1), (6, 2), (7, 1)}


def test_a_new_export_replaces_only_tables_and_only_if_asked(tmp_path):
    files = simulate("lofar", tmp_path, scene="calibrator", **SMALL)
    output = tmp_path / "cal"
    export_casa(files.truth, files.ms, output)
    (output / "notes.txt").touch()
    with pytest.raises(InputError, match="--overwrite"):
        export_casa(files.truth, files.ms, output)
    export_casa(files.truth, files.ms, output, soltabs=["phase"], overwrite=True)
    assert sorted(path.name for path in output.iterdir()) == ["gain.G", "notes.txt"]


def test_what_the_tables_cannot_hold_is_refused(tmp_path):
    lba = simulate("lofar", tmp_path, scene="lba", **SMALL)
    dishes = simulate("wsrt", tmp_path, grid=1, **SMALL)
    casa = ["--format", "casa", "-o", tmp_path / "cal", "--ms"]
    for words, message in [
        ([lba.truth, *casa, lba.ms], "cannot hold faraday000"),
        ([dishes.truth, *casa, dishes.ms], "cannot hold pointing_l000"),
        ([lba.truth, *casa, dishes.ms], "none of its antennas"),
        ([lba.truth, *casa, lba.ms, "--time-step", 5], "belongs to --format h5parm"),
        ([lba.truth, "--ms", lba.ms], "belongs to --format casa"),
        ([lba.truth, "--format", "casa"], "Name it with --ms"),
    ]:
        done = kalcal("export", *words)
        assert done.exit_code == 2 and message in done.output
    assert not (tmp_path / "cal").exists()
