"""The measurement equation of a wide field, and its adjoint.

A point source's visibility is the product of two stations' voltages, so one channel's sum over sources is
the matrix product A A^H. That takes stations x sources exponentials, not baselines x sources.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.filter.linalg import serial_blas
from kalcal_cli.geometry import lmn
from kalcal_cli.observation import Channels
from kalcal_cli.rime.kernels import islands as kernels
from kalcal_cli.sky.islands import Components
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor
from kalcal_cli.sky.spectra import stokes_i

T = TypeVar("T")
_KNOT = 600.0  # s between evaluations of the beam: the sky turns by 2.5 degrees, and a chord errs by 2e-4
_HOLD = 30.0  # s for which the beam between two knots is held, which errs about as much
_CLOSURE = 3e-3  # rad: UVW that are not differences of the stations' to this are used baseline by baseline
_EXTREME = 18.0  # log gain: the square of a product of two such still fits single precision
_CACHED = 150_000  # voltages that are worked on at once, so that they stay in the processor's cache


@dataclass(frozen=True)
class LogGains:
    """log gain (ant, component, sample) = i sum(phases x phase_spectra) + level + sum(logs x log_spectra)."""

    phases: Array  # (spectrum, ant, component)
    phase_spectra: Array  # (spectrum, sample) rad per unit
    level: Array  # (ant, component)
    logs: Array
    log_spectra: Array


@dataclass(frozen=True)
class Snapshot:
    """One time step of the sky, before any gain that is solved for."""

    ant1: Array  # (baseline,)
    ant2: Array
    base: Array  # (sample, 2, ant, component): the beam, and the root of each point's flux
    path: Array  # (ant, component) m
    cells: Array  # (sample, baseline, 2, cell): the coherencies of the last components


def station_uvw(uvw: Array, ant1: Array, ant2: Array, stations: int) -> tuple[Array, float]:
    """(ant, 3) positions whose differences are (baseline, 3) UVW, and the worst misfit, in m."""
    used = np.flatnonzero(np.isfinite(uvw).all(axis=1) & uvw.any(axis=1))
    ant1, ant2, uvw = ant1[used], ant2[used], uvw[used]
    links = np.bincount(ant1 * stations + ant2, minlength=stations**2).reshape(stations, stations)
    links = links + links.T
    sums = np.stack(
        [np.bincount(ant2, axis, stations) - np.bincount(ant1, axis, stations) for axis in uvw.T], 1
    )
    # The small ridge sets the origin of each connected part of the array.
    positions = np.linalg.solve(np.diag(links.sum(axis=1) + 1e-9) - links, sums)
    return positions, float(np.abs(positions[ant2] - positions[ant1] - uvw).max(initial=0))


def planar(values: Array) -> Array:
    """(ant, component, pol, chan) complex -> (sample, 2, ant, component) float32."""
    values = np.ascontiguousarray(values.reshape(*values.shape[:2], -1), np.complex64)
    parts = values.view(np.float32).reshape(len(values), values.shape[1], -1, 2)
    out = np.empty((values.shape[2], 2, *values.shape[:2]), np.float32)
    for ant, own in enumerate(parts):  # one station's are turned within the cache
        out[:, :, ant] = own.transpose(1, 2, 0)
    return out


class FieldSum:
    """An unpolarised sky in some channels. The beam and the gains may differ between two `pols`."""

    def __init__(
        self,
        sky: Sky,
        components: Components,
        centre: tuple[float, float],
        channels: Channels,
        beam: Beam | None,
        *,
        stations: int,
        pols: int,
        smearing: bool,
        threads: int = 1,
    ) -> None:
        self._beam, self._freq, self._pols, self._stations = beam, channels.freq, pols, stations
        self._points, self._count = components.points, len(components.flux)
        self._offset = lmn(components.radec, centre) - [0, 0, 1]
        self._reach = 2 * np.pi * np.abs(self._offset).max() * channels.freq.max() / LIGHT_SPEED  # rad / m
        self._flux = np.ones((self._count, len(channels.freq)), np.float32)
        single = (components.of_source >= 0) & (components.of_source < self._points)
        self._flux[components.of_source[single]] = np.maximum(stokes_i(sky, channels.freq)[single], 1e-30)

        def predictor(first: int) -> Predictor:
            groups = components.of_source - first
            return Predictor(
                sky, centre, channels, planes="scalar", feeds="linear", smearing=smearing, groups=groups
            )

        self._predictor, self._predictors = predictor, dict[int, Predictor]()
        self._knots: dict[int, Array] = {}
        self._held: tuple[float, Array] | None = None
        self._threads, self._pool = threads, ThreadPoolExecutor(max(threads - 1, 1))
        self.samples = pols * len(channels.freq)
        self._voltages = np.empty((self.samples, 2, stations, self._count), np.float32)

    def close(self) -> None:
        self._pool.shutdown()

    def in_parallel(self, work: Callable[[int], T], count: int) -> list[T]:
        """The results for 0 to count - 1, from whichever thread is free."""
        jobs, results = iter(range(count)), dict[int, T]()

        def drain() -> None:
            for job in jobs:
                results[job] = work(job)

        with serial_blas():
            others = [self._pool.submit(drain) for _ in range(min(self._threads, count) - 1)]
            drain()
            for other in others:
                other.result()
        return [results[job] for job in range(count)]

    def _split(self, work: Callable[[list[slice]], T]) -> list[T]:
        """Each thread's result for its share of the samples, which it gets in small pieces."""
        size = max(1, min(_CACHED // (2 * self._stations * self._count), -(-self.samples // self._threads)))
        pieces = [slice(first, first + size) for first in range(0, self.samples, size)]
        return self.in_parallel(lambda thread: work(pieces[thread :: self._threads]), self._threads)

    def _knot(self, index: int) -> Array:
        if index not in self._knots:
            gain = np.ones((self._stations, 1, 1, 1), np.float32)
            if self._beam is not None:
                gain = self._beam.gain(index * _KNOT, self._freq)
            gain = gain.mean(axis=2, keepdims=True) if self._pols == 1 else gain
            gain = gain * np.sqrt(self._flux)[:, None] * np.ones((self._pols, 1), np.float32)
            self._knots = {key: value for key, value in self._knots.items() if abs(key - index) == 1}
            self._knots[index] = planar(gain)
        return self._knots[index]

    def _between_knots(self, time: float) -> Array:
        if self._held is None or self._held[0] != time:
            knot, share = divmod(time / _KNOT, 1)
            first = self._knot(int(knot))
            change = self._knot(int(knot) + 1) - first
            change *= np.float32(share)
            self._held = time, np.add(change, first, out=change)
        return self._held[1]

    def snapshot(self, time: float, interval: float, uvw: Array, ant1: Array, ant2: Array) -> Snapshot:
        """At MJD seconds, for (baseline, 3) UVW in m."""
        base = self._knot(0) if self._beam is None else self._between_knots(round(time / _HOLD) * _HOLD)
        positions, misfit = station_uvw(uvw, ant1, ant2, self._stations)
        first = self._points if misfit * self._reach < _CLOSURE else 0
        cells = np.zeros((self.samples, len(uvw), 2, self._count - first), np.float32)
        if cells.size:
            if first not in self._predictors:
                self._predictors[first] = self._predictor(first)
            vis = self._predictors[first](uvw, interval)[:, 0] / self._flux[first:, None]
            by_pol = cells.reshape(self._pols, -1, *cells.shape[1:])
            by_pol[..., 0, :], by_pol[..., 1, :] = vis.real.T, vis.imag.T
        path = -positions @ self._offset.T * (np.arange(self._count) < first)
        return Snapshot(ant1.astype(np.uint64), ant2.astype(np.uint64), base, path, cells)

    def predict(self, sky: Snapshot, gains: LogGains, factor: Array | None = None) -> tuple[Array, Array]:
        """The voltages, valid until the next call, and the (sample, baseline) visibilities.

        `factor` (sample, ant, 1) is a gain.
        """
        turns = np.concatenate([sky.path[None], gains.phases])
        turn_spectra = np.vstack(
            [np.tile(self._freq, self._pols) / LIGHT_SPEED, gains.phase_spectra / (2 * np.pi)]
        )
        turn_spectra = np.ascontiguousarray(turn_spectra.T)
        logs, log_spectra = (
            np.ascontiguousarray(p, np.float32) for p in (gains.logs, gains.log_spectra.T / np.log(2))
        )
        voltages, vis = self._voltages, np.empty((self.samples, len(sky.ant1)), np.complex64)
        scale = np.exp(np.clip(gains.level, -_EXTREME, _EXTREME)).astype(np.float32)
        points = self._count - sky.cells.shape[-1]

        def work(pieces: list[slice]) -> None:
            for own in pieces:
                base = sky.base[own]
                if factor is not None:
                    turned = (base[:, 0] + np.complex64(1j) * base[:, 1]) * factor[own]
                    base = np.stack([turned.real, turned.imag], axis=1)
                kernels.modulate(base, turns, turn_spectra[own], scale, logs, log_spectra[own], voltages[own])
                flat = voltages[own].reshape(-1, 2 * self._stations, self._count)[..., :points]
                kernels.correlate(
                    flat @ flat.swapaxes(1, 2), voltages[own], sky.cells[own], sky.ant1, sky.ant2, vis[own]
                )

        self._split(work)
        return voltages, vis

    def _beams(self, sky: Snapshot, voltages: Array, residuals: Array, own: slice) -> Array:
        """Like the voltages: each station's residuals, phased up on each component."""
        part = voltages[own]
        matrices = np.zeros((len(part), 2 * self._stations, 2 * self._stations), np.float32)
        kernels.spread(residuals[own], sky.ant1, sky.ant2, matrices)
        beams = (matrices @ part.reshape(len(part), -1, self._count)).reshape(part.shape)
        if sky.cells.size:
            kernels.beamform_cells(residuals[own], part, sky.cells[own], sky.ant1, sky.ant2, beams)
        return beams

    def slopes(self, sky: Snapshot, voltages: Array, residuals: Array, spectra: Array, phases: int) -> Array:
        """(spectrum, ant, component) the likelihood's gradient, from weighted (sample, baseline) residuals.

        The first `phases` of the (spectrum, sample) spectra are of phases, and the others of log amplitudes.
        """
        table = np.ascontiguousarray(spectra.T)

        def work(pieces: list[slice]) -> Array:
            total = np.zeros((len(spectra), self._stations, self._count))
            for own in pieces:
                kernels.project(
                    voltages[own], self._beams(sky, voltages, residuals, own), table[own], phases, total
                )
            return total

        return np.sum(self._split(work), axis=0)

    def fringes(
        self, sky: Snapshot, voltages: Array, weighted: Array, weight: Array, stations: Array
    ) -> tuple[Array, Array]:
        """(station, component, sample) sums over the baselines of some (ant,) bool stations.

        They are of `weighted` samples x conj(model), and of weight x |model|^2. Both are (sample, baseline).
        """
        own, beams = (
            voltages[:, :, stations],
            self._beams(sky, voltages, weighted, slice(None))[:, :, stations],
        )
        cross = (own[:, 0] - 1j * own[:, 1]) * (beams[:, 0] + 1j * beams[:, 1])
        power = np.square(voltages).sum(axis=1)
        links = np.zeros((self.samples, self._stations, self._stations), np.float32)
        links[:, sky.ant1, sky.ant2] = links[:, sky.ant2, sky.ant1] = weight
        energy = links[:, stations] @ power
        for cell in range(-sky.cells.shape[-1], 0):
            links[:, sky.ant1, sky.ant2] = links[:, sky.ant2, sky.ant1] = weight * np.square(
                sky.cells[..., cell]
            ).sum(-1)
            energy[..., cell] = (links[:, stations] @ power[..., cell, None])[..., 0]
        return cross.transpose(1, 2, 0), (energy * power[:, stations]).transpose(1, 2, 0)

    def energies(self, sky: Snapshot, voltages: Array, weight: Array, spectra: Array) -> Array:
        """(spectrum, baseline, component) sums of (sample, baseline) weight x |model|^2 x spectra."""
        power = np.einsum("skac,skac->asc", voltages, voltages, order="C")
        scale = np.abs(spectra).max(axis=1, keepdims=True) + 1e-300
        table = np.ascontiguousarray((spectra / scale).T, np.float32)
        sums = np.zeros((len(sky.ant1), len(spectra), self._count), np.float32)
        edges = np.linspace(0, len(sums), self._threads + 1).astype(int)
        given = power, sky.cells, sky.ant1, sky.ant2, weight, table
        self.in_parallel(lambda k: kernels.energies(*given, edges[k], edges[k + 1], sums), self._threads)
        return sums.swapaxes(0, 1) * scale[..., None]
