"""A first belief about the cross-hand phase, from the whole track of a polarised source.

In one step, that phase cannot be told from a leakage that all stations share. Only the turning of the source
parts them, and by then a filter would have taken in its first steps about wrong values of both.
"""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.update import Belief, Information, Prior
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.cross_hands import cross_hand_sums
from kalcal_cli.matrices import Place
from kalcal_cli.rime.model import Point
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.solve.lock.hands import cross_hand_design, phase_in_sums

_STEPS = 12  # enough for the shape of the parallactic angle
_ACCURACY = 0.05  # rad: the estimate leaves out the product of leakage and polarization


def cross_hand_prior(dynamics: Dynamics, bands: Bands) -> tuple[Array, Belief] | None:
    """What `Dynamics` takes as `known`. None unless the run solves for leakage, and the track tells."""
    model, setting = dynamics.model, dynamics.model.setting
    if not (setting.mixes_hands and any(term.traits.place == Place.LEAKAGE for term in model.terms)):
        return None
    first, observation = dynamics.first_belief(), model.observation
    values, covariance = first.mean[: model.size], first.covariance[: model.size, : model.size]
    table, rows = cross_hand_design(model, setting.reference, observation.times[0])
    if not (design := table.T @ rows).any():
        return None
    steps = np.arange(len(observation.times))
    steps = steps[~observation.schedule.steps_of("target")] if observation.schedule else steps
    steps = np.unique(steps[np.linspace(0, len(steps) - 1, _STEPS).astype(int)])
    point, every = Point(values, *np.zeros((2, model.stations))), np.ones(len(model.ends), bool)
    sums = bands.join(cross_hand_sums, steps.tolist(), point, setting.reference, every)
    if (phase := phase_in_sums(model, sums, table, rows @ covariance @ rows.T)) is None:
        return None
    weight = 1 / (_ACCURACY**2 * len(phase))
    information = Information(values, weight * phase @ design, weight * design.T @ design)
    found = Prior(Belief(values, covariance), model.size).update(information)
    index = np.flatnonzero(model.values_where(lambda term: bool(design[:, model.parts[term]].any())))
    index = np.union1d(index, dynamics.known[0]) if dynamics.known else index
    return index, Belief(found.values[index], found.belief.covariance[np.ix_(index, index)])
