"""The factors of the stations' Jones matrices at a point of the state, over one band."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.matrices import GENERATOR, Place, copolar, multiply, seen_through
from kalcal_cli.observation import Channels
from kalcal_cli.rime.jones import Factor, compose
from kalcal_cli.rime.model import Model, Point, lines
from kalcal_cli.terms.base import Support, Term
from kalcal_cli.terms.elevation import elevation_gains
from kalcal_cli.terms.leakage_spectrum import Receptors, leakage_spectrum

_SPREAD = 0.02  # of a term's prior sigma: where the sigma points of a single Jones factor lie
_NULL = 1e-6  # a gain nearer zero than this has no logarithmic slope
_MAX_LOG_GAIN = 18  # a baseline's power, the fourth power of a gain, then fits in single precision

Factors = dict[Term | Place, Factor]  # in the order of the chain


def _phasors(phase: Array) -> Array:
    """exp(i phase) in single precision, of a phase that may be many turns."""
    turns = phase * (0.5 / np.pi)
    turns -= np.rint(turns)
    angle = turns.astype(np.float32) * np.float32(2 * np.pi)
    phasors = np.empty(angle.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angle), np.sin(angle)
    return phasors


def _off_zero(gain: Array) -> Array:
    return np.where(np.abs(gain) < _NULL, _NULL, gain)


def gain_slopes(term: Term, quantities: Array, time: float, channels: Channels) -> tuple[Array, Array]:
    """A curved term's (ant, island, chan) amplitude, and d log gain / d quantity by sigma points through it.

    Hands that differ get the one slope that fits both best. The residuals stay exact, so that biases nothing.
    """
    count, step = len(term.supports), _SPREAD * term.defaults.sigma
    offsets = step * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    gain = _off_zero(copolar(term.gain(quantities + offsets[:, None], time, channels)))
    power, change = (np.abs(gain[0]) ** 2).mean(axis=-2), gain[1 : count + 1] - gain[count + 1 :]
    return np.sqrt(power), (change * gain[0].conj()).mean(axis=-2) / (2 * step * power)


class Chain:
    """Some terms toward groups of islands, on each of which they act alike.

    Most runs have no matrices, and then only the gains are ever formed.
    """

    def __init__(
        self,
        model: Model,
        channels: Channels,
        terms: Sequence[Term],
        group: Array,
        known: Callable[[float], list[Factor]],
    ) -> None:
        """`group` is (island,), and `known` gives the beam and the feeds toward the groups at a time."""
        self.model, self.channels, self.terms, self._known_at = model, channels, terms, known
        by_flux = np.argsort(-model.flux, kind="stable")
        self.lead = by_flux[np.unique(group[by_flux], return_index=True)[1]]  # (group,) its brightest island
        found = {term: lines(term, channels) for term in terms}
        self.linear = {t: replace(one, islands=one.islands[:, self.lead]) for t, one in found.items() if one}
        curved = [term for term in terms if not found[term] and term.traits.place == Place.GAIN]
        self._curved = {term: Place.BEAM if term.traits.steers_beam else Place.GAIN for term in curved}
        placed = sorted((t for t in terms if t.traits.place != Place.GAIN), key=lambda term: term.name)
        # A diagonal matrix, such as Faraday rotation of circular feeds, joins the gains unless a full one
        # stands between them. Even then its slopes are taken as a gain's, which is off only by the leakage.
        self.leaks = leakage_spectrum(model.setting) is not None
        self.receptors: Receptors | None = None  # once that spectrum has been solved
        self.matrices = placed if self.leaks or not all(found[term] for term in placed) else []
        self._by_elevation = elevation_gains(model.setting, model.terms)
        self.pols = 1 if model.planes == "scalar" else 2
        self.bandpass: Array | None = None  # (ant, pol, chan)
        self._shape = (len(self.lead), self.pols, len(channels.freq))
        self._tables = [self._table(is_phase) for is_phase in (True, False)]
        self._known: tuple[float, list[Factor]] = (np.nan, [])

    def groups_of(self, support: Support) -> Array:
        """(group,) bool."""
        return support.islands(self.model.setting)[self.lead]

    def _table(self, is_phase: bool) -> tuple[list[Term], Array]:
        """The terms of one kind, and (quantity, group x pol x chan) log gain per unit; last a constant."""
        chosen = {
            t: one for t, one in self.linear.items() if one.is_phase == is_phase and t not in self.matrices
        }
        tables = [
            np.einsum(
                "qg,qp,qc->qgpc", one.islands, one.pols[:, : self.pols], one.spectra.imag + one.spectra.real
            )
            for one in chosen.values()
        ]
        table = np.concatenate([*tables, np.ones((1, *self._shape))])
        return list(chosen), table.reshape(len(table), -1)

    def quantities(self, term: Term, point: Point, time: float) -> Array:
        return term.quantities(point.values[..., self.model.parts[term]], time)

    def _log_gain(self, kind: int, point: Point, extra: Array, time: float) -> Array:
        terms, table = self._tables[kind]
        lead = (*point.values.shape[:-1], self.model.stations)
        parts = [self.quantities(term, point, time) for term in terms]
        quantities = np.concatenate([*parts, np.broadcast_to(extra[:, None], (*lead, 1))], axis=-1)
        if not terms:
            return quantities[..., None, None]
        return (quantities.reshape(-1, len(table)) @ table).reshape(*lead, *self._shape)

    def _gains(self, point: Point, time: float) -> Array:
        """(..., ant, group, pol, chan) complex64: the diagonal terms and the bandpass."""
        gains = _phasors(self._log_gain(0, point, point.phase, time))
        level = np.clip(self._log_gain(1, point, point.level, time), -_MAX_LOG_GAIN, _MAX_LOG_GAIN)
        gains = gains * np.exp(level.astype(np.float32))
        if gains.shape[-3:] != self._shape:
            gains = np.broadcast_to(gains, (*gains.shape[:-3], *self._shape)).copy()
        for known in self._by_elevation:
            gains *= known.known_gain(time, self.channels)[:, None]
        if self.bandpass is not None:
            gains *= self.bandpass[:, None]
        if self.receptors:
            gains[..., 1, :] *= self.receptors.cross_hand
        self.latest_gains = gains
        return gains

    def factors(self, point: Point, time: float, quarter_turn: Array | None = None) -> Factors:
        """`quarter_turn` (ant,) bool rotates some stations by 90 degrees more."""
        if self._known[0] != time:  # they stay the same through a step's iterations
            self._known = time, [(place, one.astype(np.complex64)) for place, one in self._known_at(time)]
        factors: Factors = {
            factor[0]: factor for factor in [(Place.GAIN, self._gains(point, time)), *self._known[1]]
        }
        for term, place in self._curved.items():
            gain = term.gain(self.quantities(term, point, time), time, self.channels)
            factors[term] = place, _off_zero(gain).astype(np.complex64)
        if self.receptors:
            factors[Place.LEAKAGE] = Place.LEAKAGE, self.receptors.matrix()
        direction = self.model.setting.islands.direction[self.lead]
        for term in self.matrices:
            matrix = term.matrix(self.quantities(term, point, time), self.channels)
            if quarter_turn is not None and term is self.model.rotation:
                matrix[quarter_turn] = multiply(GENERATOR["linear"], matrix[quarter_turn])
            factors[term] = (
                term.traits.place,
                matrix if matrix.shape[-4] == 1 else matrix[..., direction, :, :, :],
            )
        return dict(sorted(factors.items(), key=lambda item: item[1][0]))

    def only_swaps_hands(self, term: Term) -> bool:
        """Whether the term's `matrix_slopes` have a zero diagonal, as those of a lone rotation have."""
        alone = self.matrices == [term] and not self.leaks
        return term.traits.rotation and alone and self.model.setting.response is None

    def matrix_slopes(self, term: Term, factors: Factors, point: Point, time: float) -> Array:
        """(quantity, 2, 2, ant, chan) S, with d(Jones) / d(quantity) = S Jones.

        S is the term's generator, seen through all that stands between the term and the correlator. That
        hardly differs between directions, so the brightest of those that a quantity acts on serves for all.
        """
        flux = self.model.flux[self.lead]
        groups = [np.argmax(flux * self.groups_of(one)) for one in term.supports]
        slopes = term.generators(self.quantities(term, point, time), self.channels)
        outer = compose(factors[key] for key in takewhile(lambda key: key is not term, factors))
        if outer.matrix is not None:
            slopes = seen_through(
                outer.matrix[:, np.minimum(groups, outer.matrix.shape[1] - 1)].swapaxes(0, 1), slopes
            )
        own = outer.diagonal[:, groups].swapaxes(0, 1)
        own = np.where(own == 0, _NULL, own)
        slopes = np.where(np.isfinite(slopes), slopes, 0) * (own[..., None, :] / own[..., None, :, :])
        return np.moveaxis(slopes, 1, 3)
