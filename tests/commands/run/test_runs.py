"""Runs that are refused, interrupted or starved, and what they leave behind."""

import errno
import logging
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from ms_samples import read, snapshot
from spoil import NOISE, SCRIPTS, assert_identical, calibrator, copied, faults, load, rebuilt, solve

import kalcal_cli
from kalcal_cli.api import calibrate, plot, simulate
from kalcal_cli.cli import main
from kalcal_cli.solve.workspace import Workspace

STEPS = 40  # checkpoints begin once the process noise is learned, after step 32
OFTEN = "output.checkpoint_every=1 ns"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """With faults on both sides of the checkpoints, so that there is something to remember."""
    files = calibrator(tmp_path_factory.mktemp("calibrator"), steps=STEPS, stations=7, channels=16)
    rng = np.random.default_rng(2)
    with faults.editing(files.ms) as rows:
        faults.jump_clock(rows, 5, 37, 100e-9)
        faults.deaden(rows, rng, NOISE, rows.of(6) & (rows.step > 30) & (rows.step < 36))
        faults.scatter_nans(rows, rng)
    return files


@pytest.fixture(scope="module")
def unbroken(files):
    return solve(files.ms, files.ms.parent, config=files.config)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "solutions.h5"


def arguments(files, output, *more):
    return ["run", *map(str, [files.config, files.ms, "-o", output, "--set", OFTEN, *more])]


def command(files, output, *more):
    return CliRunner().invoke(main, arguments(files, output, *more))


def process(files, output, prelude="", **options):
    """The command in a process of its own, after some Python."""
    code = f"{prelude}\nfrom kalcal_cli.cli import main\nmain()"
    words = [sys.executable, "-c", code, *arguments(files, output)]
    return subprocess.run(words, capture_output=True, text=True, **options)


def interrupt(files, output, at, *overrides, **options):
    """Ctrl-C after so many steps. Those of the backward pass count on from the forward one's."""

    def progress(done, total):
        if done == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrate(files.config, files.ms, output, overrides=[OFTEN, *overrides], progress=progress, **options)


def assert_resumes(files, output, unbroken, *overrides):
    """Returns the first step that the resumed run reported. A new start does its first in silence."""
    steps = []
    options = {"config": files.config, "resume": True, "progress": lambda done, total: steps.append(done)}
    found = solve(files.ms, output.parent, *overrides, **options)
    assert_identical(found, unbroken)
    for key in ("solved", "chi2", "reference", "warnings"):
        assert found.summary[key] == unbroken.summary[key]
    assert not list(output.parent.glob("*.partial"))
    return steps[0] if steps else None


def assert_refused(done, *words):
    assert done.exit_code == 2, done.output
    message = done.stderr.splitlines()[-1]
    assert message.startswith("Error: ") and all(word in message for word in words), message


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("sky.model=absent.skymodel", ["absent.skymodel"]),
        ("sky.patches=[P9]", ["P9", "P0"]),
        ("smother=true", ["smother", "smoother"]),
        ("data.column=CORRECTED", ["CORRECTED", "DATA"]),
        ("data.field=3C48", ["3C48", "simulated"]),
        ("data.spw=7", ["7"]),
        ("reference=CS999", ["CS999"]),
        ("process.clock.start=absent.h5", ["absent.h5"]),
        ("process.clock.tie=[XX*]", ["XX*"]),
        ("process.pointing={}", ["pointing", "beam"]),
        ("output.max_parameters=10", ["18", "10", "output.max_parameters"]),
    ],
)
@pytest.mark.parametrize("mode", [[], ["--dry-run"]], ids=["run", "dry"])
def test_a_wrong_setting_is_found_before_the_first_step(files, output, monkeypatch, option, words, mode):
    monkeypatch.delattr("kalcal_cli.solve.session.Session.step")
    assert_refused(command(files, output, "--set", option, *mode), *words)
    assert not list(output.parent.iterdir())


def test_wrong_paths(files, output, tmp_path):
    assert_refused(command(replace(files, config=tmp_path / "no.yaml"), output), "no.yaml")
    assert_refused(command(replace(files, subbands=(tmp_path / "no.ms",)), output), "no.ms")
    assert_refused(command(files, tmp_path / "no" / "out.h5"), "out.h5", "folder does not exist")
    assert_refused(command(files, tmp_path), "is a folder")
    assert_refused(command(files, "."), "is a folder")
    assert not list(tmp_path.iterdir())
    os.mkfifo(output)
    assert_refused(command(files, output, "--overwrite"), "a pipe")


