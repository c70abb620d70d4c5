"""Sorting the rows of a Measurement Set into time steps, in one pass over its scalar columns."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table, scalar_chunks

STEP_SPAN = 0.45  # times closer than this part of a baseline's cadence are one step

Choice = Collection[int] | None  # ids; None is all


class NoRows(InputError):
    """Nothing is selected."""


@dataclass(frozen=True)
class Timeline:
    """Where each step's rows lie, as runs of consecutive rows: a sorted file has about one a step."""

    times: Array  # (time,) MJD s, ascending
    intervals: Array  # (time,) s
    tolerance: float  # s; times closer than this are one step
    first_run: Array  # (time + 1,) index into the runs
    run_start: Array  # (run,) row number
    run_length: Array  # (run,)
    setups: tuple[int, ...]  # the DATA_DESC_IDs that occur
    baselines: Array  # (baseline, 2) rows of ANTENNA, the lower first; no autocorrelations
    regular: bool  # every step has the same baselines and setups, in the same order
    uneven_averaging: bool  # baselines differ in their integration time
    flagged_rows: bool  # FLAG_ROW is set somewhere

    def rows(self, step: int) -> range | Array:
        """The row numbers of a step, ascending."""
        runs = slice(self.first_run[step], self.first_run[step + 1])
        start, length = self.run_start[runs], self.run_length[runs]
        if len(start) == 1:
            return range(int(start[0]), int(start[0] + length[0]))
        return np.repeat(start - (np.cumsum(length) - length), length) + np.arange(length.sum())

    def of_steps(self, main: Table, column: str) -> Array:
        """(time,) a label such as SCAN_NUMBER, from each step's first row; 0 if the column is absent."""
        if column not in main.colnames():
            return np.zeros(len(self.times), int)
        return np.array([main.getcell(column, row) for row in self.run_start[self.first_run[:-1]].tolist()])

    def with_steps(self, keep: Array) -> "Timeline":
        """Only the steps of a (time,) mask."""
        counts = np.diff(self.first_run)
        runs = np.repeat(keep, counts)
        return replace(
            self,
            times=self.times[keep],
            intervals=self.intervals[keep],
            first_run=np.append(0, np.cumsum(counts[keep])),
            run_start=self.run_start[runs],
            run_length=self.run_length[runs],
        )

    def with_empty_steps(self, times: Array, interval: float) -> "Timeline":
        """With steps that have no rows, at these ascending times."""
        places = np.searchsorted(self.times, times)
        return replace(
            self,
            times=np.insert(self.times, places, times),
            intervals=np.insert(self.intervals, places, interval),
            first_run=np.insert(self.first_run, places, self.first_run[places]),
        )

    def then(self, later: "Timeline") -> "Timeline":
        """With the later steps of the same table. Its baselines stay."""
        return replace(
            self,
            times=np.append(self.times, later.times),
            intervals=np.append(self.intervals, later.intervals),
            run_start=np.append(self.run_start, later.run_start),
            run_length=np.append(self.run_length, later.run_length),
            first_run=np.append(self.first_run, self.first_run[-1] + later.first_run[1:]),
            setups=tuple(sorted({*self.setups, *later.setups})),
            regular=False,
            flagged_rows=self.flagged_rows or later.flagged_rows,
        )

    def blocks(self, main: Table, step: int) -> Iterator[tuple[int, RowSet]]:
        """The rows of a step, split by DATA_DESC_ID."""
        if self.first_run[step] == self.first_run[step + 1]:
            return
        rows = RowSet(main, self.rows(step))
        if len(self.setups) == 1:
            yield self.setups[0], rows
        else:
            yield from split_by_setup(rows)


def split_by_setup(rows: RowSet) -> Iterator[tuple[int, RowSet]]:
    """Rows grouped by DATA_DESC_ID, so that the cells of each group have one shape."""
    setup = rows.get("DATA_DESC_ID")
    for value in np.unique(setup):
        yield int(value), rows.where(setup == value)


def group_times(times: Array, tolerance: float) -> Array:
    """The step of each time, counted from the earliest. No step spans more than the tolerance."""
    distinct = np.unique(times)
    beyond = np.searchsorted(distinct, distinct + tolerance, side="right")
    firsts, position = [], 0
    while position < len(distinct):
        firsts.append(distinct[position])
        position = beyond[position]
    return np.searchsorted(firsts, times, side="right") - 1


def mean_by_step(step: Array, values: Array, weights: Array | None = None) -> Array:
    """Means that are exact where all of a step's values are equal."""
    base = np.empty(step.max() + 1)
    base[step] = values
    excess = values - base[step]
    return base + np.bincount(step, excess if weights is None else excess * weights) / np.bincount(
        step, weights
    )


def _starts(*keys: Array) -> Array:
    """Where runs of equal keys begin."""
    changed = reduce(np.logical_or, (key[1:] != key[:-1] for key in keys))
    return np.concatenate([[0], np.flatnonzero(changed) + 1])


def _cadence(time: Array, interval: Array, series: Array) -> float:
    """The shortest time between samples of one series (a baseline in a window).

    INTERVAL is often wrong, so it is believed only where the times cannot tell.
    """
    stated = float(interval.min())
    starts = _starts(time)
    gaps = np.diff(time[starts])
    if gaps.size and gaps.min() > 0.5 * stated > 0:
        # Sorted rows need no more sorting if the two closest times share a series.
        first, second, end = np.append(starts, len(time))[gaps.argmin() :][:3]
        if np.isin(series[first:second], series[second:end]).any():
            return float(gaps.min())
    order = np.lexsort((time, series))
    gaps = np.diff(time[order])[np.diff(series[order]) == 0]
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return stated or np.inf
    repeat = 0.05 * min(stated or np.inf, np.median(gaps))  # any closer, and it is the same sample again
    return float(gaps[gaps > repeat].min())


