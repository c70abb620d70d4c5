"""What a step costs, and how that grows with the job.

A step's time is the difference between a run and one on its first steps alone, so that start-up and
acquisition drop out. Reading is timed inside a program that does nothing else.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench.plan import Plan, scratch_folder
from bench.report import Table, percent
from bench.scenes import first_steps
from bench.solvers import kalcal, read_columns
from bench.wraps import WRAP_UNKNOWN
from kalcal_cli.commands.simulate.run import Simulation, simulate
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.io.h5parm.reader import open_solutions


@dataclass(frozen=True)
class Size:
    """A variation of the smooth scene. The lengths of its two runs are multiples of --steps."""

    label: str
    short: float
    long: float
    options: dict[str, Any]  # of the simulation
    flags: tuple[str, ...] = ()  # of the run


SIZES = {
    "steps": Size("smooth, 1x and 10x steps", 1, 10, {}),
    "channels": Size("300 channels", 0.1, 1, {"channels": 300}),
    "directions": Size("100 directions", 0.1, 1, {"grid": 10}),
    "stations": Size("256 stations", 0.06, 0.5, {"stations": 256}),
    "full": Size(
        "250 sub-band MSs", 0.06, 0.5, {"channels": 250, "subbands": 250}, ("--set", "process.tec.degree=6")
    ),
}


def scaling(plan: Plan) -> None:
    table = Table(
        "The cost of a step",
        *("size", "visibilities a step", "parameters", "steps", "time (s)", "peak memory (MB)"),
        *("step (ms)", "reading it (ms)", "step / reading", "locked (%)", "phase (rad)"),
    )
    for name in plan.sizes:
        with scratch_folder(plan.scratch) as folder:
            table.row(SIZES[name].label, *_measure(plan, SIZES[name], folder))


def _measure(plan: Plan, size: Size, folder: Path) -> tuple[object, ...]:
    few = max(2, round(size.short * plan.steps))
    many = max(few + 2, round(size.long * plan.steps))
    whole = simulate("lofar", folder, scene="smooth", **plan.options(steps=many, **size.options))
    runs = first_steps(whole, few, folder / "short"), whole
    output = folder / "solutions.h5"
    _warm_up(size, folder / "small")
    read = 1e3 * min(float(read_columns(whole).output) for _ in range(plan.repeats))
    # They take turns, so that a slow spell of the machine falls on both.
    turns = [[kalcal(files, output, flags=size.flags) for files in runs] for _ in range(plan.repeats)]
    short, long = (min(costs, key=lambda cost: cost.seconds) for costs in zip(*turns, strict=True))
    step = 1e3 * (long.seconds - short.seconds) / (many - few)
    with open_solutions(output) as solutions:
        parameters = len(solutions.dataset("parameter"))
        locked = float(np.mean(solutions.dataset("lock")[few:] >= WRAP_UNKNOWN))
    return (
        f"{_visibilities(whole):,}",
        parameters,
        f"{few}, {many}",
        f"{short.seconds:.2f}, {long.seconds:.2f}",
        f"{short.megabytes:.0f}, {long.megabytes:.0f}",
        step,
        read,
        step / read,
        percent(locked),
        score(output, whole.truth, first_step=max(few, many - plan.steps))["phase"],
    )


def _warm_up(size: Size, folder: Path) -> None:
    """Fills numba's cache on a small scene of the same kind."""
    small = size.options.copy()
    small.update(steps=4, stations=24, subbands=min(2, small.get("subbands", 1)))
    kalcal(simulate("lofar", folder, scene="smooth", **small), folder / "solutions.h5")


def _visibilities(files: Simulation) -> int:
    """In one step, with all four correlations."""
    with open_solutions(files.truth) as truth:
        stations = len(truth.antennas)
        return 4 * len(truth.dataset("frequency")) * stations * (stations - 1) // 2
