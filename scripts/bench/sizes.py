"""Survey sizes: a long night and a wide band, through every command that a user runs on them."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bench.night import RESIDUALS, Night, drop_column, kalcal, night_of, warm_up
from bench.phases import phase_errors
from bench.plan import Plan, scratch_folder
from bench.process import Cost, Failed
from bench.report import Table, text
from bench.target import SCENE, simulate_target
from kalcal_cli.api import calibrate
from kalcal_cli.commands.simulate.run import Simulation
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error
from kalcal_cli.io.h5parm.reader import open_solutions

DIRECTIONS = 45
AFTERWARDS = ("apply", "export", "plot")
EXPORT_GRID = ("--time-step", "120", "--freq-step", "4e6")
SCORED_STEPS = 30  # of each end of the night
CHECKPOINTS = 20  # of the run that is killed, so that a short one has some too
BLOCK_STEPS = 64  # compared at once


def long_night(plan: Plan) -> None:
    with _simulation(plan, plan.night, steps=round(3600 * plan.hours / SCENE.interval)) as files:
        _report(plan, files)


def band(plan: Plan) -> None:
    steps = round(60 * plan.minutes / SCENE.interval)
    with _simulation(plan, plan.band, steps=steps, channels=480, subbands=24) as files:
        _report(plan, files)


@contextmanager
def _simulation(plan: Plan, kept: Path | None, **size: Any) -> Iterator[Simulation]:
    """The one in the folder `kept`, whatever its size; else a new one, there or in scratch."""
    with scratch_folder(plan.scratch) as scratch:
        folder = kept.resolve() if kept else scratch
        if (truth := folder / "lofar-truth.h5").exists():
            others = (folder / f"lofar{end}" for end in (".skymodel", ".yaml", "-paper.yaml"))
            yield Simulation(tuple(sorted(folder.glob("lofar*.ms"))), *others, truth)  # type: ignore[call-arg]
        else:
            yield simulate_target(plan, folder, directions=DIRECTIONS, **size)


def _report(plan: Plan, files: Simulation) -> None:
    with open_solutions(files.truth) as truth:
        scene, stations = json.loads(truth.attrs["scene"]), len(truth.antennas)
    length = scene["steps"] * scene["interval"]
    span = f"{length / 3600:.3g} hours" if length > 3600 else f"{length / 60:.3g} minutes"
    title = (
        f"A simulated target field of {span}: {stations} stations, {scene['sources']} sources in"
        f" {scene['directions']} directions, {scene['channels']} channels"
        + (f" in {len(files.subbands)} MSs" if len(files.subbands) > 1 else "")
    )
    night = night_of(files, files.truth.parent / "benchmark")
    with scratch_folder(plan.scratch) as folder:
        warm_up(files, folder / "warm")
    costs = Table(title, "command", "time (s)", "x real time", "peak memory (MB)")

    def row(command: str, cost: Cost) -> None:
        costs.row(command, cost.seconds, length / cost.seconds, cost.megabytes)

    row("`init`", night.init())
    guess = calibrate(night.config, night.subbands, night.solutions, dry_run=True)
    disk = _DiskWatch(_workspace(night))
    run = night.run(watch=disk)
    row("`run`", run)
    if "apply" not in plan.skips:
        row("`apply --subtract`", night.subtract())
    if "export" not in plan.skips:
        command = ["export", night.solutions, "-o", night.folder / "gains.h5", "--overwrite"]
        row(f"`export {' '.join(EXPORT_GRID)}`", kalcal(*command, *EXPORT_GRID))
    if "plot" not in plan.skips:
        row("`plot`", kalcal("plot", night.solutions, "-o", night.folder / "plots"))
    _estimates(guess, run, disk.peak, night.solutions.stat().st_size)
    _ends(night, files, scene["steps"], subtracted="apply" not in plan.skips)
    for ms in night.subbands:
        drop_column(ms, RESIDUALS)
    if plan.kill:
        _killed(night, run.seconds, scene["steps"])


def _workspace(night: Night) -> Path:
    return night.solutions.with_name(night.solutions.name + ".partial")


@dataclass
class _DiskWatch:
    """The most bytes that a folder's files were seen to take."""

    folder: Path
    peak: int = 0

    def __call__(self, seconds: float) -> bool:
        with suppress(FileNotFoundError):  # files come and go
            self.peak = max(self.peak, sum(512 * os.stat(path).st_blocks for path in self.folder.iterdir()))
        return False


