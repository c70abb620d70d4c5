"""Iterations that keep the information matrix and its factors, and take only a new gradient."""

import os
from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.tracking.fit import Fit

_ITERATIONS = 10  # bounds the cost of a step
_MEMORY = 3  # earlier steps that Anderson's mixing uses
_SETTLED = float(
    os.environ.get("SETTLED", 0.03)
)  # rad rms over the array: what is left after so short a step is a fraction of it
_ROUGH = 3.0  # times that, for a fit that is only searched from
_LOG_STEP = 0.7


def regraded(fit: Fit, gradient: Array) -> Fit:
    """With the gradient at its point."""
    point = np.concatenate([fit.point.values, fit.point.phase])
    return fit.with_phases(fit.phases.regraded(point, gradient), fit.posterior)


def relax(fit: Fit, baselines: Array, totals: Totals, loose: bool = False) -> tuple[Fit, bool]:
    """From a fit with the gradient and totals at its point, to the posterior. Tells whether it settled.

    The matrix is only near the true one, so plain steps over- or undershoot. Anderson's mixing of the latest
    steps learns by how much.
    """
    size, matrix = fit.model.size, fit.phases.whole.matrix
    energy, limit = max(float(totals.energy @ fit.weight), 1e-300), _SETTLED * (_ROUGH if loose else 1)
    history: list[Array] = []  # (target, step, matrix @ step)
    for iteration in range(_ITERATIONS):
        values = fit.posterior.values
        target = np.concatenate([values, fit.phases.phase_at(values)])
        step = target - np.concatenate([fit.point.values, fit.point.phase])
        history = [*history[-_MEMORY:], np.array([target, step, matrix @ step])]
        length = np.sqrt(max(step @ history[-1][2], 0) / energy)
        if os.environ.get("V") == "2":
            print(
                f"  {fit.step.index} {iteration} {length:.4f} {totals.misfit.sum() / totals.count.sum():.3f}"
            )
        if length < limit or iteration == _ITERATIONS - 1:
            break
        if len(history) > 1:
            targets, steps, pulls = np.diff(history, axis=0).swapaxes(0, 1)
            target = target - np.linalg.lstsq(steps @ pulls.T, pulls @ step, rcond=1e-8)[0] @ targets
        change = target[:size] - fit.point.values
        change = np.where(fit.model.logarithms, np.clip(change, -_LOG_STEP, _LOG_STEP), change)
        fit = fit.moved(values=fit.point.values + change, phase=target[size:])
        totals = fit.measure(baselines)
        fit = regraded(fit, fit.step.bands.sum(Band.gradient, fit.weight))
    latest = (fit.point, totals) if np.array_equal(baselines, fit.step.present) else None
    return replace(fit.moved(values=target[:size], phase=target[size:]), latest=latest), length < limit
