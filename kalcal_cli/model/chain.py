"""The stations' Jones matrices over one band."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.model.layout import Model, Point, lines
from kalcal_cli.observation import Channels
from kalcal_cli.terms.base import Term
from kalcal_cli.terms.faraday import rotation, rotation_slope

_SPREAD = 0.02  # of a term's prior sigma: where the sigma points of a single Jones factor lie
_NULL = 1e-6  # a gain nearer zero than this has no logarithmic slope


def _phasors(phase: Array) -> Array:
    """exp(i phase) in single precision, of a phase that may be many turns."""
    turns = phase * (0.5 / np.pi)
    turns -= np.rint(turns)
    angle = turns.astype(np.float32) * np.float32(2 * np.pi)
    phasors = np.empty(angle.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angle), np.sin(angle)
    return phasors


class Chain:
    """A Jones matrix is the product of all diagonal gains, times any Faraday rotation."""

    def __init__(self, model: Model, channels: Channels) -> None:
        self.model, self.channels = model, channels
        found = {term: lines(term, channels) for term in model.terms}
        self.linear = {term: one for term, one in found.items() if one}
        self.curved = [term for term in model.terms if not found[term] and term is not model.rotation]
        self.pols = 1 if model.planes == "scalar" else 2
        self.bandpass: Array | None = None  # (ant, pol, chan)
        self._shape = (len(model.flux), self.pols, len(channels.freq))
        self._tables = [self._table(is_phase) for is_phase in (True, False)]
        pointed = any(term.traits.steers_beam for term in model.terms)
        self._beam = None if pointed else model.setting.beam
        self._latest_beam: tuple[float, Array] = (np.nan, np.zeros(0))

    def _table(self, is_phase: bool) -> tuple[list[Term], Array]:
        """The terms of one kind, and (quantity, group x pol x chan) log gain per unit; last a constant."""
        chosen = {term: one for term, one in self.linear.items() if one.is_phase == is_phase}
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
        level = np.clip(self._log_gain(1, point, point.level, time), -18, 18)
        gains = gains * np.exp(level.astype(np.float32))
        if gains.shape[-3:] != self._shape:
            gains = np.broadcast_to(gains, (*gains.shape[:-3], *self._shape)).copy()
        for term in self.curved:
            gains *= self._factor(term, self._quantities(term, point, time), time)
        if self._beam is not None:
            if self._latest_beam[0] != time:
                self._latest_beam = time, self._by_group(self._beam.gain(time, self.channels.freq))
            gains *= self._latest_beam[1]
        if self.bandpass is not None:
            gains *= self.bandpass[:, None]
        return gains

    def jones(self, gains: Array, point: Point, time: float, quarter_turn: Array | None = None) -> Array:
        """(..., ant, group, element, chan). `quarter_turn` (ant,) bool rotates stations 90 degrees more."""
        if self.model.rotation is None:
            return gains
        turn = rotation(self._quantities(self.model.rotation, point, time), self.channels.freq, "linear")
        if quarter_turn is not None:
            turn[quarter_turn] = np.stack([-turn[quarter_turn, 1], turn[quarter_turn, 0]], axis=1)
        matrices = gains[..., None, :] * turn.real[..., None, :, :, :].astype(np.float32)
        return matrices.reshape(*gains.shape[:-2], 4, -1)

    def factor_slopes(self, term: Term, point: Point, time: float) -> Array:
        """(quantity, group, ant, chan) d log gain / d quantity, from sigma points through one factor."""
        centre, step = self._quantities(term, point, time), _SPREAD * term.defaults.sigma
        count = len(term.supports)
        offsets = step * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        gain = self._factor(term, centre + offsets[:, None], time)[..., 0, :].swapaxes(1, 2)
        slopes = (gain[1 : count + 1] - gain[count + 1 :]) / (2 * step * gain[0])
        return np.broadcast_to(slopes, (count, self._shape[0], self.model.stations, self._shape[2]))

    def rotation_slopes(self, gains: Array) -> Array:
        """(pol, ant, chan): a change of rotation measure adds so much of the other row to a Jones row."""
        brightest = gains[:, np.argmax(self.model.flux)].swapaxes(0, 1)
        brightest = np.where(brightest == 0, _NULL, brightest)
        slope = rotation_slope(self.channels.freq, "linear")[[0, 1], [1, 0]]
        return slope[:, None] * brightest / brightest[::-1]
