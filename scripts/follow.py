"""Feeds an observation to `kalcal run --follow` at the telescope's pace, and prints a Markdown table.

\b
target      A LOFAR target field: 61 stations, 48 channels, 250 sources in 25 patches.
calibrator  512 stations of SKA-Low and 16 channels, on a calibrator.

Another process writes a step every 8 s. `init` runs as soon as the first is there, and then the run. A step's
delay lasts from the flush of its rows until its solution has been read from the live folder. The start ends
with the first step that is solved before the next comes. No later delay may exceed 8 s, and the final errors
may be 1.2 times those of `init` and `run` on the finished file. The exit status is 1 if a target is missed.
"""

import multiprocessing
import signal
import subprocess
import sys
import time
from collections.abc import MutableSequence
from pathlib import Path

import click
import numpy as np
from bench.feeder import Feeder
from bench.plan import scratch_folder
from bench.report import Table

from kalcal_cli.api import apply, open_solutions, simulate
from kalcal_cli.arrays import Array
from kalcal_cli.commands.simulate.run import Simulation
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error
from kalcal_cli.io.h5parm.live import LiveSolutions

STEP, ERROR_TARGET = 8.0, 1.2  # s, and times the finished file's errors
KALCAL = [sys.executable, "-m", "kalcal_cli"]
CASES = {
    "target": {"telescope": "lofar"},
    "calibrator": {"telescope": "ska-low", "stations": 512, "channels": 16, "phase_offsets": True},
}
LOOK = 0.02  # s between looks at the live folder


def feed(source: Path, target: Path, chunks: bool, pace: float, written: MutableSequence[float]) -> None:
    """Notes in `written` when each step was flushed."""
    feeder = Feeder(source, target, chunks)
    for step in range(feeder.steps):
        began = time.monotonic()
        feeder.until(step + 1)
        written[step] = time.time()
        time.sleep(max(began + pace - time.monotonic(), 0) * (step + 1 < feeder.steps))
    feeder.close()


def command(ms: Path, sky: Path, output: Path) -> list[str | Path]:
    """That of a run with the config that `init` writes now."""
    config = output.with_suffix(".yaml")
    config.write_bytes(subprocess.check_output([*KALCAL, "init", ms, "--sky", sky.absolute()]))
    return [*KALCAL, "run", config, ms, "-o", output, "--quiet"]


def resident(process: subprocess.Popen[bytes]) -> float:
    """MB."""
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


def followed(ms: Path, sky: Path, output: Path, steps: int, chunks: bool, pace: float) -> tuple[Array, Array]:
    """(step,) each one's delay in s, and the run's memory in MB at that moment."""
    context, target = multiprocessing.get_context("spawn"), output.with_name("arriving")
    written = context.Array("d", steps)
    feeder = context.Process(target=feed, args=(ms, target, chunks, pace, written), daemon=True)
    feeder.start()
    while feeder.is_alive() and not written[0]:
        time.sleep(LOOK)
    live, (read, memory), done = LiveSolutions(output), np.zeros((2, steps)), 0
    with subprocess.Popen([*command(target, sky, output), "--follow"]) as run:
        try:
            while done < steps and run.poll() is None:
                if (status := live.status()) and status.steps > done:
                    with open_solutions(live.block((status.steps - 1) // status.block_steps)) as file:
                        assert np.isfinite(
                            file.dataset("state")[(status.steps - 1) % status.block_steps]
                        ).all()
                    read[done:], memory[done:], done = time.time(), resident(run), status.steps
                time.sleep(LOOK)
        finally:
            run.send_signal(signal.SIGTERM)
    if run.returncode:
        raise click.ClickException(f"The run ended with status {run.returncode}.")
    feeder.join()
    return read - np.array(written[:]), memory


def errors(case: str, files: Simulation, solutions: Path) -> dict[str, float]:
    """Against the truth."""
    found = {"phase (rad)": score(solutions, files.truth)["phase"]}
    if case == "target":
        apply(solutions, files.ms, column="LEFT", subtract=True, overwrite=True)
        found["subtraction"] = subtraction_error(files.truth, files.ms, "LEFT", every=3)
    return found


@click.command(help=__doc__)
@click.argument("case", type=click.Choice([*CASES]))
@click.option("--steps", default=24, show_default=True)
@click.option("--pace", default=STEP, show_default=True, help="Seconds between steps.")
@click.option("--stations", type=int, help="In place of the case's own number.")
@click.option("--chunks", is_flag=True, help="Write each step as an MS of its own, into one folder.")
@click.option("--seed", default=1, show_default=True)
@click.option("--scratch", type=Path, help="Where the files go for a while.")
def main(
    case: str, steps: int, pace: float, stations: int | None, chunks: bool, seed: int, scratch: Path | None
) -> None:
    with scratch_folder(scratch) as folder:
        options = CASES[case] | {"seed": seed, "steps": steps} | ({"stations": stations} if stations else {})
        files = simulate(directory=folder, scene=case, **options)
        live, whole = folder / "live.h5", folder / "whole.h5"
        subprocess.check_call(command(files.ms, files.skymodel, whole))  # first, since it compiles kernels
        delay, memory = followed(files.ms, files.skymodel, live, steps, chunks, pace)
        ours, theirs = (errors(case, files, solutions) for solutions in (live, whole))
    start = min(int(np.argmax(np.append(delay < pace, True))) + 1, steps - 1)
    table = Table(
        f"{case}: {steps} steps, one every {pace:g} s", "figure", "followed", "finished file", "target"
    )
    table.row("first solution (s)", delay[0], None, None)
    table.row("steps of the start", start, None, None)
    table.row("median delay (s)", float(np.median(delay[start:])), None, None)
    table.row("longest delay (s)", delay[start:].max(), None, STEP)
    table.row("memory halfway (MB)", memory[(start + steps) // 2], None, None)
    table.row("memory at the end (MB)", memory[-1], None, None)
    for name, error in ours.items():
        table.row(name, error, theirs[name], ERROR_TARGET * theirs[name])
    missed = delay[start:].max() > STEP or any(ours[name] > ERROR_TARGET * theirs[name] for name in ours)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
