"""Flags interference in any field, with no model of its sky.

What lasts is known from the calibrators. What comes and goes stands out of the amplitudes that the same
baseline and channel have at other steps. A spectral line or a bright source does neither.
"""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.ms.rows import Rows
from kalcal_cli.observation import scan_numbers
from kalcal_cli.solutions.interference import persistent

_BLOCK, _LOOKS = 32, 5  # steps that share their limits at most, and those that are read to set them
_SCATTERS = 7.0  # times the distance from the lowest look to the middle one, which is 6 sigma of noise
_SKY = 0.25  # of an amplitude: by so much the sky and the gains may change between looks unseen
_SPREAD = 0.3  # of a row or a channel: where more stand out, the rest hold fainter interference
_PEERS = 64  # baselines or channels, which give a median well enough


@dataclass(frozen=True)
class _Limits:
    """For one window in some steps of one field."""

    scan: int
    steps: range
    row: Array  # (ant, ant) index into `amplitude`, whose last row is infinite
    amplitude: Array  # (row, chan)


class Flagger:
    """For one Measurement Set, whose rows come in the order of time."""

    def __init__(self, file: Solutions) -> None:
        self._file = file
        self._lasting: dict[bytes, tuple[Array, Array]] = {}  # by window, as are the limits
        self._limits: dict[int, _Limits] = {}

    def __call__(self, rows: Rows) -> Array:
        """(row, chan) bool."""
        if (window := rows.freq.tobytes()) not in self._lasting:
            self._lasting[window] = persistent(self._file, rows.scan.antennas.names, rows.freq)
        limits = self._limits.get(rows.window.setup.id)
        if limits is None or limits.scan != id(rows.scan) or rows.step not in limits.steps:
            limits = self._limits[rows.window.setup.id] = _limits(rows)
        row, lasting = self._lasting[window]
        lasting = lasting[row[rows.ant1, rows.ant2]]
        peaks = rows.peaks()
        loud = peaks > limits.amplitude[limits.row[rows.ant1, rows.ant2]]
        if loud.any():
            usable = (peaks > 0) & ~lasting & (rows.ant1 != rows.ant2)[:, None]
            loud &= usable
            for axis in (1, 0):
                count = usable.sum(axis, keepdims=True)
                loud |= usable & (loud.sum(axis, keepdims=True) > np.maximum(_SPREAD * count, 1))
        return loud | lasting


def _limits(rows: Rows) -> _Limits:
    timeline, antennas = rows.scan.timeline, len(rows.scan.antennas.names)
    scans = scan_numbers(timeline.times, timeline.intervals)
    scan = np.flatnonzero(scans == scans[rows.step])
    block = next(part for part in np.array_split(scan, -(-len(scan) // _BLOCK)) if rows.step <= part[-1])
    chosen = np.unique(block[((np.arange(_LOOKS) + 0.5) / _LOOKS * len(block)).astype(int)])
    looks = [(one.ant1, one.ant2, one.peaks()) for step in chosen.tolist() for one in rows.at_step(step)]
    present = np.zeros((antennas, antennas), bool)
    for ant1, ant2, _ in looks:
        present[ant1, ant2] = ant1 != ant2
    row = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
    lowest = np.full((3, present.sum() + 1, len(rows.freq)), np.inf, np.float32)
    for ant1, ant2, peaks in looks:
        new = np.full_like(lowest[0], np.inf)
        new[row[ant1, ant2]] = np.where(peaks > 0, peaks, np.inf)
        for rank in lowest:
            rank[...], new = np.minimum(rank, new), np.maximum(rank, new)
    lowest[:, -1] = np.inf
    with np.errstate(invalid="ignore", divide="ignore"):
        scatter = lowest[2] - lowest[0]
        of_channel = _median(scatter[:: 1 + len(scatter) // _PEERS].T)
        some = slice(None, None, 1 + len(of_channel) // _PEERS)
        of_baseline = np.fmax(_median(scatter[:, some] / of_channel[some]), 1)
        scatter = np.fmax(scatter, of_baseline[:, None] * of_channel)
    steps = range(block[0], block[-1] + 1)
    return _Limits(id(rows.scan), steps, row, (1 + _SKY) * lowest[2] + _SCATTERS * scatter)


def _median(values: Array) -> Array:
    """Along the rows of a table, over what is finite; NaN if nothing is."""
    finite = np.isfinite(values)
    return np.sort(np.where(finite, values, np.nan))[np.arange(len(values)), finite.sum(axis=1) // 2]
