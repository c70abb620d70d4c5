"""The weighted sums of one field and window over one bin of time."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.io.ms.derived import Block
from kalcal_cli.jit import kernel


class Baselines:
    """The rows that each time of the new MS has, in the order and direction in which they first came."""

    def __init__(self, antennas: int) -> None:
        self._index = np.full((antennas, antennas), -1, np.int32)
        self.ends = np.zeros((0, 2), np.int32)  # (baseline, 2) rows of ANTENNA

    def locate(self, ends: Array) -> tuple[Array, Array]:
        """The baseline of (row, 2) antennas, and whether each is reversed. Unknown ones are added."""
        if (new := ends[self._index[*ends.T] < 0]).size:
            new = new[np.sort(np.unique(np.sort(new, axis=1), axis=0, return_index=True)[1])]
            self._index[*new.T] = self._index[*new.T[::-1]] = len(self.ends) + np.arange(len(new))
            self.ends = np.concatenate([self.ends, new.astype(np.int32)])
        baseline = self._index[*ends.T]
        return baseline, ends[:, 0] != self.ends[baseline, 0]

    def expect(self, ends: Array) -> None:
        """Adds these baselines, and their antennas' autocorrelations if there are any."""
        self.locate(ends)
        if (self._index.diagonal() >= 0).any():
            self.locate(np.unique(ends).repeat(2).reshape(-1, 2))


@dataclass(frozen=True)
class Samples:
    """Rows of one step and window of an input."""

    ends: Array  # (row, 2) rows of the new ANTENNA; negative for a row that is left out
    uvw: Array  # (row, 3) m, toward the new centre
    path: Array  # (row,) m, whose phase is taken from the visibilities
    centroid: Array  # (row,) MJD s
    exposure: Array  # (row,) s
    vis: Array  # (row, all chan, correlation), as are the next two
    weight: Array
    flag: Array


@dataclass(frozen=True)
class Route:
    """Where the samples of an input's window go."""

    freq: Array  # (all chan,) Hz
    channel: Array  # (all chan,) the new channel, or -1
    correlation: Array  # (2, new correlation) the old one, in a straight and in a reversed row; or -1


class Sums:
    """Flagged samples count only where there are no others, and their mean stays flagged."""

    def __init__(self, baselines: Baselines, shape: tuple[int, int], time: float) -> None:
        self._baselines, self._start = baselines, time
        self._vis, self._weight, self._sound = (np.zeros((0, *shape), kind) for kind in ("c8", "f4", bool))
        self._rows = np.zeros((0, 3))  # their number, and the sums of their times and exposures
        self._uvw = np.zeros((0, 4))  # the sums, and their number
        self._latest = np.zeros(0)  # the step at which a baseline was last counted

    def _grow(self) -> None:
        if more := len(self._baselines.ends) - len(self._vis):
            self._vis, self._weight, self._sound, self._rows, self._uvw, self._latest = (
                np.concatenate([one, np.zeros((more, *one.shape[1:]), one.dtype)])
                for one in (self._vis, self._weight, self._sound, self._rows, self._uvw, self._latest)
            )

    def add(self, samples: Samples, route: Route, time: float) -> None:
        """Adds rows of the step at this time."""
        rows = np.flatnonzero((samples.ends >= 0).all(axis=1))
        baseline, turned = self._baselines.locate(samples.ends[rows])
        self._grow()
        cubes = samples.vis, samples.weight, samples.flag
        places = rows, baseline, turned, route.channel, route.correlation
        wavenumber = 2 * np.pi / LIGHT_SPEED * route.freq
        _add(*cubes, *places, samples.path, wavenumber, self._vis, self._weight, self._sound)

        fresh = self._latest[baseline] != time  # joined sub-bands each bring the same row
        rows, baseline, ones = rows[fresh], baseline[fresh], np.ones(fresh.sum())
        self._latest[baseline] = time
        self._rows[baseline] += np.c_[ones, samples.centroid[rows] - self._start, samples.exposure[rows]]
        uvw = np.where(turned[fresh, None], -samples.uvw[rows], samples.uvw[rows])
        known = np.isfinite(uvw).all(axis=1) & uvw.any(axis=1)  # flagged rows often have none
        self._uvw[baseline[known]] += np.c_[uvw, ones][known]

    def mean(self, time: float) -> Block:
        """Ends the sums. A baseline without rows is flagged, lies at this time, and has zeros for UVW."""
        self._grow()
        count, offset, exposure = self._rows.T
        np.divide(self._vis, self._weight, out=self._vis, where=self._weight > 0)
        return Block(
            self._baselines.ends[:, 0],
            self._baselines.ends[:, 1],
            self._uvw[:, :3] / np.maximum(self._uvw[:, 3:], 1),
            np.where(count > 0, self._start + offset / np.maximum(count, 1), time),
            exposure,
            self._vis,
            self._weight,
            ~self._sound,
        )


@kernel
def _add(
    vis: Array,
    weight: Array,
    flag: Array,
    rows: Array,
    baseline: Array,
    turned: Array,
    channel: Array,
    correlation: Array,
    path: Array,
    wavenumber: Array,
    total: Array,
    weights: Array,
    sound: Array,
) -> None:
    for k, row in enumerate(rows):
        b, sources = baseline[k], correlation[1 if turned[k] else 0]
        for chan, new in enumerate(channel):
            if new < 0:
                continue
            angle = -path[row] * wavenumber[chan]
            phasor = np.complex64(complex(np.cos(angle), np.sin(angle)) if angle else 1)
            for c, old in enumerate(sources):
                if old < 0:
                    continue
                w, good = weight[row, chan, old], not flag[row, chan, old]
                value = vis[row, chan, old] * phasor
                if not (0 < w < np.inf and abs(value.real) + abs(value.imag) < np.inf):
                    continue
                if good and not sound[b, new, c]:
                    total[b, new, c], weights[b, new, c], sound[b, new, c] = 0, 0, True
                if good == sound[b, new, c]:
                    total[b, new, c] += w * (np.conj(value) if turned[k] else value)
                    weights[b, new, c] += w
