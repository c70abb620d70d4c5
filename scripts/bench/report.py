"""Markdown tables that print each row as soon as it is known."""

import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from bench.process import cores

_recordings: list[list[str]] = []


@contextmanager
def recording() -> Iterator[list[str]]:
    """Yields a list that receives every line of the tables made meanwhile."""
    _recordings.append([])
    try:
        yield _recordings[-1]
    finally:
        _recordings.pop()


def _show(line: str) -> None:
    print(line, flush=True)
    for lines in _recordings:
        lines.append(line)


class Table:
    def __init__(self, title: str, *columns: str) -> None:
        self._width = len(columns)
        _show(f"\n*{title}*\n")
        self.row(*columns)
        _show("|" + "---|" * self._width)

    def row(self, *cells: object) -> None:
        """Cells that are None, or left off the end, stay empty."""
        texts = [text(cell).replace("|", "/") for cell in cells] + [""] * (self._width - len(cells))
        _show("| " + " | ".join(texts) + " |")


def text(value: object) -> str:
    """A real number gets three significant digits, and no exponent unless it is tiny."""
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < math.inf else f"{value:.3g}"
    return "" if value is None else str(value)


def percent(share: float | None) -> float | None:
    return None if share is None else 100 * share


def machine() -> str:
    """The hardware and the versions, which belong beside every time."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    versions = ", ".join(f"{name} {_version(name)}" for name in ("kalcal-cli", "numba", "dp3", "losoto"))
    return (
        f"{next(models, platform.machine())}, {cores()} cores, {memory / 1e9:.0f} GB;"
        f" load at the start {os.getloadavg()[0]:.2f}. Python {platform.python_version()}, {versions}."
    )


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "absent"
