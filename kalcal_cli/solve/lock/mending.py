"""A station that has slipped a turn toward some islands fits nearly as well, so no iteration mends it."""

from dataclasses import replace

import numpy as np

from kalcal_cli.fringe.maps import SLIPPED, confusion, island_phases, slipped
from kalcal_cli.likelihood import search_sums
from kalcal_cli.solve.lock.mapping import distances, expected_phases, radians_per_tec, with_tec
from kalcal_cli.solve.step.fit import Fit, Update
from kalcal_cli.solve.step.iteration import refit

_PERIOD = 8  # steps between reviews, after the first few: a review costs about as much as a step
_ROUNDS = 3  # each takes out sidelobes that confused the one before


def mended(fit: Fit) -> Fit:
    """With the turns that the slopes along the band call for, if a review is due and they fit better."""
    model, index = fit.model, fit.step.index
    due = (
        index % _PERIOD == 0
        or index == 1
        or fit.inflation.any()
        or (fit.active & ~fit.step.lock.tracked).any()
    )
    if not (due and fit.baselines.any() and any(term.traits.turbulent for term in model.terms)):
        return fit
    for _ in range(_ROUNDS):
        if (trial := _remapped(fit)) is None:
            break
        trial = refit(trial)
        if trial.measure(fit.baselines).misfit @ fit.weight >= fit.measure(fit.baselines).misfit @ fit.weight:
            break
        fit = trial
    return replace(fit, latest=None)


def _remapped(fit: Fit) -> Fit | None:
    """None if no station shows a slip."""
    freq, stations = fit.model.observation.channels.freq, np.flatnonzero(fit.active)
    cross, energy = (
        part[:, :, 0]
        for part in fit.step.bands.join(search_sums.fringes, fit.point, fit.baselines, fit.active, True)
    )
    wrong = slipped(cross, energy, freq) > SLIPPED
    partners = np.isin(np.arange(len(fit.active)), stations[~wrong])
    if not (wrong.any() and partners.any()):
        return None
    change, (neighbour, distance) = np.zeros((len(fit.active), cross.shape[1])), distances(fit, partners)
    for station, *sums in zip(stations[wrong], cross[wrong], energy[wrong], strict=True):
        known, covariance = expected_phases(fit, station, neighbour[station], distance[station])
        phases = island_phases(sums[0], sums[1], freq, confusion(*sums), known, covariance)
        # Turns that all islands share are the business of the wraps.
        turns = np.rint(np.average(phases, weights=sums[1].sum(axis=1)) / (2 * np.pi))
        change[station] = (phases - 2 * np.pi * turns) / radians_per_tec(fit)
    moved = with_tec(fit, change)
    if not fit.step.lock.tracked.any():
        return moved
    # The prediction came from the same wrong turns.
    mean = fit.prior.belief.mean.copy()
    mean[: fit.model.size] += moved.point.values - fit.point.values
    return replace(moved, update=Update(fit.step, fit.prior.shifted(mean), fit.phases, fit.posterior))
