"""Each island's coherency about its own centre, at as few channels as each baseline needs.

The fringe toward the centre is a product of two stations' phases, so the voltages carry it, and the island's
spectrum too. What is left holds shape, smearing and polarization. It changes slowly along the band unless the
baseline resolves the island, and is interpolated between channels. It changes slowly in time too, and is held
for some steps. And in a large array, baselines that lie close together in the uv plane share it.
"""

import logging
import weakref
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import EARTH_ROTATION, lmn
from kalcal_cli.observation import PLANE_COUNT, Channels, Observation, Planes
from kalcal_cli.rime.kernels.islands import tabulate
from kalcal_cli.rime.kernels.packing import aligned_zeros
from kalcal_cli.sky.islands import Islands
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import brightness, emitters_of, is_polarised
from kalcal_cli.threads import Threads

log = logging.getLogger(__name__)

ERROR = 2e-3  # of the sky's rms: what chords may leave on the worst baseline. Holding may leave half on all
_LONGEST_HOLD, _SAME = 120.0, 0.02  # s, and the share of their move by which precession turns UVW aside
_CHORD = np.sqrt(120)  # a chord's rms error is its length squared times the curvature, over this
_CLOSURE = 3e-3  # rad: UVW that are not differences of the stations' to this cannot be shared among them
_VECTOR = 32  # islands are padded to a multiple of this, so that no loop has a remainder
_FILLED = 0.25  # of the islands: a layer with fewer components is quicker one by one
_FEW_CELLS = 4096  # baselines: so small a table is not worth the error of sharing its rows
MOST_CELLS = 16384  # they bound a table, however many stations there are
_WIDER = 1.2  # the least factor by which cells grow when they are too many
_FINEST = 1e-6  # of the longest baseline: the cubes of a finer grid could not be numbered
_SPARE = 16  # a table has one row more for so many, since the next may have more cells
_JOB = 64  # baselines in a job of one thread


@dataclass(frozen=True)
class Snapshot:
    """One time step of the sky, before any gain."""

    time: float
    table: Array  # (row, plane, 2, island)
    rows: tuple[Array, Array, Array]  # as the kernels take them, with their chords and shares
    path: Array  # (ant, island) m
    owner: "Snapshot | None" = None  # of a table that is shared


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
    jumps = np.flatnonzero(~np.isclose(width[1:], width[:-1], rtol=ERROR, atol=0))
    levels = []
    for level in range((len(order) - 1).bit_length() + 1):
        nodes = np.unique(np.r_[place[:: 1 << level], jumps, jumps + 1, place[-1]])
        low, high = nodes[np.searchsorted(nodes, place, "right") - 1], nodes[np.searchsorted(nodes, place)]
        share = (freq - freq[low]) / np.maximum(freq[high] - freq[low], 1e-300)
        levels.append([part[np.argsort(order)] for part in (order[low], order[high], share)])
    low, high, share = map(np.array, zip(*levels, strict=True))
    return low, high, share.astype(np.float32)


def uv_cells(uvw: Array, side: float) -> tuple[Array, Array, float]:
    """The (baseline,) cubes of this side that UVW lie in, and their (cell, 3) mean UVW, in m.

    Where that would make too many, the cubes are larger. The last result is their side.
    """
    while True:
        place = np.rint(uvw / side).astype(np.int64)
        place -= place.min(axis=0)
        _, cell, count = np.unique(
            np.ravel_multi_index(place.T, place.max(axis=0) + 1), return_inverse=True, return_counts=True
        )
        if len(count) <= MOST_CELLS:
            return cell, np.column_stack([np.bincount(cell, axis) / count for axis in uvw.T]), side
        side *= max(np.sqrt(len(count) / MOST_CELLS), _WIDER)