class _Repetition:
    """Watches whether a stream of keys, which comes in chunks, repeats one pattern throughout."""

    def __init__(self) -> None:
        self.pattern: Array = np.empty(0, np.int64)
        self.unbroken = True
        self._seen = 0

    def add(self, keys: Array) -> None:
        if not self._seen:
            again = np.flatnonzero(keys == keys[0])[1:]
            self.pattern = keys[: again[0] if again.size else None].copy()
        if self.unbroken:
            self.unbroken = np.array_equal(keys, np.resize(np.roll(self.pattern, -self._seen), len(keys)))
        self._seen += len(keys)


def _selected_rows(main: Table, fields: Choice, setups: Choice, rows: range | None) -> Iterator[list[Array]]:
    """Chunks of row number, TIME, INTERVAL, ANTENNA1, ANTENNA2, DATA_DESC_ID and any FLAG_ROW."""
    names = ["FIELD_ID", "TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID"]
    for start, (field, *values) in scalar_chunks(
        main, names + ["FLAG_ROW"] * ("FLAG_ROW" in main.colnames()), rows
    ):
        keep = _among(values[4], setups) & _among(field, fields) & np.isfinite(values[0])
        keep &= (values[0] != 0) | (values[2] != values[3])  # a row that was added and never filled is zeros
        columns = [np.arange(start, start + len(keep)), *values]
        if keep.any():
            yield columns if keep.all() else [column[keep] for column in columns]


def _among(values: Array, wanted: Choice) -> Array:
    if wanted is None:
        return np.ones(len(values), bool)
    return values == next(iter(wanted)) if len(wanted) == 1 else np.isin(values, list(wanted))


def _plausible_intervals(times: Array, stated: Array, uneven: bool) -> Array:
    """INTERVAL, or the distance to the nearest step where INTERVAL is unset or far exceeds that."""
    if len(times) == 1:
        return np.where(stated > 0, stated, 1.0)
    gaps = np.diff(times)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return np.where((stated > 0) & (uneven | (stated < 1.5 * nearest)), stated, nearest)


def build_timeline(
    path: PathLike, main: Table, antennas: int, fields: Choice, setups: Choice, rows: range | None = None
) -> Timeline:
    """Index the rows of these fields and setups, among all `rows` or some."""
    # The range of INTERVAL on each pair of antennas; the longest is negative for a pair without rows.
    shortest, longest = np.full(antennas**2, np.inf), np.full(antennas**2, -1.0)
    runs, present, tolerance, order_of_rows = [], set(), np.inf, _Repetition()
    flagged_rows = False
    for row, time, interval, ant1, ant2, setup, *flags in _selected_rows(main, fields, setups, rows):
        flagged_rows |= any(flag.any() for flag in flags)
        if min(ant1.min(), ant2.min()) < 0 or max(ant1.max(), ant2.max()) >= antennas:
            raise InputError(
                f"{path}: some rows name antennas beyond the {antennas} of its ANTENNA table. "
                "Restore that table from the original."
            )
        pair = np.minimum(ant1, ant2).astype(np.int64) * antennas + np.maximum(ant1, ant2)
        interval[~((interval > 0) & (interval < np.inf))] = 0
        np.minimum.at(shortest, pair, interval)
        np.maximum.at(longest, pair, interval)
        present.update(np.unique(setup[_starts(setup)]).tolist())
        series = setup * np.int64(antennas**2) + pair
        order_of_rows.add(2 * series + (ant1 > ant2))
        tolerance = min(tolerance, STEP_SPAN * _cadence(time, interval, series))
        # Exact runs first, then joined over jitter: the common case never sorts whole chunks.
        exact = _starts(time, row - np.arange(len(row)))
        length = np.diff(exact, append=len(row))
        step = group_times(time[exact], tolerance if np.isfinite(tolerance) else 0.0)
        joined = _starts(step, row[exact] - exact)
        centre = mean_by_step(step, time[exact], length)[step[joined]]
        runs.append((row[exact[joined]], np.add.reduceat(length, joined), centre, interval[exact[joined]]))

    if not runs:
        raise NoRows(f"{path}: the chosen field and windows hold no rows. Check data.field and data.spw.")
    baselines = np.argwhere(np.triu(longest.reshape(antennas, antennas) >= 0, 1)).astype(np.int32)
    pairs = np.ravel_multi_index(tuple(baselines.T), (antennas, antennas))
    uneven = bool(pairs.size and shortest[pairs].max() > 1.9 * longest[pairs].min() > 0)
    start, length, centre, interval = (np.concatenate(part) for part in zip(*runs, strict=True))
    tolerance = float(tolerance) if np.isfinite(tolerance) else 0.5
    step = group_times(centre, tolerance)
    times = mean_by_step(step, centre, length)
    intervals = _plausible_intervals(times, mean_by_step(step, interval, length), uneven)
    order = np.argsort(step, kind="stable")
    step, start, length = step[order], start[order], length[order]
    joined = _starts(step, start - (np.cumsum(length) - length))  # runs that a chunk's end had cut
    first_run = np.searchsorted(step[joined], np.arange(len(times) + 1))
    start, length = start[joined], np.add.reduceat(length, joined)
    regular = (
        order_of_rows.unbroken and len(start) == len(times) and (length == len(order_of_rows.pattern)).all()
    )
    return Timeline(
        times,
        intervals,
        tolerance,
        first_run,
        start,
        length,
        tuple(sorted(present)),
        baselines,
        bool(regular),
        uneven,
        flagged_rows,
    )
