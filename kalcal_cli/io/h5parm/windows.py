"""Which solved window belongs to a window of the data, where windows overlap or coincide in frequency."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.ms.records import Window

_TIE = 1e-4  # shares of a band that differ by less are the same
_NUDGED = 1.0  # Hz: more than the frequencies of coinciding windows were moved apart


def _extent(freq: Array, width: Array) -> tuple[float, float]:
    """Hz: a little within the outer channels' edges, so that windows which only touch do not overlap."""
    return float((freq - width / 4).min()), float((freq + width / 4).max())


def solved_channels(solutions: Solutions) -> tuple[Array, Array] | None:
    """(chan,) centres and widths in Hz; None for a peer's file."""
    if not (solutions.has("frequency") and solutions.has("channel_width")):
        return None
    return solutions.dataset("frequency")[:], solutions.dataset("channel_width")[:]


def covered(freq: Array, solved: Array, width: Array) -> Array:
    """Which frequencies lie within one of the solved channels, given by their centres and widths."""
    order = np.argsort(solved - width / 2)
    low, high = (solved - width / 2)[order], np.maximum.accumulate((solved + width / 2)[order])
    slack = 1e-3 * width.min() + _NUDGED
    below = np.searchsorted(low, freq + slack) - 1
    return (below >= 0) & (freq - slack <= high[below])


def rival_frequencies(solutions: Solutions, windows: Sequence[Window], path: str) -> list[Array]:
    """For each window of an MS, the solved frequencies that overlap its own but are another window's.

    Windows must come in the order of the observation's. The arrays are shared where they can be, and empty
    if no solved windows overlap.
    """
    channels = solved_channels(solutions)
    if channels is None or not solutions.has("channel_window"):
        return [np.zeros(0)] * len(windows)
    (freq, width), owner = channels, solutions.dataset("channel_window")[:]
    low, high = np.array([_extent(freq[owner == w], width[owner == w]) for w in range(owner.max() + 1)]).T
    overlap = np.minimum(high, high[:, None]) > np.maximum(low, low[:, None])
    layer = np.full(len(low), -1)  # the windows of one layer do not overlap, so they can share a look-up
    for w in range(len(low)):
        layer[w] = min(set(range(len(low))) - set(layer[overlap[w]]))
    if not layer.any():
        return [np.zeros(0)] * len(windows)
    rivals = []
    for one in range(layer.max() + 1):
        own = layer == one
        inside = covered(freq, (low + high)[own] / 2, (high - low + 2 * width.max())[own])
        rivals.append(freq[inside & ~own[owner]])
    labels = list(solutions.dataset("window"))
    return [rivals[layer[match]] for match in _matches(windows, low, high, labels, path)]


def _matches(windows: Sequence[Window], low: Array, high: Array, labels: list[str], path: str) -> list[int]:
    """The solved window whose band is most like each window's. Equals pair up in order, or else by id."""
    candidates = []
    for window in windows:
        start, end = _extent(window.setup.freq, window.setup.width)
        share = (np.minimum(high, end) - np.maximum(low, start)) / (
            np.maximum(high, end) - np.minimum(low, start)
        )
        candidates.append(np.flatnonzero(share > share.max() - _TIE).tolist())
    matches = []
    for index, (window, equals) in enumerate(zip(windows, candidates, strict=True)):
        same_id = [w for w in equals if labels[w].split()[-2:] == ["spw", str(window.setup.spw)]]
        if len(equals) == 1:
            matches.append(equals[0])
        elif candidates.count(equals) == len(equals):
            matches.append(equals[candidates[:index].count(equals)])
        elif len(same_id) == 1:
            matches.append(same_id[0])
        else:
            raise InputError(
                f"{path}: window {window.setup.spw} could be any of the solved windows "
                f"{', '.join(labels[w] for w in equals)}, which coincide. Apply to an MS that holds them all."
            )
    return matches


def without(soltab: Soltab, rivals: Array) -> Soltab:
    """The soltab, with those frequencies barred from its look-up."""
    if not rivals.size or "freq" not in soltab.axes:
        return soltab
    return replace(soltab, barred=np.isin(soltab.axes["freq"], rivals))
