"""Changing the columns of a Measurement Set so that a failure at any moment leaves it as it was.

casacore rewrites its files in place, and a table with one half-written file does not open at all. So it
works on a stand-in: a hidden folder in the MS with links to the existing files and a `table.dat` of its own.
When that is complete its new files move into the MS, where they mean nothing until one atomic rename of
`table.dat` makes them part of the table.
"""

import ctypes
import errno
import fcntl
import logging
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from casacore.tables import table

from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import storage
from kalcal_cli.io.ms.tables import PathLike, Table, close_table, open_table, table_folder

log = logging.getLogger(__name__)

_WORKSHOP = ".kalcal-unfinished"


def draft_name(column: str) -> str:
    """What a new column is called while the one that it replaces is still in use."""
    return f"KALCAL_DRAFT_{column}"


def free_name(main: Table, name: str) -> str:
    """The name, numbered if a column has it already."""
    taken = main.colnames()
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(candidate for candidate in (name, *numbered) if candidate not in taken)


def parts(main: Table) -> list[Table]:
    """The tables that hold the rows of a stand-in: itself, or the parts of a multi-MS."""
    return main.__dict__.get("kalcal_parts", [main])


def _folders(path: PathLike) -> list[Path]:
    """Those of the tables that hold the rows, each checked for being writable."""
    folders = [table_folder(path)]
    if storage.is_multi(folders[0]):
        with open_table(path) as main:
            folders = [Path(name).resolve() for name in main.partnames()]
    for folder in folders:
        if not storage.is_plain(folder) or "$" in str(folder):
            raise InputError(
                f"{path}: cannot add columns to a table that only refers to others, or whose path holds `$`. "
                "Work on a full copy with a plain name."
            )
        if not all(os.access(entry, os.W_OK) for entry in (folder, *folder.glob("table.*"))):
            raise InputError(f"{path}: it is read-only. Make it writable, or work on a copy.")
    return folders


def check_editable(path: PathLike) -> None:
    """Raise what `editing` would at its start."""
    for folder in _folders(path):
        if (folder / "table.lock").exists():
            with _locked(path, folder):
                pass


@contextmanager
def editing(path: PathLike) -> Iterator[Table]:
    """A stand-in for the MS, whose changes reach the MS together if the block ends normally.

    Only columns added in the block may be written: the others are the MS's own.
    """
    folders = _folders(path)
    try:
        with ExitStack() as stack:
            locks = [stack.enter_context(_locked(path, folder)) for folder in folders]
            stand_ins = [stack.enter_context(_stand_in(*held)) for held in zip(folders, locks, strict=True)]
            with _opened(stand_ins) as main:
                yield main
            for ready in zip(stand_ins, folders, locks, strict=True):
                _adopt(*ready)
    except (RuntimeError, OSError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: writing failed ({cause}). Check the free space and the MS.") from error


@contextmanager
def _stand_in(folder: Path, lock: BinaryIO) -> Iterator[Path]:
    # Two levels down, because casacore would record the path of a sibling subtable as a relative one.
    stand_in = folder / _WORKSHOP / uuid.uuid4().hex
    shutil.rmtree(stand_in.parent, ignore_errors=True)  # what a killed run left
    try:
        stand_in.mkdir(parents=True)
        storage.mirror(folder, stand_in, storage.lost_row_count(folder), lock.read())
        yield stand_in
    finally:
        shutil.rmtree(stand_in.parent, ignore_errors=True)


@contextmanager
def _opened(folders: list[Path]) -> Iterator[Table]:
    """These tables as one, for writing."""
    tables: list[Table] = []
    try:
        for folder in folders:
            tables.append(table(str(folder), readonly=False, ack=False, lockoptions="permanent"))
        if len(folders) > 1:
            tables.append(table(tables, ack=False))
            tables[-1].__dict__["kalcal_parts"] = tables[:-1]
        yield tables[-1]
        for part in parts(tables[-1]):
            part.flush()
    except BaseException:
        for one in reversed(tables):
            _abandon(one)
        raise
    for one in reversed(tables):
        close_table(one)


def _abandon(main: Table) -> None:
    """Let go of a stand-in that may be unable to flush, as on a full disk."""
    try:
        close_table(main)
    except RuntimeError:
        # Its destructor would try again and abort the process, so it must never run.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(main))


@contextmanager
def _locked(path: PathLike, folder: Path) -> Iterator[BinaryIO]:
    """The table's lock file, held so that no other program has the table open.

    casacore locks its first byte to read or write, and the next for as long as it has the table open. A
    program that kept it open would go on seeing the old columns, and might write their list back.
    """
    with open(os.open(folder / "table.lock", os.O_RDWR | os.O_CREAT, 0o666), "r+b") as lock:
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB, 2)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # any other: the file system has no locks
                raise InputError(
                    f"{path}: another program has it open or locked. Close that, and try again."
                ) from None
        yield lock


def _adopt(stand_in: Path, folder: Path, lock: BinaryIO) -> None:
    """Make the stand-in's state that of the MS."""
    files = storage.storage_files(stand_in)
    retired = {file.name for file in storage.storage_files(folder)} - {file.name for file in files}
    for file in files:
        if not file.is_symlink():
            file.replace(folder / file.name)
    header = stand_in / "table.dat"
    shutil.copymode(folder / header.name, header)
    with header.open("rb") as stream:
        os.fsync(stream.fileno())
    header.replace(folder / header.name)
    lock.seek(0)
    lock.write((stand_in / "table.lock").read_bytes())
    for name in retired:
        (folder / name).unlink()


def publish(main: Table, columns: list[str], backups: dict[str, str]) -> None:
    """Give these columns' drafts their names. What they replace goes, unless it has a backup name."""
    for part in parts(main):
        for column in columns:
            if column in backups:
                part.renamecol(column, backups[column])
            elif column in part.colnames():
                _retire(part, column)
            part.renamecol(draft_name(column), column)


def _retire(main: Table, column: str) -> None:
    """Take a column out of the stand-in without touching the files of the MS."""
    manager = next(one for one in main.getdminfo().values() if column in one["COLUMNS"])
    if len(manager["COLUMNS"]) > 1:
        aside = free_name(main, f"{column}_OLD")
        log.warning("The old %s shares its files with other columns, so it stays as %s.", column, aside)
        main.renamecol(column, aside)
        return
    # casacore deletes what a link points to, so it gets empty files to delete instead.
    files = storage.storage_files(Path(main.name()))
    own = [file for file in files if re.match(rf"table\.f{manager['SEQNR']}(?!\d)", file.name)]
    for file in own:
        file.unlink()
        file.touch()
    main.removecols(column)
    for file in own:
        file.unlink(missing_ok=True)