def test_a_folder_that_cannot_be_written_is_found_by_a_dry_run(files, output, monkeypatch):
    monkeypatch.setattr(
        os, "access", lambda path, mode: Path(path) != output.parent
    )  # root may write anywhere
    assert_refused(command(files, output, "--dry-run"), "solutions.h5", "cannot be written")


def test_no_output_replaces_an_input(files, tmp_path):
    own = calibrator(tmp_path, steps=2)
    before = snapshot(tmp_path)
    for path, role in [(own.config, "config"), (own.skymodel, "sky model"), (own.ms / "table.dat", "Set")]:
        assert_refused(command(own, path, "--overwrite"), role)
    assert snapshot(tmp_path) == before


def test_an_old_output_survives_all_but_a_finished_run_with_overwrite(files, output, unbroken):
    output.write_text("precious")
    assert_refused(command(files, output), "exists", "--overwrite")
    assert_refused(command(files, output, "--resume"), "exists", "--overwrite")
    assert_refused(command(files, output, "--overwrite", "--set", "data.column=NONE"), "NONE")
    interrupt(files, output, 2 * STEPS, overwrite=True)
    assert output.read_text() == "precious"
    assert assert_resumes(files, output, unbroken) == STEPS


def test_an_early_interruption_of_overwrite_can_be_resumed_as_advised(files, output, unbroken):
    output.write_text("precious")
    interrupt(files, output, 3, overwrite=True)
    assert command(files, output, "--overwrite", "--resume").exit_code == 0
    assert_identical(load(output), unbroken)


@pytest.mark.parametrize(("at", "first"), [(20, 2), (33, 33), (38, 38), (STEPS + 9, STEPS)])
def test_ctrl_c_and_resume(files, output, unbroken, at, first):
    interrupt(files, output, at)
    assert not output.exists()
    assert assert_resumes(files, output, unbroken) == first


def test_a_resumed_run_counts_each_dropped_sample_once(files, output, unbroken):
    interrupt(files, output, 35)
    assert calibrate(files.config, files.ms, output, resume=True)["dropped"] == unbroken.summary["dropped"]


def test_a_resumed_run_can_be_interrupted_again(files, output, unbroken):
    interrupt(files, output, 34)
    assert_refused(command(files, output), "unfinished", "--resume")
    interrupt(files, output, 34, resume=True)
    interrupt(files, output, 38, resume=True)
    assert assert_resumes(files, output, unbroken) == 38
    assert assert_resumes(files, output, unbroken) is None


@pytest.mark.parametrize(
    ("telescope", "scene", "options", "config"),
    [
        ("lofar", "turbulent", {"grid": 2, "steps": 90}, "config"),
        ("lofar", "lba", {"channels": 40}, "config"),
        ("lofar", "paper", {"grid": 2, "steps": 70}, "paper_config"),
        ("lofar", "smooth", {"grid": 2, "sky_errors": True}, "config"),
        ("wsrt", "paper", {}, "config"),
    ],
    ids=["screen", "bandpass", "polynomial", "sky", "pointing"],
)
def test_every_kind_of_state_resumes(tmp_path, output, telescope, scene, options, config):
    options = {"stations": 6, "channels": 12, "steps": STEPS} | options
    files = simulate(telescope, tmp_path, scene=scene, **options)
    files = replace(files, config=getattr(files, config))
    unbroken = solve(files.ms, tmp_path, config=files.config, name="unbroken.h5")
    interrupt(files, output, options["steps"] - 4)
    assert assert_resumes(files, output, unbroken) == options["steps"] - 4


AFTER = """
import os, resource
import kalcal_cli.{module} as module
original, calls = module.{method}, []
def then_act(*arguments):
    result = original(*arguments)
    calls.append(1)
    if len(calls) == {call}:
        {action}
    return result
module.{method} = then_act
"""


