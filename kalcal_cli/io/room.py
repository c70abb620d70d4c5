"""Whether an output will fit. casacore may abort the process when a write fails, so this is asked first."""

import resource
import shutil
import tempfile
from pathlib import Path

from kalcal_cli.errors import InputError

_OVERHEAD = 2_000_000  # bytes, for headers, indices and subtables


def try_room(folder: Path) -> None:
    """Raises OSError unless the headers still fit. It writes, since the free space does not show a quota."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(_OVERHEAD))


def check_room(output: object, folder: Path, size: int, remedy: str) -> None:
    """Refuses an output of this many bytes, if the folder's disk or `ulimit -f` does not allow it."""
    free, limit = shutil.disk_usage(folder).free, resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    room = free if limit == resource.RLIM_INFINITY else min(free, limit)
    if (need := size + _OVERHEAD) > room:
        bound = "the free space" if room == free else "the limit on a file's size"
        raise InputError(
            f"{output}: needs {need / 1e6:,.1f} MB, and {bound} is {room / 1e6:,.1f} MB. {remedy}"
        )
