"""The stations' Jones matrices over one band."""

from itertools import takewhile

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.matrices import GENERATOR, Place, diagonal_matrix, multiply, ordered, seen_through
from kalcal_cli.observation import Channels
from kalcal_cli.rime.model import Model, Point, lines
from kalcal_cli.terms.base import Term

_SPREAD = 0.02  # of a term's prior sigma: where the sigma points of a single Jones factor lie
_NULL = 1e-6  # a gain nearer zero than this has no logarithmic slope
_MAX_LOG_GAIN = 18  # a baseline's power, the fourth power of a gain, then fits in single precision


def _phasors(phase: Array) -> Array:
    """exp(i phase) in single precision, of a phase that may be many turns."""
    turns = phase * (0.5 / np.pi)
    turns -= np.rint(turns)
    angle = turns.astype(np.float32) * np.float32(2 * np.pi)
    phasors = np.empty(angle.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angle), np.sin(angle)
    return phasors


class Chain:
    """A Jones matrix is the product of all diagonal gains, times that of the matrices in their order.

    Most runs have no matrices, and then only the gains are ever formed.
    """

    def __init__(self, model: Model, channels: Channels) -> None:
        self.model, self.channels = model, channels
        found = {term: lines(term, channels) for term in model.terms}
        self.linear = {term: one for term, one in found.items() if one}
        self.curved = [term for term in model.terms if not found[term] and term.traits.place == Place.GAIN]
        placed = sorted((t for t in model.terms if t.traits.place != Place.GAIN), key=lambda term: term.name)
        # A diagonal matrix, such as Faraday rotation of circular feeds, joins the gains unless a full one
        # stands between them. Even then its slopes are taken as a gain's, which is off only by the leakage.
        self.matrices = placed if not all(found[term] for term in placed) else []
        self._behind_leakage = any(term.traits.place < Place.BEAM for term in self.matrices)
        self.pols = 1 if model.planes == "scalar" else 2
        self.bandpass: Array | None = None  # (ant, pol, chan)
        self._shape = (len(model.flux), self.pols, len(channels.freq))
        self._tables = [self._table(is_phase) for is_phase in (True, False)]
        pointed = any(term.traits.steers_beam for term in model.terms)
        self._beam = None if pointed else model.setting.beam
        self._known: tuple[float, dict[Place, Array]] = (np.nan, {})

    def _table(self, is_phase: bool) -> tuple[list[Term], Array]:
        """The terms of one kind, and (quantity, group x pol x chan) log gain per unit; last a constant."""
        chosen = {
            t: one for t, one in self.linear.items() if one.is_phase == is_phase and t not in self.matrices
        }
        tables = [
            np.einsum(
                "qg,qp,qc->qgpc", one.groups, one.pols[:, : self.pols], one.spectra.imag + one.spectra.real
            )
            for one in chosen.values()
        ]
        table = np.concatenate([*tables, np.ones((1, *self._shape))])
        return list(chosen), table.reshape(len(table), -1)

    def _quantities(self, term: Term, point: Point, time: float) -> Array:
        return term.quantities(point.values[..., self.model.parts[term]], time)

    def _log_gain(self, kind: int, point: Point, extra: Array, time: float) -> Array:
        terms, table = self._tables[kind]
        lead = (*point.values.shape[:-1], self.model.stations)
        parts = [self._quantities(term, point, time) for term in terms]
        quantities = np.concatenate([*parts, np.broadcast_to(extra[:, None], (*lead, 1))], axis=-1)
        if not terms:
            return quantities[..., None, None]
        return (quantities.reshape(-1, len(table)) @ table).reshape(*lead, *self._shape)

    def _factor(self, term: Term, quantities: Array, time: float) -> Array:
        """(..., ant, group, 1, chan), kept off zero."""
        gain = self._by_group(term.gain(quantities, time, self.channels))
        return np.where(np.abs(gain) < _NULL, _NULL, gain)

    def _by_group(self, gain: Array) -> Array:
        gain = gain[..., : self.pols, :]
        return gain if gain.shape[-3] == 1 else gain[..., self.model.setting.group_direction, :, :]

    def gains(self, point: Point, time: float) -> Array:
        """(..., ant, group, pol, chan) complex64: the diagonal factors."""
        gains = _phasors(self._log_gain(0, point, point.phase, time))
        level = np.clip(self._log_gain(1, point, point.level, time), -_MAX_LOG_GAIN, _MAX_LOG_GAIN)
        gains = gains * np.exp(level.astype(np.float32))
        if gains.shape[-3:] != self._shape:
            gains = np.broadcast_to(gains, (*gains.shape[:-3], *self._shape)).copy()
        for term in self.curved:
            gains *= self._factor(term, self._quantities(term, point, time), time)
        if self._beam is not None and not self._behind_leakage:
            gains *= self._known_at(time)[Place.BEAM]
        if self.bandpass is not None:
            gains *= self.bandpass[:, None]
        return gains

    def _known_at(self, time: float) -> dict[Place, Array]:
        """The beam's gains and the feeds' matrices, which stay the same through a step's iterations."""
        if self._known[0] != time:
            known, freq = {}, self.channels.freq
            if self._beam is not None:
                known[Place.BEAM] = self._by_group(self._beam.gain(time, freq))
            if (response := self.model.setting.response) is not None:
                known[Place.FEED] = self._matrix_by_group(response.jones(time, freq)).astype(np.complex64)
            self._known = time, known
        return self._known[1]

    def _matrix_by_group(self, matrix: Array) -> Array:
        return matrix if matrix.shape[-4] == 1 else matrix[..., self.model.setting.group_direction, :, :, :]

    def _factors(self, point: Point, time: float) -> dict[Term | Place, tuple[Place, Array]]:
        """Each matrix (..., ant, group, 2, 2, chan) with its place, in the order of the chain."""
        factors: dict[Term | Place, tuple[Place, Array]] = {}
        for place, known in self._known_at(time).items():
            if place != Place.BEAM or self._behind_leakage:
                factors[place] = place, diagonal_matrix(known) if place == Place.BEAM else known
        for term in self.matrices:
            matrix = term.matrix(self._quantities(term, point, time), self.channels)
            factors[term] = term.traits.place, self._matrix_by_group(matrix)
        return dict(sorted(factors.items(), key=lambda item: item[1][0]))

    def jones(self, gains: Array, point: Point, time: float, quarter_turn: Array | None = None) -> Array:
        """(..., ant, group, element, chan). `quarter_turn` (ant,) bool rotates stations 90 degrees more."""
        factors = self._factors(point, time)
        if quarter_turn is not None:
            assert self.model.rotation is not None
            turn = factors[self.model.rotation][1]
            turn[quarter_turn] = multiply(GENERATOR["linear"], turn[quarter_turn])
        matrix = ordered(factors.values())
        if matrix is None:
            return gains
        if self.model.planes != "full":  # feed rotation of circular feeds, which is diagonal
            return gains * matrix[..., [0, 1], [0, 1], :]
        return (gains[..., None, :] * matrix).reshape(*gains.shape[:-2], 4, -1)

    def factor_slopes(self, term: Term, point: Point, time: float) -> Array:
        """(quantity, group, ant, chan) d log gain / d quantity, from sigma points through one factor."""
        centre, step = self._quantities(term, point, time), _SPREAD * term.defaults.sigma
        count = len(term.supports)
        offsets = step * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        gain = self._factor(term, centre + offsets[:, None], time)[..., 0, :].swapaxes(1, 2)
        slopes = (gain[1 : count + 1] - gain[count + 1 :]) / (2 * step * gain[0])
        return np.broadcast_to(slopes, (count, self._shape[0], self.model.stations, self._shape[2]))

    def only_swaps_hands(self, term: Term) -> bool:
        """Whether the term's `matrix_slopes` have a zero diagonal, as those of a lone rotation have."""
        return term.traits.rotation and self.matrices == [term] and self.model.setting.response is None

    def matrix_slopes(self, term: Term, gains: Array, point: Point, time: float) -> Array:
        """(quantity, 2, 2, ant, chan) S, with d(Jones) / d(quantity) = S Jones.

        S is the term's generator, seen through all that stands between the term and the correlator. That
        hardly differs between directions, so the brightest of those that a quantity acts on serves for all.
        """
        groups = [np.argmax(self.model.flux * one.groups(term.setting)) for one in term.supports]
        slopes = term.generators(self._quantities(term, point, time), self.channels)
        factors = {} if self.only_swaps_hands(term) else self._factors(point, time)
        outer = ordered(factors[key] for key in takewhile(lambda key: key is not term, factors))
        if outer is not None:
            slopes = seen_through(outer[:, np.minimum(groups, outer.shape[1] - 1)].swapaxes(0, 1), slopes)
        own = gains[:, groups].swapaxes(0, 1)
        own = np.where(own == 0, _NULL, own)
        slopes = np.where(np.isfinite(slopes), slopes, 0) * (own[..., None, :] / own[..., None, :, :])
        return np.moveaxis(slopes, 1, 3)
