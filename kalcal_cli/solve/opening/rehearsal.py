"""A trial on the best data, before the run, so that a poor start decides nothing that is constant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.blocks import Blocks, held, held_as, to_state
from kalcal_cli.filter.evolution import predict
from kalcal_cli.filter.update import Belief
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.solve.estimator import Estimator
from kalcal_cli.solve.step.tracker import Outcome

# The share of the rehearsal's information that the run starts with. The run sees those data again, so this
# much of them counts twice, which makes sigma 1% too small at worst.
_CARRIED = 0.02
_CHEAP = 50_000  # baselines x channels, up to which a run can afford to search patiently for dead stations
_ROUNDING = 1e-14  # of a prior variance: a smaller share is lost in double precision


def rehearse(estimator: Estimator, steps: Sequence[int], previous: Outcome | None = None) -> Outcome:
    """Filters some steps from the first belief. Only the bands keep anything of it.

    It starts from the values and the locks of a `previous` rehearsal, which spares the search for fringes.
    """
    tracker, belief, lock, times = estimator.tracker, estimator.belief, estimator.lock, estimator.times
    cheap = len(tracker.model.ends) * len(tracker.model.observation.channels.freq) <= _CHEAP
    if previous is not None:
        belief = Belief(previous.posterior.belief.mean, belief.covariance)
        lock = replace(
            lock, status=previous.lock.status, strength=previous.lock.strength, level=previous.lock.level
        )
    for earlier, index in zip([None, *steps], steps, strict=False):
        if earlier is not None:
            belief = predict(belief, estimator.processes, float(times[index] - times[earlier]))
        step = replace(tracker.load(index, lock), patient=cheap and previous is None and earlier is None)
        outcome = tracker.update(step, belief, [])
        belief, lock = outcome.posterior.belief, outcome.lock
    return outcome


def at_rehearsed_amplitudes(model: Model, start: Array, rehearsed: Belief) -> Array:
    """(value,) starting values, by which the run knows the faint stations, and searches longer for them."""
    free = model.values_where(
        lambda term: bool(term.traits.amplitude) and not (term.options.start or term.options.sigma)
    )
    return np.where(free, rehearsed.mean[: model.size], start)


def carried_constants(dynamics: Dynamics, rehearsed: Belief) -> tuple[Array, Belief]:
    """Where the stations' constants lie in the state, and what the run may assume of them."""
    model, first = dynamics.model, dynamics.first_belief()
    parts = [part for term, part in model.parts.items() if term.constant and term.traits.per_station]
    index = np.concatenate([np.zeros(0, int), *(np.arange(model.size)[part] for part in parts)])
    prior, posterior = (Belief(b.mean[index], b.covariance[np.ix_(index, index)]) for b in (first, rehearsed))
    return index, tempered(prior, posterior, _CARRIED) if index.size else prior


def tempered(prior: Belief, posterior: Belief, share: float) -> Belief:
    """The posterior that a share of the same information would have given."""
    root, move = np.tril(linalg.cholesky(held(prior.covariance))), posterior.mean - prior.mean
    if isinstance(prior.covariance, Blocks):
        move = np.pad(prior.covariance.layout.lifted(move), ((0, 1), (0, 0)))
    whitened = np.linalg.solve(root, np.linalg.solve(root, held(posterior.covariance)).mT)
    left, modes = np.linalg.eigh(whitened)  # the share of each mode's prior variance
    left = np.clip(left, _ROUNDING, 1)
    gain = 1 / (left + share * (1 - left))
    axes = root @ modes
    moved = (modes.mT @ np.linalg.solve(root, move[..., None]))[..., 0]
    mean = prior.mean + to_state(prior.covariance, linalg.times(axes, share * gain * moved))
    return Belief(mean, held_as(prior.covariance, (axes * (left * gain)[..., None, :]) @ axes.mT))


def rough_log_fluxes(model: Model, bands: Bands, point: Point) -> Array:
    """(solved field,) ln(flux / Jy), from the fringe amplitudes in one step of each under rehearsed gains."""
    schedule, found = model.observation.schedule, []
    assert schedule is not None
    for field in schedule.fields_of("solved"):
        steps, flux = np.flatnonzero(schedule.field == field), 1.0
        for step in np.roll(steps, -(len(steps) // 2)).tolist():
            if (present := bands.sum(Band.load, step) > 0).any():
                totals = Totals.of(bands.sum(Band.measure, point, present))
                # Each |cross|^2 holds noise of 2 x energy, and a faint field counts as 1 sigma.
                signal = np.sum(np.abs(totals.cross) ** 2 - 2 * totals.energy)
                power = np.sum(totals.energy**2)
                flux = np.sqrt(max(signal, 2 * np.sqrt(power)) / power) if power else 1.0
                break
        found.append(np.log(flux))
    return np.array(found)
