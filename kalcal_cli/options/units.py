"""Quantities with units, such as `50 ns`."""

import math
import re
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer

from kalcal_cli.options.base import shown

_ARCSEC = math.pi / 648000
KINDS: dict[str, dict[str, float]] = {
    "time": {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600},
    "angle": {"rad": 1, "mrad": 1e-3, "deg": 3600 * _ARCSEC, "arcmin": 60 * _ARCSEC, "arcsec": _ARCSEC},
    "length": {"m": 1, "km": 1e3},
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "flux density": {"Jy": 1, "mJy": 1e-3, "uJy": 1e-6, "kJy": 1e3},
    "electron content": {"TECU": 1, "mTECU": 1e-3},
    "rotation measure": {"rad/m2": 1},
    "pure number": {"": 1, "%": 0.01},
}
_SPELLINGS = {
    "s": ("sec", "second", "seconds"),
    "min": ("min", "minute", "minutes"),
    "h": ("hr", "hour", "hours"),
    "deg": ("degree", "degrees", "\N{DEGREE SIGN}"),
    "arcmin": ("'", "\N{PRIME}"),
    "arcsec": ('"', "\N{DOUBLE PRIME}"),
    "rad/m2": ("rad/m^2", "rad/m\N{SUPERSCRIPT TWO}"),
}
_STANDARD = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings}
_QUANTITY = re.compile(r"\s*+([-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+)\s*+((?![,.\d])\S*+)\s*+")
_TYPESET = str.maketrans("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}\N{MINUS SIGN}", "uu-")
_RANGE = 1e30  # squares and inverses of anything within it stay finite


def parse_quantity(value: Any, unit: str, positive: bool = True) -> float:
    """The number in `unit` that text such as `50 ns` stands for."""
    kind, scales = next(((k, s) for k, s in KINDS.items() if unit in s), (unit, {unit: 1.0}))
    example = f"such as `{f'2.5 {unit}'.strip()}`"
    match = None if isinstance(value, bool) else _QUANTITY.fullmatch(str(value).translate(_TYPESET))
    if match is None:
        raise ValueError(f"expected a quantity {example}, not {shown(value)}")
    number, given = float(match[1]), _STANDARD.get(match[2].lower(), match[2])
    # Letter case is free unless the first letter could be milli or mega.
    alike = [u for u in scales if u.lower() == given.lower() and (u[:1] not in "mM" or u[:1] == given[:1])]
    if not alike and (given or number != 0):
        problem = f"{shown(match[2])} is no unit of {kind}" if given else f"{shown(value)} has no unit"
        raise ValueError(f"{problem}; use {', '.join(u or 'no unit' for u in scales)}, {example}")
    number *= scales[alike[0]] / scales[unit] if alike else 1
    if abs(number) > _RANGE or (positive and number < 1 / _RANGE):
        raise ValueError(f"{shown(value)} is out of range; give a {'positive ' * positive}value {example}")
    return number


def format_quantity(number: float, unit: str) -> str:
    """The inverse of `parse_quantity`."""
    return f"{number:.12g} {unit}".strip()


def _reads(unit: str) -> BeforeValidator:
    return BeforeValidator(partial(parse_quantity, unit=unit))


def _writes(unit: str) -> PlainSerializer:
    return PlainSerializer(lambda number: format_quantity(number, unit))


Seconds = Annotated[float, _reads("s"), _writes("s")]
Metres = Annotated[float, _reads("m"), _writes("m")]
Radians = Annotated[float, _reads("rad"), _writes("rad")]
Jansky = Annotated[float, _reads("Jy"), _writes("Jy")]
Fraction = Annotated[float, _reads("")]
