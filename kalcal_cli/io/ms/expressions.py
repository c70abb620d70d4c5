"""CASA's expressions for scans, times, baselines and uv distances.

casacore's parser is reached only through TaQL, passes over unknown names and crashes on times. So they are
read here, and tests hold them to it. Each function raises ValueError with the part that it cannot read, or
LookupError with a name that matches nothing.
"""

import logging
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from functools import reduce

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.observation import Antennas

log = logging.getLogger(__name__)

MJD_ZERO = datetime(1858, 11, 17)

_NUMBERS = re.compile(r"(?:\*|([<>])(=?)(\d{1,9})|(\d{1,9})(?:~(\d{1,9}))?)(?:\^([1-9]\d{0,8}))?")
_AMOUNT = r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)([A-Za-z]*)"
_LENGTHS = re.compile(rf"([<>])=?{_AMOUNT}|{_AMOUNT}(?:~{_AMOUNT})?(?::(\d+\.?\d*)%)?")
_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3}
_WAVELENGTHS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}  # CASA takes `mlambda` for mega too
_MOMENT = re.compile(r"(?:(?:(?:(\d{4})[/-])?(\d\d?)[/-])?(\d\d?)[/T])?([\d.]*:.*)")
_DAY = re.compile(r"\d{4}[/-]\d\d?[/-]\d\d?")
_CLOCK = re.compile(r"(?:(?:(\d{1,4}):)?(\d{1,4}):)?(\d{1,6}(?:\.\d*)?)|(\d{1,4}):(\d{1,4}):")
_SAME_TIME = 1e-3  # s: times are printed no finer


def _items(text: str) -> list[str]:
    return "".join(text.split()).split(",")


def in_range(text: str, values: Array) -> Array:
    """Which whole numbers a range names: `3`, `0~15`, `0~15^2`, `<4`, `>=4` or `*`."""
    match = _NUMBERS.fullmatch(text)
    if match is None:
        raise ValueError(text)
    side, equal, bound, first, last, stride = match.groups()
    low, high = 0, np.inf
    if side:
        low, high = (0, int(bound) - (not equal)) if side == "<" else (int(bound) + (not equal), np.inf)
    elif first:
        low, high = int(first), int(last or first)
    return (values >= low) & (values <= high) & ((values - low) % int(stride or 1) == 0)


def scans_named(text: str, numbers: Array) -> Array:
    """Which of these scan numbers a list such as `1,4~7` names."""
    return _any({item: in_range(item, numbers) for item in _items(text)})


def _any(masks: dict[str, Array]) -> Array:
    """What the items of a list choose, each of which must choose something."""
    for item, mask in masks.items():
        if not mask.any():
            raise LookupError(item)
    return np.any(list(masks.values()), axis=0)


def _seconds(text: str) -> float:
    """Of `hh:mm:ss`, `hh:mm:`, `mm:ss` or `ss`: CASA drops fields from the left."""
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    return float(np.dot([3600, 60, 1, 3600, 60], [float(part or 0) for part in match.groups()]))


def _moment(text: str, default: float) -> float:
    """MJD seconds of `YYYY/MM/DD/hh:mm:ss`. What the date lacks is taken from the default time."""
    match = _MOMENT.fullmatch(f"{text}/0:0" if _DAY.fullmatch(text) else text)
    if match is None:
        raise ValueError(text)
    today = MJD_ZERO + timedelta(seconds=default)
    year, month, day, clock = match.groups()
    if clock.count(":") == 1 and _seconds(clock):
        log.warning("data.timerange: as in CASA, %s means 00:%s. For hours, write %s:00.", *[clock] * 3)
    try:
        date = datetime(int(year or today.year), int(month or today.month), int(day or today.day))
    except ValueError:
        raise ValueError(text) from None
    return (date - MJD_ZERO).total_seconds() + _seconds(clock)


def times_named(text: str, times: Array, intervals: Array) -> Array:
    """Which steps (MJD s) lie in `T0~T1`, `T0+hh:mm:ss`, `>T0` or `<T0`, or hold `T0`; or in a list."""
    chosen, first = np.zeros(len(times), bool), float(times.min())
    for item in _items(text):
        start, sign, rest = item.partition("~" if "~" in item else "+")
        low = high = _moment(start if sign else re.sub("^[<>]", "", start), first)
        margin: Array | float = _SAME_TIME
        if sign == "~":
            high = _moment(rest, low)
        elif sign:
            high += _seconds(rest)
        elif item[0] in "<>":
            low, high = (-np.inf, high) if item[0] == "<" else (low, np.inf)
        else:
            margin = intervals / 2
        if high < low:
            raise ValueError(item)
        chosen |= (times >= low - margin) & (times <= high + margin)
    return chosen


