"""The files of a casacore table, and the row count read straight from them.

casacore keeps the current count in `table.lock` and refreshes the one in `table.dat` only when the
table's structure changes. A copy made without lock files therefore opens with too few rows, often none,
although the storage manager's own index still knows them all.
"""

import os
import re
import shutil
import struct
from pathlib import Path
from typing import BinaryIO

from kalcal_cli.errors import InputError

_MAGIC = b"\xbe\xbe\xbe\xbe"
_LOCK_REQUESTS = 260  # bytes of a lock file that precede its record of the table's state
_FIRST_BUCKET = 512  # offset in a StandardStMan file
_COUNT_OFFSET = 21  # of the row count in table.dat, after the magic, length, "Table" and version


def _head(file: Path, size: int) -> bytes:
    with file.open("rb") as stream:
        return stream.read(size)


def _count_format(header: bytes) -> str:
    (version,) = struct.unpack_from(">I", header, _COUNT_OFFSET - 4)
    return ">Q" if version > 2 else ">I"


def check_path(path: Path) -> None:
    """casacore would expand a `$` as a shell variable."""
    if "$" in str(path.absolute()):
        raise InputError(f"{path}: casacore cannot write to a path that holds `$`. Choose another.")


def is_plain(folder: Path) -> bool:
    """Whether the table holds its own rows, rather than referring to those of others."""
    return b"PlainTable" in _head(folder / "table.dat", 64)


def is_multi(folder: Path) -> bool:
    """Whether the table is others one after another, as CASA's multi-MS is."""
    return b"ConcatTable" in _head(folder / "table.dat", 64)


def storage_files(folder: Path) -> list[Path]:
    """The files that hold the columns."""
    return sorted(folder.glob("table.f*"))


def stamp(folder: Path) -> tuple[tuple[str, int, int], ...]:
    """The name, size and age in ns of each file of a table. It changes whenever anything is written."""
    try:
        found = {file.name: file.stat() for file in sorted(folder.glob("table.*"))}
    except OSError:  # a file was replaced meanwhile
        return ()
    return tuple((name, status.st_size, status.st_mtime_ns) for name, status in found.items())


def manager_of(file: Path) -> int | None:
    """The number of the storage manager that a file belongs to."""
    number = re.match(r"table\.f(\d+)", file.name)
    return int(number[1]) if number else None


def lost_row_count(folder: Path) -> int | None:
    """The true number of rows of a plain table, if casacore would open it with another."""
    lock = folder / "table.lock"
    if lock.exists() and lock.stat().st_size > _LOCK_REQUESTS + 4:
        return None
    header = _head(folder / "table.dat", 64)
    (declared,) = struct.unpack_from(_count_format(header), header, _COUNT_OFFSET)
    for file in storage_files(folder):
        if re.fullmatch(r"table\.f\d+", file.name) and (rows := _indexed_rows(file)) is not None:
            return None if rows == declared else rows
    return None


def mirror(folder: Path, target: Path, rows: int | None, lock: bytes, copied: bool = False) -> None:
    """Fill a folder with a table: its storage linked unless `copied`, and its header with this row count."""
    header = bytearray((folder / "table.dat").read_bytes())
    if rows is not None:
        struct.pack_into(_count_format(bytes(header[:64])), header, _COUNT_OFFSET, rows)
    (target / "table.dat").write_bytes(header)
    if lock:
        (target / "table.lock").write_bytes(lock)
    if (folder / "table.info").exists():
        shutil.copyfile(folder / "table.info", target / "table.info")
    for file in storage_files(folder):
        (shutil.copy if copied else os.symlink)(file, target / file.name)


def _indexed_rows(file: Path) -> int | None:
    """The row count of a StandardStMan file; None for any other storage manager."""
    with file.open("rb") as stream:
        head = stream.read(96)
        if head[:4] != _MAGIC or head[12:25] != b"StandardStMan":
            return None
        order = "<" if head[8] else ">"  # the length of the name shows the byte order
        (version,) = struct.unpack_from(order + "I", head, 25)
        fields = list(struct.unpack_from(order + "11i", head, 30 if version >= 3 else 29))
        if version < 2:
            fields.insert(7, 0)
        bucket_size, (buckets, first, offset, _, length) = fields[0], fields[5:10]
        index = _read_index(stream, bucket_size, buckets, first, offset)[:length]
    if index[12:20] != b"SSMIndex":
        raise ValueError(f"the index in {file.name} is damaged")
    version, used, _, _, free_list_size = struct.unpack_from(order + "5I", index, 20)
    if used == 0:
        return 0
    last_rows = 36 + free_list_size + 21  # past the free list and the head of the block of last rows
    item = order + ("Q" if version > 1 else "I")
    return int(struct.unpack_from(item, index, last_rows + (used - 1) * struct.calcsize(item))[0]) + 1


def _read_index(stream: BinaryIO, bucket_size: int, buckets: int, bucket: int, offset: int) -> bytes:
    """A short index lies at an offset in one bucket, a long one in a chain of buckets."""
    pieces = []
    for _ in range(buckets):
        stream.seek(_FIRST_BUCKET + bucket * bucket_size)
        content = stream.read(bucket_size)
        pieces.append(content[offset or 8 :])
        (bucket,) = struct.unpack_from(">i", content, 4)
    return b"".join(pieces)
