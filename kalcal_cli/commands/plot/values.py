"""Pieces of a soltab on fixed axes, with the truth beside them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.plot.names import labelled
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.h5parm.sampler import SAME_TIME, Sampler, is_directional
from kalcal_cli.terms.registry import soltab_traits

AXES = ("time", "freq", "ant", "dir", "pol")
BLOCK_VALUES = 1 << 18  # read from the file at once
_ARCSEC = ("arcsec", 648000 / math.pi)
_SHOWN_UNITS = {
    ("tec", "TECU"): ("mTECU", 1e3),
    ("pointing", "rad"): _ARCSEC,
    ("position", "rad"): _ARCSEC,
}


@dataclass(frozen=True)
class Block:
    """Arrays of one shape, in the shown unit, with NaN for whatever is unknown."""

    val: Array
    sigma: Array
    true: Array


def observed(solutions: Solutions) -> tuple[str, ...]:
    """The stations that took part; a file also lists the rest of the MS's antennas."""
    if not solutions.has("observed"):
        return solutions.antennas
    return tuple(
        n for n, used in zip(solutions.antennas, solutions.dataset("observed")[:], strict=True) if used
    )


class Values:
    """One soltab on the axes (time, freq, ant, dir, pol). An axis that it lacks has size 1.

    The truth of a phase-like term is moved to the solutions' reference station.
    """

    def __init__(self, solutions: Solutions, name: str, truth: Solutions | None = None) -> None:
        self.soltab = soltab = solutions.soltabs[name]
        axes = soltab.axes
        if not soltab.val.size or soltab.val.dtype.kind not in "fiu":
            raise InputError(f"{name} holds no real numbers, and is left out.")
        self.notes = [
            f"Of the axis {axis}, only the first entry is shown." for axis in axes if axis not in AXES
        ]
        traits = soltab_traits(soltab.title)
        self.unit, self._scale = _SHOWN_UNITS.get((soltab.title, soltab.unit), (soltab.unit, 1.0))
        if traits.delay or traits.period:
            self.unit, self._scale = (
                ("ns", 1e9 * abs(traits.delay)) if traits.delay else ("rad", 2 * math.pi / traits.period)
            )
        self.relative, self.wraps, self._period = traits.relative, bool(traits.period), traits.period
        self.times, self.freq = (np.asarray(axes.get(axis, [0.0]), float) for axis in AXES[:2])
        if not (np.isfinite(self.times).all() and np.isfinite(self.freq).all()):
            raise InputError(f"{name} has times or frequencies that are no numbers, and is left out.")
        idle = set(solutions.antennas) - set(observed(solutions))
        stations = [str(station) for station in axes.get("ant", [""])]
        self._rows = [row for row, station in enumerate(stations) if station not in idle] or [0]
        self.stations = tuple(stations[row] for row in self._rows)
        self.labels = labelled(solutions, self.stations)
        repeated = "ant" in axes and not is_directional(soltab)
        self.directions = tuple(map(str, axes.get("dir", [""])))[: 1 if repeated else None]
        self._pols = slice(1, 3) if "leakage" in soltab.attrs else slice(None)  # its diagonal is fixed
        self.pols = tuple(map(str, axes.get("pol", [""])))[self._pols]
        self.reference = solutions.attrs.get("reference")
        self._truth: Sampler | None = None
        if truth is not None:
            try:
                self._match(truth)
            except InputError as error:
                self.notes.append(f"It is not compared with the truth. {error}")

    @property
    def has_truth(self) -> bool:
        return self._truth is not None

    def blocks(self, channels: Array) -> Iterator[Block]:
        """All times, a few at once."""
        rows = max(
            1, BLOCK_VALUES * len(self.times) * len(self.freq) // (self.soltab.val.size * len(channels))
        )
        for start in range(0, len(self.times), rows):
            yield self.read(slice(start, start + rows), channels)

    def read(self, steps: slice, channels: Array) -> Block:
        """These steps, at these ascending indices of the frequency axis."""
        soltab = self.soltab
        val = self._slice(soltab.val, steps, channels)
        val = np.where((self._slice(soltab.weight, steps, channels) > 0) & np.isfinite(val), val, np.nan)
        sigma = true = np.full(val.shape, np.nan)
        if soltab.sigma is not None:
            sigma = self._slice(soltab.sigma, steps, channels)
            sigma = np.where(np.isfinite(val) & np.isfinite(sigma), sigma, np.nan)
        if self._truth is not None:
            true = self._true(self._truth, val, self.times[steps], self.freq[channels])
        val, sigma, true = val * self._scale, sigma * self._scale, true * self._scale
        if self.wraps:
            val = np.where(np.abs(val) > math.pi, wrap(val), val)
            true = np.where(np.isnan(val), wrap(true), val - wrap(val - true))
        return Block(val, sigma, true)

    def _slice(self, dataset: Any, steps: slice, channels: Array) -> Array:
        wanted = {
            "time": steps,
            "freq": slice(None) if len(channels) == len(self.freq) else channels,
            "ant": slice(None),
            "dir": slice(len(self.directions)),
            "pol": self._pols,
        }
        values = np.asarray(dataset[tuple(wanted.get(axis, 0) for axis in self.soltab.axes)], float)
        order = [axis for axis in self.soltab.axes if axis in AXES]
        order += [axis for axis in AXES if axis not in order]
        values = values.reshape(values.shape + (1,) * (len(AXES) - values.ndim))
        return values.transpose([order.index(axis) for axis in AXES])[:, :, self._rows]

    def _match(self, truth: Solutions) -> None:
        true = _counterpart(self.soltab, truth)
        axes = true.axes
        one_direction = len(self.directions) < len(self.soltab.axes.get("dir", ())) or self.directions == (
            "",
        )
        for axis, varies, fixed in (
            ("frequency", len(axes.get("freq", ())) > 1, len(self.freq) == 1),
            ("polarization", len(axes.get("pol", ())) > 1, len(self.pols) == 1),
            ("direction", is_directional(true), one_direction),
        ):
            if varies and fixed:
                raise InputError(f"The true term depends on {axis}, and this one does not.")
        if self.soltab.sigma is None and len(self.freq) > 1 and "freq" not in axes:
            raise InputError("Gains for each channel hold all terms at once, and the true term is only one.")
        if len(self.soltab.axes.get("pol", ())) > 2 or ("ant" in axes) != ("ant" in self.soltab.axes):
            raise InputError("The true term has other axes.")
        if "ant" not in axes and not set(self.directions) <= set(axes.get("dir", [""])):
            raise InputError("The true term is of other sources.")
        shared = [station for station in self.stations if station in axes.get("ant", [""])]
        if not shared:
            raise InputError("The true term is of other stations.")
        self._anchor = self.stations.index(self.reference if self.reference in shared else shared[0])
        self._truth = Sampler(true, self.stations, self.directions, period=self._period)

    def _true(self, sampler: Sampler, val: Array, times: Array, freq: Array) -> Array:
        true = np.array([sampler.at(time, freq) for time in times]).transpose(0, 4, 1, 2, 3)
        true = np.broadcast_to(true, val.shape).copy()
        known = sampler.soltab.axes.get("time", ())
        if len(known) > 1 and len(self.times) > 1:
            true[(times < known[0] - SAME_TIME) | (times > known[-1] + SAME_TIME)] = np.nan
        anchor = slice(self._anchor, self._anchor + 1)
        level = val[:, :, anchor]
        # A term that is not installed shows that it is relative by a reference station that is exactly zero.
        pinned = (level == 0).any() and not np.nan_to_num(level).any()
        if "ant" in self.soltab.axes and (self.relative or pinned):
            own = self.stations[self._anchor] == self.reference  # it defines zero even while it has no data
            true += (np.nan_to_num(level) if own else level) - true[:, :, anchor]
        return true

    def is_anchor(self) -> Array:
        """(ant,) bool: the station whose error is zero by construction, if there is one."""
        anchored = self.has_truth and "ant" in self.soltab.axes and self.relative
        return np.arange(len(self.stations)) == (self._anchor if anchored else -1)


def _counterpart(soltab: Soltab, truth: Solutions) -> Soltab:
    true = truth.soltabs.get(soltab.name)
    if true is None or true.title != soltab.title:
        raise InputError(f"{truth.path.name} has no {soltab.title} called {soltab.name}.")
    return true
