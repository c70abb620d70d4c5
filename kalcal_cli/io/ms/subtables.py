"""The subtables of a Measurement Set that is made from others.

It lists only the fields and windows that it holds, since DP3 takes the first of each for granted. So those
are numbered anew, and the rows of other tables that describe a window follow it.
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from casacore.tables import makecoldesc, table

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.frames import J2000_FRAMES, j2000_centre
from kalcal_cli.io.ms.metadata import Setup, direction_frames, read_fields
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.ms.subbands import antenna_index
from kalcal_cli.io.ms.tables import Table, chunks, open_subtable, open_table, subtable_path, writing

_SPW = "SPECTRAL_WINDOW_ID"
_RENUMBERED = ("FIELD", "SPECTRAL_WINDOW", "POLARIZATION", "DATA_DESCRIPTION")
_LOGS = ("POINTING", "WEATHER", "SYSCAL", "SYSPOWER", "CALDEVICE", "FLAG_CMD")  # each time chunk has its own
_OF_OLD_ROWS = ("SORTED_TABLE", "BDA_", "QUALITY_")  # indices and statistics
_WIDTHS = ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION")
_DIRECTIONS = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")


class Subtables:
    """Those of a new MS in `folder`. They begin as the template's, whose antennas the MS has."""

    def __init__(self, folder: Path, template: Scan) -> None:
        self._folder, self._template = folder, template
        self._gathered: list[str] = []  # tables that take rows from every input
        self._spans: dict[tuple[str, int], tuple[float, float]] = {}  # the times taken, by table and window
        self._sizes: dict[str, int] = {}
        self._states: dict[tuple[str, int], int] = {}
        self.names: list[str] = []
        with open_table(template.folder) as main:
            for name, value in main.getkeywords().items():
                # Names in lower case are tables of solutions and sky models that LOFAR's pipelines left.
                wanted = str(value).startswith("Table: ") and name.isupper()
                location = subtable_path(template.folder, main, name) if wanted else None
                if location and not name.startswith(_OF_OLD_ROWS):
                    self._inherit(name, location)
        with self._opened("SPECTRAL_WINDOW") as windows:
            for column in {"CHAN_FREQ", *_WIDTHS}.intersection(windows.colnames()):
                description = windows.getcoldesc(column) | {"option": 0}
                description.pop("shape", None)  # DP3 fixes the number of channels
                windows.removecols(column)
                windows.addcols(makecoldesc(column, description))
        for name in set(self._gathered) - set(_LOGS):
            self._gather(template, name, {-1: -1})

    def _inherit(self, name: str, location: Path) -> None:
        target = self._folder / name
        shutil.rmtree(target, ignore_errors=True)
        with open_table(location) as source:
            if name not in _RENUMBERED and (name in _LOGS or _SPW in source.colnames()):
                self._gathered.append(name)
            empty = name in (*_RENUMBERED, *self._gathered)
            source.copy(str(target), deep=True, valuecopy=True, copynorows=empty).close()
            self._sizes[name] = source.nrows()
        for ephemeris in location.glob("EPHEM*"):
            with open_table(ephemeris) as source:
                source.copy(str(target / ephemeris.name), deep=True, valuecopy=True).close()
        self.names.append(name)

    @contextmanager
    def _opened(self, name: str) -> Iterator[Table]:
        with writing(table(str(self._folder / name), readonly=False, ack=False)) as subtable:
            yield subtable

    @contextmanager
    def _pair(self, scan: Scan, name: str) -> Iterator[tuple[Table, Table]]:
        """An input's subtable, and ours."""
        with (
            open_table(scan.folder) as main,
            open_subtable(scan.folder, main, name) as source,
            self._opened(name) as ours,
        ):
            yield source, ours

    def antennas(self, scan: Scan) -> Array:
        """(row of its ANTENNA,) our rows; -1 for an antenna without baselines that we lack."""
        index = antenna_index(scan.antennas, self._template.antennas)
        if lacking := [scan.antennas.names[k] for k in np.unique(scan.timeline.baselines) if index[k] < 0]:
            raise InputError(
                f"{scan.path} has {listing(lacking)}, and {self._template.path} does not, so one ANTENNA "
                "table cannot serve both. Give each its own --output."
            )
        return index

    def add_window(self, scan: Scan, setup: Setup, freq: Array, width: Array, reference: float) -> int:
        """One that is like the setup but for its channels. Its DATA_DESC_ID is also its window's id."""
        with self._pair(scan, "DATA_DESCRIPTION") as (source, _):
            products = source.getcell("POLARIZATION_ID", setup.id)
        with self._pair(scan, "POLARIZATION") as (source, ours):
            products = _adopted(source, products, ours)
        with self._pair(scan, "SPECTRAL_WINDOW") as (source, ours):
            row = _appended(source, setup.spw, ours)
            cells = {"NUM_CHAN": len(freq), "CHAN_FREQ": freq, "REF_FREQUENCY": reference}
            for column in set(_WIDTHS).intersection(source.colnames()):
                known = source.iscelldefined(column, setup.spw) and setup.width.all()
                # The ratio holds the sign of a descending band, and any smoothing of its channels.
                cells[column] = width * (
                    np.mean(source.getcell(column, setup.spw) / setup.width) if known else 1
                )
            _put(ours, row, cells | {"TOTAL_BANDWIDTH": width.sum()})
            for column in {"ASSOC_SPW_ID", "ASSOC_NATURE"}.intersection(ours.colnames()):
                ours.removecols(column)  # they name windows by their old ids
        with self._opened("DATA_DESCRIPTION") as ours:
            ours.addrows(1)
            _put(ours, row, {_SPW: row, "POLARIZATION_ID": products})
        return row

    def add_field(self, scan: Scan, centre: Array | None) -> int:
        """The FIELD_ID of a copy. A new J2000 phase centre leaves the beam's directions where they are."""
        with open_table(scan.folder, scan.growing) as main:
            field = main.getcell("FIELD_ID", int(scan.timeline.run_start[0]))
        with self._pair(scan, "FIELD") as (source, ours):
            row = _appended(source, field, ours)
            if centre is not None:
                _to_j2000(scan, field, ours, row)
                ours.putcell("PHASE_DIR", row, np.reshape(centre, (1, 2)))
        return row

    def labels(self, scan: Scan, given: Mapping[str, int]) -> dict[str, int]:
        """Our numbers for an input's. A split numbers its states anew, so those are matched by content."""
        if scan.folder == self._template.folder and given["STATE_ID"] < self._sizes.get("STATE", 0):
            state = given["STATE_ID"]
        else:
            state = self._state(scan, given["STATE_ID"])
        return {
            **given,
            "STATE_ID": state,
            "OBSERVATION_ID": max(min(given["OBSERVATION_ID"], self._sizes.get("OBSERVATION", 0) - 1), 0),
            "PROCESSOR_ID": min(given["PROCESSOR_ID"], self._sizes.get("PROCESSOR", 0) - 1),
        }

    def _state(self, scan: Scan, state: int) -> int:
        if (key := (scan.folder, state)) not in self._states:
            self._states[key] = -1
            with _source(scan, "STATE") as source:
                if source is not None and 0 <= state < source.nrows():
                    with self._opened("STATE") as ours:
                        self._states[key] = _adopted(source, state, ours)
        return self._states[key]

    def gather(self, scan: Scan, windows: Mapping[int, int]) -> None:
        """Takes an input's logs, and its rows on the windows that have these new ids."""
        for name in self._gathered:
            self._gather(scan, name, {**windows, -1: -1})

    def _gather(self, scan: Scan, name: str, windows: Mapping[int, int]) -> None:
        """Sub-bands repeat a log, and time chunks continue it: only rows at other times are new."""
        windows = {
            old: new for old, new in windows.items() if name in _LOGS or (name, new) not in self._spans
        }
        spans, antennas = dict(self._spans), self.antennas(scan)
        with _source(scan, name) as source:
            for start, count in chunks(source.nrows() if source is not None and windows else 0):
                spw, time, antenna = (
                    source.getcol(column, start, count) if column in source.colnames() else np.full(count, -1)
                    for column in (_SPW, "TIME", "ANTENNA_ID")
                )
                ours = np.where(antenna < 0, -1, antennas.take(antenna, mode="clip"))
                for old, new in windows.items():
                    first, last = spans.get((name, new), (np.inf, -np.inf))
                    wanted = (spw == old) & ((time < first) | (time > last)) & ((ours >= 0) | (antenna < 0))
                    if wanted.any():
                        ids = {_SPW: np.full(wanted.sum(), new), "ANTENNA_ID": ours[wanted]}
                        self._copy(source, start + np.flatnonzero(wanted), name, ids)
                        first, last = self._spans.get((name, new), (np.inf, -np.inf))
                        self._spans[name, new] = min(first, time[wanted].min()), max(last, time[wanted].max())

    def _copy(self, source: Table, rows: Array, name: str, ids: Mapping[str, Array]) -> None:
        with self._opened(name) as ours, source.selectrows(rows) as selection:
            start = ours.nrows()
            selection.copyrows(ours)
            for column in ids.keys() & set(ours.colnames()):
                ours.putcol(column, ids[column], start, len(rows))

    def cover(self, start: float, end: float) -> None:
        """Sets the observation's span, in MJD s. Several observations keep their own."""
        with self._opened("OBSERVATION") as ours:
            if ours.nrows() == 1:
                cells = {"LOFAR_OBSERVATION_START": start, "LOFAR_OBSERVATION_END": end}
                _put(ours, 0, cells | {"TIME_RANGE": np.array([start, end])})


