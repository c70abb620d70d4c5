"""Who runs on which scene. Each solver takes a simulation, writes an H5parm and tells its cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from bench import dp3, quartical
from bench.process import HERE, Cost, installed, measure
from kalcal_cli.commands.simulate.run import Simulation

KEYS = ("kalcal", "dp3", "dp3-tuned", "quartical")


@dataclass(frozen=True)
class Solver:
    key: str
    label: str
    solve: Callable[[Simulation, Path], Cost]
    # What it runs on first, untimed, to fill its cache of compiled code.
    warm_up: Literal["nothing", "start", "whole"] = "nothing"


def kalcal(
    files: Simulation, output: Path, env: Mapping[str, str] | None = None, flags: Sequence[str] = ()
) -> Cost:
    command = [installed("kalcal"), "run", files.config, *files.subbands, "-o", output]
    return measure(*command, "--overwrite", "--quiet", *flags, env=env)


def read_columns(files: Simulation) -> Cost:
    return measure(installed("python"), "-I", HERE / "read_columns.py", *files.subbands)


def solvers(scene: str, goquartical: str) -> list[Solver]:
    """kalcal first, so that the others' times can be given as multiples of its own."""
    ours = Solver("kalcal", "kalcal", kalcal, "whole")
    if scene in ("smooth", "turbulent"):
        return [
            ours,
            Solver("dp3", "DP3 ddecal", partial(dp3.solve, dp3.DDECAL)),
            Solver("dp3-tuned", "DP3 ddecal, tuned", partial(dp3.solve, dp3.DDECAL_TUNED)),
        ]
    averaged = Solver("dp3-tuned", "DP3 ddecal, 5 steps a solution", partial(dp3.solve, dp3.DDECAL_FAINT))
    return [
        ours,
        Solver("dp3", "DP3 gaincal + LoSoTo", partial(dp3.solve_and_separate, dp3.GAINCAL)),
        Solver(
            "dp3-tuned", "DP3 scalar gaincal + LoSoTo", partial(dp3.solve_and_separate, dp3.GAINCAL_TUNED)
        ),
        *([averaged] if scene == "faint" else []),
        Solver("quartical", "QuartiCal", partial(quartical.solve, goquartical), "start"),
    ]
