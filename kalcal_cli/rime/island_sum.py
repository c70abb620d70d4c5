"""The sum over islands that each have gains of their own, and its adjoint.

A station's *voltage* toward an island holds the fringe, the beam and all gains that differ between islands.
So a step takes stations x islands exponentials, and only products on the baselines. The islands are summed in
*groups*, to which the rest of the chain is applied afterwards.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.beams.response import Response
from kalcal_cli.matrices import Place, copolar
from kalcal_cli.observation import Channels, Observation, Planes, TimeStep
from kalcal_cli.rime.coherency import ERROR, Coherencies, Snapshot
from kalcal_cli.rime.jones import Factor, compose, products
from kalcal_cli.rime.kernels import islands as kernels
from kalcal_cli.rime.kernels.packing import aligned_zeros, padded
from kalcal_cli.sky.islands import Islands
from kalcal_cli.sky.model import Sky
from kalcal_cli.threads import Threads

_KNOT = 240.0  # s between beams: the sky turns by a degree, and a chord errs by 1% in a sidelobe
_HOLD = 15.0  # s for which the beam between two knots is held, which errs about as much
_CACHED = 400_000  # voltages that are worked on at once, so that they stay in the cache

# A gain exp(values x spectrum), from (ant, island) values and a (chan,) spectrum that is real or imaginary.
LogGain = tuple[Array, Array]


@dataclass(frozen=True)
class Optics:
    """What is known of the way from the sky to the receptors, toward each island."""

    beam: Beam | None = None
    response: Response | None = None

    def factors(self, time: float, freq: Array, pointing: Array | None = None) -> list[Factor]:
        beam = [] if self.beam is None else [(Place.BEAM, self.beam.gain(time, freq, pointing))]
        return beam + ([] if self.response is None else [(Place.FEED, self.response.jones(time, freq))])


def _terms(group: Array, width: int, table: Array) -> Array:
    """For the kernels: each run of (island,) groups, with each of the `products`. -1 is no group."""
    edges = [0, *(np.flatnonzero(np.diff(group)) + 1), width]
    runs = [(first, last, group[first]) for first, last in pairwise(edges) if group[first] >= 0]
    return np.array(
        [(*run, plane, *one) for run in runs for plane, own in enumerate(table) for one in own], np.uint64
    )


class IslandSum:
    """It keeps the voltages of its latest prediction, for the calls that follow.

    The voltages hold the beam. Where that is no mere number, they also hold all that lies beyond it in the
    chain, from the place `first` on.
    """

    def __init__(
        self,
        sky: Sky,
        islands: Islands,
        optics: Optics,
        observation: Observation,
        channels: Channels,
        planes: Planes,
        smearing: bool,
        threads: Threads,
        error: float = ERROR,
    ) -> None:
        self.islands, self.threads, self._observation, self._freq = (
            islands,
            threads,
            observation,
            channels.freq,
        )
        self.coherencies = Coherencies(sky, islands, observation, channels, planes, smearing, error)
        scalar = islands.hands == 1 and not (optics.response and optics.response.stays_in_data)
        self.first = max(Place) + 1 if scalar else Place.BEAM
        self._optics = Optics(optics.beam, None if scalar else optics.response)
        self._response = optics.response if scalar else None
        self._planes: Planes = "scalar" if scalar else planes
        sky_planes = self.coherencies.planes
        self._products = (
            np.array([[(0, k, 0)] for k in range(sky_planes)]) if scalar else products(planes, sky_planes)
        )
        self.planes, self._stations = len(self._products), len(observation.antennas.names)
        self._knots: dict[int, Array] = {}
        self._held: tuple[float, Array] = (np.nan, np.zeros(0))
        shape = (len(self._freq), 1 if scalar else self.planes, self._stations, 2, self.coherencies.width)
        self._voltages = aligned_zeros(shape, np.float32)
        size = max(1, min(_CACHED // self._voltages[0].size, -(-len(self._freq) // threads.count)))
        self._pieces = np.array_split(
            np.arange(len(self._freq), dtype=np.uint64), -(-len(self._freq) // size)
        )

    def snapshot(self, step: TimeStep, ends: Array) -> Snapshot:
        """Of a step of the observation, on (baseline, 2) stations."""
        time, interval = (
            float(axis[step.index]) for axis in (self._observation.times, self._observation.intervals)
        )
        columns = step.model if self.islands.columns else None
        return self.coherencies.snapshot(time, interval, step.uvw, ends, columns, self.threads)

    def _base(self, factors: list[Factor]) -> Array:
        """The voltages that these factors give to the islands' spectra."""
        if self._planes == "scalar":
            factors = [(place, copolar(gain).mean(axis=2, keepdims=True)) for place, gain in factors]
        jones = compose([(Place.GAIN, np.ones((self._stations, 1, 1, 1), np.complex64)), *factors])
        elements = jones.elements(self._planes)
        count, base = len(self.islands.flux), np.zeros_like(self._voltages)
        for ant, own in enumerate(elements):  # one station's are turned within the cache
            own = (own * np.sqrt(self.coherencies.spectrum[:count, None])).T
            base[:, :, ant, 0, :count], base[:, :, ant, 1, :count] = own.real, own.imag
        return base

    def _known(self, time: float) -> Array:
        """The base of the optics, between its knots."""
        time = round(time / _HOLD) * _HOLD if self._optics != Optics() else 0.0
        if self._held[0] != time:
            knot, share = divmod(time / _KNOT, 1)
            wanted = int(knot), int(knot) + 1
            new = [index for index in wanted if index not in self._knots]
            made = self.threads.map(
                lambda k: self._base(self._optics.factors(new[k] * _KNOT, self._freq)), len(new)
            )
            known = self._knots | dict(zip(new, made, strict=True))
            self._knots = {index: known[index] for index in wanted}
            change = known[wanted[1]] - known[wanted[0]]
            change *= np.float32(share)
            self._held = time, np.add(change, known[wanted[0]], out=change)
        return self._held[1]

    def outside(self, time: float) -> list[Factor]:
        """The optics that the voltages leave to the chain."""
        return Optics(None, self._response).factors(time, self._freq)

    def optics_at(self, time: float, islands: Array) -> Array:
        """(ant, island, 2, 2, chan) toward some islands, but for a number; only for full Jones voltages."""
        base = self._known(time)[..., islands]
        return (
            (base[:, :, :, 0] + 1j * base[:, :, :, 1])
            .transpose(2, 3, 1, 0)
            .reshape(self._stations, -1, 2, 2, len(base))
        )

    def _given(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        rows, chords, share = self._sky.rows
        return self._voltages, self._sky.table, rows, chords, share, self._terms

    def _run(self, kernel: Callable[..., None], *arguments: Array) -> None:
        self.threads.map(lambda k: kernel(*self._given(), self._pieces[k], *arguments), len(self._pieces))

    def predict(
        self,
        sky: Snapshot,
        group: Array,
        gains: Sequence[LogGain] = (),
        beyond: Sequence[Factor] = (),
        pointing: Array | None = None,
    ) -> Array:
        """The packed (group, plane, baseline, chan) sums of (island,) groups.

        `beyond` are matrices behind the optics that all islands share, and `pointing` is (ant, 2) rad.
        """
        self._sky, self._terms = sky, _terms(group, self.coherencies.width, self._products)
        base = (
            self._known(sky.time)
            if pointing is None
            else self._base(self._optics.factors(sky.time, self._freq, pointing))
        )
        for _, matrix in beyond:
            base = _times(base, matrix[:, 0])
        phases = [
            (sky.path, self._freq / LIGHT_SPEED),
            *((v, s.imag / (2 * np.pi)) for v, s in gains if s.imag.any()),
        ]
        logs = [(v, s.real / np.log(2)) for v, s in gains if s.real.any()]
        (turns, turn_spectra), (levels, log_spectra) = (
            self._stacked(phases, np.float64),
            self._stacked(logs, np.float32),
        )

        def work(k: int) -> Array:
            chans = self._pieces[k]
            own, out = slice(int(chans[0]), int(chans[-1]) + 1), np.zeros((*shape, len(chans)), np.float32)
            kernels.modulate(
                base[own], turns, turn_spectra[own], levels, log_spectra[own], self._voltages[own]
            )
            kernels.add_up(*self._given(), chans, out)
            return out

        # Each piece has sums of its own, since threads that write into one cache line hold each other up.
        shape = (group.max() + 1, self.planes, len(sky.rows[0]), 2)
        padding = np.zeros((*shape, padded(len(self._freq)) - len(self._freq)), np.float32)
        return np.concatenate([*self.threads.map(work, len(self._pieces)), padding], axis=-1)

    def _stacked(self, gains: Sequence[LogGain], dtype: type) -> tuple[Array, Array]:
        """(spectrum, ant, island) values and (chan, spectrum) spectra."""
        values: Array = np.zeros((len(gains), self._stations, self.coherencies.width), dtype)
        spectra: Array = np.zeros((len(self._freq), len(gains)), dtype)
        for row, (field, spectrum) in enumerate(gains):
            values[row, :, : field.shape[1]], spectra[:, row] = field, spectrum
        return values, spectra

    def beamform(self, samples: Array) -> Array:
        """(chan, ant, 2, island) sums of packed samples x conj(model), over each station's baselines."""
        sums = aligned_zeros(self._voltages[:, 0].shape, np.float32)
        self._run(kernels.beamform, samples, sums)
        return sums[..., : len(self.islands.flux)]

    def station_energies(self, weight: Array) -> Array:
        """(chan, ant, island) the same sums of (group, plane, baseline, chan) weight x |model|^2."""
        sums = aligned_zeros(self._voltages[:, 0, :, 0].shape, np.float32)
        self._run(kernels.energies, weight, self._sky.rows[0][:, :2].copy(), sums)
        return sums[..., : len(self.islands.flux)]

    def baseline_energies(self, baselines: Array, chans: Array) -> Array:
        """(baseline, island) |model|^2 on some baselines, summed over some channels."""
        voltages, table, rows, chords, share, terms = self._given()
        weight = np.ones(
            (int(terms[:, 2].max()) + 1, self.planes, len(baselines), len(self._freq)), np.float32
        )
        sums = aligned_zeros((1, len(baselines), self.coherencies.width), np.float32)
        into = np.arange(len(baselines), dtype=np.uint64)[:, None]
        given = voltages, table, rows[baselines], chords, share, terms
        kernels.energies(*given, chans.astype(np.uint64), weight, into, sums)
        return sums[0, :, : len(self.islands.flux)]


def _times(base: Array, matrix: Array) -> Array:
    """Full Jones voltages times (ant, 2, 2, chan) matrices, on their right."""
    matrix = np.broadcast_to(matrix, (base.shape[2], 2, 2, len(base))).transpose(3, 0, 2, 1)
    real = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]).astype(np.float32)
    chans, elements, stations, _, count = base.shape
    rows = base.reshape(chans, elements // 2, 2, stations, 2, count).transpose(0, 1, 3, 4, 2, 5)
    product = real[:, None] @ rows.reshape(chans, -1, stations, 4, count)
    return np.ascontiguousarray(product.reshape(rows.shape).transpose(0, 1, 4, 2, 3, 5)).reshape(base.shape)
