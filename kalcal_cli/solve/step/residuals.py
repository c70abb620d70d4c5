"""What a step's residuals teach, and the levels that describe them."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.weighting import baseline_weights

_CONVERGED = 2.0  # chi-square above which an unguided filter is still on its way
_UNSEEN = 0.15  # chi-square for each of a station's samples, if a whole step's gain fell on that one


def final_totals(fit: Fit) -> tuple[Totals, float]:
    """The totals on all baselines, and the chi-square by which they exceed those at the fit's point.

    After a step too short to show in any station's residuals, the latest measure serves.
    """
    if fit.latest is not None and np.array_equal(fit.baselines, fit.step.present):
        point, totals = fit.latest
        step = np.concatenate([fit.point.values - point.values, fit.point.phase - point.phase])
        gained = float(step @ fit.phases.whole.matrix @ step)
        if gained < _UNSEEN * fit.model.of_stations(totals.count)[fit.active].min(initial=np.inf):
            return totals, gained
    return fit.measure(fit.step.present), 0.0


def digest(fit: Fit, totals: Totals, spent: float, guided: bool) -> dict[str, Array | float]:
    """Has the bands learn from their latest residuals, and returns the journal's chi-squares and levels.

    The fit has `spent` so many degrees of freedom. Unless `guided` it may still be far off, and then its
    misfit is no noise.
    """
    baselines = fit.baselines
    fitted, loose = totals.only(baselines), totals.only(~baselines)
    samples, misfit = fitted.count.sum(), fitted.misfit.sum()
    boost = 1 / max(0.25, 1 - spent / max(2 * samples, 1))
    typical = max(1.0, np.sort(fitted.chi2[baselines])[baselines.sum() // 2]) if baselines.any() else 1.0
    learnt = baselines & (guided or fitted.chi2 < _CONVERGED)
    baseline_weight = baseline_weights(fit.step, fitted, fitted.chi2)
    weight, thermal = fit.step.bands.sum(Band.learn, learnt, baseline_weight, typical, boost)
    weight = weight or np.nan
    whole = weight * samples / max(fitted.count[learnt].sum(), 1)
    power = misfit + (fitted.cross.real - fitted.energy / 2).sum()
    with np.errstate(invalid="ignore", divide="ignore"):
        # An unlocked station is judged on its baselines to the locked ones, and they without it.
        inside, outside = (
            fit.model.of_stations(t.misfit) / fit.model.of_stations(t.count) for t in (fitted, loose)
        )
        return {
            "chi2": np.where(fit.active, boost * inside, outside),
            "chi2_total": boost * misfit / samples,
            "data_rms": np.sqrt(max(power, 0) / whole),
            "residual_rms": np.sqrt(misfit / whole),
            "noise_rms": np.sqrt(thermal / weight),
        }