def _layers(island: Array, width: int) -> tuple[Array, Array]:
    """Components in the order that `tabulate` takes, with -1 for none; and the islands of the last ones."""
    order = np.argsort(island, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(island[order], island[order])
    layers = np.count_nonzero(np.bincount(rank) > _FILLED * width)
    slots, layered = np.full(layers * width, -1), rank < layers
    slots[(rank * width + island[order])[layered]] = order[layered]
    rest = order[~layered][np.argsort(rank[~layered], kind="stable")]
    return np.append(slots, rest), island[rest].astype(np.uint64)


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
        error: float = ERROR,
    ) -> None:
        planes = planes if is_polarised(sky) or islands.columns else "scalar"
        self.planes, self.width = PLANE_COUNT[planes], -(-len(islands.flux) // _VECTOR) * _VECTOR
        self._islands, self._stations, self._smearing = islands, len(observation.antennas.names), smearing
        self._band = np.array([channels.freq, channels.width]) / LIGHT_SPEED
        island, modelled, centre = (
            islands.of_source,
            len(islands.flux) - islands.columns,
            observation.phase_centre,
        )
        self._offset = np.zeros((self.width, 3))
        self._offset[:modelled] = lmn(islands.radec[:modelled], centre) - [0, 0, 1]
        bright = brightness(sky, channels.freq, planes, observation.feeds)
        power = _by_island(island, (np.abs(bright) ** 2).max(axis=1), self.width)
        power[modelled : len(islands.flux)] = 1
        self.spectrum = np.sqrt(power)  # (island, chan) Jy, which the table lacks
        bright /= np.maximum(self.spectrum, 1e-30)[island, None]
        one, (slots, self._last) = (
            emitters_of(sky, centre, channels.freq[:1], "scalar", "linear", island),
            _layers(island, self.width),
        )
        vectors = np.zeros((len(island) + 1, 5, 3))
        vectors[:-1, 0], vectors[:-1, 1:3] = one.offset - self._offset[island], one.axes
        vectors[:-1, 3], vectors[:-1, 4] = one.offset, one.drift * smearing
        parts = np.stack([bright.real, bright.imag] if planes == "full" else [bright.real], axis=1)
        self._vectors = np.ascontiguousarray(vectors[slots].transpose(1, 2, 0))
        self._brightness = np.ascontiguousarray((parts[slots].T * (slots >= 0)), np.float32)
        self._low, self._high, self._share = _chords(channels)
        place = np.cumsum(self._low == self._high, axis=1) - 1  # (level, chan) of each node among its level's
        self._counts = place[:, -1] + 1
        self._chords = np.stack(
            [np.take_along_axis(place, end, 1) for end in (self._low, self._high)], -1
        ).astype(np.uint64)
        vectors[:, 4] *= observation.intervals.max()
        extent = self._extent(vectors[:-1], bright)
        self._longest = self._reach(extent, bright, channels.freq, error) * (not islands.columns)
        spread = np.sqrt(2 * observation.antennas.positions.var(axis=0).sum())  # the rms baseline
        turning = 2 * np.pi * self._band[0].mean() * spread * EARTH_ROTATION
        rate = turning * np.sqrt(np.average(extent, weights=islands.flux**2 + 1e-300) / 3 / 12)
        self._hold = min(error / 2 / max(rate, 1e-300), _LONGEST_HOLD) * (not islands.columns)
        # Across a cell, the smearing along the band counts too, as a source of some length would.
        length = np.linalg.norm(self._offset[: len(extent)], axis=1) * np.mean(channels.width / channels.freq)
        size = np.sqrt(np.average(extent + smearing * length**2 / 12, weights=islands.flux**2 + 1e-300))
        self._cell_error = 2 * np.pi * self._band[0].mean() * size / np.sqrt(3 * 12)  # for each m of its side
        self._error = error
        self._pole = np.array([0, np.cos(centre[1]), np.sin(centre[1])])
        self._latest: tuple[float, Array, Snapshot] | None = None  # its interval and UVW
        self._spare: list[Array] = []  # tables that are no longer in use
        self._warned = self._coarse = False

    def _extent(self, vectors: Array, bright: Array) -> Array:
        """(island,) the mean square of its angles: from its offsets, its Gaussians and its time smearing."""
        island, count = self._islands.of_source, len(self._islands.flux)
        flux = np.abs(bright).max(axis=1).mean(axis=1)
        own = (vectors**2).sum(axis=2) @ [1, np.log(2) / (2 * np.pi**2), 0, 0, 1 / 12]
        return np.bincount(island, flux * own, count) / np.maximum(np.bincount(island, flux, count), 1e-30)

    def _reach(self, extent: Array, bright: Array, freq: Array, error: float) -> Array:
        """(level - 1,) m: the baselines up to which each of the coarser levels serves."""
        island, count, weight = self._islands.of_source, len(extent), self._islands.flux**2 + 1e-300
        curvature = (2 * np.pi / LIGHT_SPEED) ** 2 * np.sqrt(np.average(extent**2, weights=weight))
        # Components of unlike spectra, and rotation measures, bend it even on the shortest baselines.
        flat, reach = _by_island(island, bright, count), []
        for low, high, share in zip(self._low[1:], self._high[1:], self._share[1:], strict=True):
            miss = np.abs(flat[..., low] + share * (flat[..., high] - flat[..., low]) - flat).max(axis=1)
            spare = error - np.sqrt(np.average((miss**2).mean(axis=1), weights=weight))
            bend = curvature * np.max(freq[high] - freq[low]) ** 2 / _CHORD
            reach.append(np.sqrt(max(spare, 0) / max(bend, 1e-300)))
        return np.minimum.accumulate(np.array(reach))

    def _table(self, rows: int) -> Array:
        """Fresh memory takes as long to touch as a table to fill, so the last one's is used again."""
        with suppress(IndexError):
            if len(table := self._spare.pop()) >= rows:
                return table
        return aligned_zeros((rows + rows // _SPARE, self.planes, 2, self.width), np.float32)

    def _cells(self, uvw: Array) -> tuple[Array, Array]:
        """As `uv_cells` gives them. They may leave half the error on all baselines."""
        longest = max(np.abs(uvw).max(), 1.0)
        wanted = np.clip(self._error / 2 / max(self._cell_error, 1e-300), _FINEST * longest, 4 * longest)
        cell, centres, side = uv_cells(uvw, wanted)
        if (error := side * self._cell_error) > self._error and not self._coarse:
            log.info("To save memory, the sources' shapes are predicted only to about %.2g%%.", 100 * error)
            self._coarse = True
        return cell, centres

    def _shared(self, interval: float, uvw: Array, ends: Array) -> Snapshot | None:
        """The latest one, if it was made for the same."""
        if self._latest is None:
            return None
        (own_interval, own_uvw, snapshot), moved = (
            self._latest,
            np.abs(uvw).max() * EARTH_ROTATION * self._hold,
        )
        alike = own_interval == interval and np.array_equal(ends, snapshot.rows[0][:, :2])
        return snapshot if alike and np.abs(uvw - own_uvw).max() < _SAME * moved else None

    def snapshot(
        self, time: float, interval: float, uvw: Array, ends: Array, columns: Array | None, threads: Threads
    ) -> Snapshot:
        """For (baseline, 3) UVW in m, (baseline, 2) stations and (column, plane, baseline, chan) models."""
        uvw, ends = np.ascontiguousarray(np.nan_to_num(uvw), float), ends.astype(np.int64)
        positions, misfit = station_uvw(uvw, ends, self._stations)
        closes = 2 * np.pi * misfit * np.abs(self._offset).max() * self._band[0].max() < _CLOSURE
        if not (closes or self._warned):
            log.info("The UVW are no differences of station positions, so the sky is predicted more slowly.")
            self._warned = True
        path = -positions @ self._offset.T * closes
        if holds := closes and self._hold > 1.5 * interval:  # with the UVW of the middle of this stretch
            uvw = _turned(uvw, self._pole, EARTH_ROTATION * (self._hold / 2 - time % self._hold))
            if earlier := self._shared(interval, uvw, ends):
                return replace(earlier, time=time, path=path, owner=earlier)
        shares = closes and columns is None and len(uvw) > _FEW_CELLS
        cell, centres = self._cells(uvw) if shares else (np.arange(len(uvw)), uvw)
        level = (np.linalg.norm(centres, axis=1)[:, None] < self._longest * closes).sum(axis=1)
        count = self._counts[level]
        starts, memory = np.column_stack([np.cumsum(count) - count, level]), self._table(count.sum())
        table = memory[: count.sum()]
        rows = np.column_stack([ends, starts[cell]]).astype(np.uint64)
        vectors = (
            self._vectors[[0 if closes else 3, 1, 2, 3, 4]] * np.array([1, 1, 1, 1, interval])[:, None, None]
        )
        sky = vectors, self._brightness, self._last, bool(vectors[1].any()), self._smearing
        given = self._band, starts.astype(np.uint64), self._chords, sky, table
        edges = [*range(0, len(centres), _JOB), len(centres)]
        threads.map(lambda k: tabulate(centres, (edges[k], edges[k + 1]), *given), len(edges) - 1)
        if columns is not None:  # every baseline then has a row at every channel
            own = slice(len(self._islands.flux) - len(columns), len(self._islands.flux))
            models = columns.transpose(2, 3, 1, 0).reshape(len(table), self.planes, -1)
            table[:, :, 0, own], table[:, :, 1, own] = models.real, models.imag
        snapshot = Snapshot(time, table, (rows, self._chords, self._share), path)
        self._latest = (interval, uvw, snapshot) if holds else None
        weakref.finalize(snapshot, self._spare.append, memory)
        return snapshot


def _turned(uvw: Array, pole: Array, angle: float) -> Array:
    """(baseline, 3) after the Earth has turned by so many rad."""
    along = np.outer(uvw @ pole, pole)
    return along + (uvw - along) * np.cos(angle) + np.cross(pole, uvw) * np.sin(angle)


def _by_island(island: Array, values: Array, count: int) -> Array:
    """(island, ...) sums of (source, ...) values."""
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    np.add.at(sums, island, values)
    return sums
