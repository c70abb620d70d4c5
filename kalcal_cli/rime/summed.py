"""The operator for groups of many islands.

Terms that differ between the islands of a group act inside its sum, and the chain applies the rest. The
gradient is exact. The information leaves out what different islands say of each other, which averages away
over the baselines: each island is given its share of its group's Gram matrix. That matrix hardly depends on
the phases, so it serves for many iterations and steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import unit_vectors
from kalcal_cli.matrices import Place
from kalcal_cli.observation import Channels, TimeStep
from kalcal_cli.rime.chain import Chain, Factors, gain_slopes
from kalcal_cli.rime.coherency import ERROR, MOST_CELLS
from kalcal_cli.rime.island_sum import IslandSum, Optics
from kalcal_cli.rime.jones import ENDS, Factor
from kalcal_cli.rime.kernels.plan import Plan
from kalcal_cli.rime.links import Links, link_up, of_slots, pieces
from kalcal_cli.rime.model import Model, lines
from kalcal_cli.rime.operator import Operator, Samples
from kalcal_cli.terms.base import Term
from kalcal_cli.terms.modes import Separable
from kalcal_cli.threads import Threads

_RESOLVED = 0.5  # of the samples of a sky that is more than points: those that need coherencies of their own
_BEHIND_SCREEN, _MANY = 0.01, 32  # the sky's error that is harmless where a screen's modes are too few
_LINKS = 1000  # bytes for each station and island, while an information matrix is made
_SHARE_CHANNELS = 6  # enough to average over the nulls of beams and of double sources


def make_operator(model: Model, channels: Channels, threads: Threads, earlier: Operator | None) -> Operator:
    """The one that suits the model's islands."""
    return (Summed if model.setting.islands.summed else Operator)(model, channels, threads, earlier)


def operator_cost(model: Model, samples: int) -> tuple[float, float, float]:
    """Bytes of memory, and the multiply-adds that a step's passes and an information matrix are worth."""
    islands, baselines = len(model.flux), len(model.ends)
    if model.setting.islands.summed:
        assert model.setting.sky is not None
        voltages, scalars = samples * islands * model.stations / baselines, samples / len(ENDS[model.planes])
        sky = model.setting.sky
        shaped = sky.gaussian.any() or model.setting.smearing or model.setting.islands.columns
        resolved = _RESOLVED * (1.0 if shaped else float(np.clip(len(sky.names) / islands - 1, 0, 1)))
        scalars *= 1 if model.setting.islands.columns else min(MOST_CELLS / baselines, 1)
        memory = 50 * voltages + 24 * resolved * scalars * islands + _LINKS * model.stations * islands
        return (
            memory,
            500 * voltages + 25 * samples * islands + 40 * resolved * scalars * len(sky.names),
            150 * samples * islands,
        )
    mapped = [term for term in model.terms if term.mapped]
    bases = sum(term.slots.size for term in mapped) * sum(term.size for term in mapped)
    columns = 1 + sum(min(len(term.supports), term.size) for term in model.terms)
    memory = 24 * samples * islands + 8 * (4 * bases + baselines * columns**2)
    return (
        memory,
        samples * (150 * islands + 4 * columns**2),
        4 * baselines * columns**2 * sum(term.size for term in mapped),
    )


@dataclass(frozen=True)
class _Block:
    """Those of an inner term's parameters whose log gain has one spectrum."""

    term: Term
    chosen: Array  # (parameter,) bool
    spectrum: Array  # (chan,) real or imaginary

    @property
    def is_phase(self) -> bool:
        return bool(np.iscomplexobj(self.spectrum))


def _acts_inside(term: Term, channels: Channels) -> bool:
    own = lines(term, channels)
    return term.traits.smooth or term.traits.sky or bool(own and own.pols.all() and not own.islands.all())


def _blocks(term: Term, channels: Channels, middle: float) -> Iterator[_Block]:
    if (own := lines(term, channels)) is None:  # a beam's slope, which grows as its width shrinks
        yield _Block(term, np.ones(term.size, bool), (channels.freq / middle) ** 2)
        return
    distinct, label = np.unique(own.spectra, axis=0, return_inverse=True)
    for index, spectrum in enumerate(distinct):
        chosen = np.isin(np.arange(term.size), term.slots[:, label.ravel() == index]) | (len(distinct) == 1)
        if spectrum.any() and chosen.any():
            yield _Block(term, chosen, spectrum)


def _groups(model: Model, terms: list[Term]) -> Array:
    """(island,) the sets on which these terms act alike."""
    covered = [
        support.islands(model.setting)
        for term in terms
        for support, slots in zip(term.supports, term.slots.T, strict=True)
        if (slots >= 0).any()
    ]
    return np.unique([np.ones(len(model.flux), bool), *covered], axis=1, return_inverse=True)[1].ravel()


