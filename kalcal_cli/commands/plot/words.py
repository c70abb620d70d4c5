"""Names and numbers as text."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta


def plain(text: str, width: int = 90) -> str:
    """A user's text for a figure: one line, shortened in the middle, and never read as mathematics."""
    if len(text) > width:
        text = text[: width // 2] + "…" + text[-((width - 1) // 2) :]
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text).replace("$", r"\$")


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits; a dash if there is no value."""
    if not math.isfinite(value):
        return "—"
    if value == 0 or 10 ** (digits - 1) <= abs(value) + 0.05 < 1e6:
        return f"{value + 0.0:.0f}"
    return f"{value:#.{digits}g}"


def measured(value: float, sigma: float) -> str:
    """A value to the precision that its sigma warrants, such as "1.2628 ± 0.0063"."""
    if not 1e-9 < sigma < 1e6:
        return number(value, 4)
    places = max(0, 1 - math.floor(math.log10(sigma)))
    return f"{value:.{places}f} ± {sigma:.{places}f}"


def percent(share: float) -> str:
    """Never rounded to all or to none."""
    if not math.isfinite(share):
        return "—"
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    """Such as "1 step" and "5,000 steps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[str], limit: int = 6) -> str:
    """The first few names, and the number of the others."""
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


def time_unit(span: float) -> tuple[str, float]:
    """The unit that suits so many seconds, and its length."""
    return ("s", 1.0) if span <= 180 else ("min", 60.0) if span <= 3 * 3600 else ("h", 3600.0)


def utc(seconds: float) -> str:
    """The date and time of MJD seconds."""
    try:
        return f"{datetime(1858, 11, 17) + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, ValueError):
        return f"{seconds:g} s"
