"""One process at a time in a working folder."""

import fcntl
import os
from pathlib import Path

from kalcal_cli.errors import InputError


def lock_folder(folder: Path, refusal: str) -> int:
    """A descriptor that holds the lock until it is closed. `refusal` is said if another process has it."""
    lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        os.close(lock)
        raise InputError(refusal) from error
    except OSError:
        pass  # some cluster file systems have no locks
    return lock
