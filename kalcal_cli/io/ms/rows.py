"""Rows of a Measurement Set as a transform sees them, and its results back in the file's layout."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.frames import turn_uvw
from kalcal_cli.io.ms.records import Scan, Window
from kalcal_cli.io.ms.tables import RowSet, value_type
from kalcal_cli.jit import kernel


class Rows:
    """Rows of one window and one time step as the file has them: autocorrelations and reversed ones too.

    What a transform does not ask for is not read.
    """

    def __init__(self, rows: RowSet, scan: Scan, window: Window, step: int) -> None:
        self._rows, self.cells = rows, _cells(rows, scan.column, window)  # (row, all chan, correlation)
        self.scan, self.window, self.step = scan, window, step
        self.rejected: Array | None = None  # (row, chan) bool: a transform may set it, to have those flagged
        self.time = float(scan.timeline.times[step])  # MJD s
        self.interval = float(scan.timeline.intervals[step])  # s
        self.ant1, self.ant2 = rows.get("ANTENNA1"), rows.get("ANTENNA2")  # (row,) into scan.antennas
        self.freq, self.width = window.freq, window.width  # (chan,) Hz, of the selected channels

    @cached_property
    def uvw(self) -> Array:
        """(row, 3) m, J2000."""
        return turn_uvw(self._rows.get("UVW"), self.scan.north_angle)

    @cached_property
    def vis(self) -> Array:
        """(4, row, chan) complex64: XX, XY, YX, YY (RR, RL, LR, LL); 0 for an absent hand."""
        return _to_hands(self.cells, self.window)

    @cached_property
    def flagged(self) -> Array:
        """(4, row, chan) bool."""
        return _to_hands(self.flags, self.window, bool)

    @cached_property
    def flags(self) -> Array:
        """The same in the shape of the cells."""
        return np.broadcast_to(self.scan.flagging.read(self._rows), self.cells.shape)

    def peaks(self) -> Array:
        """(row, chan) the larger amplitude of the parallel hands that are not flagged; 0 if there is none."""
        hands = np.array([c for c in self.window.setup.hands[::3] if c is not None and c >= 0])
        return _peaks(self.cells, np.ascontiguousarray(self.flags), hands)[:, _channels(self.window)]

    def at_step(self, step: int) -> Iterator["Rows"]:
        """Those of the same window at another step of the scan."""
        for setup, rows in self.scan.timeline.blocks(self._rows.main, step):
            if setup == self.window.setup.id:
                yield Rows(rows, self.scan, self.window, step)

    @cached_property
    def models(self) -> Array | None:
        """(dir, 4, row, chan) complex64, from the scan's model columns."""
        columns = self.scan.model_columns
        return (
            np.stack([_to_hands(self._rows.get(name), self.window) for name in columns]) if columns else None
        )


def _cells(rows: RowSet, column: str, window: Window) -> Array:
    """In an array of their own."""
    if value_type(rows.main, column) is np.complex64:
        return rows.get_into(column, np.empty((len(rows), *window.setup.shape), np.complex64))
    return rows.get(column).astype(np.complex64)


@kernel
def _peaks(cells: Array, flags: Array, hands: Array) -> Array:
    """Without a branch, which the data would mispredict every other time."""
    peaks, zero = np.empty(cells.shape[:2], np.float32), np.float32(0)
    first, last = np.uint64(hands[0]), np.uint64(hands[-1])
    for row in range(len(cells)):
        for chan in range(cells.shape[1]):
            x, y = cells[row, chan, first], cells[row, chan, last]
            one, other = x.real * x.real + x.imag * x.imag, y.real * y.real + y.imag * y.imag
            one = one if (one > zero) & ~flags[row, chan, first] else zero
            other = other if (other > one) & ~flags[row, chan, last] else one
            peaks[row, chan] = np.sqrt(other)
    return peaks


@dataclass(frozen=True)
class Scaling:
    """The commonest transform, and the quickest: V_pq becomes f_p V_pq conj(f_q), hand by hand."""

    factor: Array  # (row of ANTENNA, all chan, 2) complex64; not finite where there is no solution
    weighs: bool  # some factor is more than a phase

    @classmethod
    def of(cls, factor: Array, window: Window) -> "Scaling":
        """From (row of ANTENNA, 1 or 2, chan) factors for the window's selected channels."""
        whole = np.ones((len(factor), len(window.setup.freq), 2), np.complex64)
        with np.errstate(all="ignore"):
            whole[:, _channels(window)] = factor.swapaxes(1, 2)
            return cls(whole, bool((np.abs(np.abs(whole) - 1) > 1e-6).any()))


