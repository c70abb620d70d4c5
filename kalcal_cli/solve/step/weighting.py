"""The baselines' weights, and what each step's residuals teach them."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.noise.closure import Closure
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.solve.lock.state import LockState
from kalcal_cli.solve.step.fit import Step

_NARROW = 0.01  # of the band: a baseline whose channels spread less has no slope that single precision keeps


def _closure(step: Step, totals: Totals, weight: Array) -> Closure:
    return Closure.of(step.model, totals.cross.imag * weight, totals.energy * weight)


def _slope_closure(step: Step, totals: Totals, weight: Array) -> Closure:
    """The same for the phase's slope with frequency, which is what parts a clock from TEC."""
    gradient, first, second = step.bands.sum(Band.moments)
    centre = first / np.where(totals.energy > 0, totals.energy, np.inf)
    energy = second - centre * first
    weight = weight * (energy > _NARROW**2 * totals.energy)
    return Closure.of(step.model, (gradient - centre * totals.cross.imag) * weight, energy * weight)


def baseline_weights(step: Step, totals: Totals, earlier_chi2: Array, far: bool = False) -> Array:
    """(baseline,) under 1 for a poor fit, or for noise that is coherent across channels.

    The residuals of a fit that is still `far` from its end are no measure of that noise.
    """
    weight, coherence = totals.weight(earlier_chi2), step.lock.coherence
    if not (coherence.measured or far):  # an overweighted first step would dominate the constants for long
        coherence = coherence.after([_closure(step, totals, weight)], totals.count)
    return weight / coherence.samples


def with_coherence(lock: LockState, step: Step, fitted: Totals) -> LockState:
    """After a step whose final residuals, which the bands still hold, have these totals."""
    weight, coherence = fitted.weight(fitted.chi2), lock.coherence
    if not coherence.measured:  # a fit with even weights spreads the worst baselines' errors over the rest
        first = coherence.after([_closure(step, fitted, weight)], fitted.count)
        coherence = replace(coherence, samples=first.samples)
    weight = weight / coherence.samples
    closures = [_closure(step, fitted, weight)]
    if (coherence.samples > 1).any():  # thermal residuals are spared the pass over the samples
        closures.append(_slope_closure(step, fitted, weight))
    return replace(
        lock,
        coherence=coherence.after(closures, fitted.count),
        persistence=lock.persistence.after(closures[0]),
    )