def _estimates(guess: dict[str, Any], run: Cost, disk: int, file: int) -> None:
    table = Table("What `run` needed", "", "measured", "estimate of `--dry-run`", "estimate / measured")
    for label, measured, estimate in (
        ("time (s)", run.seconds, guess["estimated_seconds"]),
        ("peak memory (MB)", run.megabytes, guess["memory_bytes"] / 1e6),
        # The solution file is written in the workspace, so that held at least as much.
        ("peak temporary disk (MB)", max(disk, file) / 1e6, guess["disk_bytes"] / 1e6),
        ("solution file (MB)", file / 1e6, guess["file_bytes"] / 1e6),
    ):
        table.row(label, measured, estimate, estimate / measured)


def _ends(night: Night, files: Simulation, steps: int, subtracted: bool) -> None:
    hour = round(3600 / SCENE.interval)
    count, name = (hour, "hour") if steps >= 2 * hour else (steps // 2, "half")
    every = max(1, count // SCORED_STEPS)
    table = Table("Its errors", "", "core phase (rad)", "remote phase (rad)", "subtraction error")
    for end, start in (("first", 0), ("last", steps - count)):
        phases = phase_errors(night.solutions, files, slice(start, start + count, every))
        left = None
        if subtracted:
            left = subtraction_error(files.truth, files.subbands, RESIDUALS, every, start, start + count)
        table.row(f"{end} {name}", *phases, left)


def _killed(unbroken: Night, seconds: float, steps: int) -> None:
    """Kills a second run at half the first one's time, and compares what it resumes to."""
    night = replace(unbroken, folder=unbroken.folder / "killed")
    shutil.rmtree(night.folder, ignore_errors=True)
    night.folder.mkdir()
    shutil.copy(unbroken.config, night.config)
    flags = "--set", f"output.checkpoint_every={seconds / CHECKPOINTS:.3f} s"
    before = night.run(*flags, watch=lambda elapsed: elapsed > seconds / 2 and _saved_steps(night) > 0)
    if not (saved := _saved_steps(night)):
        raise Failed("the run ended before its first checkpoint. Give a longer night.")
    after = night.run(*flags, "--resume")
    table = Table("Killed and resumed", "killed after (s)", "steps saved", "resumed for (s)", "result")
    gap = _largest_gap(unbroken.solutions, night.solutions)
    result = f"differs by up to {text(gap)} sigma" if gap else "the same in every value"
    table.row(before.seconds, f"{saved} of {steps}", after.seconds, result)


def _saved_steps(night: Night) -> int:
    with suppress(FileNotFoundError, KeyError), np.load(_workspace(night) / "checkpoint.npz") as saved:
        return int(saved["done"])
    return 0


def _largest_gap(first: Path, second: Path) -> float:
    """In sigma, over all soltabs. A value that only one file has solved makes it infinite."""
    largest = 0.0
    with open_solutions(first) as one, open_solutions(second) as other:
        for name, soltab in one.soltabs.items():
            for start in range(0, len(soltab.val), BLOCK_STEPS):
                block = slice(start, start + BLOCK_STEPS)
                a, b = soltab.val[block], other.soltabs[name].val[block]
                differs = (a != b) & ~(np.isnan(a) & np.isnan(b))
                with np.errstate(divide="ignore", invalid="ignore"):
                    gap = (np.abs(a - b) / soltab.sigma[block])[differs]
                largest = max(largest, float(np.where(np.isnan(gap), np.inf, gap).max(initial=0)))
    return largest
