"""Changing the columns of a Measurement Set so that a failure leaves it as it was.

New content goes into draft columns. They take their real names together, in one write of the table's
description, once all of them are complete.
"""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from casacore.tables import table

from kalcal_cli.errors import InputError
from kalcal_cli.ms import storage
from kalcal_cli.ms.metadata import DRAFT_PREFIX
from kalcal_cli.ms.tables import PathLike, Table, table_folder

log = logging.getLogger(__name__)

_SHARING_MANAGERS = ("StandardStMan", "IncrementalStMan")  # these can drop one column and keep the rest


def draft_name(column: str) -> str:
    """What a column is called until it is complete."""
    return DRAFT_PREFIX + column


def free_name(main: Table, name: str) -> str:
    """The name, numbered if a column has it already."""
    taken = main.colnames()
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(candidate for candidate in (name, *numbered) if candidate not in taken)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM while the table's description and its files disagree."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda caught, _: received.append(caught))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def _remove_drafts(main: Table) -> None:
    if drafts := [name for name in main.colnames() if name.startswith(DRAFT_PREFIX)]:
        with _uninterrupted():
            main.removecols(drafts)
            main.flush()


def _open_for_writing(path: PathLike) -> Table:
    folder = table_folder(path)
    if not storage.is_plain(folder) or "$" in str(folder):
        raise InputError(
            f"{path}: cannot add columns to a table that only refers to others, or whose path holds `$`. "
            "Work on a full copy with a plain name."
        )
    if not all(os.access(entry, os.W_OK) for entry in (folder, *folder.glob("table.*"))):
        raise InputError(f"{path}: it is read-only. Make it writable, or work on a copy.")
    if (rows := storage.lost_row_count(folder)) is not None:
        mended = folder / "table.dat_mended"
        mended.write_bytes(storage.header_with_rows(folder, rows))
        mended.replace(folder / "table.dat")
    try:
        return table(str(folder), readonly=False, ack=False, lockoptions="permanent")
    except RuntimeError as error:
        if "lock" in str(error).replace(str(folder), ""):
            raise InputError(f"{path}: another program has it locked. Close that, and try again.") from None
        raise


@contextmanager
def editing(path: PathLike) -> Iterator[Table]:
    """Open an MS for writing. Drafts are removed before (a killed run leaves them) and after."""
    try:
        main = _open_for_writing(path)
        try:
            _remove_drafts(main)
            yield main
        finally:
            try:
                _remove_drafts(main)
            finally:
                main.close()
    except (RuntimeError, OSError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: writing failed ({cause}). Check the free space and the MS.") from error


def _removable(main: Table, column: str) -> bool:
    manager = next(one for one in main.getdminfo().values() if column in one["COLUMNS"])
    return len(manager["COLUMNS"]) == 1 or manager["TYPE"] in _SHARING_MANAGERS


def publish(main: Table, columns: list[str], backups: dict[str, str]) -> None:
    """Give these columns' drafts their names. What they replace goes, unless it has a backup name."""
    main.flush()
    with _uninterrupted():
        for column in columns:
            if column in main.colnames():
                if column in backups:
                    aside = backups[column]
                elif _removable(main, column):
                    aside = draft_name(f"OLD_{column}")
                else:
                    aside = free_name(main, f"{column}_OLD")
                    log.warning(
                        "The old %s shares its storage with other columns, so it stays as %s.", column, aside
                    )
                main.renamecol(column, aside)
            main.renamecol(draft_name(column), column)
        main.flush()
