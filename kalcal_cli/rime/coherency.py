"""Each island's coherency about its own centre, at as few channels as each baseline needs.

The fringe toward the centre is a product of two stations' phases, so the voltages carry it, and the island's
spectrum too. What is left holds shape, smearing and polarization. It changes slowly along the band unless the
baseline resolves the island, and is interpolated between channels.
"""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import EARTH_ROTATION, lmn, separation
from kalcal_cli.observation import PLANE_COUNT, Channels, Observation, Planes
from kalcal_cli.rime.kernels.islands import tabulate
from kalcal_cli.sky.islands import Islands
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor, is_polarised
from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.threads import Threads

log = logging.getLogger(__name__)

_ERROR = 1e-3  # of the sky's rms: what the interpolation may leave on the worst baseline
_CHORD = np.sqrt(120)  # a chord's rms error is its length squared times the curvature, over this
_CLOSURE = 3e-3  # rad: UVW that are not differences of the stations' to this cannot be shared among them
_VECTOR = 16  # islands are padded to a multiple of this, so that no loop has a remainder
_FWHM = np.sqrt(8 * np.log(2))  # sigma


@dataclass(frozen=True)
class Snapshot:
    """One time step of the sky, before any gain."""

    time: float
    table: Array  # (row, plane, 2, island)
    rows: tuple[Array, ...]  # as the kernels take them
    path: Array  # (ant, island) m


def station_uvw(uvw: Array, ends: Array, stations: int) -> tuple[Array, float]:
    """(ant, 3) positions whose differences are (baseline, 3) UVW, and the worst misfit, in m."""
    used = np.flatnonzero(uvw.any(axis=1))
    (ant1, ant2), uvw = ends[used].T, uvw[used]
    links = np.bincount(ant1 * stations + ant2, minlength=stations**2).reshape(stations, stations)
    links = links + links.T
    sums = np.stack(
        [np.bincount(ant2, axis, stations) - np.bincount(ant1, axis, stations) for axis in uvw.T], 1
    )
    # The small ridge sets the origin of each connected part of the array.
    positions = np.linalg.solve(np.diag(links.sum(axis=1) + 1e-9) - links, sums)
    return positions, float(np.abs(positions[ant2] - positions[ant1] - uvw).max(initial=0))


def _chords(channels: Channels) -> tuple[Array, Array, Array]:
    """(level, chan) the channels on either side, and the share of the upper one. Each level halves them.

    Smearing jumps where the channels' width does, so no chord passes such a place.
    """
    order = np.argsort(channels.freq, kind="stable")
    freq, width, place = channels.freq[order], channels.width[order], np.arange(len(order))
    jumps = np.flatnonzero(~np.isclose(width[1:], width[:-1], rtol=_ERROR, atol=0))
    levels = []
    for level in range((len(order) - 1).bit_length() + 1):
        nodes = np.unique(np.r_[place[:: 1 << level], jumps, jumps + 1, place[-1]])
        low, high = nodes[np.searchsorted(nodes, place, "right") - 1], nodes[np.searchsorted(nodes, place)]
        share = (freq - freq[low]) / np.maximum(freq[high] - freq[low], 1e-300)
        levels.append([part[np.argsort(order)] for part in (order[low], order[high], share)])
    low, high, share = map(np.array, zip(*levels, strict=True))
    return low, high, share.astype(np.float32)


