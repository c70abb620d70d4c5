"""Iterations that keep the information matrix and its factors, and take only a new gradient."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.solve.step.fit import Fit

_ITERATIONS = 10  # bounds the cost of a step
_MEMORY = 3  # earlier steps that Anderson's mixing uses
_CONTRACTION = 0.15  # of a step: the error that it leaves, since the matrix is only near the true one
_HARMLESS = 0.3  # of the error that a screen's modes leave anyway; it adds a twentieth to that
_FINEST, _LINEAR = 0.01, 0.2  # rad rms: the shortest step that is asked for, and the longest that is linear
LOG_STEP = 0.7  # a gain may double in one iteration; beyond that the exponential overshoots


def regraded(fit: Fit, gradient: Array) -> Fit:
    """With the gradient at its point."""
    point = np.concatenate([fit.point.values, fit.point.phase])
    return fit.with_phases(fit.phases.regraded(point, gradient), fit.update.like or fit.posterior)


def _longest_step(fit: Fit) -> float:
    """Rad rms over the array, after which no further iteration is worth its cost."""
    lines = fit.model.phase_terms.items()
    left = sum(np.mean(term.unmodelled) * np.mean(np.abs(own.spectra[0]) ** 2) for term, own in lines)
    return float(np.clip(_HARMLESS * np.sqrt(left) / _CONTRACTION, _FINEST, _LINEAR))


def relax(fit: Fit, baselines: Array, totals: Totals, loose: bool = False) -> tuple[Fit, bool]:
    """From a fit with the gradient and totals at its point, to the posterior. Tells whether it settled.

    The matrix is only near the true one, so plain steps over- or undershoot. Anderson's mixing of the latest
    steps learns by how much.
    """
    size, matrix = fit.model.size, fit.phases.whole.matrix
    energy, limit = max(float(totals.energy @ fit.weight), 1e-300), _LINEAR if loose else _longest_step(fit)
    history: list[Array] = []  # (target, step, matrix @ step)
    for iteration in range(_ITERATIONS):
        values = fit.posterior.values
        target = np.concatenate([values, fit.phases.phase_at(values)])
        step = target - np.concatenate([fit.point.values, fit.point.phase])
        history = [*history[-_MEMORY:], np.array([target, step, matrix @ step])]
        length = np.sqrt(max(step @ history[-1][2], 0) / energy)
        if length < limit or iteration == _ITERATIONS - 1:
            break
        if len(history) > 1:
            targets, steps, pulls = np.diff(history, axis=0).swapaxes(0, 1)
            target = target - np.linalg.lstsq(steps @ pulls.T, pulls @ step, rcond=1e-8)[0] @ targets
        change = target[:size] - fit.point.values
        change = np.where(fit.model.logarithms, np.clip(change, -LOG_STEP, LOG_STEP), change)
        fit = fit.moved(values=fit.point.values + change, phase=target[size:])
        totals = fit.measure(baselines, slopes=True)
        fit = regraded(fit, fit.step.bands.sum(Band.gradient, fit.weight))
    latest = (fit.point, totals) if np.array_equal(baselines, fit.step.present) else None
    return replace(fit.moved(values=target[:size], phase=target[size:]), latest=latest), length < limit
