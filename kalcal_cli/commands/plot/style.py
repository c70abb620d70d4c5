"""The look that all figures share."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot.words import time_unit, utc

WIDTH = 12.0  # inches
SOFTWARE = "kalcal plot"  # marks the files that a later report may replace
# Okabe and Ito's colours, which the colour-blind can tell apart, then darker ones.
BLUE, RED, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
COLOURS = (BLUE, RED, GREEN, ORANGE, "#cc79a7", "#56b4e9", "#7b3294", "#8c6d31", "#999933", "#882255")
GREY, PALE = "#666666", "#e4e4e4"
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.7, "linestyle": (0, (3, 3))}


@contextmanager
def _style() -> Iterator[None]:
    sheet = Path(__file__).with_suffix(".mplstyle")
    with matplotlib.style.context(["default", sheet]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


styled = _style()  # a decorator: the function draws with our settings, whatever the user's matplotlibrc says


@styled
def png(figure: Figure) -> bytes:
    """The figure as a file's content."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": SOFTWARE})
    return buffer.getvalue()


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """A figure that lays itself out. It needs no pyplot, and so no display."""
    return Figure(figsize=(width, height), layout="constrained")


def elapsed(times: Array) -> tuple[Array, str]:
    """MJD seconds as the time since the first, and the axis label."""
    unit, length = time_unit(float(np.ptp(times)))
    return (times - times.min()) / length, f"Time since {utc(times.min())} ({unit})"


def level_axis(axes: Axes, *curves: Array) -> None:
    """A y axis for positive levels: from zero, or logarithmic if they differ widely."""
    values = np.concatenate([np.ravel(curve) for curve in curves])
    values = values[np.isfinite(values) & (values > 0)]
    if values.size and values.max() > 4 * values.min():
        low, high = values.min() / 1.4, values.max() * 1.4
        axes.set(yscale="log", ylim=(low, high))
        steps = (1, 1.2, 1.5, 2, 3, 4, 6, 8) if high / low < 6 else (1, 2, 5) if high / low < 300 else (1,)
        axes.yaxis.set_major_locator(LogLocator(subs=steps, numticks=7))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.minorticks_off()
    else:
        axes.set_ylim(0, 1.25 * values.max() if values.size else 1)
    axes.grid(True)


def key(label: str, colour: str, marker: str, **look: Any) -> Line2D:
    """A legend's entry for markers."""
    return Line2D([], [], label=label, color=colour, marker=marker, ls="", **look)


def gaps(x: Array) -> Array:
    """(x,) bool: the points that follow a gap, such as that between two scans."""
    step = np.abs(np.diff(x))
    return np.append(False, step > 5 * np.median(step)) if len(step) else np.zeros(len(x), bool)


def line(axes: Axes, x: Array, y: Array, jumps: Array | None = None, **look: Any) -> None:
    """A line that bridges no gap, with a dot for each point that has no neighbour."""
    before = np.flatnonzero(gaps(x) if jumps is None else jumps)
    x, y = np.insert(x, before, np.nan), np.insert(y, before, np.nan)
    there = np.pad(np.isfinite(y), 1)
    if (alone := there[1:-1] & ~there[:-2] & ~there[2:]).any():
        size = look.get("markersize", 4) * (1 if len(x) < 20 else 0.4)
        look |= {"marker": "o", "markersize": size, "markevery": alone}
    axes.plot(x, y, **look)
