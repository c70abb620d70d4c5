"""Iterations that keep the information matrix and its factors, and take only a new gradient."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.solve.step.fit import Fit

_ITERATIONS = 10  # bounds the cost of a step
_WORSE, _SHARES = 1.5, (1, 0.3, 0.1, 0)  # a step that raises the misfit so much is cut to these shares
_MEMORY = 3  # earlier steps that Anderson's mixing uses
_CONTRACTION = 0.15  # of a step: the error that it leaves, since the matrix is only near the true one
_HARMLESS = 0.45  # of the error that a screen's modes leave anyway; it adds a tenth to that
_FINEST, _LINEAR = 0.01, 0.2  # rad rms: the shortest step that is asked for, and the longest that is linear
LOG_STEP = 0.7  # a gain may double in one iteration; beyond that the exponential overshoots


def regraded(fit: Fit, gradient: Array) -> Fit:
    """With the gradient at its point."""
    point = np.concatenate([fit.point.values, fit.point.phase])
    return fit.with_phases(fit.phases.regraded(point, gradient), fit.update.like or fit.posterior)


def _longest_step(fit: Fit, energy: float) -> float:
    """Rad rms over the array, after which no further iteration is worth its cost."""
    lines = fit.model.phase_terms.items()
    left = sum(np.mean(term.unmodelled) * np.mean(np.abs(own.spectra[0]) ** 2) for term, own in lines)
    sigma = np.sqrt(fit.model.size / energy)  # a step of one sigma in each value: bright data need that
    return float(np.clip(_HARMLESS * np.sqrt(left) / _CONTRACTION, min(sigma, _FINEST), _LINEAR))


def farthest_gain(fit: Fit, totals: Totals, move: Array) -> float:
    """The longest of the (value,) moves of amplitudes and of peeled gains, in log gain.

    One station's gain toward a dominant source can be far off while the array as a whole has settled. A value
    that bears on less than a station's power counts for less.
    """
    model = fit.model
    usual = max(2 * float(totals.energy @ fit.weight) / model.stations, 1e-300)
    share = np.minimum(np.diag(fit.phases.whole.matrix)[: model.size] / usual, 1)
    return float((np.abs(move) * np.sqrt(share.clip(0)))[model.own_gains].max(initial=0))


def relax(fit: Fit, baselines: Array, totals: Totals, limit: float | None = None) -> tuple[Fit, bool]:
    """From a fit with the gradient and totals at its point, to the posterior. Tells whether it settled.

    The matrix is only near the true one, so plain steps over- or undershoot. Anderson's mixing of the latest
    steps learns by how much. A step of under `limit` rad rms is the last.
    """
    size, matrix = fit.model.size, fit.phases.whole.matrix
    energy = max(float(totals.energy @ fit.weight), 1e-300)
    limit = limit or _longest_step(fit, energy)
    history: list[Array] = []  # (target, step, matrix @ step)
    for _ in range(_ITERATIONS):
        values, here = fit.posterior.values, np.concatenate([fit.point.values, fit.point.phase])
        target = np.concatenate([values, fit.phases.phase_at(values)])
        step = target - here
        history = [*history[-_MEMORY:], np.array([target, step, matrix @ step])]
        length = max(np.sqrt(max(step @ history[-1][2], 0) / energy), farthest_gain(fit, totals, step[:size]))
        if length < limit:
            break
        if len(history) > 1:
            targets, steps, pulls = np.diff(history, axis=0).swapaxes(0, 1)
            step = step - np.linalg.lstsq(steps @ pulls.T, pulls @ step, rcond=1e-8)[0] @ targets
        step[:size] = np.where(fit.model.logarithms, np.clip(step[:size], -LOG_STEP, LOG_STEP), step[:size])
        before = totals.misfit @ fit.weight
        for share in _SHARES:
            target = here + share * step
            fit = fit.moved(values=target[:size], phase=target[size:])
            if (totals := fit.measure(baselines, slopes=True)).misfit @ fit.weight < _WORSE * before:
                break
        fit = regraded(fit, fit.step.bands.sum(Band.gradient, fit.weight))
    latest = (fit.point, totals) if np.array_equal(baselines, fit.step.present) else None
    return replace(fit.moved(values=target[:size], phase=target[size:]), latest=latest), length < limit