class Coherencies:
    """Of a sky in some channels. An unpolarised one has one plane, whatever the run's `planes` are."""

    def __init__(
        self,
        sky: Sky,
        islands: Islands,
        observation: Observation,
        channels: Channels,
        planes: Planes,
        smearing: bool,
    ) -> None:
        planes = planes if is_polarised(sky) or islands.columns else "scalar"
        self.planes, self.width = PLANE_COUNT[planes], -(-len(islands.flux) // _VECTOR) * _VECTOR
        self._sky, self._islands, self._observation, self._channels = sky, islands, observation, channels
        self._planes, self._smearing = planes, smearing
        self._offset = np.zeros((self.width, 3))
        modelled = len(islands.flux) - islands.columns
        self._offset[:modelled] = lmn(islands.radec[:modelled], observation.phase_centre) - [0, 0, 1]
        self._centred = self._predictor(self._offset[islands.of_source])
        power = np.zeros((self.width + 1, len(channels.freq)))
        np.add.at(
            power,
            islands.of_source,
            stokes_i(sky, channels.freq) ** 2 + (sky.stokes[:, 1:] ** 2).sum(1)[:, None],
        )
        power[modelled : len(islands.flux)] = 1
        self.spectrum = np.sqrt(power[:-1]).astype(np.float32)  # (island, chan) Jy, which the table lacks
        self._scale = np.ascontiguousarray(1 / np.where(self.spectrum > 0, self.spectrum, np.inf).T)
        self._low, self._high, self._share = _chords(channels)
        self._longest = self._reach() * (not islands.columns)

    def _predictor(self, origin: Array | float) -> Predictor:
        return Predictor(
            self._sky,
            self._observation.phase_centre,
            self._channels,
            planes=self._planes,
            feeds=self._observation.feeds,
            smearing=self._smearing,
            groups=self._islands.of_source,
            origin=origin,
        )

    @cached_property
    def _uncentred(self) -> Predictor:
        log.info("The UVW are no differences of station positions, so the sky is predicted more slowly.")
        return self._predictor(0.0)

    def _reach(self) -> Array:
        """(level - 1,) m: the baselines up to which each of the coarser levels serves."""
        sky, islands, freq = self._sky, self._islands, self._channels.freq
        own = np.flatnonzero(islands.of_source >= 0)
        island, flux = islands.of_source[own], np.abs(stokes_i(sky, freq.mean(keepdims=True)))[own, 0]
        drift = EARTH_ROTATION * self._observation.intervals.max() * self._smearing / np.sqrt(12)
        extent = (
            separation(sky.radec[own], islands.radec[island]) ** 2
            + (sky.gaussian * sky.shape[:, 0] / _FWHM)[own] ** 2
        )
        extent += (drift * np.linalg.norm(self._offset[island], axis=1)) ** 2
        extent = np.bincount(island, flux * extent) / np.maximum(np.bincount(island, flux), 1e-300)
        weight = islands.flux[: len(extent)] ** 2 + 1e-300
        curvature = (2 * np.pi / LIGHT_SPEED) ** 2 * np.sqrt(np.average(extent**2, weights=weight))
        # Components of unlike spectra, and rotation measures, bend it even on the shortest baselines.
        flat = np.array([self._centred.channel(c, np.zeros((1, 3)), 0.0)[..., 0] for c in range(len(freq))])
        flat *= self._scale[:, : len(extent), None]
        reach = []
        for low, high, share in zip(self._low[1:], self._high[1:], self._share[1:], strict=True):
            miss = np.abs(flat[low] + share[:, None, None] * (flat[high] - flat[low]) - flat).max(axis=2)
            spare = _ERROR - np.sqrt(np.average((miss**2).mean(axis=0), weights=weight))
            bend = curvature * np.max(freq[high] - freq[low]) ** 2 / _CHORD
            reach.append(np.sqrt(max(spare, 0) / max(bend, 1e-300)))
        return np.minimum.accumulate(np.array(reach))

    def _layout(self, length: Array, longest: Array) -> tuple[Array, Array]:
        """(baseline,) levels, and (chan,) how many of the longest baselines have a row at each channel."""
        level = (length[:, None] < longest).sum(axis=1)
        coarsest = (self._low == np.arange(self._low.shape[1])).sum(axis=0) - 1
        return level, np.cumsum(np.bincount(level, minlength=len(self._low)))[coarsest]

    def table_rows(self, length: Array) -> int:
        """Those of a step with baselines of these lengths in m."""
        return int(self._layout(length, self._longest)[1].sum())

    def snapshot(
        self, time: float, interval: float, uvw: Array, ends: Array, columns: Array | None, threads: Threads
    ) -> Snapshot:
        """For (baseline, 3) UVW in m, (baseline, 2) stations and (column, plane, baseline, chan) models."""
        uvw, ends = np.nan_to_num(uvw), ends.astype(np.int64)
        positions, misfit = station_uvw(uvw, ends, len(self._observation.antennas.names))
        closes = (
            2 * np.pi * misfit * np.abs(self._offset).max() * self._channels.freq.max()
            < _CLOSURE * LIGHT_SPEED
        )
        predictor, length = self._centred if closes else self._uncentred, np.linalg.norm(uvw, axis=1)
        order = np.argsort(-length, kind="stable")
        level, count = self._layout(length, self._longest * closes)
        start, by_length = np.cumsum(count) - count, uvw[order]
        table = np.empty((count.sum(), self.planes, 2, self.width), np.float32)

        def fill(c: int) -> None:
            vis, rows = predictor.channel(c, by_length[: count[c]], interval), table[start[c] :][: count[c]]
            tabulate(vis, self._scale[c], rows)
            rows[..., len(vis) :] = 0
            for island, column in enumerate(
                () if columns is None else columns, len(self._islands.flux) - self._islands.columns
            ):
                rows[..., 0, island], rows[..., 1, island] = (
                    column[:, order, c].real.T,
                    column[:, order, c].imag.T,
                )

        threads.map(fill, len(count))
        rows = ends, np.argsort(order), level, start[self._low], start[self._high], self._share
        return Snapshot(time, table, rows, -positions @ self._offset.T * closes)