def _crowding(model: Model) -> Array:
    """(island,) factors on the shares of neighbours that most baselines do not resolve."""
    islands, observation = model.setting.islands, model.observation
    length = np.median(np.linalg.norm(np.diff(observation.antennas.positions[model.ends], axis=1), axis=-1))
    vectors, flux = unit_vectors(islands.radec), islands.flux + 1e-12 * islands.flux.max()
    scale = np.pi * length * observation.channels.freq.mean() / LIGHT_SPEED
    return np.exp(2 * np.minimum(vectors @ vectors.T - 1, 0) * scale**2) @ flux / flux


class Summed(Operator):
    """`_inner` terms act inside the sum."""

    def _prepare(self, earlier: Operator | None) -> None:
        model, setting, channels = self.model, self.model.setting, self.channels
        assert setting.sky is not None
        optics = Optics(setting.beam, setting.response)
        given = (
            setting.sky,
            setting.islands,
            optics,
            model.observation,
            channels,
            model.planes,
            setting.smearing,
        )
        same = isinstance(earlier, Summed) and all(
            a is b or a is optics == b for a, b in zip(given, earlier._given, strict=True)
        )
        error = (
            _BEHIND_SCREEN
            if len(model.flux) > _MANY and any(t.traits.turbulent for t in model.terms)
            else ERROR
        )
        self._given: tuple[Any, ...] = given
        self._sum: IslandSum = (
            earlier._sum if same and isinstance(earlier, Summed) else IslandSum(*given, self.threads, error)
        )
        inner = [term for term in model.terms if _acts_inside(term, channels)]
        outer = [term for term in model.terms if term not in inner]
        self._blocks = [
            block
            for term in inner
            for block in _blocks(term, channels, model.observation.channels.freq.mean())
        ]
        self._pointing = next((term for term in inner if term.traits.steers_beam), None)
        self._group = _groups(model, outer)
        self.chain = Chain(model, channels, outer, self._group, self._known)
        self.plan = Plan(self.chain, [block.spectrum for block in self._blocks])

    def _known(self, time: float) -> list[Factor]:
        """The optics that the sum leaves out. Or those within it, through which a rotation is seen."""
        if self._sum.first > Place.FEED:
            return self._sum.outside(time)
        return [(Place.FEED, self._sum.optics_at(time, self.chain.lead))] if self.model.rotation else []

    def sky(self, step: TimeStep) -> Any:
        return self._sum.snapshot(step, self.model.ends)

    def _grouped(self, sky: Any, factors: Factors) -> tuple[Array, Factors]:
        values, parts, term = self._point.values, self.model.parts, self._pointing
        gains = [
            (block.term.toward(values[parts[block.term]] * block.chosen, self._time), block.spectrum)
            for block in self._blocks
            if block.term is not term
        ]
        outer = {key: factor for key, factor in factors.items() if factor[0] < self._sum.first}
        beyond = [factor for key, factor in factors.items() if key not in outer and factor[0] > Place.FEED]
        pointing = (
            None if term is None else self.chain.quantities(term, self._point, self._time) * term.to_file
        )
        return self._sum.predict(sky, self._group, gains, beyond, pointing), outer

    def _pulled(self, samples: Array, power: bool = False) -> Array:
        """Packed (plane, baseline, chan) samples, taken back through the chain to each group's planes.

        With `power` they are real weights, and go through the squares of its elements.
        """
        jones = self._jones[:, :, [0, 2, 1, 3]] if self._jones.shape[2] == 4 else self._jones.copy()
        jones[..., 1, :] *= -1
        if power:
            jones, samples = (
                np.stack([part, 0 * part], axis=-2) for part in (np.square(jones).sum(axis=-2), samples)
            )
        pulled = np.array([self.corrupted(samples[None], jones[:, g : g + 1]) for g in range(jones.shape[1])])
        if self._sum.planes < len(samples):
            pulled = pulled[:, :1] + pulled[:, -1:]
        return np.ascontiguousarray(pulled[..., 0, :]) if power else pulled

    def gradient(self, gram: Array, weight: Array, residuals: Callable[[], Samples]) -> Array:
        gradient = super().gradient(gram, weight, residuals)
        if not self._blocks:
            return gradient
        samples = residuals()
        cross = self._sum.beamform(
            self._pulled(samples.vis * (samples.weight * weight[:, None].astype(np.float32))[:, :, None])
        )
        for block in self._blocks:
            term, own = block.term, cross[:, :, int(block.is_phase)]
            if term is self._pointing:
                found = np.einsum("cas,qasc->aq", own, self._beam_slopes(term)[1]).ravel()
            else:
                spectrum = block.spectrum.imag + block.spectrum.real
                found = term.adjoint(np.einsum("c,cas->as", spectrum, own), self._time)
            gradient[self.model.parts[term]] += found * block.chosen
        return gradient

    def _beam_slopes(self, term: Term) -> tuple[Array, Array]:
        """Its amplitude, and the slopes of that. Those of a measured beam's phase say little."""
        offsets = self.chain.quantities(term, self._point, self._time)
        gain, slopes = gain_slopes(term, offsets, self._time, self.channels)
        return gain, slopes.real

    def _modes(self, block: _Block) -> Separable:
        if block.term is not self._pointing:
            modes = block.term.separable(self._time)
            return replace(modes, pairs=modes.pairs[block.chosen])
        gain, slopes = self._beam_slopes(block.term)  # the dishes are nearly alike, so their mean serves
        weight = np.abs(gain) ** 4 * block.spectrum
        sky = np.einsum("asc,qasc->sq", weight, slopes) / (weight @ block.spectrum).sum(axis=0)[:, None]
        return Separable(np.eye(len(gain)), sky, np.array(list(np.ndindex(len(gain), len(slopes)))))

    def _shares(self, weight: Array) -> Callable[[Array], Array]:
        """What gives each (baseline, island)'s part in its group's power, for some baselines."""
        used = np.flatnonzero(weight.any(axis=(0, 1)))
        chans = (
            used[np.unique(np.linspace(0, len(used) - 1, _SHARE_CHANNELS).astype(int))] if used.size else used
        )
        crowding, members = _crowding(self.model), 1.0 * (self._group[:, None] == np.unique(self._group))
        columns = self._group if self._group.any() else [0]

        def shares(baselines: Array) -> Array:
            energy = self._sum.baseline_energies(baselines, chans) * crowding
            energy *= (1 / np.maximum(energy @ members, 1e-300))[:, columns]
            return energy

        return shares

    def _links(self, gram: Array) -> Iterator[Links]:
        """Of the inner terms with each other and with the chain, from the weighted Gram matrices."""
        model, plan, every = self.model, self.plan, np.arange(self.model.size)
        inner = [
            (columns, piece)
            for block, columns in zip(self._blocks, plan.inner, strict=True)
            for piece in pieces(
                every[model.parts[block.term]][block.chosen],
                self._modes(block),
                -1.0 if block.is_phase else 1.0,
            )
        ]
        inner.sort(key=lambda item: -item[1].modes.stations.shape[1])
        for (first, one), (second, other) in combinations_with_replacement(inner, 2):
            if (energy := gram[:, None, first, second]).any():
                yield Links(one, other, energy.repeat(2, axis=1))
        for column, (slots, signs) in enumerate(zip(plan.slots.max(axis=1), plan.signs, strict=True)):
            for columns, other in inner if (slots >= 0).any() else ():
                if (energy := gram[:, None, column, columns]).any():
                    seen = energy * (signs * [1, other.far])[:, None]  # the second end measures far x as much
                    yield Links(of_slots(slots, len(self._group)), other, seen)

    def information(
        self, gram: Array, weight: Array, residuals: Callable[[], Samples]
    ) -> tuple[Array, Array]:
        if not self._blocks:
            return super().information(gram, weight, residuals)
        gradient, lower = self.gradient(gram, weight, residuals), np.tril(gram) * self.plan.related
        matrix = self.assembly(lower, weight, self._time)[1]
        every = list(self._links((lower + np.tril(lower, -1).swapaxes(1, 2)) * weight[:, None, None]))
        link_up(every, self.model.ends, self._group, self._shares(residuals().weight), self.threads)
        for links, part in zip(every, self.threads.map(lambda k: every[k].matrix(), len(every)), strict=True):
            matrix[np.ix_(links.one.index, links.other.index)] += part
            if links.one is not links.other:
                matrix[np.ix_(links.other.index, links.one.index)] += part.T
        return gradient, matrix

    def fringes(self, samples: Samples, wanted: Array, by_hand: bool) -> tuple[Array, Array]:
        # A sample counts for the polarization at its wanted end.
        hand = np.array(ENDS[self.model.planes])[:, 1 - wanted[self.model.ends[:, 0]], None]
        weights = (
            [samples.weight * (hand == pol) for pol in range(self.chain.pols)]
            if by_hand
            else [samples.weight]
        )
        cross = np.array(
            [self._sum.beamform(self._pulled(samples.vis * own[:, :, None]))[:, wanted] for own in weights]
        )
        energy = np.array(
            [self._sum.station_energies(self._pulled(own, power=True))[:, wanted] for own in weights]
        )
        return (cross[:, :, :, 0] + 1j * cross[:, :, :, 1]).transpose(2, 3, 0, 1), energy.transpose(
            2, 3, 0, 1
        )
