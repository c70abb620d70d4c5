"""What a Measurement Set remembers of the programs that changed it."""

import logging
import time
from collections.abc import Sequence

from kalcal_cli import __version__
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.editing import editing
from kalcal_cli.io.ms.tables import PathLike, open_table, subtable_path, table_folder

log = logging.getLogger(__name__)

RECORD = "KALCAL_APPLIED"  # the keyword that tells what was applied to a column
_UNIX_EPOCH = 40587 * 86400.0  # MJD s


def column_keyword(path: PathLike, column: str, name: str) -> object:
    """A keyword's value; None if it or the column is absent."""
    with open_table(path) as main:
        return main.getcolkeywords(column).get(name) if column in main.colnames() else None


def add_history(path: PathLike, message: str, parameters: Sequence[str]) -> None:
    """Adds a row to HISTORY, if the MS has one."""
    folder = table_folder(path)
    if (stranded := folder / ".kalcal-history-old").is_dir() and not (folder / "HISTORY").exists():
        stranded.rename(folder / "HISTORY")  # where a kill of kalcal 0.2 could leave it
    with open_table(path) as main:
        location = subtable_path(path, main, "HISTORY")
    if location is None:
        return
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
        with editing(location, copied=True) as history:
            history.addrows(1)
            for column, value in row.items():
                if column in history.colnames():
                    fixed = history.getcoldesc(column).get("shape", ())
                    cell = ["\n".join(parameters)] if list(fixed) == [1] else value  # as old LOFAR files have
                    history.putcell(column, history.nrows() - 1, cell if column == "APP_PARAMS" else value)
    except (InputError, ValueError) as error:
        log.warning("%s: its HISTORY table could not be extended. %s", path, error)
