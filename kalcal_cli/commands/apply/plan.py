"""Which directions are subtracted, and which soltabs correct the data."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.h5parm.sampler import Interpolation, is_directional
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.solutions.gains import steers_beam
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """What is done to every MS: first the subtraction, then the correction."""

    subtracted: tuple[str, ...]  # directions
    corrected: tuple[Soltab, ...]
    toward: tuple[str, ...]  # the direction of the correction, if it has one
    interpolation: Interpolation


def make_plan(
    run: StoredRun,
    direction: str | None,
    subtract: bool,
    keep: Sequence[str],
    correct: bool,
    interpolation: Interpolation,
) -> Plan:
    directions = run.solutions.directions
    if keep and not subtract:
        raise InputError("--keep names what --subtract leaves in the data. Give both, or neither.")
    if subtract and not (run.solutions.has("sky_model") or run.model_columns):
        raise InputError(f"{run.path}: holds no sky model to subtract. Give a file written by `kalcal run`.")
    kept = {run.direction(name) for name in keep}
    subtracted = tuple(name for name in directions if subtract and name not in kept)
    if subtract and not subtracted:
        raise InputError(f"{run.path}: --keep names every direction, so nothing is subtracted. Keep fewer.")
    if subtract and not correct and direction is None:
        return Plan(subtracted, (), (), interpolation)

    toward = (run.direction(direction),) if direction is not None else directions * (len(directions) == 1)
    usable = [tab for tab in run.soltabs if toward or not (is_directional(tab) or steers_beam(tab))]
    left_out = listing([tab.name for tab in run.soltabs if all(tab is not other for other in usable)])
    remedy = f"To correct for {left_out}, choose a --direction from {listing(directions)}."
    if not usable and left_out:
        raise InputError(f"{run.path}: every term depends on the direction. {remedy}")
    if not usable:
        raise InputError(
            f"{run.path}: holds no term to correct the data for. Use --subtract, or another file."
        )
    if left_out:
        log.warning("Correcting only for the direction-independent terms. %s", remedy)
    return Plan(subtracted, tuple(usable), toward, interpolation)
