"""The end of a Measurement Set that is being written: which of its new rows make whole steps.

Nothing is locked, so the writer is never held up. A row is seen once the writer has flushed it.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms import metadata
from kalcal_cli.io.ms.tables import Table, open_table
from kalcal_cli.io.ms.timeline import NoRows, Timeline, build_timeline

_LOOKS = 16  # rows of a step that are read, from its first to its last, to see whether it has been filled
_NEEDED = ("UVW", "WEIGHT", "WEIGHT_SPECTRUM")  # beside the visibilities

Size = dict[str, int]  # of a step: its "rows", and by column how many of those looked at are filled


def _size(main: Table, rows: range | Array, columns: list[str]) -> Size:
    """A flagged row counts as filled, since writers put zeros where they have no data."""

    def filled(name: str, row: int) -> bool:
        return name in present and main.iscelldefined(name, row) and bool(np.any(main.getcell(name, row)))

    present, looks = main.colnames(), np.linspace(0, len(rows) - 1, _LOOKS).astype(int)
    flagged = [(row, filled("FLAG", row)) for row in (int(rows[look]) for look in looks)]
    counts = {name: sum(flag or filled(name, row) for row, flag in flagged) for name in (*columns, *_NEEDED)}
    return counts | {"rows": len(rows)}


@dataclass(frozen=True)
class Tail:
    """One MS, and how far it has been taken."""

    path: Path
    row: int = 0  # the first that may be new
    until: float = -np.inf  # the time of the last step taken
    size: Size | None = None  # of that step
    began: float = np.inf  # the time of its first step
    held: float = np.inf  # the time of a step that is not whole

    def advanced(self, usual: Size | None, closed_before: float) -> tuple[range, "Tail"]:
        """The rows that hold its new whole steps, if any, and itself after them.

        A step is whole once a later one has data, or once it is as large and as well filled as the step
        before, which for the first is a `usual` one. So is any step before a time at which another MS began.
        """
        with open_table(self.path, growing=True) as main:
            metadata.check_main_table(self.path, main)
            antennas = len(metadata.read_antennas(self.path, main)[0].names)
            try:
                line = build_timeline(self.path, main, antennas, None, None, range(self.row, main.nrows()))
            except NoRows:
                return range(0), replace(self, held=np.inf)
            line = line.with_steps(line.times > self.until + line.tolerance)
            count, size = self._count(main, line, antennas, self.size or usual, closed_before)
        seen = replace(
            self, began=line.times.min(initial=self.began), held=line.times[count:].min(initial=np.inf)
        )
        if not count:
            return range(0), seen
        split = line.first_run[count]
        end = int((line.run_start + line.run_length)[:split].max())
        row = int(line.run_start[split:].min(initial=end))
        return range(self.row, end), replace(seen, row=row, until=float(line.times[count - 1]), size=size)

    def _count(
        self, main: Table, line: Timeline, antennas: int, usual: Size | None, closed_before: float
    ) -> tuple[int, Size | None]:
        """How many of the steps are whole, and the size of the last of those."""
        columns = metadata.data_columns(main)
        for last in reversed(range(len(line.times))):
            size = _size(main, line.rows(last), columns)
            if filled := max((size[name] for name in columns), default=0):
                break
        else:
            return 0, None
        before = _size(main, line.rows(last - 1), columns) if last else usual
        if before:
            whole = all(size.get(name, count) >= count for name, count in before.items())
        else:  # the very first step must show all that the subtables promise
            baselines = antennas * (antennas - 1) // 2
            setups = len(metadata.read_setups(self.path, main))
            whole = (
                filled == _LOOKS and len(line.baselines) == baselines and size["rows"] >= baselines * setups
            )
        return (
            (last + 1, size) if whole or line.times[last] < closed_before - line.tolerance else (last, before)
        )
