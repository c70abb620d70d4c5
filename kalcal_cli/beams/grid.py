"""A smooth Jones matrix, known on a coarse grid of time and frequency."""

from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array

_KNOT_SPACING = 600.0  # s: the sky turns by 2.5 degrees, over which a cubic follows a dipole to 1e-5
_KNOTS = 4  # of that cubic
_NODES = 5  # frequencies: LOFAR's dipole model is a polynomial of degree 4


def time_knots(times: Array) -> Array:
    """(knot,) MJD seconds around these times. They are the same whichever part of a night is asked for."""
    cells = np.unique(np.floor(times / _KNOT_SPACING))
    return np.unique(cells[:, None] + np.arange(_KNOTS) - 1) * _KNOT_SPACING


def frequency_nodes(freq: Array) -> Array:
    """(node,) Hz: Chebyshev's points across the band, or the frequencies themselves if they are as few."""
    if len(distinct := np.unique(freq)) <= _NODES:
        return distinct
    return np.interp(np.cos(np.linspace(np.pi, 0, _NODES)), [-1, 1], [freq.min(), freq.max()])


def _lagrange(nodes: Array, points: Array) -> Array:
    """(node, point) weights of the polynomial through all nodes."""
    own = np.eye(len(nodes), dtype=bool)
    ratios = (points - nodes[:, None]) / np.where(own, 1, nodes[:, None] - nodes)[..., None]
    return np.where(own[..., None], 1, ratios).prod(axis=1)


@dataclass(frozen=True)
class BeamGrid:
    """A beam that stays in the data when they are corrected."""

    times: Array  # (knot,) from `time_knots`
    freq: Array  # (node,) Hz
    values: Array  # (knot, ant, dir, 2, 2, node)
    kinds: Array | None = None  # (ant,) where identical stations share a row of the values
    stays_in_data = True

    def around(self, times: Array) -> "BeamGrid":
        """With only the knots that these times need."""
        needed = np.isin(self.times, time_knots(times))
        return replace(self, times=self.times[needed], values=self.values[needed])

    def joined(self, later: "BeamGrid") -> "BeamGrid":
        """With the further knots of another."""
        new = later.times > self.times[-1]
        values = np.concatenate([self.values, later.values[new]])
        return replace(self, times=np.append(self.times, later.times[new]), values=values)

    def jones(self, time: float, freq: Array) -> Array:
        """(ant, dir, 2, 2, chan) complex64."""
        first = int(np.searchsorted(self.times, time, "right")) - _KNOTS // 2
        near = np.arange(_KNOTS) + np.clip(first, 0, len(self.times) - _KNOTS)
        now = np.tensordot(_lagrange(self.times[near], np.array([time]))[:, 0], self.values[near], 1)
        jones = np.tensordot(now, _lagrange(self.freq, freq), 1).astype(np.complex64)
        return jones if self.kinds is None else jones[self.kinds]
