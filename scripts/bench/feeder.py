"""A correlator's stand-in: it writes a finished Measurement Set anew, step by step."""

from pathlib import Path

import numpy as np
from casacore.tables import table


class Feeder:
    """Into an MS that grows, or into a folder of time chunks. The source's rows are sorted by time."""

    def __init__(self, source: Path, target: Path, chunks: bool = False) -> None:
        self._source, self.target, self._chunks = table(str(source), ack=False), target, chunks
        times = self._source.getcol("TIME")
        self.edges = np.append(np.unique(times, return_index=True)[1], len(times)).tolist()  # of the steps
        self.steps, self.row = len(self.edges) - 1, 0
        self._columns = [name for name in self._source.colnames() if self._source.iscelldefined(name, 0)]
        self._name, self.main = source.stem, None

    def rows(self, end: int) -> None:
        """Writes and flushes the rows up to an `end`."""
        if end == self.row:
            return
        if self._chunks or self.main is None:
            self._begin(end)
        else:
            self.main.lock()
            self.main.addrows(end - self.main.nrows())
            for name in self._columns:
                self.main.putcol(
                    name, self._source.getcol(name, self.row, end - self.row), self.row, end - self.row
                )
            self.main.flush()
        self.row = end

    def until(self, step: int) -> None:
        """Writes the steps before this one."""
        self.rows(self.edges[step])

    def _begin(self, end: int) -> None:
        path = self.target / f"{self._name}-{self.row:010d}.ms" if self._chunks else self.target
        path.parent.mkdir(exist_ok=True)
        draft = path.with_name(path.name + ".tmp")
        with self._source.selectrows(list(range(self.row, end))) as rows:
            rows.copy(str(draft), deep=True, valuecopy=True).close()
        draft.rename(path)
        if not self._chunks:
            self.main = table(str(path), readonly=False, ack=False)

    def close(self) -> None:
        if self.main is not None:
            self.main.close()
        self._source.close()
