"""Free station phases, and when it is safe to give them up.

While a station's phase wrap is unknown its gain has a free phase, so that its data tell only how phase
changes with frequency and direction. The model is right if that phase is a whole number of turns.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.filter import linalg
from kalcal_cli.filter.update import Belief, Information, Posterior

_ODDS = 12.0  # log of the odds against the next best wrap
_FIRST_SIGMA, _KEPT_SIGMA = 0.6, 1.2  # rad: the most with which a wrap is chosen, and kept
_BEAM = 100  # candidates that the search for turns keeps; it bounds the time
_SLIP = 1.0  # rad beyond its noise, by which a locked phase may stray before it has slipped
RIDGE = 1e-12  # of a phase's own information: just above rounding
WEAK_PRIOR = 1e-9  # 1 / rad^2, for a phase without any
_FITS = 4  # sigma, within which a phase agrees with a whole number of turns
_MODEL_ERROR = 0.05  # rad that even a sound model may leave, at any S/N
_MANY = 0.3  # of the well measured phases: more misfits than this are no accident
_SETTLED = 1e-4  # rad^2: a phase that the values give so well is not moved


class FreePhases:
    """Information over the values and the station phases, with the `free` phases eliminated."""

    def __init__(self, whole: Information, free: Array, phase: Array) -> None:
        """The phases that are not free take their entries of `phase` (ant,)."""
        size = len(whole.point) - len(free)
        self.whole, self.free, self._phase = whole, free, phase
        self._about = np.concatenate([whole.point[:size], np.where(free, whole.point[size:], phase)])
        gradient = whole.gradient_at(self._about)
        self.information = (
            self._eliminated(gradient)
            if free.any()
            else Information(self._about[:size], gradient[:size], whole.matrix[:size, :size])
        )

    def _eliminated(self, gradient: Array) -> Information:
        size, matrix = len(gradient) - len(self.free), self.whole.matrix
        rows = size + np.flatnonzero(self.free)
        own = matrix[np.ix_(rows, rows)]
        # A part of the array with no link to the rest has no zero of phase.
        self._root = linalg.cholesky(own + np.diag(RIDGE * np.diag(own) + WEAK_PRIOR))
        self._link = linalg.over_upper(matrix[:size, rows], self._root)
        self._whitened_gradient = linalg.over_upper(gradient[None, rows], self._root)[0]
        return Information(
            self._about[:size],
            gradient[:size] - self._link @ self._whitened_gradient,
            matrix[:size, :size] - linalg.square(self._link),
        )

    def regraded(self, point: Array, gradient: Array) -> "FreePhases":
        """The same matrix, with the gradient at another point, whose fixed phases stay as they are."""
        size, other = len(self.information.point), copy(self)
        other.whole, other._about, other._phase = (
            Information(point, gradient, self.whole.matrix),
            point,
            point[size:],
        )
        own = gradient[:size]
        if self.free.any():
            other._whitened_gradient = linalg.over_upper(gradient[None, size:][:, self.free], self._root)[0]
            own = own - self._link @ other._whitened_gradient
        other.information = Information(point[:size], own, self.information.matrix)
        return other

    def phase_at(self, values: Array) -> Array:
        """(ant,) the best phases for these values."""
        phase = self._phase.copy()
        if self.free.any():
            gradient = self._whitened_gradient - (values - self.information.point) @ self._link
            phase[self.free] = (
                self._about[len(values) :][self.free] + linalg.over_lower(gradient[None], self._root)[0]
            )
        return phase

    def covariance(self, posterior: Posterior) -> Array:
        """That of the free phases."""
        causes = np.vstack([np.eye(len(self._root)), linalg.product(posterior.root.T, self._link)])
        return linalg.square(linalg.over_lower(causes, self._root).T)


@dataclass(frozen=True)
class Wraps:
    """The verdict on each free phase."""

    fixed: Array  # bool
    phase: Array  # whole turns in rad, where fixed
    slipped: Array  # bool: it was locked, and is now far from where it should be
    misfit: Array  # bool: it is well measured, and no whole number of turns


def choose_wraps(
    mean: Array, covariance: Array, forced: Array, was_locked: Array, likely: Array | None = None
) -> Wraps:
    """Integer bootstrapping: the best known phase is settled first, and sharpens the others.

    A `forced` phase takes its `likely` whole turns (rad; NaN for none) unless it clearly has others.
    """
    mean, covariance = mean.copy(), covariance.copy()
    fixed, slipped, done = np.zeros((3, len(mean)), bool)
    sigma = np.sqrt(np.diag(covariance))
    testable = ~forced & ~was_locked & (sigma < _FIRST_SIGMA)
    misfit = testable & (np.abs(wrap(mean)) > _FITS * sigma + _MODEL_ERROR)
    # If many miss, the model lacks a phase, and those that fit do so by chance.
    doubtful = misfit.sum() > _MANY * testable.sum()
    for _ in range(len(mean)):
        i = int(np.argmin(np.where(done, np.inf, np.diag(covariance))))
        done[i] = True
        variance, miss = max(covariance[i, i], 1e-300), float(wrap(mean[i]))
        if likely is not None and forced[i] and abs(mean[i] - likely[i]) < _FITS * np.sqrt(variance):
            miss = mean[i] - likely[i]
        fits = abs(miss) < _FITS * np.sqrt(variance) + (_SLIP if was_locked[i] else _MODEL_ERROR)
        clear = 2 * np.pi * (np.pi - abs(miss)) / variance > _ODDS
        sharp = variance < _KEPT_SIGMA**2 if was_locked[i] else variance < _FIRST_SIGMA**2 and not doubtful
        slipped[i] = was_locked[i] and not (fits or forced[i])
        if forced[i] or (fits and clear and sharp):
            fixed[i] = True
            gain = covariance[i] / variance
            mean -= gain * miss
            covariance = blas.dger(-1.0, covariance[i].copy(), gain, a=covariance.T, overwrite_a=True).T
    return Wraps(fixed, mean - wrap(mean), slipped, misfit)


def unwrap(phase: Array, covariance: Array, width: int = _BEAM) -> Array:
    """Phases with whole turns added, to be likeliest under a zero-mean Gaussian: a beam search."""
    covariance = covariance.copy()
    left, cost, done = (
        phase[None],
        np.zeros(1),
        np.zeros(len(phase), bool),
    )  # `left`: less the conditional mean
    found = left
    for _ in range(len(phase)):
        i = int(np.argmin(np.where(done, np.inf, np.diag(covariance))))
        # The first phase sets the zero, so its turns make no difference.
        miss = wrap(left[:, i, None]) + 2 * np.pi * np.array([0, -1, 1] if done.any() else [0])
        costs = cost[:, None] + miss**2 / covariance[i, i]
        parent, choice = np.unravel_index(np.argsort(costs, axis=None)[:width], costs.shape)
        miss, cost, gain = miss[parent, choice], costs[parent, choice], covariance[i] / covariance[i, i]
        found, left, done[i] = found[parent], left[parent], True
        found[:, i] += miss - left[:, i]
        left -= np.outer(miss, gain)
        covariance -= np.outer(gain, covariance[i])
    return found[0]


def nearest_wraps(belief: Belief, rows: Array, measured: Array) -> Belief:
    """The values moved until the phases rows @ values equal those `measured`, to whole turns.

    This is for stations whose wrap is unknown: whichever wrap is right, their gains then fit the data.
    Each move adds to the covariance, since it may be away from the truth. A phase that is further off than
    its sigma allows is left.
    """
    reach = rows @ belief.covariance
    spread, miss = reach @ rows.T, measured - rows @ belief.mean
    allowed = _FITS * np.sqrt(np.maximum(np.diag(spread), 0))
    moves = np.zeros_like(rows)
    for i in np.argsort(allowed):
        if spread[i, i] > _SETTLED and abs(wrap(miss[i])) < allowed[i]:
            gain, step = spread[i] / spread[i, i], wrap(miss[i])
            moves[i] = reach[i] * (step / spread[i, i])
            miss -= gain * step
            reach -= np.outer(gain, reach[i])
            spread -= np.outer(gain, spread[i])
    return Belief(belief.mean + moves.sum(axis=0), belief.covariance + moves.T @ moves)
