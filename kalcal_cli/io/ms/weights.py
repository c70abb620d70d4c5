"""Which column holds the weights, how large they are, and whether any sample is usable.

All data columns share WEIGHT_SPECTRUM, so `apply` stores each one's weights in a column of its own. What
other programs later do to WEIGHT_SPECTRUM shows against a copy of what `apply` left there, and holds for all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.flags import Flagging
from kalcal_cli.io.ms.marks import digest, mark_of, matches
from kalcal_cli.io.ms.metadata import data_columns
from kalcal_cli.io.ms.tables import RowSet, Table, filled_column, spread_rows
from kalcal_cli.io.ms.timeline import Timeline

SPECTRUM, _ROW_COLUMNS = "WEIGHT_SPECTRUM", ("WEIGHT", "SIGMA")
SHARED = (SPECTRUM, "SIGMA_SPECTRUM", *_ROW_COLUMNS)
ORIGINAL = "ORIGINAL_WEIGHT_SPECTRUM"  # WEIGHT_SPECTRUM without the updates of `apply`
UPDATED = "UPDATED_WEIGHT_SPECTRUM"  # the copy, once no column's own weights can serve as that
COPY_KEYWORD = "KALCAL_COPY_OF"  # on WEIGHT_SPECTRUM: the own weights that it was filled with
CASA_KEYWORD = "KALCAL_WEIGHT_IS_CORRECTED"  # on a written column: what `weight_is_corrected` said before

_LOOKS = 64  # rows on which WEIGHT is compared with SIGMA
_AGREE = 0.02  # the largest difference of logarithms that counts as none

_PROBED = 10_000  # rows, which show the usual weight well enough


@dataclass(frozen=True)
class Weighting:
    """Where a data column's weights are, and what a look at the samples found."""

    columns: tuple[str, ...]  # the candidates, best first; rows use the first that they fill
    copy: str | None = None  # the column that holds what `apply` left in WEIGHT_SPECTRUM
    ignored: tuple[str, ...] = ()  # columns passed over, because they hold only zeros or are out of date
    scale: float = 1.0  # a typical weight
    unusable: str = ""  # why no sample at all can be used, with the remedy; empty if some can

    @classmethod
    def of(cls, main: Table, column: str | None) -> "Weighting":
        """For None, the weights that the MS would have without `apply`."""
        present, own, copy = main.colnames(), own_weight_column(column or ""), _copy(main)
        shared: tuple[str, ...] = (ORIGINAL, *SHARED[1:]) if ORIGINAL in present else SHARED
        if column and weight_is_corrected(main):
            shared = tuple(name for name in shared if name.startswith("SIGMA") == (column == "DATA"))
        shared = tuple(name for name in shared if name in present)
        if own == copy:
            return cls((SPECTRUM,))
        if ORIGINAL not in present and mark_of(main, own) and not matches(main, own, "weights", *SHARED):
            return cls(shared, ignored=(own,))
        return cls((own, *shared) if own in present else shared, copy)

    def follow(self, rows: RowSet, stored: Array) -> Array:
        """Stored weights, changed by the factor by which other programs have changed WEIGHT_SPECTRUM."""
        if self.copy is None:
            return stored
        now, then = rows.get(SPECTRUM), rows.get(self.copy)
        with np.errstate(all="ignore"):
            return np.where(now == then, stored, np.where(then > 0, stored * (now / then), now))

    def read(self, rows: RowSet) -> Array:
        """Weights that broadcast to (row, chan, correlation); ones where the MS has none."""
        if column := filled_column(rows, self.columns):
            return self.follow(rows, as_weights(column, rows.get(column)))
        return np.ones((1, 1, 1), np.float32)


def _copy(main: Table) -> str | None:
    present = main.colnames()
    if not {ORIGINAL, SPECTRUM} <= set(present):
        return None
    name = UPDATED if UPDATED in present else main.getcolkeywords(SPECTRUM).get(COPY_KEYWORD)
    if name is None:  # kalcal 0.2 did not name it
        own = [name for name in map(own_weight_column, data_columns(main)) if name in present]
        return min(own, key=lambda name: digest(main, name) != digest(main, SPECTRUM), default=None)
    edited = matches(main, name, "weights", SPECTRUM) and not matches(main, name, "weights")
    return name if name in present and not edited else None


