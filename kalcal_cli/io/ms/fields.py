"""The fields of an observation: where they lie, when they were observed, and with what intent."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms import frames, metadata
from kalcal_cli.io.ms.tables import PathLike, chunks, open_table

_SAME_PLACE = np.radians(0.1 / 3600)  # rad
_MINUTE = 60.0  # s: over so long, all that follows the elevation changes linearly


@dataclass(frozen=True)
class ObservedField:
    """The rows of FIELD that share a name and a position, in any of the Measurement Sets."""

    name: str
    radec: tuple[float, float]  # J2000, rad
    ids: dict[str, tuple[int, ...]]  # by the path of each MS that holds it
    times: Array  # MJD seconds of its rows, ascending and distinct
    intents: frozenset[str]  # from STATE's OBS_MODE, such as CALIBRATE_PHASE

    @property
    def id(self) -> int:
        """In the first MS that holds it."""
        return next(iter(self.ids.values()))[0]


def observed_fields(paths: Sequence[PathLike]) -> list[ObservedField]:
    """Those that have rows, in the order of their ids."""
    merged: list[ObservedField] = []
    namesakes: dict[str, list[int]] = defaultdict(list)
    for field in (field for path in paths for field in _fields_of(path)):
        same = (k for k in namesakes[field.name] if separation(merged[k].radec, field.radec) < _SAME_PLACE)
        if (index := next(same, None)) is None:
            namesakes[field.name].append(len(merged))
            merged.append(field)
            continue
        old = merged[index]
        ids = old.ids | {path: old.ids.get(path, ()) + own for path, own in field.ids.items()}
        times, intents = np.union1d(old.times, field.times), old.intents | field.intents
        merged[index] = replace(old, ids=ids, times=times, intents=intents)
    return merged


def timetable(fields: Sequence[ObservedField]) -> tuple[Array, Array]:
    """MJD seconds and the index of the field: both ends of every visit, and a time in each minute between."""
    times, first = np.unique(np.concatenate([one.times for one in fields]), return_index=True)
    field = np.repeat(np.arange(len(fields)), [len(one.times) for one in fields])[first]
    ends = (np.diff(field) != 0) | (np.diff(times) > _MINUTE)
    kept = np.append(True, ends | (np.diff(times // _MINUTE) != 0)) | np.append(ends, True)
    return times[kept], field[kept]


def _fields_of(path: PathLike) -> list[ObservedField]:
    with open_table(path) as main:
        metadata.check_main_table(path, main)
        modes, times = metadata.read_intents(path, main), defaultdict(list)
        intents: dict[int, set[str]] = defaultdict(set)
        for start, count in chunks(main.nrows()):
            field, time = (main.getcol(name, start, count) for name in ("FIELD_ID", "TIME"))
            state = main.getcol("STATE_ID", start, count) if modes else np.full(count, -1)
            changed = (np.diff(field) != 0) | (np.diff(time) != 0) | (np.diff(state) != 0)
            rows = np.flatnonzero(np.append(True, changed) & np.isfinite(time))
            for key in np.unique(field[rows]).tolist():
                own = rows[field[rows] == key]
                times[key].append(np.unique(time[own]))
                meant = (modes.get(row, set()) for row in np.unique(state[own]).tolist())
                intents[key].update(*(one for one in meant if not one & metadata.SET_UP))
        return [
            ObservedField(
                one.name,
                frames.j2000_centre(path, main, one, times[one.id][0][0])[0],
                {os.fspath(path): (one.id,)},
                np.unique(np.concatenate(times[one.id])),
                frozenset(intents[one.id]),
            )
            for one in metadata.read_fields(path, main)
            if one.id in times
        ]


def field_key(fields: Sequence[ObservedField], index: int) -> str | int:
    """What selects one of the fields: its name, or its id if the name is blank or shared."""
    name = fields[index].name
    return name if name and [one.name for one in fields].count(name) == 1 else fields[index].id


def distinct_names(fields: Sequence[ObservedField]) -> tuple[str, ...]:
    """The names, with the id beside one that is blank or shared."""
    count = Counter(one.name for one in fields)
    return tuple(
        one.name if one.name and count[one.name] == 1 else f"{one.name} (field {one.id})".strip()
        for one in fields
    )
