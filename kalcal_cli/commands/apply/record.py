"""What was applied to a column, kept in its keywords so that nothing is applied twice."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.plan import Plan
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.ms.history import RECORD, column_keyword
from kalcal_cli.io.ms.scan import Scan
from kalcal_cli.io.ms.selection import listing


@dataclass(frozen=True)
class Applied:
    """One `apply` on one field."""

    solutions: str  # the file's path
    digest: str  # the same for a copy of the file
    input_column: str
    field: str
    phase_centre: list[float]  # rad
    windows: list[list[float]]  # each one's id, and its lowest and highest frequency in Hz
    soltabs: list[str]  # corrected for
    direction: str  # of the correction; empty if it has none
    subtracted: list[str]  # directions

    def overlaps(self, other: "Applied") -> bool:
        """Whether both changed some of the same samples."""
        return (self.field, self.phase_centre) == (other.field, other.phase_centre) and any(
            spw == other_spw and low <= other_high and other_low <= high
            for spw, low, high in self.windows
            for other_spw, other_low, other_high in other.windows
        )

    def repeats(self, earlier: "Applied") -> str:
        """What of this was done to the data before; empty if nothing."""
        if self.digest != earlier.digest or not self.overlaps(earlier):
            return ""
        if twice := [name for name in earlier.subtracted if name in self.subtracted]:
            return f"has {listing(twice)} subtracted already"
        # A model is subtracted as all the soltabs corrupted it, so the data must still hold them all.
        twice = [name for name in earlier.soltabs if name in self.soltabs or self.subtracted]
        return f"is corrected for {listing(twice)} already" if twice else ""


def digest_of(solutions: Solutions) -> str:
    """A run is known by its inputs, and any other file by its content."""
    if inputs := solutions.attrs.get("inputs"):
        return hashlib.sha256(inputs.encode()).hexdigest()[:32]
    with solutions.path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _rounded(centre: Iterable[float]) -> list[float]:
    return [round(float(angle), 7) for angle in centre]


def planned(path: Path, digest: str, plan: Plan, scan: Scan) -> Applied:
    """What the plan is about to do to a scan."""
    return Applied(
        solutions=str(path.absolute()),
        digest=digest,
        input_column=scan.column,
        field=scan.field,
        phase_centre=_rounded(scan.phase_centre),
        windows=[[one.setup.spw, float(one.freq.min()), float(one.freq.max())] for one in scan.windows],
        soltabs=[soltab.name for soltab in plan.corrected],
        direction="".join(plan.toward),
        subtracted=list(plan.subtracted),
    )


def _recorded(path: str, column: str) -> list[Applied] | None:
    text = column_keyword(path, column, RECORD)
    try:
        return None if text is None else [Applied(**entry) for entry in json.loads(str(text))]
    except (ValueError, TypeError):  # not a record of this kalcal's
        return None


def _before(path: str, steps: Sequence[Applied], again: bool) -> list[Applied]:
    source = steps[0].input_column
    before = _recorded(path, source) or []
    for step in () if again else steps:
        if done := next(filter(None, map(step.repeats, before)), ""):
            raise InputError(
                f"{path}: {source} {done}, with {step.solutions}. Start from the uncorrected data with "
                f"--input-column, or give --again if another program has refilled {source} since."
            )
    return before


def new_record(path: str, column: str, steps: Sequence[Applied], *, again: bool) -> str:
    """The keyword of the output column once these steps are done. Refuses a repeat, unless `again`."""
    source = steps[0].input_column
    before, replaced = _before(path, steps, again), _recorded(path, column)
    if replaced is not None and column != source:  # samples outside the selection keep their own past
        kept = [old for old in replaced if not any(_covers(step, old) for step in steps)]
        before = kept + [old for old in before if any(map(old.overlaps, steps)) and old not in kept]
    return as_keyword([*before, *steps])


def recorded_after(path: str, step: Applied, *, again: bool) -> list[Applied]:
    """All that the samples of a step have had, once it is done. Refuses a repeat, unless `again`."""
    return [*filter(step.overlaps, _before(path, [step], again)), step]


def carried(
    entries: Sequence[Applied], centre: Array | None, bands: Sequence[tuple[float, float]]
) -> list[Applied]:
    """A record in the terms of a new MS, whose windows span these frequencies, and which may be shifted."""
    windows, moved = [[number, *band] for number, band in enumerate(bands)], list[Applied]()
    for old in entries:
        new = replace(
            old, windows=windows, phase_centre=old.phase_centre if centre is None else _rounded(centre)
        )
        if new not in moved:
            moved.append(new)
    return moved


def as_keyword(entries: Sequence[Applied]) -> str:
    return json.dumps([asdict(entry) for entry in entries])


def _covers(step: Applied, old: Applied) -> bool:
    return step.overlaps(old) and all(
        any(spw == own[0] and own[1] <= low and high <= own[2] for own in step.windows)
        for spw, low, high in old.windows
    )


def history_lines(column: str, steps: Sequence[Applied]) -> list[str]:
    """The same as `key=value` lines, for the HISTORY table."""
    step = steps[0]
    values = {
        "solutions": step.solutions,
        "input_column": step.input_column,
        "column": column,
        "fields": ",".join(dict.fromkeys(one.field for one in steps)),
        "windows": ",".join(str(window[0]) for window in step.windows),
        "soltabs": ",".join(step.soltabs),
        "direction": step.direction,
        "subtracted": ",".join(step.subtracted),
    }
    return [f"{key}={value}" for key, value in values.items()]
