"""kalcal and its peers side by side, on the same files."""

from functools import partial
from itertools import product
from pathlib import Path

from bench.plan import Plan, scratch_folder
from bench.process import Cost, Failed, fastest
from bench.report import Table, percent
from bench.scenes import first_steps, predicted_by_dp3
from bench.solvers import Solver, read_columns, solvers
from kalcal_cli.commands.simulate.run import Simulation
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.io.h5parm.reader import summarise

WARM_UP_STEPS = 4


def compare(plan: Plan) -> None:
    """Raises Failed at the end if any solver did, so that the others still get their rows."""
    table = Table(
        f"Scenes of {plan.steps} steps, seed {plan.seed}",
        *("scene", "solver", "time (s)", "time / kalcal's", "peak memory (MB)"),
        *("phase (rad)", "TEC (mTECU)", "clock (ns)", "jumps (%)", "unsolved (%)"),
    )
    failed = []
    for scene in plan.scenes:
        with scratch_folder(plan.scratch) as folder:
            failed += _scene(plan, table, scene, folder)
    if failed:
        raise Failed(", ".join(failed))


def _scene(plan: Plan, table: Table, scene: str, folder: Path) -> list[str]:
    files = predicted_by_dp3(scene, folder, **plan.options())
    floor = fastest(partial(read_columns, files), plan.repeats)
    table.row(scene, "reading alone", floor.seconds, None, floor.megabytes)
    chosen = [solver for solver in solvers(scene, plan.quartical) if solver.key in plan.solvers]
    outputs = {solver: folder / f"solutions{index}.h5" for index, solver in enumerate(chosen)}
    failed, ours = [], None
    for solver, cost in _in_turns(outputs, files, plan.repeats).items():
        if isinstance(cost, Failed):
            table.row(scene, solver.label, f"failed: {cost}")
            failed.append(f"{solver.label} on {scene}")
            continue
        output = outputs[solver]
        ours = cost.seconds if solver.key == "kalcal" else ours
        unsolved = max(1 - soltab["solved"] for soltab in summarise(output)["soltabs"].values())
        costs = cost.seconds, ours and cost.seconds / ours, cost.megabytes
        table.row(scene, solver.label, *costs, *_errors(score(output, files.truth)), percent(unsolved))
    return failed


def _in_turns(outputs: dict[Solver, Path], files: Simulation, repeats: int) -> dict[Solver, Cost | Failed]:
    """Each solver's fastest run. They take turns, so that a slow spell of the machine falls on all."""
    results: dict[Solver, Cost | Failed] = {}
    for _, (solver, output) in product(range(repeats), outputs.items()):
        best = results.get(solver)
        if isinstance(best, Failed):
            continue
        try:
            if best is None:
                _warm_up(solver, files, output)
            cost = solver.solve(files, output)
            results[solver] = best if best and best.seconds < cost.seconds else cost
        except Failed as error:
            results[solver] = error
    return results


def _warm_up(solver: Solver, files: Simulation, output: Path) -> None:
    if solver.warm_up == "whole":
        solver.solve(files, output)
    elif solver.warm_up == "start":
        solver.solve(first_steps(files, WARM_UP_STEPS, output.with_suffix("")), output)


def _errors(errors: dict[str, float]) -> tuple[float | None, ...]:
    return errors["phase"], errors.get("tec"), errors.get("clock"), percent(errors.get("jumps"))
