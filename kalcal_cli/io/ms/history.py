"""What a Measurement Set remembers of the programs that changed it."""

import logging
import shutil
import time
from collections.abc import Sequence

from casacore.tables import table

from kalcal_cli import __version__
from kalcal_cli.io.ms import storage
from kalcal_cli.io.ms.tables import PathLike, open_table, subtable_path

log = logging.getLogger(__name__)

_UNIX_EPOCH = 40587 * 86400.0  # MJD s


def column_keyword(path: PathLike, column: str, name: str) -> object:
    """A keyword's value; None if it or the column is absent."""
    with open_table(path) as main:
        return main.getcolkeywords(column).get(name) if column in main.colnames() else None


def add_history(path: PathLike, message: str, parameters: Sequence[str]) -> None:
    """Adds a row to HISTORY. It is written to a copy, so that a full disk cannot damage the table."""
    with open_table(path) as main:
        location = subtable_path(path, main, "HISTORY")
    if location is None:
        return
    location = location.resolve()
    new, old = location.with_name(".kalcal-history-new"), location.with_name(".kalcal-history-old")
    row = {
        "TIME": _UNIX_EPOCH + time.time(),
        "OBSERVATION_ID": 0,
        "MESSAGE": message,
        "PRIORITY": "NORMAL",
        "ORIGIN": f"kalcal {__version__}",
        "APPLICATION": "kalcal",
        "CLI_COMMAND": [""],
        "APP_PARAMS": list(parameters) or [""],
    }
    try:
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)
        shutil.copytree(location, new)
        if (rows := storage.lost_row_count(location)) is not None:
            (new / "table.dat").write_bytes(storage.header(location, rows))
        with table(str(new), readonly=False, ack=False) as history:
            history.addrows(1)
            for column, value in row.items():
                if column in history.colnames():
                    fixed = history.getcoldesc(column).get("shape", ())
                    cell = ["\n".join(parameters)] if list(fixed) == [1] else value  # as old LOFAR files have
                    history.putcell(column, history.nrows() - 1, cell if column == "APP_PARAMS" else value)
        location.rename(old)
        new.rename(location)
    except (RuntimeError, OSError, ValueError) as error:
        log.warning("%s: its HISTORY table could not be extended (%s).", path, " ".join(str(error).split()))
    finally:
        if not location.exists():
            old.rename(location)
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)
