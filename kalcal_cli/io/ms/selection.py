"""Choosing a field, windows and channels."""

from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.expressions import in_range
from kalcal_cli.io.ms.metadata import Field, Setup
from kalcal_cli.io.ms.tables import PathLike, Table, chunks

FieldSelection = str | int | tuple[str | int, ...] | None
SpwSelection = str | int | Sequence[int | str] | None

_LISTED = 30  # items of a list that a message spells out


def counted(count: int, noun: str) -> str:
    """As in "1 station" and "2 stations"."""
    return f"{count} {noun}{'s' * (int(count) != 1)}"


def listing(items: Sequence[object]) -> str:
    """Items for a message, shortened if they are many."""
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


def fields_with_rows(main: Table, fields: list[Field]) -> list[Field]:
    """Those that some row of the main table belongs to."""
    if len(fields) == 1:
        return fields
    used: set[int] = set()
    for start, count in chunks(main.nrows()):
        used.update(np.unique(main.getcol("FIELD_ID", start, count)).tolist())
    return [field for field in fields if field.id in used]


def choose_fields(path: PathLike, main: Table, fields: list[Field], wanted: FieldSelection) -> list[Field]:
    """The rows of FIELD to read: one, or several that repeat a name and a direction.

    A tuple of exact names and ids takes all of them that the MS holds, as different fields of one run.
    """
    fields = fields_with_rows(main, fields)
    if isinstance(wanted, tuple):
        return [field for field in fields if field.name in wanted or field.id in wanted]
    chosen = fields
    if wanted is not None:
        text = str(wanted).strip()
        by_id = [field for field in fields if str(field.id) == text]
        by_name = [field for field in fields if field.name == text]
        chosen = (by_id or by_name) if isinstance(wanted, int) else (by_name or by_id)
        chosen = chosen or [field for field in fields if field.name.casefold() == text.casefold()]
    known = listing([f"{field.id} ({field.name})" for field in fields]) or "none"
    if not chosen:
        what = "no row belongs to a field of its FIELD table" if wanted is None else f"no field {wanted!r}"
        raise InputError(f"{path}: {what}. Fields with data: {known}. Set data.field to a name or an id.")
    if len({(field.name, field.direction, field.frame) for field in chosen}) > 1:
        what = "it holds several fields" if wanted is None else f"several fields are called {wanted!r}"
        raise InputError(f"{path}: {what}: {known}. Choose one with data.field, by name or id.")
    return chosen


def choose_channels(path: PathLike, setups: list[Setup], spw: SpwSelection) -> dict[int, Array]:
    """The chosen channels (ascending indices) of each chosen setup, by the setup's id."""
    if spw is None or spw == "":
        spw = "*"
    text = str(spw) if isinstance(spw, str | int) else ",".join(map(str, spw))
    ids = np.array([setup.spw for setup in setups], int)
    masks: dict[int, Array] = {}
    try:
        for item in "".join(text.split()).split(","):
            windows, _, ranges = item.partition(":")
            found = np.flatnonzero(in_range(windows, ids))
            if not found.size:
                raise InputError(
                    f"{path}: no spectral window {windows}. It has {listing(sorted(set(ids.tolist())))}. "
                    "Correct data.spw."
                )
            for setup in (setups[i] for i in found):
                channels = np.arange(len(setup.freq))
                mask = np.any([in_range(part, channels) for part in (ranges or "*").split(";")], axis=0)
                if not mask.any():
                    raise InputError(
                        f"{path}: window {setup.spw} has no channels {ranges}, only 0~{channels[-1]}. "
                        "Correct data.spw."
                    )
                masks[setup.id] = mask | masks.get(setup.id, False)
    except ValueError as error:
        raise InputError(
            f"{path}: cannot read {str(error)!r} in data.spw {text!r}. "
            "Write window and channel numbers as in 0~15 or 0,3 or 0:5~20;30~40."
        ) from None
    return {key: np.flatnonzero(mask) for key, mask in masks.items()}