@dataclass(frozen=True)
class LengthRange:
    """Distances from `low` to `high`, in m or in wavelengths."""

    low: float
    high: float
    wavelengths: bool

    def holds(self, metres: Array, freq: Array) -> Array:
        """(baseline, chan or 1) bool, from (baseline,) m and (chan,) Hz."""
        length = metres[:, None] * (freq / LIGHT_SPEED if self.wavelengths else 1)
        return (length >= self.low) & (length <= self.high)


def _length(number: str, unit: str, item: str) -> tuple[float, bool]:
    """The length, and whether it is in wavelengths."""
    prefix, wavelengths = re.subn("(?:lambdas?|l)$", "", unit.lower())
    factors = _WAVELENGTHS if wavelengths else _METRES
    if prefix not in factors:
        raise ValueError(item)
    return float(number) * factors[prefix], bool(wavelengths)


def length_ranges(text: str) -> tuple[LengthRange, ...]:
    """`>150m`, `<2km`, `1~20klambda` or `100m:5%`, or a list of such. A bare number is in m."""
    ranges = []
    for item in _items(text):
        if not (match := _LENGTHS.fullmatch(item)):
            raise ValueError(item)
        side, bound, bound_unit, first, first_unit, last, last_unit, percent = match.groups("")
        low, kind = _length(bound or first, bound_unit or first_unit or last_unit, item)
        high, other_kind = _length(last, last_unit or first_unit, item) if last else (low, kind)
        if side:
            low, high = (0, high) if side == "<" else (low, np.inf)
        if high < low or kind != other_kind:
            raise ValueError(item)
        margin = float(percent or 0) / 100
        ranges.append(LengthRange(low * (1 - margin), high * (1 + margin), kind))
    return tuple(ranges)


def _matching(pattern: str, names: tuple[str, ...]) -> Array:
    """casacore's patterns have `[^...]` for any other character, and `{a,b}` for either."""
    if braces := re.fullmatch(r"(.*?)\{(.*?)\}(.*)", pattern):
        return np.any([_matching(braces[1] + one + braces[3], names) for one in braces[2].split(",")], axis=0)
    return np.array([name == pattern or fnmatchcase(name, pattern.replace("[^", "[!")) for name in names])


def _antenna_word(word: str, names: tuple[str, ...], stations: tuple[str, ...]) -> Array:
    """(ant,) bool. A number is a name, else a station, else a row; a pattern matches names and stations."""
    if numbers := re.fullmatch(r"(\d{1,4})~(\d{1,4})", word):
        each = (_antenna_word(str(n), names, stations) for n in range(int(numbers[1]), int(numbers[2]) + 1))
        return reduce(np.logical_or, each, np.zeros(len(names), bool))
    if word in names:
        return np.array(names) == word
    if word.startswith("^"):
        return ~(_matching(word[1:], names) | _matching(word[1:], stations))
    if "@" in word:
        name, _, station = word.rpartition("@")
        return _antenna_word(name or "*", names, stations) & _matching(station, stations)
    found = _matching(word, names) | _matching(word, stations)
    return np.arange(len(names)) == int(word) if re.fullmatch(r"\d{1,9}", word) and not found.any() else found


def _antennas_named(text: str, antennas: Antennas) -> Array:
    """(ant,) bool, from words that commas part."""
    stations = antennas.stations or ("",) * len(antennas.names)
    words = [re.sub("['\"]", "", word).strip() for word in re.split(r",(?![^{]*\})", text)]
    if not all(words):
        raise ValueError(text)
    return _any({word: _antenna_word(word, antennas.names, stations) for word in words})


def baselines_named(text: str, antennas: Antennas) -> Array:
    """(ant, ant) bool, symmetric: `A` (with any other), `A,B,C&` (among them), `A&B`, or lengths, `<1km`.

    Parts are joined by `;`, and one that starts with `!` is taken away from those before it.
    """
    parts = [part.strip() for part in text.split(";")]
    count = len(antennas.names)
    chosen = np.full((count, count), parts[0].startswith("!"))
    for part in parts:
        body = part.removeprefix("!").strip()
        if re.fullmatch(r"[<>].*|[\d.]+(k?m)?~[\d.]+k?m|\d*\.\d*~\d*\.\d*", body):
            metres = np.linalg.norm(antennas.positions[:, None] - antennas.positions, axis=-1).ravel()
            ranges = length_ranges(body)
            if any(one.wavelengths for one in ranges):
                raise ValueError(part)
            pairs = np.any([one.holds(metres, np.ones(1)) for one in ranges], axis=0).reshape(count, count)
        elif match := re.fullmatch(r"([^&]+)(&{0,3})([^&]*)", body):
            left, link, right = match.groups()
            first = _antennas_named(left, antennas)
            second = _antennas_named(right, antennas) if right else first if link else np.ones(count, bool)
            pairs = np.outer(first, second) & (link != "&&&")  # that names autocorrelations alone
        else:
            raise ValueError(part)
        chosen = chosen & ~(pairs | pairs.T) if part.startswith("!") else chosen | pairs | pairs.T
    return chosen
