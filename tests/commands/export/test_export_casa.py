"""CASA's `applycal` with exported tables, against `apply`."""

import resource
import subprocess
import sys
import tarfile
from functools import partial
from itertools import product

import h5py
import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner
from manual import ROOT
from ms_samples import column, read
from spoil import calibrator, copied, rebuilt

from kalcal_cli.api import InputError, apply, calibrate, export_casa, simulate
from kalcal_cli.cli import main
from kalcal_cli.io.h5parm.writer import SolutionWriter

SMALL = {"stations": 6, "steps": 5, "channels": 12}
HANDS = ["clock", "phase", "polarization_delay", "amplitude", "bandpass_phase", "bandpass_amplitude"]


def kalcal(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def windows(folder):
    """Three windows of unequal size, one descending, with delays, a bandpass and unsolved values."""
    files = simulate("lofar", folder, scene="lba", **SMALL)
    ms = rebuilt(files.ms, folder / "windows.ms", windows=[range(4), range(8, 3, -1), range(9, 12)])
    with h5py.File(files.truth, "r+") as file:
        file["sol000/clock000/weight"][2, 3] = 0
        file["sol000/bandpass_amplitude000/weight"][0, 1, 4] = 0
    return files.truth, ms, [word for name in HANDS for word in ("--soltab", name)]


def ionosphere(folder):
    """A term that changes with time and is no delay, toward one of several directions."""
    files = simulate("lofar", folder, scene="smooth", grid=2, **SMALL)
    return files.truth, files.ms, ["--direction", "P2"]


def other_times(folder):
    """Solutions of some steps alone, with gains for each of two overlapping windows, on circular feeds."""
    files = calibrator(folder, **SMALL)
    layout = {"windows": [range(8), range(4, 12)], "feeds": "circular"}
    terms = {"clock": {}, "phase": {"per": ["window", "polarization"]}, "amplitude": {"per": ["window"]}}
    part = rebuilt(files.ms, folder / "part.ms", steps=slice(0, 4, 3), without=2, **layout)
    calibrate({"sky": {"flux": "20 Jy"}, "process": terms}, part, folder / "solutions.h5", threads=1)
    return folder / "solutions.h5", rebuilt(files.ms, folder / "all.ms", **layout), []


def matrices(folder, leakage, channels=1, steps=1, turned=False):
    """Random full Jones matrices behind a delay. Leakage comes on circular feeds."""
    files, rng = simulate("meerkat", folder, grid=1, **SMALL), np.random.default_rng(0)
    ms = rebuilt(files.ms, folder / "data.ms", feeds="circular" if leakage else "linear")
    seen = read(ms).observation
    x, y = (hand[0] for hand in seen.polarizations)
    axes = {"time": seen.times[:steps], "freq": seen.channels.freq[:channels], "ant": seen.antennas.names}
    entries = 0.1 * rng.normal(size=(steps, channels, 6, 8)).view(complex)
    entries[..., ::3] = 1 if leakage else 1 + entries[..., ::3]
    attrs = {"feeds": seen.feeds, "feed_rotation": turned}
    with SolutionWriter(
        folder / "matrices.h5", seen.antennas, ["centre"], [seen.phase_centre], attrs
    ) as file:
        for title, values in (("amplitude", abs(entries)), ("phase", np.angle(entries))):
            file.add_soltab(f"{title}000", title, axes | {"pol": [x + x, x + y, y + x, y + y]}, "")
            file.write(f"{title}000", 0, values)
        file.add_soltab(
            "clock000", "clock", {"time": seen.times[:1], "ant": axes["ant"], "pol": [x + x, y + y]}, "s"
        )
        file.write("clock000", 0, rng.normal(0, 1e-8, (1, 6, 2)))
    return folder / "matrices.h5", ms, []


def vla_ngc5921(folder, shared_data):
    with tarfile.open(shared_data / "ms" / "vla_ngc5921.ms.tgz") as archive:
        archive.extractall(folder, filter="data")
    ms, config = folder / "vla_ngc5921.ms", folder / "obs.yaml"
    config.write_text(kalcal("init", ms).stdout)
    calibrate(config, ms, folder / "solutions.h5", threads=1)
    return folder / "solutions.h5", ms, []


def assert_casa_equals_apply(folder, cases):
    """One start of CASA serves all cases, since it takes seconds."""
    casa = ROOT / "scripts/casa.sh"
    if subprocess.run([casa, "-c", ""], capture_output=True).returncode:
        pytest.skip("CASA is not installed: run scripts/casa.sh --install")
    script, pairs = "from casatasks import applycal\n", []
    for solutions, ms, options in cases:
        theirs = copied(ms, ms.parent)
        done = kalcal(
            "export", solutions, "--format", "casa", "--ms", theirs, "-o", ms.parent / "cal", *options
        )
        assert done.exit_code == 0, done.output
        script += done.stdout
        done = kalcal("apply", solutions, ms, *options)
        assert done.exit_code == 0, done.output
        pairs.append((ms, theirs))
    done = subprocess.run([casa, "-c", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for ms, theirs in pairs:
        with table(str(ms), ack=False) as one, table(str(theirs), ack=False) as other:
            for window in np.unique(one.getcol("DATA_DESC_ID")):
                chosen = f"DATA_DESC_ID={window} && ANTENNA1!=ANTENNA2"
                ours, casas = one.query(chosen), other.query(chosen)
                flag = ours.getcol("FLAG")
                np.testing.assert_array_equal(casas.getcol("FLAG"), flag, str(ms))
                raw, wanted, found = (
                    rows.getcol(name)[~flag]
                    for rows, name in ((ours, "DATA"), (ours, "CORRECTED_DATA"), (casas, "CORRECTED_DATA"))
                )
                assert flag.mean() < 0.5 and np.abs(wanted - raw).mean() > 0.1 * np.abs(raw).mean()
                # CASA's parallactic angle differs from ours by a tenth of a degree.
                slack = np.abs(wanted).max() * (3e-3 if ms.parent.name == "turned" else 1e-6)
                np.testing.assert_allclose(found, wanted, 1e-4, slack, err_msg=str(ms))


def test_applycal_equals_apply_on_simulations(tmp_path):
    cases = [case(tmp_path / case.__name__) for case in (windows, ionosphere, other_times)]
    for leakage, size in product((True, False), ({}, {"channels": 12, "steps": 5})):
        cases.append(matrices(tmp_path / str(len(cases)), leakage, **size))
    cases.append(matrices(tmp_path / "turned", True, turned=True))
    assert_casa_equals_apply(tmp_path, cases)
    found = [" ".join(sorted(path.stem for path in (ms.parent / "cal").iterdir())) for _, ms, _ in cases]
    assert found[:3] == ["bandpass delay gain", "delay gain varying", "delay gain"]
    assert found[3:7] == ["delay gain leakage"] * 2 + ["delay gain jones"] * 2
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


def test_solutions_of_another_column_are_not_for_applycal(tmp_path):
    files = calibrator(tmp_path, **SMALL)
    split = copied(files.ms, tmp_path)
    apply(files.truth, files.ms)
    config = {"sky": {"flux": "20 Jy"}, "data": {"column": "CORRECTED_DATA"}, "process": {"phase": {}}}
    calibrate(config, files.ms, solutions := tmp_path / "s.h5", threads=1)
    with pytest.raises(
        InputError, match="are for CORRECTED_DATA, and CASA's applycal always starts from DATA"
    ):
        export_casa(solutions, files.ms, tmp_path / "a")
    assert export_casa(solutions, split, tmp_path / "b")["gaintable"] == [str(tmp_path / "b/gain.G")]
    assert export_casa(solutions, files.ms, tmp_path / "c", input_column="DATA")["vis"] == str(files.ms)


def test_tables_that_do_not_fit_are_refused(tmp_path):
    files = calibrator(tmp_path, **SMALL)
    command = [
        sys.executable,
        "-B",
        "-m",
        "kalcal_cli",
        "export",
        files.truth,
        "--format",
        "casa",
        "--ms",
        files.ms,
    ]
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (20000, 20000))
    done = subprocess.run(
        [*command, "-o", tmp_path / "cal"], preexec_fn=limit, capture_output=True, text=True
    )
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "limit on a file's size" in done.stderr
