"""Opening casacore tables without touching them, and reading or writing sets of rows."""

import ctypes
import os
import struct
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakSet

import numpy as np
from casacore.tables import table

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import storage
from kalcal_cli.io.room import try_room

Table = Any  # casacore.tables.table, which has no type stubs
PathLike = str | os.PathLike[str]
T = TypeVar("T")

_FLUSH, _PATIENCE = 0.3, 30.0  # s: a writer that is silent for longer is not amid a flush; the longest wait
PARTS = "kalcal_parts"
CHUNK_ROWS = 1 << 17  # rows of scalar columns held at once
_PIECE_ROWS, _PIECE_BUCKETS = 4096, 130  # casacore's usual bucket has 32 rows

_VALUE_TYPES = {"complex": np.complex64, "float": np.float32, "double": np.float64, "boolean": np.bool_}


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn casacore's failures into one message."""
    try:
        yield
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read {error.filename}. Ask for read access.") from None
    except (RuntimeError, OSError, struct.error) as error:
        raise _damaged(path, error) from None


def _damaged(path: PathLike, error: Exception) -> InputError:
    cause = " ".join(str(error).split())
    if "must have same description" in cause:
        return InputError(f"{path}: its parts differ in their columns. If `apply` was killed, run it again.")
    if "is not registered" in cause or "Shared library" in cause:
        return InputError(
            f"{path}: it needs a storage manager that casacore lacks here ({cause}). "
            "Rewrite it with the software that made it, such as DP3."
        )
    return InputError(f"{path}: the table is truncated or damaged ({cause}). Copy it again from its source.")


def table_folder(path: PathLike) -> Path:
    """The absolute path of a table, which must exist."""
    folder = Path(path).expanduser().resolve()
    if not folder.exists():
        raise InputError(f"{path}: no such Measurement Set. Check the path.")
    if not (folder / "table.dat").is_file():
        raise InputError(
            f"{path}: not a Measurement Set, which is a folder that holds table.dat. "
            "Give that folder, unpacked if it is in an archive."
        )
    return folder


@contextmanager
def open_table(path: PathLike, growing: bool = False) -> Iterator[Table]:
    """Open a table for reading, with all its rows. No file of it is created or changed.

    One that is `growing` is opened as its writer last flushed it, even if this process has it open already.
    """
    with ExitStack() as stack:
        yield patiently(path, lambda: stack.enter_context(_opened(path, growing)))


@contextmanager
def _opened(path: PathLike, growing: bool) -> Iterator[Table]:
    with reading(path), ExitStack() as stack:
        folder = table_folder(path)
        if plain := storage.is_plain(folder):
            try:
                rows = storage.lost_row_count(folder)
            except ValueError as error:
                raise _damaged(path, error) from None
            lock = folder / "table.lock"
            would_lock = not (lock.exists() and lock.stat().st_size) and os.access(folder, os.W_OK)
            # casacore would expand a `$` in the path as a shell variable.
            if growing or rows is not None or would_lock or "$" in str(folder):
                links = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kalcal-table-")))
                storage.mirror(folder, links, rows, lock.read_bytes() if lock.exists() else b"")
                folder = links
        opened = table(str(folder), ack=False, lockoptions="usernoread")
        stack.callback(close_table, opened)
        if growing:
            opened.getdminfo()  # this reads the indices, which the writer's next flush will move
        if not plain:
            opened.__dict__[PARTS] = [stack.enter_context(open_table(one)) for one in opened.partnames(True)]
        yield opened