def own_weight_column(column: str) -> str:
    """The name of the weights that belong to one data column alone."""
    return f"{column}_WEIGHT_SPECTRUM"


def as_weights(column: str, values: Array) -> Array:
    """A column's values as float32 weights (row, chan or 1, correlation)."""
    if column.startswith("SIGMA"):
        with np.errstate(all="ignore"):
            values = np.where(values > 0, 1 / np.square(values), 0)
    return values.astype(np.float32, copy=False).reshape(len(values), -1, values.shape[-1])


def weight_is_corrected(main: Table) -> bool:
    """Whether WEIGHT belongs to CORRECTED_DATA and only SIGMA to DATA, as after CASA's applycal.

    WEIGHT then differs from 1 / SIGMA^2. It also does where a program left SIGMA at one placeholder value,
    so that needs more proof: the difference is the gain between the two columns.
    """
    columns = ("WEIGHT", "SIGMA", "DATA", "CORRECTED_DATA")
    if not set(columns) <= set(main.colnames()):
        return False
    sigmas, unexplained = [], []
    for row in spread_rows(main, _LOOKS):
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


def from_the_middle(timeline: Timeline, main: Table) -> Iterator[tuple[int, RowSet]]:
    """All rows, starting away from the first steps, which are often flagged."""
    steps = len(timeline.times)
    for step in range(steps):
        yield from timeline.blocks(main, (step + steps // 2) % steps)


def _interleaved(blocks: Iterator[tuple[int, RowSet]]) -> Iterator[tuple[int, RowSet]]:
    """A block of very many rows comes in parts, each of which is spread over it."""
    for setup, rows in blocks:
        parts = -(-len(rows) // _PROBED)
        yield from ((setup, RowSet(rows.main, rows.rows[part::parts])) for part in range(parts))


def _probe(
    main: Table, timeline: Timeline, flagging: Flagging, cells: dict[int, Array], weighting: Weighting
) -> tuple[float, int]:
    """The median weight of the first usable rows, and how many of the three tests any sample passed."""
    passed = 0
    for setup, rows in _interleaved(from_the_middle(timeline, main)):
        good = (
            ~flagging.read(rows)
            & cells[setup]
            & (rows.get("ANTENNA1") != rows.get("ANTENNA2"))[:, None, None]
        )
        if not good.any():
            continue
        weight = weighting.read(rows)
        good &= np.isfinite(weight) & (weight > 0)
        passed = max(passed, 1 + int(good.any()))
        if good.any():
            vis = rows.get(flagging.column)
            good &= np.isfinite(vis) & (vis != 0)
            if good.any():
                usable = np.broadcast_to(weight, good.shape)[good]
                return float(np.median(usable[:: 1 + len(usable) // 5000].astype(float))), 3
    return 1.0, passed


def find_weighting(main: Table, timeline: Timeline, flagging: Flagging, cells: dict[int, Array]) -> Weighting:
    """Read until a usable sample turns up. `cells` marks the (chan, correlation) that count in each setup."""
    column = flagging.column
    weighting = Weighting.of(main, column)
    candidates = weighting.columns
    scale, passed = _probe(main, timeline, flagging, cells, weighting)
    for skipped in range(1, len(candidates)):
        if passed != 1 or candidates[skipped - 1] in _ROW_COLUMNS:
            break
        # A spectrum column of fixed shape that was never written reads as zeros.
        rest = replace(weighting, columns=candidates[skipped:], ignored=candidates[:skipped])
        scale, passed = _probe(main, timeline, flagging, cells, rest)
        if passed == 3:
            return replace(rest, scale=scale)
    causes = (
        "every selected cross-correlation is flagged. Restore the flags, or select other data",
        "all weights of the unflagged data are zero or not finite. Reset them, as CASA's initweights does",
        f"all unflagged samples of {column} are zero or not finite. Fill it, or choose another data.column",
        "",
    )
    return replace(weighting, scale=scale, unusable=causes[passed])
