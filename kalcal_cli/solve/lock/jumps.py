"""Signal paths that are not where the fit has them: a hand that was misplaced, or a constant that jumped.

No iteration mends a delay that is off by a turn across the band. The hand's gain shrinks instead, until its
data count as noise, and the station keeps its lock by the other hand. So each hand is searched by itself.
"""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.fringe.search import by_cell, find_fringe
from kalcal_cli.likelihood import search_sums
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.lock.growth import acquire, visible_anywhere
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.inflation import RENEW
from kalcal_cli.solve.step.iteration import converge

NIGHT = 6 * 3600.0  # s: over a longer pause the signal paths are set up anew
_LOSS = 0.04  # of a hand's power, which phases that are off by 0.2 rad rms cost
_CLEARLY = 2.0  # times what noise may gain in one search, since every hand is tried in every scan
_POOR = 1.5  # times the usual chi-square: a station that may have jumped within its scan
_RETRY = 3  # steps between two searches of such a station, which may just be noisy
_ROUNDS = 3  # a wrong station hides lesser ones, and this bounds the cost
_ANY_DELAY = np.array([[1e6]])  # us^2


def night_starts(model: Model) -> Array:
    """(time,) bool: the steps after a pause over which no constant that `jumps` is trusted."""
    times = model.observation.times
    return (np.diff(times, prepend=times[0]) > NIGHT) & any(term.jumps for term in model.terms)


def after_pause(fit: Fit) -> Fit:
    """With nothing known of any station's phases, if a night starts at this step."""
    model, index = fit.model, fit.step.index
    if not index or fit.step.time - model.observation.times[index - 1] <= NIGHT:
        return fit
    return fit.inflated(np.full(model.stations, night_starts(model)[index]), RENEW)


def refound(fit: Fit, afresh: bool) -> Fit:
    """With another search for the stations whose fringes lie elsewhere. `afresh` follows a gap."""
    model, step, lock = fit.model, fit.step, fit.step.lock
    if model.directional or not fit.baselines.any():
        return fit
    jumps, new = any(term.jumps for term in model.terms), lock.age == 0
    suspects = step.heard & (new | (jumps & (afresh | ~lock.tracked | _poor(fit))))
    lost = step.heard & ~fit.active & (lock.failures == 0) & jumps
    wrong = visible_anywhere(fit, lost, True) if lost.any() else lost
    for _ in range(_ROUNDS):
        wrong = wrong | _misplaced(fit, suspects & fit.active)
        if not wrong.any() or step.effort.exhausted:
            break
        rest = fit.without(wrong).inflated(wrong & jumps, RENEW)
        # Its gains go back to the prior's too, since they have shrunk.
        rest = converge(rest) if rest.baselines.any() else rest.without(rest.active)
        fit = acquire(rest.moved(values=rest.posterior.values), wrong | (fit.active & ~rest.active), True)
        suspects, wrong = (suspects | jumps) & ~wrong, np.zeros_like(wrong)
    return replace(fit, latest=None) if fit.inflation.any() else fit


def _poor(fit: Fit) -> Array:
    """(ant,) bool: it fitted ill at the step before, and is due for a look."""
    model, chi2 = fit.model, fit.step.lock.chi2
    if fit.step.index % _RETRY or not chi2.any():
        return np.zeros(model.stations, bool)
    return model.of_stations(chi2) > _POOR * np.median(chi2[chi2 > 0]) * model.of_stations(chi2 > 0)


def _misplaced(fit: Fit, suspects: Array) -> Array:
    """Those of the (ant,) bool that lose most by the phases which the fit gives one of their hands."""
    model, loss = fit.model, np.zeros(len(suspects))
    baselines = fit.baselines & ~model.among(~suspects)
    if not baselines.any():
        return loss > 0
    fit.step.effort.passes += 1
    sums = fit.step.bands.join(search_sums.correlate, [fit.step.index], fit.point, baselines, suspects, False)
    channels = model.observation.channels
    window = channels.window * model.observation.dishes
    for station in np.flatnonzero(suspects):
        loss[station] = max(_loss(hand, channels.freq, window) for hand in sums[:, station].swapaxes(0, 1))
    # A wrong station spoils one baseline of each of the others.
    return loss > max(_LOSS, loss.max() / 2)


def _loss(sums: Array, freq: Array, window: Array) -> float:
    """The share of a hand's power that another delay, and a phase for each window, would surely win back.

    `sums` (4, chan) are as `search_sums.correlate` gives them.
    """
    used = sums[1].real > 0
    if not used.any():
        return 0.0
    sums, freq, cell = sums[:, used], freq[used], np.unique(window[used], return_inverse=True)[1]
    cross, energy = sums[0], by_cell(sums[1].real, cell)
    held = np.maximum(by_cell(cross.real, cell), 0) ** 2 @ (1 / energy)
    if held > (1 - _LOSS) * np.sum(np.abs(cross) ** 2 / sums[1].real):  # no phases could win more
        return 0.0
    fringe = find_fringe(sums, freq, cell, 2e-6 * np.pi * freq[None], _ANY_DELAY, False)
    best = np.abs(by_cell(cross * np.exp(-1j * fringe.phase), cell)) ** 2 @ (1 / energy)
    loss = 1 - held / max(best, 1e-300)
    return float(loss * (loss * fringe.power > _CLEARLY * fringe.threshold))
