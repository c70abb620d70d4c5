"""Which samples of a data column are flagged.

All columns share FLAG, but a sample that `apply` could not correct is sound in the column that it came from.
So each written column has a mask of the flags that were set for its sake alone.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.marks import matches
from kalcal_cli.io.ms.tables import RowSet, Table, filled_column

_MASK, BACKUP = "KALCAL_FLAG_", "FLAG_BEFORE_"
UNKNOWN = "%s: the flags that an older kalcal set stay, since it kept no mask. %s holds those from before."


def mask_name(column: str) -> str:
    return _MASK + column


def masks(main: Table) -> list[str]:
    return [name for name in main.colnames() if name.startswith(_MASK)]


def union(rows: RowSet, columns: Iterable[str]) -> Array:
    """What any of these columns flags, in a shape that broadcasts to (row, chan, correlation)."""
    present = rows.main.colnames()
    filled = (rows.get(name) for name in columns if name in present and filled_column(rows, (name,)))
    return reduce(np.logical_or, filled, np.zeros((1, 1, 1), bool))


@dataclass(frozen=True)
class Flagging:
    """The flags of one data column."""

    column: str = ""
    lifted: tuple[str, ...] = ()  # the masks that do not bear on it

    @classmethod
    def of(cls, main: Table, column: str) -> "Flagging":
        """A mask stands unless the column is known to be free of it: any other may hold a copy of ours."""
        others = [name for name in masks(main) if name != mask_name(column)]
        ours = others and matches(main, column, "content")
        return cls(column, tuple(name for name in others if ours or matches(main, name, "origin", column)))

    def sift(self, rows: RowSet, flags: Array) -> Array:
        """The rows' FLAG, less what was set for other columns."""
        if not self.lifted:
            return flags
        return flags & ~(union(rows, self.lifted) & ~union(rows, [mask_name(self.column)]))

    def read(self, rows: RowSet) -> Array:
        """With FLAG_ROW, in a shape that broadcasts to (row, chan, correlation)."""
        whole = rows.get("FLAG_ROW") if "FLAG_ROW" in rows.main.colnames() else np.zeros(len(rows), bool)
        return whole[:, None, None] | self.sift(rows, union(rows, ["FLAG"]))
