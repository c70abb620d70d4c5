"""The meaning of makesourcedb text, of which WSClean's source lists are a case. Defaults are DP3's."""

import difflib
import math
import re
from collections.abc import Callable
from typing import TypeVar

from kalcal_cli.arrays import LIGHT_SPEED
from kalcal_cli.io.skymodel.angles import ARCSEC, DEGREE, parse_dec, parse_ra
from kalcal_cli.io.skymodel.columns import DEFAULT_FORMAT, Column, format_of, parse_columns, split_row
from kalcal_cli.io.skymodel.surveys import KNOWN
from kalcal_cli.sky.catalogue import MAX_COEFFICIENTS, Catalogue, Component, with_rotation

T = TypeVar("T")

_TERMS = [f"spectralindex:{order}" for order in range(MAX_COEFFICIENTS)]  # the older spelling
_KNOWN = {
    *("name", "type", "patch", "reftype", "i", "q", "u", "v"),
    *("ra", "rah", "rad", "ram", "ras", "dec", "dech", "decd", "decm", "decs"),
    *("referencefrequency", "spectralindex", "logarithmicsi", *_TERMS),
    *("majoraxis", "minoraxis", "orientation", "orientationisabsolute"),
    *("rotationmeasure", "polarizedfraction", "polarizationangle", "referencewavelength"),
    # These have no bearing on the sources that are accepted.
    *("dummy", "category", "spectralindexdegree"),
    *("ishapelet", "qshapelet", "ushapelet", "vshapelet"),
}
_BOOLEANS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), False
)
_FORMATS = (
    "kalcal reads makesourcedb, the lists and model images of WSClean, the lists of Tigger and hyperdrive, "
    f"and FITS, CSV or VOTable tables with the columns of {KNOWN}"
)
_EXAMPLE = "Begin the file with a line like: format = Name, Type, Ra, Dec, I"


def read_makesourcedb(text: str, catalogue: Catalogue) -> None:
    """Adds the sources of the text. A later format line, as in joined files, rules the rows after it."""
    columns = parse_columns(DEFAULT_FORMAT)
    defaults: dict[str, str] = {}
    declared = False
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        try:
            if header := _header(line, declared):
                _check_columns(header, number, catalogue)
                columns, declared = header, True
                defaults = {column.key: column.default for column in header if column.default}
            elif line and not line.startswith("#") and (fields := split_row(line, columns)):
                _add_row(_Row(defaults | fields, columns), number, catalogue)
        except ValueError as error:
            hint = (
                ""
                if declared or format_of(line)
                else f". With no format line, the columns are {DEFAULT_FORMAT}"
            )
            hint += f". Or else the file is in an unknown format. {_FORMATS}" * bool(hint and catalogue.empty)
            raise catalogue.error(number, f"{error}{hint}") from None


def _header(line: str, declared: bool) -> list[Column] | None:
    """The columns that a line declares. A plain list of them counts while there is no format line."""
    if line.startswith('"'):  # a spreadsheet quotes every cell
        line = line.replace('"', "")
    listed = format_of(line)
    if listed is None and declared:
        return None
    # A comment may speak of a format without being one.
    certain = listed is not None and (not line.startswith("#") or listed.startswith("("))
    try:
        columns = parse_columns(line.lstrip("#") if listed is None else listed)
    except ValueError as error:
        if certain:
            raise ValueError(f"{error}. {_EXAMPLE}") from None
        return None
    keys = {column.key for column in columns}
    placed = keys & {"ra", "rah", "rad"} and keys & {"dec", "decd", "dech"}
    if certain and not placed:
        raise ValueError(f"the format line lacks the column Ra or Dec. {_EXAMPLE}")
    prose = listed is None and len(keys - _KNOWN) > len(keys) / 4
    return columns if placed and not prose else None


def _check_columns(columns: list[Column], number: int, catalogue: Catalogue) -> None:
    seen = set()
    for column in columns:
        if column.key in seen and column.key != "dummy":
            raise ValueError(f"the format line has the column {column.name} twice. Remove one")
        seen.add(column.key)
        if column.key not in _KNOWN:
            near = difflib.get_close_matches(column.key, _KNOWN, n=1, cutoff=0.75)
            hint = f" (is it {near[0]}?)" if near else ""
            catalogue.warn(number, f"the unknown column {column.name} is ignored{hint}")


