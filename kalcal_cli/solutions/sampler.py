"""The values of one soltab at any time and frequencies, for any list of antennas and directions."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.errors import InputError
from kalcal_cli.solutions.reader import Soltab

Interpolation = Literal["linear", "nearest"]

AXES = ("time", "ant", "dir", "pol", "freq")
BLOCK_VALUES = 1 << 17  # read from the file at once
SAME_TIME = 1e-3  # s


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
    takes the place of `soltab.val`, to sample `sigma`.
    """

    def __init__(
        self,
        soltab: Soltab,
        antennas: Sequence[str],
        directions: Sequence[str],
        interpolation: Interpolation = "linear",
        values: Any = None,
    ) -> None:
        _check_axes(soltab, directions)
        self.soltab = soltab
        self._values = soltab.val if values is None else values
        self._linear = interpolation == "linear"
        self._times = soltab.axes.get("time", np.zeros(1))
        row_size = np.prod([len(labels) for axis, labels in soltab.axes.items() if axis != "time"])
        self._rows = max(1, BLOCK_VALUES // int(row_size))
        self._start, self._block = -1, np.empty(0)
        rows = {name: row for row, name in enumerate(soltab.axes.get("ant", ()))}
        self._ant = np.array([rows.get(name, -1) for name in antennas] if rows else [0], int)
        self._dir = [soltab.axes["dir"].index(name) for name in directions] if is_directional(soltab) else [0]
        self._pol = np.argsort([str(name)[:1] in "YL" for name in soltab.axes.get("pol", "I")], stable=True)

    def at(self, time: float, freq: Array) -> Array:
        """(ant, dir, pol, chan) values; an axis that the soltab does not depend on has size 1."""
        values = self._interpolate(time)
        axis = self.soltab.axes.get("freq", ())
        return values[..., nearest(axis, freq)] if len(axis) > 1 else values

    def _interpolate(self, time: float) -> Array:
        times = self._times
        before = min(max(int(np.searchsorted(times, time)) - 1, 0), len(times) - 1)
        pair = self._from(before)
        if before == len(times) - 1:
            return pair[0]
        since, until = time - times[before], times[before + 1] - time
        closest = pair[0 if since <= until else 1]
        if not self._linear or min(since, until) < SAME_TIME:
            return closest
        change = wrap(pair[1] - pair[0]) if self.soltab.title == "phase" else pair[1] - pair[0]
        return np.where(np.isnan(change), closest, pair[0] + change * since / (since + until))

    def _from(self, index: int) -> Array:
        """(time, ant, dir, pol, freq) values from this time on. Blocks overlap, so the next is there too."""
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
    elif len(axes.get("pol", ())) > 2:
        cause = "holds full Jones matrices; kalcal applies scalar and diagonal terms and Faraday rotation"
    elif np.any(np.diff(axes.get("time", ())) < 0):
        cause = "has times that do not ascend"
    elif is_directional(soltab) and (lacking := [name for name in directions if name not in axes["dir"]]):
        cause = f"has no solutions toward {lacking[0]}"
    else:
        return
    raise InputError(f"The soltab {soltab.name} {cause}. Leave it out, or use another solution file.")
