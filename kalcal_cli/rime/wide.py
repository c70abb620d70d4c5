"""A band's model and normal equations when gains act at each source.

The gradient is exact. The matrix leaves out what different sources say of each other, which averages away
over the baselines. It then does not depend on any phase, and serves for many iterations and steps.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import separation
from kalcal_cli.likelihood.frames import Frame, Source
from kalcal_cli.observation import Channels
from kalcal_cli.rime.model import Model, Point, lines
from kalcal_cli.rime.sums import FieldSum, LogGains, Snapshot
from kalcal_cli.terms.base import Term
from kalcal_cli.terms.modes import Separable


@dataclass(frozen=True)
class Block:
    """Values, or free phases after them, whose log gain is one field times one spectrum."""

    indices: Array  # (value,)
    modes: Separable
    spectrum: Array  # (sample,) rad, or log amplitude, per unit
    is_phase: bool


def _blocks(model: Model, term: Term, channels: Channels, pols: int) -> list[Block]:
    own, components = lines(term, channels), model.setting.components
    assert own is not None and components is not None
    spectra = (own.pols[:, :pols, None] * (own.spectra.real + own.spectra.imag)[:, None]).reshape(
        len(own.pols), -1
    )
    first = model.parts[term].start
    if (modes := term.separable()) is not None:
        return [Block(first + np.arange(term.size), modes, spectra[0], own.is_phase)]
    blocks, (distinct, label) = [], np.unique(spectra, axis=0, return_inverse=True)
    for index, spectrum in enumerate(distinct):
        slots = term.slots[:, label.ravel() == index]
        values = np.unique(slots[slots >= 0])
        if values.size and spectrum.any():
            member = slots[..., None] == values  # (ant, quantity, value)
            stations, which = np.unique(member.any(axis=1), axis=1, return_inverse=True)
            sky = own.groups[label.ravel() == index][:, components.group].T
            pairs = np.column_stack([which.ravel(), member.any(axis=0).argmax(axis=0)])
            blocks.append(
                Block(first + values, Separable(stations * 1.0, sky * 1.0, pairs), spectrum, own.is_phase)
            )
    return blocks


def _crowding(model: Model) -> Array:
    """(component,) factors on the information, for neighbours that most baselines do not resolve."""
    components, observation = model.setting.components, model.observation
    assert components is not None
    length = np.median(np.linalg.norm(np.diff(observation.antennas.positions[model.ends], axis=1), axis=-1))
    fringes = (
        separation(components.radec[:, None], components.radec) * length * observation.channels.freq.mean()
    )
    flux = components.flux + 1e-12 * components.flux.max()
    return np.exp(-((np.pi * fringes / LIGHT_SPEED) ** 2)) @ flux / flux


class WideField:
    """It keeps the voltages of its latest prediction, for the calls that follow."""

    def __init__(
        self, model: Model, source: Source, channels: Channels, threads: int, earlier: "WideField | None"
    ) -> None:
        """An `earlier` one hands over the beam that it has evaluated, if that is the same."""
        setting, stations = model.setting, model.stations
        assert source.sky is not None and setting.components is not None
        self.model, self._pols = model, 1 if model.planes == "scalar" else 2
        if earlier and earlier.model.setting.components is setting.components:
            self._sum: FieldSum = earlier._sum
            self._crowding: Array = earlier._crowding
        else:
            self._crowding = _crowding(model)
            self._sum = FieldSum(
                source.sky,
                setting.components,
                model.observation.phase_centre,
                channels,
                setting.beam,
                stations=stations,
                pols=self._pols,
                smearing=source.smearing,
                threads=threads,
            )
        self._flat = np.ones(self._sum.samples)
        self._count = len(setting.components.flux)
        each = Separable(np.eye(stations), np.ones((self._count, 1)), np.array(list(np.ndindex(stations, 1))))
        blocks = [block for term in model.terms for block in _blocks(model, term, channels, self._pols)]
        blocks.append(Block(model.size + np.arange(stations), each, self._flat, True))
        self._blocks = sorted(blocks, key=lambda block: -len(block.indices))
        # Phases come first, and a flat amplitude last.
        keys = [(not block.is_phase, tuple(block.spectrum)) for block in self._blocks]
        flat = (True, tuple(self._flat))
        distinct = [*sorted(set(keys) - {flat}), flat]
        self._spectra, self._rows = (
            np.array([key[1] for key in distinct]),
            [distinct.index(key) for key in keys],
        )
        self._phases = sum(not key[0] for key in distinct)
        self._snapshot: tuple[float, Snapshot] | None = None

    def close(self) -> None:
        self._sum.close()

    def predict(self, frame: Frame, point: Point, bandpass: Array | None) -> Array:
        """(plane, baseline, chan). `bandpass` is (ant, pol, chan)."""
        observation = self.model.observation
        if self._snapshot is None or self._snapshot[0] != frame.time:
            interval = observation.intervals[np.searchsorted(observation.times, frame.time)]
            ends = observation.ant1, observation.ant2
            self._snapshot = frame.time, self._sum.snapshot(frame.time, interval, frame.uvw, *ends)
        self._sky, whole = self._snapshot[1], np.concatenate([point.values, point.phase])
        fields = np.zeros((len(self._spectra), self.model.stations, self._count))
        fields[-1] += point.level[:, None]
        for block, row in zip(self._blocks, self._rows, strict=True):
            fields[row] += block.modes.field(whole[block.indices])
        edge = self._phases
        gains = LogGains(
            fields[:edge], self._spectra[:edge], fields[-1], fields[edge:-1], self._spectra[edge:-1]
        )
        factor = None if bandpass is None else bandpass.reshape(len(bandpass), -1).T[..., None]
        self._voltages, vis = self._sum.predict(self._sky, gains, factor)
        return vis.reshape(self._pols, -1, vis.shape[1]).swapaxes(1, 2)

    @staticmethod
    def _samples(values: Array) -> Array:
        """(plane, baseline, chan) -> (sample, baseline)."""
        return np.ascontiguousarray(values.swapaxes(1, 2)).reshape(-1, values.shape[1])

    def gradient(self, residuals: Array) -> Array:
        """Over the values and the free phases, from weighted (plane, baseline, chan) residuals."""
        slopes = self._sum.slopes(
            self._sky, self._voltages, self._samples(residuals), self._spectra, self._phases
        )
        gradient = np.zeros(self.model.size + self.model.stations)
        for block, row in zip(self._blocks, self._rows, strict=True):
            gradient[block.indices] = block.modes.adjoint(slopes[row])
        return gradient

    def matrix(self, weight: Array) -> Array:
        """The information matrix that goes with it, from (plane, baseline, chan) weights."""
        stations, (first, second) = self.model.stations, self.model.ends.T
        rows = range(len(self._spectra))
        kinds = [
            (a, b)
            for a, b in combinations_with_replacement(rows, 2)
            if (a < self._phases) == (b < self._phases)
        ]
        products = np.array([self._spectra[a] * self._spectra[b] for a, b in kinds])
        energies = self._sum.energies(self._sky, self._voltages, self._samples(weight), products)
        matrix, every = np.zeros((self.model.size + stations,) * 2), np.arange(stations)

        def fill(kind: tuple[int, int], energy: Array) -> None:
            links = np.zeros((stations, stations, self._count))
            links[first, second] = links[second, first] = energy * self._crowding
            own = links.sum(axis=1)
            links *= (
                -1 if kind[0] < self._phases else 1
            )  # a baseline sees phases' differences, and amplitudes' sums
            links[every, every] = own
            for (a, row_a), (b, row_b) in combinations_with_replacement(
                zip(self._blocks, self._rows, strict=True), 2
            ):
                if tuple(sorted((row_a, row_b))) == kind:
                    part = a.modes.sandwich(links, b.modes)
                    matrix[np.ix_(a.indices, b.indices)], matrix[np.ix_(b.indices, a.indices)] = part, part.T

        self._sum.in_parallel(lambda index: fill(kinds[index], energies[index]), len(kinds))
        return matrix

    def fringes(self, weighted: Array, weight: Array, stations: Array) -> tuple[Array, Array]:
        """(station, component, pol, chan) sums of `weighted` x conj(model), and of weight x |model|^2."""
        sums = self._sum.fringes(
            self._sky, self._voltages, self._samples(weighted), self._samples(weight), stations
        )
        cross, energy = (part.reshape(*part.shape[:2], self._pols, -1) for part in sums)
        return cross, energy


def without_terms(model: Model) -> Model:
    """The model of one direction and no gains, through which a wide field's finished prediction is passed."""
    setting = replace(model.setting, beam=None, components=None)
    return Model(setting, [], None, model.planes, np.ones(1))
