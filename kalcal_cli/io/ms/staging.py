"""A new Measurement Set grows in a folder beside its name, and takes that name in one rename."""

import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kalcal_cli.errors import InputError
from kalcal_cli.io.lock import lock_folder
from kalcal_cli.io.ms.editing import sync
from kalcal_cli.io.ms.storage import check_path, is_plain
from kalcal_cli.io.ms.tables import PathLike, open_table

log = logging.getLogger(__name__)

_NEW, _OLD, _KEPT = "new.ms", "old.ms", "kept"
_OURS = {_NEW, _OLD, _KEPT, "lock"}


def _places(output: PathLike) -> tuple[Path, Path]:
    """The final folder, and the one in which it is made."""
    folder = Path(output).expanduser().resolve()
    return folder, folder.parent / f"{folder.name}.partial"


def check_output(output: PathLike, inputs: Iterable[PathLike], *, overwrite: bool) -> None:
    """Refuses a name under which something would be lost."""
    folder, workshop = _places(output)
    check_path(folder)
    if not folder.parent.is_dir():
        raise InputError(f"{output}: the folder {folder.parent} does not exist. Make it first.")
    for given in inputs:
        for held in _folders_of(given):
            if folder.is_relative_to(held) or held.is_relative_to(folder) or held.is_relative_to(workshop):
                raise InputError(f"{output}: writing it would change the input {given}. Choose another name.")
    if folder.exists() and not (folder / "table.dat").is_file():
        raise InputError(f"{output} exists, and is no Measurement Set. Choose another name.")
    if folder.exists() and not overwrite:
        raise InputError(f"{output} exists already. Choose another name, or give --overwrite.")
    if workshop.exists() and not (workshop.is_dir() and {one.name for one in workshop.iterdir()} <= _OURS):
        raise InputError(f"{workshop} is in the way of {output}. Move it, or choose another name.")


def _folders_of(path: PathLike) -> list[Path]:
    """A path, and the tables whose rows it shows."""
    folder = Path(path).expanduser().resolve()
    if not (folder / "table.dat").is_file() or is_plain(folder):
        return [folder]
    with open_table(path) as main:
        return [folder, *(Path(name).resolve() for name in main.partnames(True))]


@contextmanager
def staged(output: PathLike, *, overwrite: bool, keep: bool = False) -> Iterator[Path]:
    """A free path for a table, which becomes `output` if the block ends normally.

    After a failure the table is deleted, unless it is to be kept because its input may be gone by then.
    """
    folder, workshop = _places(output)
    new, old = workshop / _NEW, workshop / _OLD
    workshop.mkdir(exist_ok=True)
    lock = lock_folder(workshop, f"{output}: another kalcal is writing it. Wait, or choose another name.")
    try:
        if (workshop / _KEPT).exists() and new.exists() and not overwrite:
            raise InputError(f"{new} holds what an earlier --follow wrote. Move it, or give --overwrite.")
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)
        (workshop / _KEPT).unlink(missing_ok=True)
        try:
            if keep:
                (workshop / _KEPT).touch()
            yield new
            _publish(new, folder, old if overwrite else None)
        except (RuntimeError, OSError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{output}: writing failed ({cause}). Check the free space.") from error
        finally:
            if keep and new.exists():
                log.warning("What was written so far stays in %s.", new)
            else:
                shutil.rmtree(workshop, ignore_errors=True)
    finally:
        os.close(lock)


def _publish(new: Path, folder: Path, aside: Path | None) -> None:
    for path in (*new.rglob("*"), new):
        sync(path)
    try:
        if aside and (folder / "table.dat").is_file():
            folder.rename(aside)
        new.rename(folder)  # it fails if something has taken the name meanwhile
    finally:
        if aside and aside.exists() and new.exists():
            aside.rename(folder)
    sync(folder.parent)