@contextmanager
def _source(scan: Scan, name: str) -> Iterator[Table]:
    """An input's subtable; None if it has none."""
    with open_table(scan.folder) as main:
        location = subtable_path(scan.folder, main, name)
    if location is None:
        yield None
    else:
        with open_table(location) as source:
            yield source


def _put(subtable: Table, row: int, cells: Mapping[str, object]) -> None:
    for column in cells.keys() & set(subtable.colnames()):
        subtable.putcell(column, row, cells[column])


def _appended(source: Table, row: int, target: Table) -> int:
    source.copyrows(target, startrowin=row, nrow=1)
    return int(target.nrows()) - 1


def _cells(subtable: Table, row: int, columns: Sequence[str]) -> list[object]:
    return [
        np.asarray(subtable.getcell(name, row)).tolist() if subtable.iscelldefined(name, row) else None
        for name in columns
    ]


def _adopted(source: Table, row: int, target: Table) -> int:
    """The target's row that equals the source's, which is appended if there is none."""
    shared = [name for name in source.colnames() if name in target.colnames()]
    wanted = _cells(source, row, shared)
    equal = [k for k in range(target.nrows()) if _cells(target, k, shared) == wanted]
    return equal[0] if equal else _appended(source, row, target)


def _to_j2000(scan: Scan, source_row: int, fields: Table, row: int) -> None:
    """Converts the directions of our only field, since readers expect them in one frame."""
    with open_table(scan.folder) as main:
        field = read_fields(scan.path, main)[source_row]
        if field.moving:
            raise InputError(
                f"{scan.path}: its phase centre moves, so it cannot be shifted. Leave it as it is."
            )
        for column in set(_DIRECTIONS).intersection(fields.colnames()):
            frame = direction_frames(fields, column)[row]
            if frame in J2000_FRAMES or not fields.iscelldefined(column, row):
                continue
            given = replace(field, direction=tuple(fields.getcell(column, row).ravel()[:2]), frame=frame)
            radec, _ = j2000_centre(scan.path, main, given, scan.timeline.times[0])
            fields.putcell(column, row, np.array([radec]))
            fields.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": "J2000"})
