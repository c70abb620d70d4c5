"""Which column holds the weights, how large they are, and whether any sample is usable."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.tables import RowSet, Table
from kalcal_cli.io.ms.timeline import Timeline

_ROW_COLUMNS = ("WEIGHT", "SIGMA")
ORIGINAL = "ORIGINAL_WEIGHT_SPECTRUM"  # WEIGHT_SPECTRUM as it was before `apply` first updated it
CASA_KEYWORD = "KALCAL_WEIGHT_IS_CORRECTED"  # on a written column: what `weight_is_corrected` said before

_LOOKS = 64  # rows on which WEIGHT is compared with SIGMA
_AGREE = 0.02  # the largest difference of logarithms that counts as none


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


def weight_is_corrected(main: Table) -> bool:
    """Whether WEIGHT belongs to CORRECTED_DATA and only SIGMA to DATA, as after CASA's applycal.

    WEIGHT then differs from 1 / SIGMA^2. It also does where a program left SIGMA at one placeholder value,
    so that needs more proof: the difference is the gain between the two columns.
    """
    columns = ("WEIGHT", "SIGMA", "DATA", "CORRECTED_DATA")
    if not set(columns) <= set(main.colnames()):
        return False
    sigmas, unexplained = [], []
    for row in np.unique(np.linspace(0, main.nrows() - 1, _LOOKS).astype(int)).tolist():
        if not all(main.iscelldefined(name, row) for name in columns):
            continue
        weight, sigma = (float(main.getcell(name, row)[0]) for name in columns[:2])
        if not (0 < weight < np.inf and 0 < sigma < np.inf):
            continue
        sigmas.append(sigma)
        if abs(excess := np.log(weight * sigma**2)) > _AGREE:
            with np.errstate(all="ignore"):
                gain = 2 * np.log(
                    np.abs(main.getcell("DATA", row) / main.getcell("CORRECTED_DATA", row))[:, 0]
                )
            if np.isfinite(gain).any():
                unexplained.append(abs(1 - np.median(gain[np.isfinite(gain)]) / excess))
    if not unexplained:
        return False
    remembered = main.getcolkeywords("CORRECTED_DATA").get(CASA_KEYWORD)
    return bool(np.median(unexplained) < 0.5 or (np.ptp(sigmas) > 0 if remembered is None else remembered))


def _candidates(main: Table, column: str) -> tuple[str, ...]:
    """The columns that may hold the weights of a data column, best first."""
    present = main.colnames()
    spectrum = ORIGINAL if ORIGINAL in present else "WEIGHT_SPECTRUM"
    shared: tuple[str, ...] = (spectrum, "SIGMA_SPECTRUM", *_ROW_COLUMNS)
    if weight_is_corrected(main):
        shared = ("SIGMA_SPECTRUM", "SIGMA") if column == "DATA" else (spectrum, "WEIGHT")
    return tuple(name for name in (own_weight_column(column), *shared) if name in present)


def from_the_middle(timeline: Timeline, main: Table) -> Iterator[tuple[int, RowSet]]:
    """All rows, starting away from the first steps, which are often flagged."""
    steps = len(timeline.times)
    for step in range(steps):
        yield from timeline.blocks(main, (step + steps // 2) % steps)


def _probe(
    main: Table, timeline: Timeline, column: str, cells: dict[int, Array], candidates: tuple[str, ...]
) -> tuple[float, int]:
    """The median weight of the first usable rows, and how many of the three tests any sample passed."""
    passed = 0
    for setup, rows in from_the_middle(timeline, main):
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
    candidates = _candidates(main, column)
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
