"""The values of one soltab at any time and frequencies, for any list of antennas and directions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab

Interpolation = Literal["linear", "nearest"]

AXES = ("time", "ant", "dir", "pol", "freq")
BLOCK_VALUES = 1 << 17  # read from the file at once
SAME_TIME = 1e-3  # s
GAP = 1.5  # usual steps: samples farther apart lie in different scans


class Span(NamedTuple):
    """The straight line between two samples. Arrays broadcast to (ant, dir, pol, freq)."""

    first: Array
    last: Array
    change: Array  # NaN unless both ends are solved; a phase's is along the shorter arc
    start: Array  # MJD s
    end: Array


def nearest(axis: Array, points: Array) -> Array:
    """For each point, the index of the nearest value on an axis in any order."""
    order = np.argsort(axis)
    return order[np.searchsorted((axis[order][1:] + axis[order][:-1]) / 2, points)]


def is_directional(soltab: Soltab) -> bool:
    """Whether the values differ from one direction to another."""
    return len(soltab.axes.get("dir", ())) > 1 and bool(soltab.attrs.get("direction_dependent", True))


class Sampler:
    """Looks a soltab up by name of antenna and direction, whatever the order of its axes.

    Unsolved values and unknown antennas give NaN. Beyond the ends of an axis the end value holds. `values`
    takes the place of `soltab.val`, to sample `sigma`. Values with a `period` go along the shorter arc.
    """

    def __init__(
        self,
        soltab: Soltab,
        antennas: Sequence[str],
        directions: Sequence[str],
        interpolation: Interpolation = "linear",
        values: Any = None,
        period: float = 0.0,
    ) -> None:
        _check_axes(soltab, directions)
        self.soltab = soltab
        self._values = soltab.val if values is None else values
        self._linear, self._period = interpolation == "linear", period
        self.times = soltab.axes.get("time", np.zeros(1))
        row_size = np.prod([len(labels) for axis, labels in soltab.axes.items() if axis != "time"])
        self._rows = max(1, BLOCK_VALUES // int(row_size))
        self._start, self._block = -1, np.empty(0)
        rows = {name: row for row, name in enumerate(soltab.axes.get("ant", ()))}
        self._ant = np.array([rows.get(name, -1) for name in antennas] if rows else [0], int)
        self._dir = [soltab.axes["dir"].index(name) for name in directions] if is_directional(soltab) else [0]
        hands = [[letter in "YL" for letter in str(name)] for name in soltab.axes.get("pol", "I")]
        self._pol = sorted(range(len(hands)), key=hands.__getitem__)  # XX, XY, YX, YY, or those of them
        self._span: tuple[int, Span] | None = None
        self._lookup: tuple[Array, Array] | None = None

    def at(self, time: float, freq: Array) -> Array:
        """(ant, dir, pol, chan) values; an axis that the soltab does not depend on has size 1."""
        return self.on_channels(self._interpolate(time), freq)

    def on_channels(self, values: Array, freq: Array) -> Array:
        """(..., chan) from values along the soltab's own freq axis. An axis of size 1 stays so."""
        if values.shape[-1] == 1:
            return values
        if self._lookup is None or not np.array_equal(self._lookup[0], freq):
            axis, barred = self.soltab.axes["freq"], self.soltab.barred
            allowed = np.arange(len(axis)) if barred is None else np.flatnonzero(~barred)
            self._lookup = freq.copy(), allowed[nearest(axis[allowed], freq)]
        return values[..., self._lookup[1]]

    @cached_property
    def gaps(self) -> Array:
        """(time - 1,) bool: which samples end a scan."""
        steps = np.diff(self.times)
        return steps > GAP * np.median(steps)

    def between(self, time: float) -> int | None:
        """The sample before this time; None if the time is a sample's own, or beyond the ends."""
        after = int(np.searchsorted(self.times, time))
        if (
            not 0 < after < len(self.times)
            or np.abs(self.times[after - 1 : after + 1] - time).min() < SAME_TIME
        ):
            return None
        return after - 1

    def span(self, index: int) -> Span:
        """From this sample to the next; across a gap, between the nearest solved ones of the two scans."""
        if self._span is None or self._span[0] != index:
            (first, start), (last, end) = self._edge(index, index, -1), self._edge(index, index + 1, 1)
            change = last - first
            if self._period:
                change = change - self._period * np.round(change / self._period)
            self._span = index, Span(first, last, change, start, end)
        return self._span[1]

    def measured(self, index: int) -> Array:
        """(ant, 1, 1, 1) bool: False where the run had no data, and at most carried a value there."""
        lock = np.ones(1) if self.soltab.lock is None else self.soltab.lock[index][self._ant]
        return (lock > 0)[:, None, None, None]

    def _edge(self, gap: int, index: int, way: int) -> tuple[Array, Array]:
        """Values and their times. Scans often open with flagged steps, so those are looked past."""
        values, edge = self._from(index)[0], self.times[index]
        times, reach = np.full((1, 1, 1, 1), edge), self.times[gap + 1] - self.times[gap]
        if not self.gaps[gap]:
            return values, times
        wanting = np.isnan(values) | ~self.measured(index)
        while wanting.any() and 0 <= index + way < len(self.times):
            if self.gaps[min(index, index + way)] or abs(self.times[index + way] - edge) > reach:
                break
            index += way
            further = self._from(index)[0]
            if (found := wanting & ~np.isnan(further) & self.measured(index)).any():
                values, times = np.where(found, further, values), np.where(found, self.times[index], times)
                wanting &= ~found
        return values, times

    def _interpolate(self, time: float) -> Array:
        after = min(int(np.searchsorted(self.times, time)), len(self.times) - 1)
        closest = after - int(after > 0 and time - self.times[after - 1] <= self.times[after] - time)
        index = self.between(time) if self._linear else None
        if index is None:
            return self._from(closest)[0]
        first, last, change, start, end = self.span(index)
        line = first + change * (time - start) / (end - start)
        return np.where(np.isnan(change), last if closest > index else first, line)

    def _from(self, index: int) -> Array:
        """(time, ant, dir, pol, freq) values from this time on."""
        start = index - index % self._rows
        if start != self._start:
            self._start, self._block = start, self._read(slice(start, start + self._rows + 1))
        return self._block[index - start :]

    def _read(self, times: slice) -> Array:
        axes = list(self.soltab.axes)
        index = tuple(times if axis == "time" else slice(None) for axis in axes)
        values = np.asarray(self._values[index], np.float64)
        values = np.where((self.soltab.weight[index] > 0) & np.isfinite(values), values, np.nan)
        absent = [axis for axis in AXES if axis not in axes]
        values = values.reshape(values.shape + (1,) * len(absent))
        values = values.transpose([(axes + absent).index(axis) for axis in AXES])
        values = values[:, :, self._dir][:, self._ant][:, :, :, self._pol]
        values[:, self._ant < 0] = np.nan
        return values


def _check_axes(soltab: Soltab, directions: Sequence[str]) -> None:
    axes = soltab.axes
    if any(axis not in AXES or not len(labels) for axis, labels in axes.items()):
        sizes = ", ".join(f"{axis} ({len(labels)})" for axis, labels in axes.items())
        cause = f"has the axes {sizes}; kalcal knows {', '.join(AXES)}, none of them empty"
    elif len(axes.get("pol", ())) not in (0, 1, 2, 4):
        cause = f"has {len(axes['pol'])} polarizations; kalcal knows 1, 2 and 4"
    elif np.any(np.diff(axes.get("time", ())) < 0):
        cause = "has times that do not ascend"
    elif is_directional(soltab) and (lacking := [name for name in directions if name not in axes["dir"]]):
        cause = f"has no solutions toward {lacking[0]}"
    else:
        return
    raise InputError(f"The soltab {soltab.name} {cause}. Leave it out, or use another solution file.")
