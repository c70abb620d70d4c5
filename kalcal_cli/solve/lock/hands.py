"""The search for the phase between the anchor's X and Y, on which all cross hands depend."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.fringe.detection import MAX_WEIGHT
from kalcal_cli.fringe.search import doubled_cross_hand, find_fringe
from kalcal_cli.likelihood import search_sums
from kalcal_cli.likelihood.cross_hands import cross_hand_sums
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.lock.placement import UNKNOWN
from kalcal_cli.solve.step.fit import Fit

_POLARISED = 0.01  # of the model's signal: weaker cross hands drown in those that it lacks
_WIDER = 100  # times the prior variance, which is narrow only so that the phase rests where no data tell it


def align_hands(fit: Fit, wanted: Array, baselines: Array) -> Fit:
    """From the (baseline,) bool that lead to (ant,) bool `wanted` stations, which need not be placed."""
    model = fit.model
    if not (model.setting.mixes_hands and np.diff(model.phase_table, axis=1).any()):
        return fit
    (table, rows), covariance = cross_hand_design(model, fit.anchor, fit.step.time), fit.posterior.covariance
    prior = rows @ covariance @ rows.T
    if np.einsum("qc,qc->c", prior @ table, table).max() < UNKNOWN:
        return fit
    sums = fit.step.bands.join(cross_hand_sums, [fit.step.index], fit.point, fit.anchor, baselines)
    phase = phase_in_sums(model, sums, table, prior)
    if phase is None and model.rotation is not None:
        phase = _from_faraday_rotation(fit, wanted, baselines, table, prior)
    if phase is None:
        return fit
    weighted = table * MAX_WEIGHT / len(phase)
    pull = np.linalg.solve(np.eye(len(table)) + weighted @ table.T @ prior, weighted @ phase)
    return fit.moved(values=fit.point.values + pull @ rows @ covariance)


def cross_hand_design(model: Model, station: int, time: float) -> tuple[Array, Array]:
    """(quantity, chan) rad of Y - X for a unit of each quantity, and a station's (quantity, value) rows."""
    table = model.phase_table[:, 1] - model.phase_table[:, 0]
    return table, model.quantity_rows(station, time)


def _phase_of(model: Model, phasors: Array, table: Array, prior: Array) -> Array | None:
    """(chan,) rad: the fringe in phasors whose real and imaginary noise is 1, if there is one."""
    freq, ones = model.observation.channels.freq, np.ones(len(phasors))
    sums = np.stack([phasors, ones, np.abs(phasors) ** 2, ones])
    fringe = find_fringe(sums, freq, np.zeros(len(freq), int), table, _WIDER * prior, False)
    if fringe.power <= fringe.threshold:
        return None
    return fringe.phase + np.angle(phasors @ np.exp(-1j * fringe.phase))


def phase_in_sums(model: Model, sums: Array, table: Array, prior: Array) -> Array | None:
    """(chan,) rad from `cross_hand_sums`: by a polarised source, or by dipoles that look aslant."""
    total, (variance, share) = sums[0], sums[1:].real
    if not share.any() or share[share > 0].mean() < _POLARISED:
        return None
    return _phase_of(model, total / np.sqrt(np.maximum(variance / 2, 1e-300)), table, prior)


def _from_faraday_rotation(
    fit: Fit, wanted: Array, baselines: Array, table: Array, prior: Array
) -> Array | None:
    """Half a turn more, with every rotation reversed, fits as well. The smaller phase is taken."""
    straight, turned = (
        fit.step.bands.join(search_sums.correlate, [fit.step.index], fit.point, baselines, wanted, quarter)
        for quarter in (False, True)
    )
    doubled = doubled_cross_hand(straight[0], turned[0], straight[1].real)
    phase = _phase_of(
        fit.model, doubled / (np.sqrt(np.mean(np.abs(doubled) ** 2) / 2) or 1.0), 2 * table, prior
    )
    return None if phase is None else phase / 2
