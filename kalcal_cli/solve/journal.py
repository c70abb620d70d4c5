"""Every step's filtered belief and information, on disk, for the backward passes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Blocks, Layout, held
from kalcal_cli.filter.coupling import Curvature
from kalcal_cli.filter.update import Information

PER_STEP = ("chi2_total", "data_rms", "residual_rms", "noise_rms", "kappa")
FILES = ("steps", "matrices")

Record = dict[str, Any]  # a step's fields, and the `rows` and the `matrix` that served it


def record_types(
    values: int, state: int, stations: int, layout: Layout | None = None
) -> tuple[np.dtype[Any], np.dtype[Any]]:
    """Of a step, and of a refresh. `mean` and `rows` are the values' part of the filtered belief.

    With the state's `layout`, the matrices are in blocks, and `rows` has all of them.
    """
    step = [
        *((name, "<f8", (values,)) for name in ("mean", "point", "gradient")),
        *((name, "<f8") for name in PER_STEP),
        *((name, "<i8") for name in ("anchor", "refresh")),
        *((name, "<f8", (stations,)) for name in ("chi2", "measured_phase")),
        *((name, "i1", (stations,)) for name in ("lock", "inflation")),
    ]
    rows: tuple[int, ...] = (values, state)
    matrix: tuple[int, ...] = (values, values)
    if layout:
        (blocks, slots), own = layout.shape, len(layout.slots_of(slice(values)))
        rows, matrix = (blocks, slots, slots), (blocks, own, own)
    return np.dtype(step, align=True), np.dtype([("rows", "<f8", rows), ("matrix", "<f8", matrix)])


def information_of(record: Record) -> Information:
    """What a step's data said."""
    return Information(record["point"], record["gradient"], record["matrix"])


class Records:
    """A file of records of one size, read and written by index. It holds one of them at a time."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        self._file, self._index = os.open(path, os.O_RDWR | os.O_CREAT, 0o666), -1
        self._bytes = np.zeros(dtype.itemsize, np.uint8)
        record = self._bytes.view(dtype).reshape(())
        self._fields = {name: record[name] for name in dtype.names or ()}

    def holds(self, count: int) -> bool:
        """Whether so many records were written."""
        return os.fstat(self._file).st_size >= count * len(self._bytes)

    def write(self, index: int, record: Record) -> None:
        """Takes its own fields."""
        for name, field in self._fields.items():
            field[...] = record[name]
        done, self._index = 0, index
        while done < len(self._bytes):
            done += os.pwrite(self._file, self._bytes[done:].data, index * len(self._bytes) + done)

    def read(self, index: int) -> dict[str, Array]:
        """Its arrays are valid until another record is read or written."""
        done, self._index = len(self._bytes) * (index == self._index), index
        while done < len(self._bytes):
            count = os.preadv(self._file, [self._bytes[done:].data], index * len(self._bytes) + done)
            if not count:
                raise OSError(0, "the journal ends early")
            done += count
        return self._fields

    def sync(self) -> None:
        """Waits until all is on the disk."""
        os.fsync(self._file)

    def close(self) -> None:
        os.close(self._file)


class Journal:
    """Vectors for every step, and matrices for every refresh of the covariance."""

    def __init__(
        self, folder: Path, values: int, state: int, stations: int, layout: Layout | None = None
    ) -> None:
        self._values, self._layout = values, layout
        self._steps, self._refreshes = [
            Records(folder / name, dtype)
            for name, dtype in zip(FILES, record_types(values, state, stations, layout), strict=True)
        ]

    def holds(self, steps: int, refreshes: int) -> bool:
        """Whether so many were written."""
        return self._steps.holds(steps) and self._refreshes.holds(refreshes)

    def write(self, index: int, record: Record, refreshed: bool = True) -> None:
        """Its `rows` may be the whole covariance."""
        self._steps.write(index, record)
        if refreshed:
            rows = held(record["rows"]) if self._layout else record["rows"][: self._values]
            self._refreshes.write(int(record["refresh"]), {"rows": rows, "matrix": held(record["matrix"])})

    def read(self, index: int) -> Record:
        """It is valid until the next is read."""
        step = self._steps.read(index)
        record: Record = step | self._refreshes.read(int(step["refresh"]))
        if layout := self._layout:
            values = layout.only(np.arange(record["matrix"].shape[-1]))
            record |= {"rows": Blocks(layout, record["rows"]), "matrix": Curvature(values, record["matrix"])}
        return record

    def sync(self) -> None:
        """Waits until all is on the disk."""
        self._steps.sync()
        self._refreshes.sync()

    def close(self) -> None:
        self._steps.close()
        self._refreshes.close()
