"""Target fields of LOFAR and SKA-Low: kalcal from `init` beside DP3, and how its cost grows."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from bench import dp3
from bench.night import RESIDUALS, drop_column, night_of, warm_up
from bench.phases import phase_errors
from bench.plan import Plan, scratch_folder
from bench.process import Cost, fastest
from bench.report import Table
from kalcal_cli.commands.simulate.run import Simulation, simulate
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error
from kalcal_cli.io.h5parm.reader import open_solutions

SCENE = SCENES["lofar"]["target"]
WEATHERS: dict[str, dict[str, Any]] = {"quiet": {}, "storm": {"tec_amplitude": 0.04}}
GROWN = ("steps", "channels", "sources")
FACTOR = 10
# Beyond that telescope's own scene. The length gives DP3 some three minutes on two cores.
SKA_LOW = {"sources": 300, "directions": 25, "steps": 48}
DP3_RESIDUALS = "DP3_RESIDUALS"


def target_steps(plan: Plan, scene: str = "target") -> int:
    """The scene's own length, unless --steps scales it."""
    own = SKA_LOW["steps"] if scene == "ska-low" else SCENES["lofar"][scene].steps
    return max(2, round(own * plan.steps / 100))


def simulate_target(plan: Plan, folder: Path, scene: str = "target", **changes: Any) -> Simulation:
    """A scene of LOFAR, or `ska-low` for that telescope's target field."""
    options = plan.options(steps=target_steps(plan, scene)) | changes
    if scene == "ska-low":
        files = simulate(scene, folder, **SKA_LOW | options)
    else:
        files = simulate("lofar", folder, scene=scene, **options)
    os.sync()  # or the disk would still be busy while the first solver is timed
    return files


def target(plan: Plan) -> None:
    _beside_dp3(plan, "target", plan.weathers, dp3.DDECAL_TARGET)


def survey(plan: Plan) -> None:
    _beside_dp3(plan, "survey", ("quiet",), dp3.DDECAL_SURVEY)


def ska_low(plan: Plan) -> None:
    _beside_dp3(plan, "ska-low", ("quiet",), dp3.DDECAL_TARGET)


def _beside_dp3(plan: Plan, scene: str, weathers: tuple[str, ...], settings: str) -> None:
    table = Table(
        f"The simulated {scene} field, {target_steps(plan, scene)} steps, seed {plan.seed}",
        *("ionosphere", "solver", "`init` (s)", "`run` (s)", "`apply` (s)", "time (s)", "time / kalcal's"),
        *("peak memory (MB)", "core phase (rad)", "remote phase (rad)", "subtraction error"),
    )
    for weather in weathers:
        with scratch_folder(plan.scratch) as folder:
            files, ours = simulate_target(plan, folder, scene, **WEATHERS[weather]), None
            if "kalcal" in plan.solvers:
                if weather == weathers[0]:
                    warm_up(files, folder / "warm")
                night = night_of(files, folder)
                init, run, apply = (
                    fastest(one, plan.repeats) for one in (night.init, night.run, night.subtract)
                )
                whole = init.then(run).then(apply)
                ours, errors = whole.seconds, _errors(night.solutions, files, RESIDUALS)
                parts = init.seconds, run.seconds, apply.seconds
                table.row(weather, "kalcal", *parts, ours, 1, whole.megabytes, *errors)
            if "dp3" in plan.solvers:
                cost = fastest(partial(_dp3, settings, files, folder / "dp3.h5"), plan.repeats)
                costs = cost.seconds, ours and cost.seconds / ours, cost.megabytes
                errors = _errors(folder / "dp3.h5", files, DP3_RESIDUALS)
                table.row(weather, "DP3 ddecal", None, None, None, *costs, *errors)


def _dp3(settings: str, files: Simulation, output: Path) -> Cost:
    drop_column(files.ms, DP3_RESIDUALS)
    return dp3.solve(settings, files, output, DP3_RESIDUALS)


def _errors(solutions: Path, files: Simulation, column: str) -> tuple[float, float, float]:
    return *phase_errors(solutions, files), subtraction_error(files.truth, files.ms, column)


def growth(plan: Plan) -> None:
    table = Table(
        f"The target field at {FACTOR} times the size",
        *("size", *GROWN, "parameters", "`init` (s)", "`run` (s)", "`run` / the first"),
        *("peak memory of `run` (MB)", "core phase (rad)", "remote phase (rad)"),
    )
    base: dict[str, Any] = {"steps": target_steps(plan), "channels": SCENE.channels, "sources": SCENE.sources}
    first = None
    for name in ("", *plan.growths):
        size = base | ({name: FACTOR * base[name]} if name else {})
        with scratch_folder(plan.scratch) as folder:
            files = simulate_target(plan, folder, **size)
            if first is None:
                warm_up(files, folder / "warm")
            night = night_of(files, folder)
            init, run = (fastest(one, plan.repeats) for one in (night.init, night.run))
            first = first or run.seconds
            with open_solutions(night.solutions) as solutions:
                parameters = len(solutions.dataset("parameter"))
            errors = phase_errors(night.solutions, files, slice(None, None, max(1, size["steps"] // 20)))
        label = f"{FACTOR} x {name}" if name else "as it is"
        costs = init.seconds, run.seconds, run.seconds / first, run.megabytes
        table.row(label, *size.values(), parameters, *costs, *errors)
