"""Changing the columns of a Measurement Set so that a failure at any moment leaves it as it was.

casacore rewrites its files in place, and a table with one half-written file does not open at all. So it
works on a stand-in: a hidden folder in the MS with links to the existing files and a `table.dat` of its own.
When that is complete its new files move into the MS, where they mean nothing until one atomic rename of
`table.dat` makes them part of the table.
"""

import errno
import fcntl
import logging
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from casacore.tables import table

from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import storage
from kalcal_cli.io.ms.tables import PARTS, PathLike, Table, open_table, parts, table_folder, writing

log = logging.getLogger(__name__)

_WORKSHOP, _PENDING = ".kalcal-unfinished", ".kalcal-pending"


def draft_name(column: str) -> str:
    """What a new column is called while the one that it replaces is still in use."""
    return f"KALCAL_DRAFT_{column}"


def free_name(main: Table, name: str) -> str:
    """The name, numbered if a column has it already."""
    taken = main.colnames()
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(candidate for candidate in (name, *numbered) if candidate not in taken)


def _folders(path: PathLike) -> list[Path]:
    """Those of the tables that hold the rows, each checked for being writable."""
    complete(path)
    folders = [table_folder(path)]
    if storage.is_multi(folders[0]):
        with open_table(path) as main:
            folders = [Path(name).resolve() for name in main.partnames()]
    for folder in folders:
        if not storage.is_plain(folder):
            raise InputError(
                f"{path}: it only refers to another table's rows, so it cannot gain columns. Give that "
                "table, or a full copy (in TaQL, `giving NEW.ms as plain`)."
            )
        storage.check_path(folder)
        if not all(os.access(entry, os.W_OK) for entry in (folder, *folder.glob("table.*"))):
            raise InputError(f"{path}: it is read-only. Make it writable, or work on a copy.")
    return folders


def check_editable(path: PathLike) -> None:
    """Raise what `editing` would at its start, and free the room that a killed run took up."""
    for folder in _folders(path):
        if (folder / "table.lock").exists():
            with _locked(path, folder):
                shutil.rmtree(folder / _WORKSHOP, ignore_errors=True)


@contextmanager
def editing(path: PathLike, *, copied: bool = False) -> Iterator[Table]:
    """A stand-in for the MS, whose changes reach the MS together if the block ends normally.

    Only columns added in the block may be written: the others are the MS's own. A small table can be
    `copied` instead, to gain rows. Each of its files is then replaced in one move, and the row count last.
    """
    folders = _folders(path)
    try:
        with ExitStack() as stack:
            locks = [stack.enter_context(_locked(path, folder)) for folder in folders]
            stand_ins = [
                stack.enter_context(_stand_in(*held, copied)) for held in zip(folders, locks, strict=True)
            ]
            with _opened(stand_ins) as main:
                yield main
            _commit(table_folder(path), stand_ins, folders, locks)
    except (RuntimeError, OSError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: writing failed ({cause}). Check the free space and the MS.") from error


@contextmanager
def _stand_in(folder: Path, lock: BinaryIO, copied: bool) -> Iterator[Path]:
    # Two levels down, because casacore would record the path of a sibling subtable as a relative one.
    stand_in = folder / _WORKSHOP / uuid.uuid4().hex
    shutil.rmtree(stand_in.parent, ignore_errors=True)  # what a killed run left
    try:
        stand_in.mkdir(parents=True)
        storage.mirror(folder, stand_in, storage.lost_row_count(folder), lock.read(), copied)
        yield stand_in
    finally:
        shutil.rmtree(stand_in.parent, ignore_errors=True)


@contextmanager
def _opened(folders: list[Path]) -> Iterator[Table]:
    """These tables as one, for writing."""
    with ExitStack() as stack:
        tables = [
            stack.enter_context(writing(table(str(one), readonly=False, ack=False, lockoptions="permanent")))
            for one in folders
        ]
        for one in tables:
            _sweep(one)
        main = tables[0] if len(tables) == 1 else stack.enter_context(writing(table(tables, ack=False)))
        if main is not tables[0]:
            main.__dict__[PARTS] = tables
        yield main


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


def _sweep(stand_in: Table) -> None:
    """Deletes the files that no column owns, which a kill just before or after a commit leaves behind."""
    used = {manager["SEQNR"] for manager in stand_in.getdminfo().values()}
    for link in storage.storage_files(Path(stand_in.name())):
        if storage.manager_of(link) not in {*used, None} and link.is_symlink():
            link.readlink().unlink()
            link.unlink()


def sync(path: Path) -> None:
    """Waits until a file or a folder is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _move_in(stand_in: Path, folder: Path) -> set[str]:
    """Puts the new files safely on the disk, in the MS. Returns the names of those that they supersede."""
    files = storage.storage_files(stand_in)
    retired = {file.name for file in storage.storage_files(folder)} - {file.name for file in files}
    for file in reversed(files):  # a manager's main file sorts first, and refers to the others
        if not file.is_symlink():
            sync(file)
            file.replace(folder / file.name)
    shutil.copymode(folder / "table.dat", stand_in / "table.dat")
    for path in (stand_in / "table.dat", folder):
        sync(path)
    return retired


def complete(path: PathLike) -> None:
    """Ends an interrupted commit. A multi-MS does not open while only some of its parts have new headers."""
    if (pending := table_folder(path) / _PENDING).exists():
        headers = [pending.parent / line / "table.dat" for line in pending.read_text().splitlines()]
        if headers and not headers[0].exists():  # else nothing was committed
            for header in filter(Path.exists, headers):
                header.replace(header.parents[2] / header.name)
        pending.unlink()


def _commit(top: Path, stand_ins: list[Path], folders: list[Path], locks: list[BinaryIO]) -> None:
    """Make the stand-ins' state that of the MS."""
    retired = [_move_in(*pair) for pair in zip(stand_ins, folders, strict=True)]
    try:
        if len(stand_ins) > 1:
            (top / _PENDING).write_text("\n".join(os.path.relpath(one, top) for one in stand_ins))
            sync(top / _PENDING)
        (stand_ins[0] / "table.dat").replace(folders[0] / "table.dat")
    finally:
        complete(top)
    for stand_in, folder, lock, names in zip(stand_ins, folders, locks, retired, strict=True):
        os.pwrite(lock.fileno(), (stand_in / "table.lock").read_bytes(), 0)
        sync(folder)
        for name in names:
            (folder / name).unlink()


def publish(main: Table, names: dict[str, str], removed: Sequence[str] = ()) -> None:
    """Removes some columns, and renames others in this order. What already has a new name goes."""
    for part in parts(main):
        for column in removed:
            _retire(part, column)
        for old, new in names.items():
            _retire(part, new)
            part.renamecol(old, new)


def _retire(main: Table, column: str) -> None:
    """Take a column out of the stand-in, if it is there, without touching the files of the MS."""
    if column not in main.colnames():
        return
    manager = next(one for one in main.getdminfo().values() if column in one["COLUMNS"])
    if len(manager["COLUMNS"]) > 1:
        aside = free_name(main, f"{column}_OLD")
        log.warning("The old %s shares its files with other columns, so it stays as %s.", column, aside)
        main.renamecol(column, aside)
        return
    # casacore deletes what a link points to, so it gets empty files to delete instead.
    files = storage.storage_files(Path(main.name()))
    own = [file for file in files if storage.manager_of(file) == manager["SEQNR"]]
    for file in own:
        file.unlink()
        file.touch()
    main.removecols(column)
    for file in own:
        file.unlink(missing_ok=True)
