"""Tables as FITS, VOTable or delimited text: their columns by name, with units where the file has them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError

_HEADER_WITHIN = 2000  # lines: VizieR describes each of GLEAM's 300 columns before the first row
_BLANKS = ("", "--", "---", "nan", "null", "none", "na", "n/a", "#n/a")
_UNIT_IN_NAME = re.compile(r"(.*?)\s*[\[(]([^\])]*)[\])]")
_FREQUENCY = re.compile(r"reference frequency[^\n]*?(\d[\d.e+]*)\s*Hz", re.IGNORECASE)  # as PyBDSF notes it
_VOTABLE = re.compile(r"\s*(<\?xml[^>]*>\s*|<!--.*?-->\s*|<!DOCTYPE[^>]*>\s*)*<(\w+:)?VOTABLE", re.DOTALL)


def key_of(name: str) -> str:
    """Archives spell one column as `DC_Maj`, `DCMaj` or `dc_maj`."""
    return re.sub(r"[\W_]", "", name.lower())


@dataclass(frozen=True)
class Table:
    """All is by `key_of` the columns' names."""

    origin: str
    names: dict[str, str]
    units: dict[str, str]
    column: Callable[[str], Any]  # its (row,) values, read when they are asked for
    freq: float = 0.0  # Hz, if the file notes one
    lines: Sequence[int] = field(default=(), repr=False)  # of the rows of a text file

    def first(self, keys: str) -> str | None:
        """The first of these keys, between spaces, that it has."""
        return next((key for key in keys.split() if key in self.names), None)

    def error(self, key: str, row: int, cause: str) -> InputError:
        place = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
        return InputError(
            f"{self.origin}, {place}: column {self.names[key]}, {self.texts(key)[row][:40]!r}, {cause}."
        )

    def texts(self, key: str) -> list[str]:
        """Empty where there is no value."""
        cells = np.ma.asarray(self.column(key)).tolist()
        decoded = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells)
        return ["" if cell is None else str(cell).strip() for cell in decoded]

    def numbers(self, key: str, otherwise: Callable[[str], float] | None = None) -> Array:
        """(row,) NaN where there is no value. Text that is no number goes to `otherwise`."""
        values = np.ma.asarray(self.column(key))
        if values.dtype.kind in "fiu" and values.ndim == 1:
            return np.asarray(np.ma.filled(values.astype(float), np.nan))
        numbers = np.full(len(values), np.nan)
        for row, text in enumerate(self.texts(key)):
            text = text.replace("\N{MINUS SIGN}", "-")
            if text.lower() in _BLANKS:
                continue
            try:
                numbers[row] = float(text)
            except ValueError:
                try:
                    if otherwise is None:
                        raise ValueError("is not a number. Write it like 1234.5, or leave it empty") from None
                    numbers[row] = otherwise(text)
                except ValueError as error:
                    raise self.error(key, row, str(error)) from None
        return numbers

    def factor(self, key: str, usual: str, wanted: str) -> float:
        """That which takes a column to the `wanted` unit, from its own or else from the `usual` one."""
        from astropy import units  # slow to import

        given = self.units.get(key, "").strip() or usual
        spelled = {"degree": "deg", "degrees": "deg", "jy": "Jy", "mjy": "mJy"}.get(given.lower(), given)
        try:
            return float(units.Unit(spelled).to(wanted))
        except (ValueError, TypeError):
            raise InputError(
                f"{self.origin}: the column {self.names[key]} is in {given[:20]!r}, which is no unit like "
                f"{usual}. Correct its unit, or leave that out."
            ) from None


def _damaged(origin: object, kind: str, error: Exception) -> InputError:
    cause = " ".join(str(error).split())[:120].rstrip(".")
    return InputError(f"{origin}: not a whole {kind} ({cause}). Fetch or write it again.")


def _keyed(names: Sequence[str]) -> dict[str, int]:
    """The first column of each key."""
    return {key_of(name): place for place, name in reversed(list(enumerate(names)))}


def _from_arrays(origin: str, data: Any, names: list[str], units: list[Any], freq: float = 0.0) -> Table:
    places = _keyed(names)
    by_key = [{key: str(values[place] or "") for key, place in places.items()} for values in (names, units)]
    return Table(origin, by_key[0], by_key[1], lambda key: data[data.dtype.names[places[key]]], freq)


