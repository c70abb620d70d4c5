"""Which column holds the weights, how large they are, and whether any sample is usable."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.ms.tables import RowSet, Table
from kalcal_cli.ms.timeline import Timeline

_ROW_COLUMNS = ("WEIGHT", "SIGMA")


@dataclass(frozen=True)
class Weighting:
    """What a look at the samples found."""

    columns: tuple[str, ...]  # the candidates, best first; rows use the first that they fill
    scale: float  # a typical weight
    unusable: str  # why no sample at all can be used, with the remedy; empty if some can
    ignored: tuple[str, ...] = ()  # columns passed over because they hold only zeros


def own_weight_column(column: str) -> str:
    """The name of the weights that belong to one data column alone."""
    return f"{column}_WEIGHT_SPECTRUM"


def filled_column(rows: RowSet, candidates: tuple[str, ...]) -> str | None:
    """The first column whose cells exist in these rows: a column may be declared and left empty."""
    ends = int(rows.rows[0]), int(rows.rows[-1])
    return next(
        (name for name in candidates if all(rows.main.iscelldefined(name, row) for row in ends)), None
    )


def as_weights(column: str, values: Array) -> Array:
    """A column's values as float32 weights (row, chan or 1, correlation)."""
    if column.startswith("SIGMA"):
        with np.errstate(all="ignore"):
            values = np.where(values > 0, 1 / np.square(values), 0)
    return values.astype(np.float32, copy=False).reshape(len(values), -1, values.shape[-1])


def read_weights(rows: RowSet, candidates: tuple[str, ...]) -> Array:
    """Weights that broadcast to (row, chan, correlation); ones where the MS has none."""
    column = filled_column(rows, candidates)
    return as_weights(column, rows.get(column)) if column else np.ones((1, 1, 1), np.float32)


def read_flags(rows: RowSet) -> Array:
    """FLAG or FLAG_ROW, in a shape that broadcasts to (row, chan, correlation)."""
    columns = rows.main.colnames()
    flag = np.zeros((len(rows), 1, 1), bool)
    if "FLAG_ROW" in columns:
        flag = rows.get("FLAG_ROW")[:, None, None]
    return flag | rows.get("FLAG") if "FLAG" in columns and filled_column(rows, ("FLAG",)) else flag


def _from_the_middle(timeline: Timeline, main: Table) -> Iterator[tuple[int, RowSet]]:
    """All rows, starting away from the first steps, which are often flagged."""
    steps = len(timeline.times)
    for step in range(steps):
        yield from timeline.blocks(main, (step + steps // 2) % steps)


def _probe(
    main: Table, timeline: Timeline, column: str, cells: dict[int, Array], candidates: tuple[str, ...]
) -> tuple[float, int]:
    """The median weight of the first usable rows, and how many of the three tests any sample passed."""
    passed = 0
    for setup, rows in _from_the_middle(timeline, main):
        good = (
            ~read_flags(rows) & cells[setup] & (rows.get("ANTENNA1") != rows.get("ANTENNA2"))[:, None, None]
        )
        if not good.any():
            continue
        weight = read_weights(rows, candidates)
        good &= np.isfinite(weight) & (weight > 0)
        passed = max(passed, 1 + int(good.any()))
        if good.any():
            vis = rows.get(column)
            good &= np.isfinite(vis) & (vis != 0)
            if good.any():
                usable = np.broadcast_to(weight, good.shape)[good]
                return float(np.median(usable[:: 1 + len(usable) // 5000].astype(float))), 3
    return 1.0, passed


def find_weighting(main: Table, timeline: Timeline, column: str, cells: dict[int, Array]) -> Weighting:
    """Read until a usable sample turns up. `cells` marks the (chan, correlation) that count in each setup."""
    present = main.colnames()
    names = (own_weight_column(column), "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", *_ROW_COLUMNS)
    candidates = tuple(name for name in names if name in present)
    scale, passed = _probe(main, timeline, column, cells, candidates)
    for skipped in range(1, len(candidates)):
        if passed != 1 or candidates[skipped - 1] in _ROW_COLUMNS:
            break
        # A spectrum column of fixed shape that was never written reads as zeros.
        scale, passed = _probe(main, timeline, column, cells, candidates[skipped:])
        if passed == 3:
            return Weighting(candidates[skipped:], scale, "", candidates[:skipped])
    causes = (
        "every selected cross-correlation is flagged. Restore the flags, or select other data",
        "all weights of the unflagged data are zero or not finite. Reset them, as CASA's initweights does",
        f"all unflagged samples of {column} are zero or not finite. Fill it, or choose another data.column",
        "",
    )
    return Weighting(candidates, scale, causes[passed])
