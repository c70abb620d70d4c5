"""Checks of newly placed stations, on all their baselines."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.fringe.detection import Detection
from kalcal_cli.solve.lock.placement import Searcher, stations_of
from kalcal_cli.solve.step.fit import Fit

MISFIT = 1.2  # times the usual chi-square: what noise and its estimate can account for
_SUSPECT = 1.1  # times the usual chi-square: a station that is worth a search direction by direction
_MISPLACED = 0.6  # rad rms: a fringe further from the point is another one
_EVEN = 0.99  # the coherence of channels at an alias from which their spacing counts as even


def _leeway(one: Detection, depth: int) -> float:
    """Rad rms. The point rests on one step, and so strays from a fringe that many were needed for."""
    return min(float(np.sqrt(_MISPLACED**2 + 8 * depth / one.energy.sum())), 2 * _MISPLACED)


def review(
    fit: Fit, searcher: Searcher, new: Array, hard: Array, refused: Array, faint: Array
) -> tuple[Searcher, Array, Array]:
    """Which `new` stations have no fringe or a better one, and which of those only misfit some direction.

    `hard` stations were found direction by direction, and those `refused` have failed a review before.
    The directions of `faint` ones cannot be told apart. All are (ant,) bool.
    """
    model, misfits = fit.model, np.zeros_like(new)
    if not new.any():
        return searcher, new, misfits
    covariance = fit.prior.belief.covariance[: model.size, : model.size]
    while True:
        seen = searcher.look(fit, new, fit.baselines & ~model.among(~new), covariance, rotate=False)
        if (deeper := searcher.deeper(fit, [one for one in seen if not one.found])) is None:
            break
        searcher = deeper
    sound = {one.station: one for one in seen if one.found and one.offset < _leeway(one, searcher.depth)}
    passed = stations_of(model, list(sound.values()))
    if model.directional and (passed & ~faint).any():
        totals = fit.measure(fit.baselines)
        misfit, count = model.of_stations(totals.misfit), model.of_stations(totals.count)
        chi2, usual = misfit / np.maximum(count, 1), np.median(totals.chi2[fit.baselines])
        suspect = passed & ~faint & (hard | (chi2 > _SUSPECT * usual))
        baselines = fit.baselines & ~model.among(~suspect)
        for one in searcher.look(fit, suspect, baselines, covariance, rotate=False, apart=True):
            own = one.station
            # A slight misfit earns a second try, and only a gross one is refused again.
            allowed = one.threshold + 0.5 * sound[own].power * chi2[own] * refused[own]
            misfits[own] = one.disagrees or (
                hard[own] and misfit[own] - MISFIT * usual * count[own] > allowed
            )
    return searcher, new & ~(passed & ~misfits), misfits


def fold_aliases(fit: Fit) -> Fit:
    """Evenly spaced channels cannot tell delays 1 / spacing apart: takes those nearest the prior."""
    channels = fit.model.observation.channels
    gaps = np.abs(np.diff(channels.freq))[np.diff(channels.window) == 0]
    gaps = gaps if gaps.any() else np.diff(np.unique(channels.freq))
    if not gaps.any() or fit.inflation.any():
        return fit
    period = 1 / np.median(gaps[gaps > 0])
    if np.abs(np.exp(2j * np.pi * period * channels.freq).mean()) < _EVEN:
        return fit
    values, phase = fit.point.values.copy(), fit.point.phase.copy()
    for term, part in fit.model.parts.items():
        if term.traits.delay and not term.options.per:
            shift = period * np.rint((values - fit.prior.values)[part] * term.traits.delay / period)
            values[part] -= shift / term.traits.delay
            phase += 2 * np.pi * channels.freq[0] * term.quantities(shift, fit.step.time)[:, 0]
    if np.array_equal(values, fit.point.values):
        return fit
    return fit.moved(values=values, phase=phase).anchored(fixed=fit.fixed & (phase == fit.point.phase))