def fits_table(path: Path) -> Table | None:
    """The first table of a FITS file whose primary part holds no image."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as parts:
            tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
            if parts[0].header["NAXIS"] > 1 or not tables:
                return None
            columns, freq = tables[0].columns, float(tables[0].header.get("FREQ0", 0))
            return _from_arrays(str(path), tables[0].data, columns.names, columns.units, freq)
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise _damaged(path, "FITS image or table", error) from None


def votable(text: str, origin: str) -> Table | None:
    """The largest table of a VOTable; None for any other text."""
    if not _VOTABLE.match(text[:100_000]):
        return None
    from astropy.io.votable import parse

    # The text is decoded already, whatever its declaration says.
    content = re.sub(r"\A\s*<\?xml[^>]*>", "", text).strip()
    if re.search(r"<(\w+:)?STREAM[^>]*href", content):
        raise InputError(f"{origin}: its rows lie in another file. Save it as one VOTable, or as FITS.")
    try:
        with warnings.catch_warnings(action="ignore"):
            tables = parse(io.BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + content.encode()))
            table = max(tables.iter_tables(), key=lambda one: len(one.array))
    except Exception as error:  # astropy's parser raises errors of many kinds
        raise _damaged(origin, "VOTable", error) from None
    return _from_arrays(
        origin, table.array, [one.name for one in table.fields], [one.unit for one in table.fields]
    )


def _cells(line: str, separator: str) -> list[str]:
    if not separator:
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _header(line: str, is_header: Callable[[set[str]], bool]) -> tuple[str, list[str], list[str]] | None:
    """The separator, and the columns' names and units."""
    for separator in (",", ";", "\t", "|", ""):
        cells = _cells(re.sub(r'^("?)\s*# *', r"\1", line), separator)
        parts = [match.groups() if (match := _UNIT_IN_NAME.fullmatch(cell)) else (cell, "") for cell in cells]
        if is_header({key_of(name) for name, _ in parts}):
            return separator, [name for name, _ in parts], [unit for _, unit in parts]
    return None


def text_table(text: str, origin: str, is_header: Callable[[set[str]], bool]) -> Table | None:
    """The rows under the first line whose keys are those of a header; None if there is no such line."""
    top = (line for line in text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    found = ((n, _header(line, is_header)) for n, line in enumerate(top, 1) if "ra" in line[:10_000].lower())
    try:
        start, header = next(((n, header) for n, header in found if header), (0, None))
        if header is None:
            return None
        (separator, names, units), rows, numbers, every = header, list[list[str]](), [], text.split("\n")
        for number, line in enumerate(every[start:], start + 1):
            cells = [] if line.lstrip('" ').startswith("#") else _cells(line, separator)
            if not any(cell.strip("-") for cell in cells) or line == every[start - 1]:
                continue  # blank, a rule, or the header of a file that was appended
            if not rows and {"deg", "mJy", "Jy", "arcsec"} & set(cells):  # VizieR's line of units
                units = cells + [""] * len(names)
            elif any(cells[len(names) :]) or (not separator and len(cells) < len(names)):
                raise InputError(
                    f"{origin}, line {number}: {len(cells)} fields stand under {len(names)} columns. "
                    "Look for a stray or a missing separator."
                )
            else:
                rows.append(cells + [""] * (len(names) - len(cells)))
                numbers.append(number)
    except csv.Error:
        return None
    places, noted = _keyed(names), _FREQUENCY.search("\n".join(every[:start]))

    def column(key: str) -> Array:
        cells = [row[places[key]] for row in rows]
        # A spreadsheet that writes decimal commas parts its fields otherwise.
        commas = separator != "," and not any("." in cell for cell in cells)
        return np.array(
            [re.sub(r"^([+-]?\d+),(?=\d)", r"\1.", cell) for cell in cells] if commas else cells, object
        )

    by_key = [{key: values[place] for key, place in places.items()} for values in (names, units)]
    return Table(origin, by_key[0], by_key[1], column, float(noted[1]) if noted else 0.0, numbers)