@pytest.mark.parametrize(
    ("number", "module", "method", "call", "first"),
    [
        (signal.SIGTERM, "solve.session", "Session.checkpoint", 3, 27),
        (
            signal.SIGKILL,
            "solve.journal",
            "Journal.sync",
            4,
            27,
        ),  # the journal is ahead of the checkpoint
        (signal.SIGKILL, "commands.run.tally", "Tally.add", 9, STEPS),  # the final file is open
        (signal.SIGKILL, "solve.workspace", "Workspace.publish", 1, None),
    ],
)
def test_a_signal_and_resume(files, output, unbroken, number, module, method, call, first):
    before = snapshot(files.ms)
    kill = f"os.kill(os.getpid(), {number:d})"
    done = process(files, output, AFTER.format(module=module, method=method, call=call, action=kill))
    if number == signal.SIGKILL:
        assert done.returncode == -number
    else:
        assert done.returncode == 130 and "--resume" in done.stderr and "Traceback" not in done.stderr
    assert assert_resumes(files, output, unbroken) == first
    assert snapshot(files.ms) == before


@pytest.mark.parametrize(
    ("module", "method", "call"),
    [
        ("solve.journal", "Journal.sync", 3),
        ("commands.run.output", "Output.write", 1),
        ("commands.run.tally", "Tally.add", 9),
    ],
    ids=["checkpoint", "solutions so far", "final file"],
)
def test_a_full_disk_and_resume(files, output, unbroken, module, method, call):
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    done = process(files, output, AFTER.format(module=module, method=method, call=call, action=limit))
    assert done.returncode == 2 and "Traceback" not in done.stderr, done.stderr
    message = done.stderr.splitlines()[-1]
    assert "solutions.h5" in message and "--resume" in message, message
    assert not output.exists()
    assert_resumes(files, output, unbroken)


