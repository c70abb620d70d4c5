"""Every step's filtered belief and information, on disk, for the backward passes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.update import Belief, Information

REFRESHES, _MATRICES = "refreshes", ("rows", "matrix")
PER_STEP = ("chi2_total", "data_rms", "residual_rms", "noise_rms", "kappa")


def record_type(values: int, state: int, stations: int) -> np.dtype[Any]:
    """`mean` and `rows` are the values' part of the filtered belief."""
    return np.dtype(
        [
            ("mean", "<f8", (values,)),
            ("rows", "<f8", (values, state)),
            ("point", "<f8", (values,)),
            ("gradient", "<f8", (values,)),
            ("matrix", "<f8", (values, values)),
            *((name, "<f8") for name in PER_STEP),
            ("anchor", "<i8"),
            ("chi2", "<f8", (stations,)),
            ("measured_phase", "<f8", (stations,)),
            ("lock", "i1", (stations,)),
            ("inflation", "i1", (stations,)),
        ],
        align=True,
    )


def information_of(record: Array) -> Information:
    """What a step's data said."""
    return Information(record["point"], record["gradient"], record["matrix"])


def set_belief(record: Array, belief: Belief) -> None:
    """Stores a step's filtered belief in its record."""
    size = len(record["mean"])
    record["mean"], record["rows"] = belief.mean[:size], belief.covariance[:size]


class Journal:
    """Records of one size, read and written by index. A record that was read is valid until the next is."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self._bytes = np.zeros(dtype.itemsize, np.uint8)
        self.record = self._bytes.view(dtype).reshape(())

    def holds(self, count: int) -> bool:
        """Whether so many records were written."""
        return os.fstat(self._file).st_size >= count * len(self._bytes)

    def write(self, index: int) -> None:
        """Writes `record`."""
        done = 0
        while done < len(self._bytes):
            done += os.pwrite(self._file, self._bytes[done:].data, index * len(self._bytes) + done)

    def read(self, index: int) -> Array:
        done = 0
        while done < len(self._bytes):
            count = os.preadv(self._file, [self._bytes[done:].data], index * len(self._bytes) + done)
            if not count:
                raise OSError(0, "the journal ends early")
            done += count
        return self.record

    def sync(self) -> None:
        """Waits until all is on the disk."""
        os.fsync(self._file)

    def close(self) -> None:
        os.close(self._file)


class SteadyJournal(Journal):
    """Vectors for every step. The matrices of each refresh lie in a second file."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        fields = [(name, dtype[name]) for name in dtype.names or ()]
        super().__init__(path, np.dtype([field for field in fields if field[0] not in _MATRICES], align=True))
        self._refreshes = Journal(
            path.with_name(REFRESHES), np.dtype([f for f in fields if f[0] in _MATRICES])
        )

    def write_refresh(self, slot: int, rows: Array, matrix: Array) -> None:
        self._refreshes.record["rows"], self._refreshes.record["matrix"] = rows, matrix
        self._refreshes.write(slot)

    def read_refresh(self, slot: int) -> tuple[Array, Array]:
        """The covariance's rows and the information matrix, valid until the next is read."""
        record = self._refreshes.read(slot)
        return record["rows"], record["matrix"]

    def sync(self) -> None:
        super().sync()
        self._refreshes.sync()

    def close(self) -> None:
        super().close()
        self._refreshes.close()