# A Scaling, or `(vis, bad)` or `(vis, bad, weight_factor)`. These broadcast to (4, row, chan), or are None.
Transform = Callable[[Rows], Scaling | tuple[Array | None, ...]]


def transformed(given: Rows, result: Scaling | tuple[Array | None, ...]) -> tuple[Array | None, Array | None]:
    """Puts a transform's result into the cells of the rows that it was given.

    Returns the samples to flag, and the factor on the weights. Each has the cells' shape, or is None if there
    is nothing to do. Samples without a solution keep their value.
    """
    bad, factor = _written(given, result)
    if given.rejected is not None and given.rejected.any():
        bad = np.zeros(given.cells.shape, bool) if bad is None else bad
        for correlation in range(bad.shape[2]):  # NumPy is slow to broadcast along so short an axis
            bad[:, _channels(given.window), correlation] |= given.rejected
    return bad, factor


def _written(given: Rows, result: Scaling | tuple[Array | None, ...]) -> tuple[Array | None, Array | None]:
    window, cells, bad = given.window, given.cells, np.zeros(given.cells.shape, bool)
    if isinstance(result, Scaling):
        scale = np.empty(cells.shape if result.weighs else (0, 0, 0), np.float32)
        hand = np.array(
            [window.setup.hands.index(c) if c in window.setup.hands else -1 for c in range(cells.shape[2])]
        )
        count = _scale(cells, given.ant1, given.ant2, result.factor, hand, bad, scale)
        return bad if count else None, scale if result.weighs else None
    vis, no_solution, factor = (*result, None)[:3]
    new = _into_cells(cells.copy(), np.asarray(vis), window)
    if no_solution is not None:
        _into_cells(bad, no_solution, window)
    bad |= np.isfinite(cells) & ~np.isfinite(new)
    np.copyto(cells, new, where=~bad)
    if factor is not None:
        factor = _into_cells(np.ones(cells.shape, np.float32), np.asarray(factor), window)
        factor[bad] = 1
    return bad if bad.any() else None, factor


def selected(window: Window) -> Array:
    """(all chan, correlation) bool: the samples of a cell that a transform changes."""
    return _into_cells(np.zeros((1, *window.setup.shape), bool), np.ones(1, bool), window)[0]


@kernel
def _scale(
    cells: Array, ant1: Array, ant2: Array, factor: Array, hand: Array, bad: Array, scale: Array
) -> int:
    """Scales the cells in place, marks and counts the `bad` ones, and fills `scale` unless it is empty.

    `hand` (correlation,) tells which of XX, XY, YX and YY each is, or -1.
    """
    count, weighs, one, largest = 0, scale.size > 0, np.float32(1), np.float32(np.inf)
    for row in range(len(cells)):
        left, right = factor[ant1[row]], factor[ant2[row]]
        for c in range(len(hand)):
            p, q = np.uint64(max(hand[c], 0) // 2), np.uint64(max(hand[c], 0) % 2)
            for chan in range(np.uint64(cells.shape[1])):
                gain = left[chan, p] * np.conj(right[chan, q]) if hand[c] >= 0 else np.complex64(1)
                old = cells[row, chan, c]
                new, power = old * gain, gain.real * gain.real + gain.imag * gain.imag
                sound = abs(new.real) + abs(new.imag) < largest
                if sound:
                    cells[row, chan, c] = new
                elif abs(old.real) + abs(old.imag) < largest:
                    bad[row, chan, c] = True
                    count += 1
                if weighs:
                    scale[row, chan, c] = one / power if sound else one
    return count


def _to_hands(cells: Array, window: Window, dtype: type = np.complex64) -> Array:
    """(row, all chan, correlation) to (4, row, chan)."""
    hands: Array = np.zeros((4, len(cells), len(window.channels)), dtype)
    for hand, correlation in enumerate(window.setup.hands):
        if correlation >= 0:
            hands[hand] = cells[:, _channels(window), correlation]
    return hands


def _into_cells(cells: Array, hands: Array, window: Window) -> Array:
    """Put what broadcasts to (4, row, chan) into its places in (row, all chan, correlation)."""
    hands = np.broadcast_to(hands, (4, len(cells), len(window.channels)))
    for hand, correlation in enumerate(window.setup.hands):
        if correlation >= 0:
            cells[:, _channels(window), correlation] = hands[hand]
    return cells


def _channels(window: Window) -> Array | slice:
    return window.channels if len(window.channels) < len(window.setup.freq) else slice(None)
