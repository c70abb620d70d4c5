"""The `kalcal` group, and `kalcal info`."""

import errno
import json
import logging
import os
import subprocess
import sys

import ms_samples
import pytest
from command import kalcal

from kalcal_cli import __version__
from kalcal_cli.cli import COMMANDS, info
from kalcal_cli.commands.simulate.run import simulate
from kalcal_cli.errors import InputError

SKY = """\
format = Name, Type, Patch, Ra, Dec, I, MajorAxis, MinorAxis, Orientation
a, POINT, <b>, 01:00:00, +50.00.00, 2
b, GAUSSIAN, <b>, 01:01:00, +50.00.00, 0.5, 20, 10, 0
c, POINT, far, 01:10:00, +50.00.00, 1
"""


@pytest.fixture
def during_a_command(monkeypatch):
    def run(action):
        monkeypatch.setattr(info.command, "callback", lambda **options: action())
        return kalcal("info", "anything")

    return run


def test_help_lists_every_command_and_loads_no_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "kalcal_cli", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert [line.split()[0] for line in done.stdout.split("Commands:\n")[1].splitlines()] == list(COMMANDS)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "pydantic", "yaml", "rich", "h5py", "casacore"}


def test_version():
    assert kalcal("--version").stdout == f"kalcal {__version__}\n"


def test_an_unknown_command_gets_the_list():
    result = kalcal("terminal")
    assert result.exit_code == 2
    assert "run, selfcal, image, plot" in result.stderr


@pytest.mark.parametrize(
    ("error", "status", "start"),
    [
        (InputError("a\x1b[2J.ms: wrong"), 2, "Error: a\\x1b[2J.ms: wrong"),
        (OSError(errno.ENOSPC, "No space left on device", "out.h5"), 2, "Error: out.h5: No space left"),
        (MemoryError(), 1, "Error: out of memory"),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_a_failure_is_one_line(during_a_command, error, status, start):
    def fail():
        raise error

    result = during_a_command(fail)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (status, "", 1)
    assert result.stderr.startswith(start)


def test_the_log_goes_to_stderr_once_with_names_made_harmless(during_a_command):
    log = logging.getLogger("kalcal_cli.anywhere")

    def speak():
        log.debug("hidden")
        log.info("two\nlines")
        log.warning("station %s", "Ö\r\x9b\u202e\udcff")
        logging.getLogger("kalcal_cli").setLevel(logging.WARNING)
        log.info("silenced")

    for _ in range(2):
        result = during_a_command(speak)
        assert result.stdout == ""
        assert result.stderr == "two\nlines\nWarning: station Ö\\r\\x9b\\u202e\\udcff\n"
    assert not logging.getLogger("kalcal_cli").handlers


def test_a_closed_pipe_ends_quietly(tmp_path):
    (tmp_path / "sky").write_text(SKY)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "kalcal_cli", "info", tmp_path / "sky"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_info_on_a_sky_model(tmp_path):
    path = tmp_path / "no extension"
    path.write_text(SKY, encoding="utf-16")
    found = json.loads(kalcal("info", path, "--json").stdout)
    assert [found[key] for key in ("kind", "sources", "gaussians", "patches")] == ["sky_model", 3, 1, 2]
    result = kalcal("info", path)
    assert "2: <b>, far" in result.stdout and "3.5 Jy" in result.stdout
    assert result.stderr == ""


def test_info_on_a_measurement_set(tmp_path):
    path = ms_samples.make(tmp_path / "a.ms", models=["MODEL_DATA"], field="x\x1b]0;y\nz").path
    found = json.loads(kalcal("info", f"{path}/", "--json").stdout)
    assert (found["kind"], found["steps"], found["channels"]) == ("measurement_set", 4, 3)
    assert found["fields"][0]["name"] == "x\x1b]0;y\nz"
    text = kalcal("info", path).stdout
    for part in ("5: S0, S1", "4 steps of 6 s", "140.000 to 160.000 MHz", "MODEL_DATA", "x\\x1b]0;y\\nz at"):
        assert part in text


def test_info_on_solutions_by_any_name(tmp_path):
    files = simulate("lofar", tmp_path, scene="calibrator", steps=2, channels=4, stations=5)
    path = files.truth.rename(tmp_path / "truth.skymodel")
    found = json.loads(kalcal("info", path, "--json").stdout)
    assert (found["kind"], found["soltabs"]["clock000"]["axes"]) == ("solutions", {"time": 2, "ant": 5})
    assert "clock000: clock in s (time 2, ant 5), 100.0% solved" in kalcal("info", path).stdout


def test_info_gives_a_runs_verdict_as_strict_json(tmp_path, monkeypatch):
    run = {
        "stations": 3,
        "solved": 2,
        "chi2": float("nan"),
        "dead": ["S1"],
        "warnings": ["window 3 is noise"],
    }
    summary = {"kind": "solutions", "antenna_labels": [], "directions": [], "soltabs": {}, "summary": run}
    monkeypatch.setattr(info, "_summarise", lambda path: summary)
    assert json.loads(kalcal("info", "x", "--json").stdout)["summary"]["chi2"] is None
    text = " ".join(kalcal("info", "x").stdout.split())
    for part in ("Solved 2 of 3 stations", "No data 1: S1", "Warning window 3 is noise"):
        assert part in text


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("absent", None, "no such file"),
        (".", None, "not a Measurement Set"),
        ("cut.h5", b"\x89HDF", "truncated"),
        ("a.ms.tgz", b"\x1f\x8b\x08\x00\x01", "unpack"),
        ("a.yaml", b"sky: {}", "--dry-run"),
    ],
)
def test_info_on_other_files(tmp_path, name, content, cause):
    if content:
        (tmp_path / name).write_bytes(content)
    result = kalcal("info", tmp_path / name)
    assert (result.exit_code, result.stdout) == (2, "")
    assert str(tmp_path) in result.stderr and cause in result.stderr
