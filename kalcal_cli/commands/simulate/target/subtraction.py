"""How well the modelled sources of a simulated target field were subtracted."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.scenes import Scene, scene_from
from kalcal_cli.commands.simulate.target.signal import Signal
from kalcal_cli.commands.simulate.target.sky import target_skies
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.tables import open_table
from kalcal_cli.sky.patches import subset


def subtraction_error(
    truth: str | Path,
    ms: str | Path | Sequence[str | Path],
    column: str = "CORRECTED_DATA",
    every: int = 1,
    start: int = 0,
    stop: int | None = None,
) -> float:
    """The rms error of what was subtracted, DATA less `column`, over the modelled sources' true signal.

    `ms` is the simulation's MS, or all its sub-bands in order, with the rows as they were written. A flagged
    sample counts as not subtracted. The signal is predicted anew, for one step in `every` from `start`
    up to `stop`.
    """
    scene = _scene_of(truth)
    paths = [ms] if isinstance(ms, str | Path) else list(ms)
    if len(paths) != scene.subbands:
        raise InputError(
            f"{truth} belongs to {scene.subbands} MSs, not {len(paths)}. Give them all, in order."
        )
    observation = make_observation(scene)
    sky, _ = target_skies(scene, observation.phase_centre)
    signal = Signal(scene, observation, subset(sky, sky.patch >= 0))
    count, error, power = len(observation.ant1), 0.0, 0.0
    for path, channels in zip(paths, np.array_split(np.arange(scene.channels), len(paths)), strict=True):
        with open_table(path) as main:
            if main.nrows() != count * scene.steps or column not in main.colnames():
                raise InputError(
                    f"{path} lacks the column {column}, or the rows of {truth}. Subtract in a whole copy."
                )
            for step in range(scene.steps)[start:stop:every]:
                data, left, flag = (main.getcol(c, step * count, count) for c in ("DATA", column, "FLAG"))
                wrong = np.where(flag, 0, np.nan_to_num(data - left))
                _, wanted = signal.correlations(step, channels)
                wrong -= np.moveaxis(wanted, 0, -1)
                error += float(np.sum(np.abs(wrong) ** 2))
                power += float(np.sum(np.abs(wanted) ** 2))
    return math.sqrt(error / power)


def _scene_of(truth: str | Path) -> Scene:
    with open_solutions(truth) as file:
        fields = json.loads(file.attrs.get("scene", "{}"))
    if fields.get("directions") is None:
        raise InputError(f"{truth} is not the truth of a target field. Simulate --scene target or survey.")
    return scene_from(fields)
