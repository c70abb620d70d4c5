"""Right ascension and declination as text."""

import math
import re

HOUR = math.pi / 12
DEGREE = math.pi / 180
ARCSEC = DEGREE / 3600

_PART = r"(\d+(?:\.\d*)?)"
_DECIMAL = re.compile(r"((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf)\s*(rad|deg|d|°|h|)")
_UNITS = {"": 1.0, "rad": 1.0, "deg": DEGREE, "d": DEGREE, "°": DEGREE, "h": HOUR}
# Each sexagesimal form with its unit; None stands for the coordinate's customary one.
_SEXAGESIMAL = (
    (re.compile(rf"(\d+)[: ]{_PART}(?:[: ]{_PART})?"), None),
    (re.compile(rf"(\d+)\.(\d+)\.{_PART}?"), DEGREE),
    (re.compile(rf"(\d+)h ?{_PART}(?:m ?(?:{_PART}s?)?)?"), HOUR),
    (re.compile(rf"(\d+)[d°] ?{_PART}(?:[m'] ?(?:{_PART}[s\"]?)?)?"), DEGREE),
)
# Decimals of a second: enough for what catalogues give, and finer than a float64 angle.
_SHORT, _FULL = 6, 12


def parse_ra(text: str) -> float:
    """Radians, from `08:06:00`, `8h06m00s`, `121.30.00`, `121.5deg` or `2.12rad`."""
    return _parse(text, HOUR, 2 * math.pi, "08:06:00.0 or 121.5deg")


def parse_dec(text: str) -> float:
    """Radians, from `+51.30.00`, `51d30m00s`, `51:30:00`, `51.5deg` or `0.9rad`."""
    return _parse(text, DEGREE, math.pi / 2, "+51.30.00.0 or 51.5deg")


def _parse(text: str, customary: float, limit: float, example: str) -> float:
    # The sign comes from the text, since the degrees of -00.30.00 have none.
    sign = -1.0 if text.startswith("-") else 1.0
    body = (text[1:] if text.startswith(("+", "-")) else text).lstrip().lower()
    for pattern, unit in _SEXAGESIMAL:
        if match := pattern.fullmatch(body):
            whole, minutes, seconds = map(float, match.groups("0"))
            if minutes > 60 or seconds > 60:  # rounding leaves exactly 60 in real files
                raise ValueError(f"has minutes or seconds above 60. Write it like {example}")
            angle, hint = (whole + minutes / 60 + seconds / 3600) * (unit or customary), ""
            break
    else:
        if not (match := _DECIMAL.fullmatch(body)):
            raise ValueError(f"is not an angle. Write it like {example}")
        angle = float(match[1]) * _UNITS[match[2]]
        hint = "" if match[2] else " (a bare number is in radians)"
    if limit + 1e-9 < angle < math.inf:
        raise ValueError(f"lies beyond {math.degrees(limit):.0f} degrees{hint}. Write it like {example}")
    return sign * angle


def format_ra(ra: float) -> str:
    """`hh:mm:ss.s`, at full precision."""
    ra %= 2 * math.pi
    short = _sexagesimal(ra / HOUR, ":", _SHORT)
    return short if parse_ra(short) == ra else _sexagesimal(ra / HOUR, ":", _FULL)


def format_dec(dec: float) -> str:
    """`+dd.mm.ss.s`, at full precision."""
    sign = "-" if dec < 0 else "+"
    short = sign + _sexagesimal(abs(dec) / DEGREE, ".", _SHORT)
    return short if parse_dec(short) == dec else sign + _sexagesimal(abs(dec) / DEGREE, ".", _FULL)


def _sexagesimal(value: float, separator: str, places: int) -> str:
    """Counts in integers, so that rounding carries into the minutes and never leaves 60 seconds."""
    seconds, fraction = divmod(round(value * 3600 * 10**places), 10**places)
    minutes, seconds = divmod(seconds, 60)
    whole, minutes = divmod(minutes, 60)
    decimals = f"{fraction:0{places}d}".rstrip("0") or "0"
    return f"{whole:02d}{separator}{minutes:02d}{separator}{seconds:02d}.{decimals}"
