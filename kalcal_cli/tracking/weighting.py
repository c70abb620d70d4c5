"""The baselines' weights, and what each step's residuals teach them."""

from dataclasses import replace

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.noise.closure import Closure
from kalcal_cli.tracking.fit import Step
from kalcal_cli.tracking.lock import LockState


def _closure(step: Step, totals: Totals, weight: Array) -> Closure:
    return Closure.of(step.model, totals.cross.imag * weight, totals.energy * weight)


def baseline_weights(step: Step, totals: Totals, earlier_chi2: Array) -> Array:
    """(baseline,) under 1 for a poor fit, or for noise that is coherent across channels."""
    weight, coherence = totals.weight(earlier_chi2), step.lock.coherence
    if not coherence.measured:  # an overweighted first step would dominate the constants for long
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
    return replace(
        lock,
        coherence=coherence.after(closures, fitted.count),
        persistence=lock.persistence.after(closures[0]),
    )
