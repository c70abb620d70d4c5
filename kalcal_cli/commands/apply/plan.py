"""Which directions are subtracted, and which soltabs correct the data."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.places import find_place
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.h5parm.sampler import Interpolation, is_directional
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.skymodel.angles import format_dec, format_ra
from kalcal_cli.solutions.gains import steers_beam
from kalcal_cli.solutions.stored import StoredRun
from kalcal_cli.solutions.toward import soltab_toward

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """What is done to every MS: first the subtraction, then the correction."""

    subtracted: tuple[str, ...]  # directions
    corrected: tuple[Soltab, ...]
    toward: tuple[str, ...]  # the direction of the correction, if it has one
    interpolation: Interpolation
    radec: Array | None = None  # (1, 2) of the correction, if it is none of the solved directions
    spared: tuple[str, ...] = ()  # components that stay in the data, though their direction is subtracted

    def toward_radec(self, run: StoredRun) -> Array:
        """(dir, 2) rad."""
        return run.radec(self.toward) if self.radec is None else self.radec


def _solved(run: StoredRun, word: str) -> bool:
    return bool({word, word.removeprefix("[").removesuffix("]")} & set(run.solutions.directions))


def centre_of(run: StoredRun, word: str) -> Array:
    """(2,) rad, of a solved direction or any other place."""
    radec = run.radec([run.direction(word)])[0] if _solved(run, word) else find_place(run, word).radec
    if not np.isfinite(radec).all():
        raise InputError(f"{run.path}: it does not tell where {word} lies. Give the position as RA,DEC.")
    return radec


def holds_sources(run: StoredRun, word: str) -> bool:
    """Whether anything of the solutions' sky lies at a place."""
    return _solved(run, word) or bool(find_place(run, word).components)


def _spared(run: StoredRun, words: Sequence[str]) -> tuple[str, ...]:
    spared = list[str]()
    for word in words:
        if not (there := find_place(run, word).components):
            raise InputError(f"--keep {word}: the sky of {run.path} has no source there. Check the place.")
        log.info("%s keeps %s.", word, listing(there))
        spared += there
    return tuple(spared)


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
    kept = {run.direction(name) for name in keep if _solved(run, name)}
    spared = _spared(run, [word for word in keep if not _solved(run, word)])
    subtracted = tuple(name for name in directions if subtract and name not in kept)
    if subtract and not subtracted:
        raise InputError(f"{run.path}: --keep names every direction, so nothing is subtracted. Keep fewer.")
    if subtract and not correct and direction is None:
        return Plan(subtracted, (), (), interpolation, None, spared)
    if direction is not None and not _solved(run, direction):
        radec = find_place(run, direction).radec[None]
        name = f"{format_ra(radec[0, 0])},{format_dec(radec[0, 1])}"
        there = tuple(soltab_toward(run, soltab, [name], radec) for soltab in run.soltabs)
        return Plan(subtracted, there, (name,), interpolation, radec, spared)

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
    return Plan(subtracted, tuple(usable), toward, interpolation, None, spared)
