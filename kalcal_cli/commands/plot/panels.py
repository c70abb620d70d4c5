"""A grid of small plots, one for each station, each on its own scale.

All are drawn into a single Axes: hundreds of real ones would take matplotlib many seconds.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot.style import GREY, PALE, WIDTH, gaps, line
from kalcal_cli.commands.plot.words import plain

# Inches around each panel, and under the last row.
_LEFT, _RIGHT, _TOP, _BOTTOM, _FOOT = 0.5, 0.08, 0.2, 0.06, 0.42
HEAD = 0.62  # inches for the title with the legend


class Panels:
    """A figure with a title, `room` inches left free below that, and a panel for each of (panel, 2) limits.

    It draws (x, panel) arrays. Whatever lies outside the limits sits on the edge.
    """

    def __init__(self, title: str, x: Array, limits: Array, room: float = 0.0) -> None:
        count, self._limits = len(limits), limits
        self._columns = min(count, 3 if count <= 9 else 4 if count <= 16 else 5 if count <= 40 else 7)
        pitch = 2.0 if count <= 9 else 1.45 if count <= 16 else 1.1 if count <= 40 else 0.95
        row, column = np.divmod(np.arange(count), self._columns)
        # Places are in inches from the top left of the grid.
        self._left, self._top = column * WIDTH / self._columns + _LEFT, row * pitch + _TOP
        self._size = WIDTH / self._columns - _LEFT - _RIGHT, pitch - _TOP - _BOTTOM
        self._height = (row[-1] + 1) * pitch + _FOOT
        margin = 0.02 * np.ptp(x) or 1.0
        self._span = x.min() - margin, x.max() + margin
        self._x, self._gaps = self._across(x), gaps(x)
        height = HEAD + room + self._height
        self.figure = Figure(figsize=(WIDTH, height))
        self.figure.text(0.008, 1 - 0.24 / height, title, size=12)
        self.axes = self.figure.add_axes((0, 0, 1, self._height / height))
        self.axes.set(xlim=(0, WIDTH), ylim=(self._height, 0))
        self.axes.set_axis_off()

    def legend(self, keys: Sequence[Artist], **look: Any) -> None:
        """One row under the title."""
        place = (0.003, 1 - 0.28 / self.figure.get_figheight())
        self.figure.legend(handles=keys, loc="upper left", bbox_to_anchor=place, ncols=len(keys), **look)

    def frame(self, names: Sequence[str], remarks: Sequence[str], x_label: str) -> None:
        """Boxes, scales and names. A panel with a remark shows that in place of its scale."""
        width, height = self._size
        ticks = np.array(MaxNLocator(3 if width < 1.5 else 5).tick_values(*self._span))
        ticks = ticks[(ticks >= self._span[0]) & (ticks <= self._span[1])]
        places = self._across(ticks)
        rules, boxes = [], []
        for panel, (left, top) in enumerate(zip(self._left, self._top, strict=True)):
            right, bottom = left + width, top + height
            boxes.append([(left, top), (right, top), (right, bottom), (left, bottom), (left, top)])
            self._text(left, top - 0.04, plain(names[panel], int(width * 13)), size=8, color="black")
            if panel >= len(names) - self._columns:
                for tick, place in zip(ticks, places[:, panel], strict=True):
                    self._text(place, bottom + 0.13, f"{tick:.7g}", ha="center")
            if remarks[panel]:
                self._text(left + width / 2, top + height / 2 - 0.06, remarks[panel], ha="center", size=8)
                continue
            rules += [[(place, top), (place, bottom)] for place in places[:, panel]]
            low, high = self._limits[panel]
            for level, label in _levels(low, high):
                place = bottom - height * (level - low) / (high - low)
                rules.append([(left, place), (right, place)])
                self._text(left - 0.03, place + 0.035, label, ha="right")
        self.axes.add_collection(LineCollection(rules, colors=PALE, linewidths=0.5, zorder=0), autolim=False)
        self.axes.add_collection(LineCollection(boxes, colors="#aaaaaa", linewidths=0.6), autolim=False)
        self._text(WIDTH / 2, self._height - 0.08, x_label, ha="center", size=9, color="black")

    def curve(self, y: Array, jumps: Array, **look: Any) -> None:
        """A line in each panel, broken before the points marked in (x, panel) `jumps`."""
        line(self.axes, self._x.T.ravel(), self._down(y).T.ravel(), self._starts(jumps).T.ravel(), **look)

    def dots(self, y: Array, **look: Any) -> None:
        """A marker for each value in each panel."""
        self.axes.plot(self._x.ravel(), self._down(y).ravel(), ls="", ms=2.4, mew=0.6, **look)

    def band(self, low: Array, high: Array, jumps: Array, **look: Any) -> None:
        """A filled band in each panel."""
        there = np.isfinite(low + high).T.ravel()
        run = np.cumsum(self._starts(jumps).T.ravel() | ~there)[there]
        if not run.size:
            return
        # Each run of points goes out along its lower edge, and back along the upper one.
        x, below, above = (part.T.ravel()[there] for part in (self._x, self._down(low), self._down(high)))
        vertices = np.column_stack([np.append(x, x[::-1]), np.append(below, above[::-1])])
        runs = np.append(run, run[::-1])
        order = np.argsort(runs, stable=True)
        codes = np.where(np.diff(runs[order], prepend=-1) > 0, Path.MOVETO, Path.LINETO)
        self.axes.add_collection(PathCollection([Path(vertices[order], codes)], lw=0, **look), autolim=False)

    def _starts(self, jumps: Array) -> Array:
        starts = jumps | self._gaps[:, None]
        starts[0] = True
        return starts

    def _across(self, x: Array) -> Array:
        return self._left + self._size[0] * (x[:, None] - self._span[0]) / np.ptp(self._span)

    def _down(self, y: Array) -> Array:
        low, high = self._limits.T
        return self._top + self._size[1] * np.clip((high - y) / (high - low), 0, 1)

    def _text(
        self, x: float, y: float, text: str, size: int = 7, color: str = GREY, ha: str = "left"
    ) -> None:
        self.axes.text(x, y, text, size=size, color=color, ha=ha)


def padded(low: Array, high: Array) -> Array:
    """(panel, 2) limits a little beyond these, and never empty."""
    low, high = np.nan_to_num(low), np.nan_to_num(high)
    size = np.maximum(np.abs(low), np.abs(high))
    margin = np.where(high - low > 1e-6 * size, 0.08 * (high - low), np.where(size > 0, 0.1 * size, 1))
    return np.column_stack([low - margin, high + margin])


def _levels(low: float, high: float) -> list[tuple[float, str]]:
    """Two round values far apart within the limits, with their labels."""
    power = math.floor(math.log10((high - low) / 2.5))
    step = max(m * 10.0**power for m in (1, 2, 5) if m * 10.0**power <= (high - low) / 2.499)
    levels = math.ceil(low / step) * step + 0.0, math.floor(high / step) * step + 0.0
    return [(level, f"{level:.{max(0, -power)}f}" if -6 < power < 5 else f"{level:.4g}") for level in levels]