def patiently(path: PathLike, read: Callable[[], T]) -> T:
    """Reads a table again after a failure, for as long as its files are changing, as in a flush."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        before = storage.stamp(Path(path))
        try:
            return read()
        except InputError:
            time.sleep(_FLUSH)
            if storage.stamp(Path(path)) == before or time.monotonic() > deadline:
                raise


def parts(main: Table) -> list[Table]:
    """The tables that hold the rows: itself, the parts of a multi-MS, or the one that it refers to."""
    return main.__dict__.get(PARTS, [main])


def _row_sets(main: Table) -> "WeakSet[RowSet]":
    """The live sets of scattered rows of a table."""
    return main.__dict__.setdefault("kalcal_row_sets", WeakSet())


def close_table(main: Table) -> None:
    """Close a table now: any selection of its rows would keep it open, and its writes pending."""
    for rows in list(_row_sets(main)):
        rows.selection.close()
    main.close()


@contextmanager
def writing(main: Table) -> Iterator[Table]:
    """Closes a table after the block, unless a write has failed, as on a full disk."""
    with ExitStack() as stack:
        stack.callback(close_table, main)
        try:
            yield main
            try_room(Path(parts(main)[0].name()))  # a flush that fails in table.dat aborts the process
            main.flush()
        except (RuntimeError, OSError):
            # Its destructor would write again and abort the process, so it must never run.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(main))
            stack.pop_all()
            raise


def subtable_path(path: PathLike, main: Table, name: str) -> Path | None:
    """Where a subtable lies: inside the MS, or else where its keyword points. None if it is missing."""
    inside = table_folder(path) / name
    if (inside / "table.dat").is_file():
        return inside
    try:
        elsewhere = Path(str(main.getkeyword(name)).removeprefix("Table: "))
    except RuntimeError:
        return None
    return elsewhere if (elsewhere / "table.dat").is_file() else None


@contextmanager
def optional_subtable(path: PathLike, main: Table, name: str, column: str) -> Iterator[Table | None]:
    """A subtable that many files do without; None unless it has rows and this column."""
    with ExitStack() as stack:
        location = subtable_path(path, main, name)
        subtable = None if location is None else stack.enter_context(open_table(location))
        yield (
            subtable if subtable is not None and subtable.nrows() and column in subtable.colnames() else None
        )


@contextmanager
def open_subtable(path: PathLike, main: Table, name: str) -> Iterator[Table]:
    """Open a subtable that must exist and have rows."""
    location = subtable_path(path, main, name)
    if location is None:
        raise InputError(f"{path}: its {name} table is missing. Copy the whole Measurement Set again.")
    with open_table(location) as subtable:
        if subtable.nrows() == 0:
            raise InputError(
                f"{path}: its {name} table is empty, so truncated or damaged. Copy the MS again."
            )
        yield subtable


def value_type(main: Table, column: str) -> Any:
    """The NumPy type of a column, where it is one that the readers use."""
    return _VALUE_TYPES.get(main.coldatatype(column))


def chunks(total: int, size: int = CHUNK_ROWS) -> Iterator[tuple[int, int]]:
    """First row and length of successive chunks."""
    for start in range(0, total, size):
        yield start, min(size, total - start)


def spread_rows(main: Table, count: int) -> list[int]:
    """At most so many rows from all over a table. The golden ratio keeps them from following one baseline."""
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * main.nrows()).astype(int)).tolist()[
        : main.nrows()
    ]


def scalar_chunks(
    main: Table, names: Sequence[str], among: range | None = None
) -> Iterator[tuple[int, list[Array]]]:
    """The first row of successive chunks, and their values in some scalar columns.

    Columns often share tiny buckets, each a system call. Read in turn, in pieces that fit casacore's cache,
    they fetch a bucket once for all.
    """
    main.setdmprop("TIME", {"MaxCacheSize": _PIECE_BUCKETS})
    among = range(main.nrows()) if among is None else among
    for offset, count in chunks(len(among), CHUNK_ROWS):
        start = among.start + offset
        pieces = [
            [main.getcol(name, start + first, rows) for name in names]
            for first, rows in chunks(count, _PIECE_ROWS)
        ]
        yield start, [np.concatenate(column) for column in zip(*pieces, strict=True)]


class RowSet:
    """Ascending rows of a table, reached in the quickest way that their spacing allows."""

    def __init__(self, main: Table, rows: range | Array) -> None:
        if not isinstance(rows, range):
            stride = int(rows[1] - rows[0]) if len(rows) > 1 else 1
            if (np.diff(rows) == stride).all():
                rows = range(int(rows[0]), int(rows[-1]) + 1, stride)
        self.main, self.rows = main, rows
        if isinstance(rows, range):
            self.selection, self._span = main, (rows.start, len(rows), rows.step)
        else:
            self.selection, self._span = main.selectrows(rows), (0, len(rows), 1)
            _row_sets(main).add(self)

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, mask: Array) -> "RowSet":
        """Some of these rows, at least one."""
        return self if mask.all() else RowSet(self.main, np.asarray(self.rows)[mask])

    def get(self, column: str) -> Array:
        """A column's values, in a new array."""
        return np.asarray(self.selection.getcol(column, *self._span))

    def get_into(self, column: str, out: Array) -> Array:
        """A column's values, in an array of the column's own type and shape."""
        self.selection.getcolnp(column, out, *self._span)
        return out

    def put(self, column: str, values: Array) -> None:
        """Write a column's values."""
        self.selection.putcol(column, np.ascontiguousarray(values), *self._span)


def filled_column(rows: RowSet, candidates: tuple[str, ...]) -> str | None:
    """The first column whose cells exist in these rows: a column may be declared and left empty."""
    ends = int(rows.rows[0]), int(rows.rows[-1])
    return next(
        (name for name in candidates if all(rows.main.iscelldefined(name, row) for row in ends)), None
    )
