"""Fixing the stations' phase wraps within a step, and letting go of those that the prior no longer holds."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.fringe.block_phases import free_phases
from kalcal_cli.fringe.wraps import choose_wraps
from kalcal_cli.solve.lock.state import LockState
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.inflation import SLIP

_PREDICTED = 0.5  # rad: a phase that is known so well is six sigma from the wrong turn
_CONTIGUOUS = 1.5  # integrations between two steps, up to which the first runs into the second


def phase_variance(fit: Fit, covariance: Matrix, values: Array | bool = True) -> Array:
    """(ant,) of the mean phase against the anchor's, as far as some (value,) bool values cause it."""
    rows, size = fit.model.mean_phase_rows(fit.step.time), fit.model.size
    if layout := fit.model.layout:
        other = (layout.reference + 1) % len(rows)  # any station that has all slots
        own = layout.lifted(rows[other] * values)[other]
        return covariance[:size, :size].between(np.arange(len(rows)), fit.anchor) @ own @ own
    rows = (rows - rows[fit.anchor]) * values
    return np.einsum("av,av->a", rows @ covariance[:size, :size], rows)


def well_known(fit: Fit, covariance: Matrix) -> Array:
    """(ant,) bool: the stations whose phase this covariance pins to one turn."""
    return phase_variance(fit, covariance) < _PREDICTED**2


def released(fit: Fit, everyone: bool = False) -> Fit:
    """With a free phase at the stations that the prior does not pin down, or at `everyone` but the anchor."""
    fit = fit.anchored()
    return fit.anchored(fixed=fit.fixed & well_known(fit, fit.prior.belief.covariance) & (not everyone))


def _unsmeared(fit: Fit, lock: LockState) -> Array:
    """(ant,) the whole turns in rad that follow from the step before, for stations that took part in it.

    A delay is seldom sharp enough to choose among the aliases of a fringe rate. But a fringe that made over
    half a turn in one integration would have been smeared out.
    """
    observation, index, rows = fit.model.observation, fit.step.index, fit.model.mean_phase_rows(fit.step.time)
    contiguous = fit.step.time - observation.times[index - 1] < _CONTIGUOUS * observation.intervals[index]
    turned = fit.point.phase + (rows - rows[fit.anchor]) @ (fit.point.values - fit.prior.values)
    return np.where(contiguous & lock.tracked & (fit.inflation == 0), turned - wrap(turned), np.nan)


def fix_wraps(fit: Fit, lock: LockState, at_once: bool) -> tuple[Fit, LockState, bool]:
    """Gives up the free phases that can be, or all `at_once`. Also tells whether a slip voids the fit."""
    model, free = fit.model, fit.floating
    if not free.any():
        return fit, lock, False
    # A phase term that is free to turn makes every wrap as good as any other.
    turning = model.values_where(lambda term: bool(term.traits.phase))
    forced = phase_variance(fit, fit.prior.belief.covariance, turning) > np.pi**2
    forced |= at_once or any(term.traits.phase and not term.constant for term in model.terms)
    covariance = fit.phases.covariance(fit.posterior)
    likely = _unsmeared(fit, lock)[free]
    wraps = choose_wraps(fit.point.phase[free], covariance, forced[free], lock.was_locked[free], likely)

    def everywhere(own: Array) -> Array:
        whole = np.zeros(len(free), own.dtype)
        whole[free] = own
        return whole

    slipped = everywhere(wraps.slipped)
    if (slipped & (fit.inflation & SLIP == 0)).any():
        return fit.inflated(slipped, SLIP), replace(lock, was_locked=lock.was_locked & ~slipped), True
    if wraps.fixed.any():
        fit = replace(fit, fixed=fit.fixed | everywhere(wraps.fixed))
        fit = fit.with_phases(free_phases(fit.phases.whole, fit.floating, everywhere(wraps.phase)))
        values = fit.posterior.values
        fit = fit.moved(values=values, phase=fit.phases.phase_at(values) * ~fit.fixed)
    return fit, replace(lock, misfits=lock.misfits + everywhere(wraps.misfit)), False
