"""Which time steps and which channels are averaged together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.records import Window
from kalcal_cli.options.units import parse_quantity

_ON_GRID = 0.01  # of a channel: sub-bands that are farther from one grid stay apart
_FILLED = 0.5  # of a joined window at least holds data; the rest is flagged
_JITTER = 0.25  # of a cadence: steps that are spaced more unevenly have a gap between them


@dataclass(frozen=True)
class Amount:
    """How much is averaged: a number of samples, or else an extent in s or Hz."""

    samples: int = 1
    extent: float | None = None

    @classmethod
    def parse(cls, option: str, value: int | str | None, unit: str) -> "Amount":
        if value is None:
            return cls()
        if str(value).strip().isdecimal() and int(value) > 0:
            return cls(int(value))
        try:
            return cls(extent=parse_quantity(value, unit))
        except ValueError as error:
            raise InputError(f"{option}: {error}, or a whole number of samples.") from None

    def count(self, spacing: float) -> int:
        """The nearest whole number of samples that lie this far apart."""
        return (
            self.samples if self.extent is None or not spacing else max(int(self.extent / spacing + 0.5), 1)
        )


@dataclass(frozen=True)
class Step:
    time: float  # MJD s
    interval: float  # s
    cadence: float  # s, from each of the next steps to the one after
    labels: Mapping[int, Mapping[str, int]]  # by the field or fields that are observed


def cadence(times: Array, interval: float) -> float:
    """The spacing of steps where they have no gaps. INTERVAL is often shorter, so it is the last resort."""
    if len(times) < 2:
        return interval
    gaps = np.diff(times)
    return float(gaps[np.abs(gaps / np.quantile(gaps, 0.25, method="lower") - 1) < _JITTER].mean())


@dataclass(frozen=True)
class Bin:
    time: float  # MJD s, of its middle
    interval: float  # s
    labels: Mapping[int, Mapping[str, int]]  # of its first step


class Clock:
    """Lays a grid of bins over each scan, from its first step. Gaps within the scan keep their places.

    A scan's last bin ends with its last step. Only if there is just one scan does it keep the full length,
    since the times then lie on one grid, which DP3 needs.
    """

    def __init__(self, amount: Amount) -> None:
        self._amount, self._scans = amount, 0
        self.size, self.cadence = 1, 0.0  # of the present scan: steps in a bin, and s between them
        self._last: Step | None = None
        self._slot = 0  # of the last step, counted from the scan's first
        self._numbered = 0  # steps in a row that have had the last one's labels
        self._first: tuple[Step, int] | None = None  # of the open bin, with its slot

    def enter(self, step: Step) -> Bin | None:
        """Moves on to a step, and returns the bin that it leaves behind, if any."""
        last = self._last
        if last is not None and self._same_scan(last, step):
            slot = self._slot + max(round((step.time - last.time) / self.cadence), 1)
            left = self._close(padded=True) if slot // self.size > self._slot // self.size else None
        else:
            left, slot = self._close(padded=False), 0
            self.size, self.cadence = self._amount.count(step.cadence), step.cadence
            self._scans += 1
        self._numbered = self._numbered + 1 if last is not None and last.labels == step.labels else 1
        self._first, self._last, self._slot = self._first or (step, slot), step, slot
        return left

    def _same_scan(self, last: Step, step: Step) -> bool:
        """Some telescopes, such as the WSRT, give every step a scan number of its own."""
        if last.labels == step.labels:
            return True
        before, now = (
            {key: {**own, "SCAN_NUMBER": 0} for key, own in s.labels.items()} for s in (last, step)
        )
        adjoins = step.time - last.time < (1 + _JITTER) * step.interval
        return before == now and self._numbered == 1 and adjoins

    def filled(self) -> Bin | None:
        """The open bin, which is closed, if the last step took its last place."""
        return self._close(padded=True) if (self._slot + 1) % self.size == 0 else None

    def end(self) -> Bin | None:
        """The open bin, when no more steps come."""
        return self._close(padded=self._scans == 1 and self._slot >= self.size)

    def _close(self, *, padded: bool) -> Bin | None:
        if self._first is None or self._last is None:
            return None
        (first, slot), last, self._first = self._first, self._last, None
        before = first.interval / 2 + slot % self.size * self.cadence
        after = last.interval / 2 + padded * (self.size - 1 - self._slot % self.size) * self.cadence
        span = last.time - first.time
        return Bin(first.time + (span + after - before) / 2, before + span + after, first.labels)


@dataclass(frozen=True)
class Spectrum:
    """The channels of a new window."""

    freq: Array  # (chan,) Hz
    width: Array  # (chan,) Hz, positive
    size: int  # old channels in each
    rest: int  # old channels in the last, if it has fewer
    channels: tuple[Array, ...]  # for each old window, (chan,) the new channel of each selected one

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency, in Hz."""
        return float(self.freq.min()), float(self.freq.max())


def spectrum(windows: Sequence[Window], amount: Amount) -> Spectrum | None:
    """Of one window, or of sub-bands that continue one another; None if they lie on no common grid."""
    if len(windows) == 1:
        (window,) = windows
        span = slice(window.channels[0], window.channels[-1] + 1)
        freq, width, places = (
            window.setup.freq[span],
            window.setup.width[span],
            [window.channels - span.start],
        )
    elif (joined := _joined(windows)) is None:
        return None
    else:
        freq, width, places = joined
    spacing = np.median(np.abs(np.diff(freq))) if len(freq) > 1 else width[0]
    size = min(amount.count(float(spacing)), len(freq))
    new = np.arange(len(freq)) // size
    means, channels = np.bincount(new, freq) / np.bincount(new), tuple(new[place] for place in places)
    return Spectrum(means, np.bincount(new, width), size, len(freq) % size, channels)


def _joined(windows: Sequence[Window]) -> tuple[Array, Array, list[Array]] | None:
    """The frequencies and widths of an even grid, and the places of each window's channels on it."""
    given = np.sort(np.concatenate([window.freq for window in windows]))
    widths, spacing = np.concatenate([window.width for window in windows]), np.diff(given).min()
    alike = len({tuple(sorted(window.setup.correlations)) for window in windows}) == 1
    if not (alike and np.allclose(widths, widths[0]) and spacing * len(given) > _FILLED * np.ptp(given)):
        return None
    freq, spacing = np.linspace(given[0], given[-1], round(np.ptp(given) / spacing) + 1, retstep=True)
    if windows[0].freq[0] > windows[0].freq[-1]:
        freq, spacing = freq[::-1], -spacing
    places = [(window.freq - freq[0]) / spacing for window in windows]
    if max(np.abs(place - np.rint(place)).max() for place in places) > _ON_GRID:
        return None
    return freq, np.full(len(freq), widths[0]), [np.rint(place).astype(int) for place in places]