class _Row:
    """The fields of one row, with conversions whose errors name the field."""

    def __init__(self, fields: dict[str, str], columns: list[Column]) -> None:
        self.fields = fields
        self.columns = columns

    def get(self, key: str, convert: Callable[[str], T], default: T) -> T:
        text = self.fields.get(key)
        if text is None:
            return default
        try:
            return convert(text.replace("\N{MINUS SIGN}", "-"))
        except ValueError as error:
            name = next((column.name for column in self.columns if column.key == key), key.title())
            raise ValueError(f"field {name}, {text[:40]!r}, {error}") from None

    def number(self, key: str, default: float = 0.0) -> float:
        return self.get(key, _number, default)

    def angle(self, key: str, convert: Callable[[str], float]) -> float:
        """One coordinate, given whole or split over columns such as rah, ram and ras."""
        if key not in self.fields:
            unit = next((unit for unit in "hd" if key + unit in self.fields), None)
            if unit is None:
                raise ValueError(f"field {key.title()} is missing. Give the source's position")
            whole, minutes, seconds = (self.number(key + part) for part in (unit, "m", "s"))
            value = math.copysign(abs(whole) + minutes / 60 + seconds / 3600, whole)  # -0 keeps its sign
            self.fields[key] = f"{value!r}{unit}"
        return self.get(key, convert, 0.0)

    def spectrum(self) -> tuple[float, ...]:
        if _TERMS[0] not in self.fields:
            return self.get("spectralindex", _numbers, ())
        count = max(order for order, key in enumerate(_TERMS) if key in self.fields) + 1
        return tuple(map(self.number, _TERMS[:count]))


def _add_row(row: _Row, number: int, catalogue: Catalogue) -> None:
    name, patch = row.fields.get("name", ""), row.fields.get("patch", "")
    if not name and any(column.key == "name" for column in row.columns):
        if not patch:
            raise ValueError("field Name is empty. Name the source, or the patch that the row declares")
        if "type" in row.fields and row.number("i"):
            catalogue.warn(number, "a row without a Name declares a patch; its flux is not a source")
        catalogue.declare_patch(patch)
        return
    gaussian = row.get("type", _is_gaussian, False)
    row.get("reftype", _require_j2000, None)
    radec = row.angle("ra", parse_ra), row.angle("dec", parse_dec)
    if "i" not in row.fields:
        catalogue.warn(number, "the flux I is missing and is taken as 1 Jy")
    i, q, u, v = row.number("i", 1.0), row.number("q"), row.number("u"), row.number("v")
    source = Component(
        name=name or f"line{number}",
        radec=radec,
        stokes=(i, q, u, v),
        reference_freq=row.number("referencefrequency"),
        spectrum=row.spectrum(),
        logarithmic=row.get("logarithmicsi", _boolean, True),
        gaussian=gaussian,
        shape=(
            row.number("majoraxis", 1.0) * ARCSEC,
            row.number("minoraxis", 1.0) * ARCSEC,
            row.number("orientation", 1.0) * DEGREE,
        ),
        absolute=row.get("orientationisabsolute", _boolean, False),
        patch=patch,
    )
    catalogue.add(number, _polarised(row, source))


def _polarised(row: _Row, source: Component) -> Component:
    """In DP3 any RotationMeasure, even 0, makes Q and U a fixed fraction of I."""
    measure = row.number("rotationmeasure")
    if fraction := row.number("polarizedfraction"):
        stokes = source.stokes[0], 0.0, 0.0, source.stokes[3]
        return source._replace(stokes=stokes, rotating=(fraction, row.number("polarizationangle"), measure))
    if "rotationmeasure" not in row.fields:
        return source
    reference = LIGHT_SPEED / source.reference_freq if source.reference_freq else 0.0
    return with_rotation(source, measure, row.number("referencewavelength", reference))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError("is not a number. Write it like 2.5 or 150e6, without a unit") from None


def _numbers(text: str) -> tuple[float, ...]:
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    inner = inner.strip().removesuffix(",")
    try:
        return tuple(
            float(term) for part in re.split("[,;]", inner) for term in part.split() or [part] if inner
        )
    except ValueError:
        raise ValueError("is not a list of numbers. Write it like [-0.7, 0.1]") from None


def _boolean(text: str) -> bool:
    if text.lower() not in _BOOLEANS:
        raise ValueError("is neither true nor false. Write one of them")
    return _BOOLEANS[text.lower()]


def _is_gaussian(text: str) -> bool:
    if text.upper() not in ("POINT", "GAUSSIAN"):
        raise ValueError("is not supported. Use POINT or GAUSSIAN, or predict the model into a column")
    return text.upper() == "GAUSSIAN"


def _require_j2000(text: str) -> None:
    if text.upper() not in ("J2000", "ICRS"):
        raise ValueError("is not supported. Convert the position to J2000")
