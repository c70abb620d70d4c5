"""The `data` section of a suggested config: the column, the field and the windows."""

import logging
from typing import Any

import numpy as np

from kalcal_cli.commands.init.text import Line, scalar
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.sky.model import Sky

log = logging.getLogger(__name__)


def likely_field(fields: list[dict[str, Any]], model: Sky | None) -> str | int:
    """The field nearest to the model, or else the one with the most rows; by name if that is unique."""

    def rank(field: dict[str, Any]) -> tuple[float, int]:
        centre = np.radians([field["ra_deg"], field["dec_deg"]])
        return 0.0 if model is None else separation(model.radec, centre).min(), -field["rows"]

    best = min(fields, key=rank)
    why = "which has the most data" if model is None else "the nearest to the sky model"
    log.info("Of %d fields, %r is chosen, %s. --field picks another.", len(fields), best["name"], why)
    unique = best["name"] and [field["name"] for field in fields].count(best["name"]) == 1
    return best["name"] if unique else best["id"]


def data_lines(contents: dict[str, Any], column: str, field: str | int | None) -> list[Line]:
    others = [scalar(name) for name in contents["data_columns"] if name != column]
    lines = [Line(f"column: {scalar(column)}", f"the MS also has {listing(others)}" if others else "")]
    if field is not None:
        names = [f"{one['id']} ({scalar(one['name'])})" for one in contents["fields"]]
        is_name = any(one["name"] == field for one in contents["fields"])
        named = field if str(field).isdecimal() and not is_name else scalar(str(field))
        lines.append(Line(f"field: {named}", f"a name or an id: {listing(names)}"))
    ids = sorted({window["id"] for window in contents["windows"]})
    if len(ids) > 1:
        lines.append(Line(f"spw: {ids[0]}~{ids[-1]}", "narrow this to leave out bad windows", False))
    return lines
