"""Flags interference in any field, with no model of its sky.

What lasts is known from the calibrators. What comes and goes stands out of the amplitudes that the same
baseline and channel have at other steps, and what stays on one field flickers from step to step. A spectral
line or a bright source does none of these. Nor does it part a whole step from both its neighbours, as a
burst does.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.sampler import nearest
from kalcal_cli.io.ms.rows import Rows
from kalcal_cli.observation import scan_numbers
from kalcal_cli.solutions.interference import occupied, persistent
from kalcal_cli.terms.registry import soltab_traits

_BLOCK, _LOOKS = 32, 5  # steps that share their limits at most, and those that are read to set them
_SCATTERS = 8.0  # times the distance from the lowest look to the middle one, which is 7 sigma of noise
_SKY = 0.25  # of an amplitude: by so much the sky and the gains may change between looks unseen
_TRIPLES = 7  # steps, from which a block holds three runs of three with different middles
_FLICKER = 7.0  # times a baseline's usual second difference in time, which noise does not reach
_UNSTEADY = 0.1  # of an amplitude: a sky with a larger second difference would be smeared
_ABRUPT = 3.0  # times its usual change in one step, which a sky does not exceed on most baselines at once
_SPREAD = 0.3  # of a row or a channel: where more stand out, the rest hold fainter interference
_ENOUGH = 100  # samples, which give a median change to an eighth
_PEERS = 64  # baselines or channels, which give a median well enough


@dataclass(frozen=True)
class _Limits:
    """For one window in some steps of one field."""

    scan: int
    steps: range
    row: Array  # (ant, ant) index into `amplitude`, whose last row is infinite
    amplitude: Array  # (row, chan)
    stride: Array  # (row,) the usual change of an amplitude from one step to the next; NaN if unknown
    latest: Array  # (row, some chan) the amplitudes that were last seen


class Flagger:
    """For one Measurement Set, whose rows come in the order of time."""

    def __init__(self, file: Solutions) -> None:
        self._file = file
        self._lasting: dict[bytes, tuple[Array, ...]] = {}  # by window, as are the limits
        self._limits: dict[int, _Limits] = {}

    def __call__(self, rows: Rows) -> Array:
        """(row, chan) bool."""
        if (window := rows.freq.tobytes()) not in self._lasting:
            known = persistent(self._file, rows.scan.antennas.names, rows.freq)
            self._lasting[window] = *known, _roll_off(self._file, rows.freq), occupied(self._file, rows.freq)
        row, lasting, roll_off, suspect = self._lasting[window]
        limits = self._limits.get(rows.window.setup.id)
        if limits is None or limits.scan != id(rows.scan) or rows.step not in limits.steps:
            limits = self._limits[rows.window.setup.id] = _limits(rows, roll_off, suspect)
        lasting = lasting[row[rows.ant1, rows.ant2]]
        peaks = rows.peaks()
        own = limits.row[rows.ant1, rows.ant2]
        loud = peaks > limits.amplitude[own]
        loud |= _in_burst(rows, peaks, limits)
        if loud.any():
            usable = (peaks > 0) & ~lasting & (rows.ant1 != rows.ant2)[:, None]
            loud &= usable
            for axis in (1, 0):
                count = usable.sum(axis, keepdims=True)
                loud |= usable & (loud.sum(axis, keepdims=True) > np.maximum(_SPREAD * count, 1))
        return loud | lasting


def _roll_off(file: Solutions, freq: Array) -> Array:
    """(chan,) the share of the usual noise that these Hz have, up to 1: as the bandpass passes, or more."""
    for soltab in file.soltabs.values():
        if "freq" in soltab.axes and len(soltab.axes["time"]) == 1 and soltab_traits(soltab.title).amplitude:
            power = _median(soltab.val[0].reshape(len(soltab.axes["freq"]), -1) ** 2)
            power = power[nearest(soltab.axes["freq"], freq)]
            # At a window's very edge, the correlator's own noise is left. A transmitter's does not count.
            noise = file.dataset("channel_noise")[:][nearest(file.dataset("frequency")[:], freq)]
            noise = np.where(occupied(file, freq), 0, noise / _median(noise[None]))
            share = np.fmax(power / _median(power[None]), noise * (noise < 1))
            return np.fmin(share, 1).astype(np.float32)
    return np.ones(len(freq), np.float32)


def _limits(rows: Rows, roll_off: Array, suspect: Array) -> _Limits:
    """For the block of these rows. The calibrators have shown a transmitter in the (chan,) bool `suspect`."""
    timeline, antennas = rows.scan.timeline, len(rows.scan.antennas.names)
    scans = scan_numbers(timeline.times, timeline.intervals)
    scan = np.flatnonzero(scans == scans[rows.step])
    block = next(part for part in np.array_split(scan, -(-len(scan) // _BLOCK)) if rows.step <= part[-1])
    chosen = np.unique(block[((np.arange(_LOOKS) + 0.5) / _LOOKS * len(block)).astype(int)])
    looks = {step: list(map(_look, rows.at_step(step))) for step in chosen.tolist()}
    present = np.zeros((antennas, antennas), bool)
    for ant1, ant2, _ in chain(*looks.values()):
        present[ant1, ant2] = ant1 != ant2
    row = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)

    def amplitudes(step: int) -> Array:
        """(row, chan), infinite without data."""
        table = np.full((present.sum() + 1, len(rows.freq)), np.inf, np.float32)
        for ant1, ant2, peaks in looks.get(step) or map(_look, rows.at_step(step)):
            table[row[ant1, ant2]] = np.where(peaks > 0, peaks, np.inf)
        table[-1] = np.inf
        return table

    lowest = _lowest(map(amplitudes, looks), 3)
    with np.errstate(invalid="ignore", divide="ignore"):
        scatter = lowest[2] - lowest[0]
        of_channel = _median(scatter[:: 1 + len(scatter) // _PEERS].T)
        some = slice(None, None, 1 + len(of_channel) // _PEERS)
        of_baseline = np.fmax(_median(scatter[:, some] / of_channel[some]), 1)
        scatter = np.fmax(scatter, of_baseline[:, None] * of_channel)
        stride = np.full(len(scatter), np.nan)
        limit = (1 + _SKY) * lowest[2] + _SCATTERS * scatter
        # There it may be on in most of the looks. So the quietest counts, with the other channels' scatter.
        usual = _median((of_channel / roll_off)[None]) * roll_off[suspect] * of_baseline[:, None]
        limit[:, suspect] = np.fmin(limit[:, suspect], (1 + _SKY) * lowest[0][:, suspect] + _SCATTERS * usual)
        if len(block) >= _TRIPLES:
            middles = np.clip(chosen[::2], block[1], block[-2]).tolist()
            bends, strides = [], []
            for before, middle, after in (map(amplitudes, (k - 1, k, k + 1)) for k in middles):
                bends.append(np.abs(before - 2 * middle + after))
                strides.append(_median(np.abs(after - middle)[:, some]))
            stride = _median(np.column_stack(strides))
            limit[_flickering(_usual(bends, some), lowest[2], roll_off, some)] = 0
    latest = np.full_like(limit[:, some], np.nan)
    return _Limits(id(rows.scan), range(block[0], block[-1] + 1), row, limit, stride, latest)


def _in_burst(rows: Rows, peaks: Array, limits: _Limits) -> bool:
    """Whether their (row, chan) amplitudes are unlike those of the steps on both sides. It keeps them.

    Unlike a limit on the amplitude, this shows interference that is weaker than a bright sky's slow changes.
    """
    own, some = limits.row[rows.ant1, rows.ant2], slice(None, None, 1 + len(rows.freq) // _PEERS)
    now, few = np.where(peaks[:, some] > 0, peaks[:, some], np.nan), slice(None, None, 1 + len(own) // _PEERS)

    def unlike(other: Array) -> bool | None:
        """None where too little can be compared."""
        with np.errstate(invalid="ignore", divide="ignore"):
            change = np.abs(now[few] - other[own[few]]) / limits.stride[own[few], None]
        change = change[np.isfinite(change)]
        return bool(np.median(change) > _ABRUPT) if change.size >= _ENOUGH else None

    before = unlike(limits.latest)
    limits.latest[own] = now
    if before is False or np.isnan(limits.stride).all():
        return False
    following = np.full_like(limits.latest, np.nan)
    for ant1, ant2, later in map(_look, rows.at_step(rows.step + 1) if rows.step + 1 in limits.steps else ()):
        following[limits.row[ant1, ant2]] = np.where(later[:, some] > 0, later[:, some], np.nan)
    after = unlike(following)
    return bool(before if after is None else after)


def _look(rows: Rows) -> tuple[Array, Array, Array]:
    return rows.ant1, rows.ant2, rows.peaks()


def _lowest(tables: Iterator[Array], count: int) -> Array:
    """(count, ...) the least values in each place, ascending; infinite where there are too few."""
    first = next(tables)
    lowest = np.full((count, *first.shape), np.inf, first.dtype)
    for new in chain([first], tables):
        for rank in lowest:
            rank[...], new = np.fmin(rank, new), np.maximum(rank, new)
    return lowest


def _usual(bends: list[Array], some: slice) -> Array:
    """The lower median of (row, chan) tables, without those that a burst has raised as a whole."""
    levels = np.array([_median(one[:: 1 + len(one) // _PEERS, some].reshape(1, -1))[0] for one in bends])
    calm = [
        one for one, level in zip(bends, levels, strict=True) if not level > _ABRUPT * np.fmin.reduce(levels)
    ]
    return _lowest(iter(calm), 2)[(len(calm) - 1) // 2]


def _flickering(bend: Array, level: Array, roll_off: Array, some: slice) -> Array:
    """(row, chan) bool, from the amplitudes' usual second difference in time and their usual size.

    A bright line bends sharply at a null of its visibility, so its size on other baselines counts too.
    """
    level = np.fmax(level, _median(level[:: 1 + len(level) // _PEERS].T))
    noise = _median(bend[:, some] / roll_off[some])[:, None] * roll_off
    return np.isfinite(bend) & (bend > np.maximum(_FLICKER * noise, _UNSTEADY * level))


def _median(values: Array) -> Array:
    """Along the rows of a table, over what is finite; NaN if nothing is."""
    if not values.shape[1]:
        return np.full(len(values), np.nan)
    finite = np.isfinite(values)
    return np.sort(np.where(finite, values, np.nan))[np.arange(len(values)), finite.sum(axis=1) // 2]