def test_a_checkpoint_that_does_not_fit_leaves_the_one_before(files, output, unbroken, monkeypatch):
    savez = np.savez

    def until_full(file, **state):
        if state.get("done") == 36:
            file.write(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        savez(file, **state)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", until_full)
        assert_refused(command(files, output), "solutions.h5", "No space left", "--resume")
    assert assert_resumes(files, output, unbroken) == 36


def test_too_little_disk_is_refused_at_once(files, output, monkeypatch):
    usage = shutil.disk_usage(output.parent)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert_refused(command(files, output), "solutions.h5", "are free")


@pytest.mark.parametrize("what", ["config", "sky model", "Measurement Set"])
def test_resume_refuses_what_changed_and_keeps_the_run(tmp_path, output, what):
    files = calibrator(tmp_path, steps=36, stations=5, channels=12)
    interrupt(files, output, 35)
    checkpoint = Path(f"{output}.partial", "checkpoint.npz")
    saved = checkpoint.read_bytes()
    if what == "Measurement Set":
        with faults.editing(files.ms) as rows:
            rows.flag[0] = True
    else:
        path = files.config if what == "config" else files.skymodel
        path.write_text(path.read_text().replace("tec: {", "tec: {order: 2").replace(" 20.0", " 21.0"))
    assert_refused(command(files, output, "--resume"), f"the {what} changed", "--overwrite")
    assert checkpoint.read_bytes() == saved
    assert command(files, output, "--overwrite").exit_code == 0


def test_resume_from_another_folder(files, output, unbroken, monkeypatch):
    interrupt(files, output, 35)
    monkeypatch.chdir(files.ms.parent)
    relative = replace(files, config=Path(files.config.name), subbands=(Path(files.ms.name),))
    assert assert_resumes(relative, output, unbroken) == 35


@pytest.mark.parametrize("name", ["checkpoint.npz", "steps", "matrices"])
def test_a_damaged_workspace_is_refused_with_a_remedy_that_works(files, output, name):
    interrupt(files, output, 35)
    os.truncate(Path(f"{output}.partial", name), 1000)
    assert_refused(command(files, output, "--resume"), name if "." in name else "journal", "--overwrite")
    assert command(files, output, "--overwrite").exit_code == 0


def test_the_solutions_so_far_can_be_read_after_an_interruption(files, output):
    interrupt(files, output, 35)
    so_far = load(Path(f"{output}.partial", "filtered.h5")).weight["clock000"][:, 0]
    np.testing.assert_array_equal(so_far, np.arange(STEPS) < 34)


def test_two_runs_cannot_write_one_output(files, output, unbroken):
    def intrude(done, total):
        if done == 35:
            for mode in ("--overwrite", "--resume"):
                assert_refused(command(files, output, mode), "another run")

    calibrate(files.config, files.ms, output, overrides=[OFTEN], progress=intrude)
    assert_identical(load(output), unbroken)


def test_a_foreign_folder_in_the_workspaces_place_is_left_alone(files, output):
    folder = Workspace(output).folder
    folder.mkdir()
    (folder / "thesis.tex").write_text("precious")
    assert_refused(command(files, output, "--overwrite"), folder.name, "thesis.tex")
    assert [path.name for path in folder.iterdir()] == ["thesis.tex"]


def test_a_dry_run_estimates_and_writes_nothing(files, output):
    output.write_text("precious")
    before = snapshot(output.parent)
    done = command(files, output, "--dry-run")
    assert done.exit_code == 0 and done.stdout == ""
    for words in ("7 stations, 21 baselines, 40 steps, 16 channels", "18 parameters", "GB of memory"):
        assert words in done.stderr
    assert snapshot(output.parent) == before


def test_quiet_says_nothing_of_a_sound_run(tmp_path, output):
    done = command(calibrator(tmp_path, steps=4), output, "--quiet")
    assert (done.exit_code, done.output) == (0, "")
    assert logging.getLogger("kalcal_cli").level == logging.NOTSET


@pytest.mark.parametrize(
    ("limit", "words"), [(4000, ["limit of 4000", "output.max_parameters"]), (100_000, ["GB of memory"])]
)
def test_a_huge_state_is_refused_before_it_is_made(tmp_path, output, limit, words):
    files = calibrator(tmp_path, steps=1, stations=40, channels=2, grid=30)
    huge = ["--set", "process.tec={per: [direction, polarization]}"]  # its covariance would take 160 GB
    assert_refused(command(files, output, *huge, "--set", f"output.max_parameters={limit}"), *words)


def test_odd_names_stay_text(files, tmp_path, output):
    names = ("<script>", "$x_1$", "[red]a[/b]", "%s{0}", "Ørsted", "\x1b[2J", "$\\frac$")
    antennas = replace(read(files.ms).observation.antennas, names=names)
    whole = copied(files.ms, tmp_path)
    with faults.editing(whole) as rows:
        rows.flag[rows.of(0) | rows.of(5)] = True
        rows.data[rows.flag] = 0
    odd = {"antennas": antennas, "all_antennas": antennas, "field": "<script>f"}
    ms = rebuilt(whole, tmp_path / "odd.ms", steps=slice(4), **odd)
    sky = tmp_path / "odd.skymodel"
    sky.write_text(files.skymodel.read_text().replace("P0", "<script>p"))
    done = command(
        replace(files, subbands=(ms,)), output, "--set", f"sky.model={sky}", "--set", "reference=$x_1$"
    )
    assert done.exit_code == 0, done.output
    for words in ("field <script>f", "<script>p", "for <script>, \\x1b[2J", "against $x_1$"):
        assert words in done.stderr
    assert tuple(load(output).names) == names
    plot(output, tmp_path / "plots")
    page = (tmp_path / "plots" / "index.html").read_text()
    assert "&lt;script&gt;f" in page and "<script>f" not in page and "<script>," not in page


def test_a_run_without_a_writable_cache_or_home(files, output, unbroken, tmp_path):
    # Nobody, root included, can make a folder where a file lies.
    package = tmp_path / "site" / "kalcal_cli"
    shutil.copytree(Path(kalcal_cli.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    nowhere = str(package / "__pycache__" / "home")
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    prelude = f"import kalcal_cli; assert kalcal_cli.__path__ == [{str(package)!r}]"
    done = process(files, output, prelude, env=env | {"NUMBA_OPT": "0"}, cwd=package.parent)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(load(output).val["clock000"], unbroken.val["clock000"], atol=1e-11)


def test_the_robustness_script(tmp_path):
    options = ["--seeds", "1", "--kills", "1", "--steps", "12", "--stations", "24", "--scratch", tmp_path]
    done = subprocess.run(
        [sys.executable, SCRIPTS / "robustness.py", *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert sum(line.endswith("| yes |") for line in done.stdout.splitlines()) == 2
