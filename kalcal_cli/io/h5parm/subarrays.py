"""Each subarray has a solution file. The first names the others, which lie beside it."""

import json
from collections.abc import Sequence
from pathlib import Path

import h5py

from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.writer import SOLSET


def subarray_path(first: Path, number: int) -> Path:
    """Counted from 1."""
    return first if number == 1 else first.with_name(f"{first.stem}.subarray{number}{first.suffix}")


def name_subarrays(first: Path, others: Sequence[Path]) -> None:
    with h5py.File(first, "r+") as file:
        file[SOLSET].attrs["subarrays"] = json.dumps([path.name for path in others])


def other_subarrays(first: Solutions) -> list[Path]:
    """The files that it names."""
    others = [
        first.path.with_name(Path(name).name) for name in json.loads(first.attrs.get("subarrays", "[]"))
    ]
    if lacking := next((path for path in others if not path.is_file()), None):
        raise InputError(
            f"{first.path}: its other subarray's file, {lacking.name}, is not beside it. Put it there."
        )
    return others
