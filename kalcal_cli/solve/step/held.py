"""A step between two refreshes: the covariance is held, and only the mean is updated.

That is the exact filter of a model whose constants wander a little meanwhile, so sigma errs on the wide side.
"""

from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import lost_stations
from kalcal_cli.solve.lock.mending import mended
from kalcal_cli.solve.step.fit import Fit, Step, Update
from kalcal_cli.solve.step.relaxation import regraded, relax
from kalcal_cli.solve.step.weighting import baseline_weights

_DRIFT = 1.5  # the factor by which a station's information may differ from that in the held matrix
_SPOILT = 4.0  # a baseline keeps its weight until it deserves so many times less, as under interference


@dataclass(frozen=True)
class Held:
    """The latest fit, and what its matrices were made with."""

    fit: Fit
    weight: Array  # (baseline,)
    energy: Array  # (ant,) weighted
    momentum: float  # the share of its move that the next step is expected to repeat

    def after(self, fit: Fit) -> "Held":
        """With the next step's fit."""
        before, now = (one.posterior.values - one.prior.values for one in (self.fit, fit))
        pull = fit.posterior.information.matrix @ before
        return replace(self, fit=fit, momentum=float(np.clip(pull @ now / max(pull @ before, 1e-300), 0, 1)))


def held_fit(step: Step, mean: Array, held: Held) -> Fit | None:
    """The fit about a predicted (state,) mean, with the matrices of the previous step's fit.

    None says that flags, lock or innovations call for a refresh.
    """
    model, previous, weight, energy = step.model, held.fit, held.weight, held.energy
    if not (
        np.array_equal(step.heard, previous.step.heard) and np.array_equal(step.lock.tracked, previous.active)
    ):
        return None
    update = Update(step, previous.prior.shifted(mean), previous.phases, previous.posterior)
    fit = replace(
        previous, update=update, inflation=0 * previous.inflation, chi2=step.lock.chi2, weight=weight
    )
    # A screen drifts on, so the model is linearised ahead of the prior. One iteration then suffices.
    ahead = held.momentum * (previous.posterior.values - previous.prior.values)
    fit = fit.moved(values=mean[: model.size] + ahead, level=step.lock.level)
    totals = fit.measure(fit.baselines, slopes=True)
    fit = replace(fit, weight=np.minimum(fit.weight, _SPOILT * baseline_weights(step, totals, fit.chi2)))
    ratio = model.of_stations(totals.energy * fit.weight)[fit.active] / energy[fit.active]
    if np.abs(np.log(ratio + 1e-300)).max() > np.log(_DRIFT) or lost_stations(model, totals).any():
        return None
    fit, settled = relax(regraded(fit, step.bands.sum(Band.gradient, fit.weight)), fit.baselines, totals)
    return mended(fit) if settled else None
