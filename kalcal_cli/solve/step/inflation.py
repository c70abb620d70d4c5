"""Covariance inflation, after abrupt changes that no process noise describes."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Blocks, diagonals, widened
from kalcal_cli.filter.update import Belief, Posterior
from kalcal_cli.rime.model import Model
from kalcal_cli.terms.base import Term

# The kinds, as bits: a clock jumped; the phase slipped; nothing is known any more; a clock went astray.
JUMP, SLIP, RESET, STRAY = 1, 2, 4, 8
RENEW = 16  # its phases and delays are unknown, the constant ones that `jumps` among them
_SLIP_SIZE = 3.0  # rad: a phase that slipped may lie anywhere in its turn
_SURPRISE = 6.0  # sigma: noise moves no value so far


def may_jump(model: Model) -> bool:
    """Whether the model has a clock that is free to change."""
    return any(term.traits.delay and not term.constant for term in model.terms)


def _size(term: Term, kind: int) -> float:
    if kind & RESET or (kind & RENEW and not term.traits.logarithmic) or (kind & JUMP and term.traits.delay):
        return max(term.sigma, term.defaults.sigma)
    if kind & STRAY and term.traits.delay:
        return term.sigma
    spectra = term.spectra(term.setting.observation.channels)
    if kind & SLIP and spectra is not None and np.iscomplexobj(spectra):
        return _SLIP_SIZE / float(np.abs(spectra).mean())
    return 0.0


def inflated(belief: Belief, model: Model, kinds: Array) -> Belief:
    """The belief after inflations of (ant,) kinds."""
    if not kinds.any():
        return belief
    covariance = belief.covariance.copy()
    for term, part in model.parts.items():
        if term.traits.screen and not term.constant and (kinds & STRAY).any():
            covariance[part, part] += (term.sigma / 2) ** 2 * term.spread() @ term.spread().T
        if not term.traits.per_station or (term.constant and not term.jumps):
            continue
        for station in np.flatnonzero(kinds & (RESET | RENEW) if term.constant else kinds).tolist():
            variance = _size(term, int(kinds[station])) ** 2
            if isinstance(covariance, Blocks):
                diagonals(covariance.blocks)[station, covariance.layout.slots_of(part)] += variance
                continue
            for slots in term.slots.T:
                # What happens at the reference shows at all the others.
                moved = slots if slots[station] < 0 and term.stands_for_all(station) else slots[[station]]
                moved = np.unique(moved[moved >= 0])
                covariance[np.ix_(part.start + moved, part.start + moved)] += variance
    return Belief(belief.mean, covariance)


def screen_variance(model: Model) -> Array:
    """(value,) the first prior's, for screens that nothing else bounds; infinite for other terms."""
    variance = np.full(model.size, np.inf)
    for term, part in model.parts.items():
        if term.traits.screen and not (term.constant or term.options.start) and not term.traits.turbulent:
            variance[part] = np.maximum(term.sigma**2 * (term.spread() ** 2).sum(axis=1), 1e-30)
    return variance


def after_surprise(
    posterior: Posterior, adaptable: list[list[slice]], dt: float, most: Array | float = np.inf
) -> tuple[Belief, Array]:
    """The prior, widened where values moved far more than it allows in dt s; and those, as (value,) bool.

    No value's variance grows by more than `most`. A screen that cannot fit the data moves as far as it is
    let, so that each widening would call for a larger one.
    """
    before, size = posterior.prior.belief, len(posterior.values)
    moved, variance = posterior.values - posterior.prior.values, before.covariance.diagonal()[:size]
    expected = variance - posterior.covariance.diagonal() + 1e-3 * variance
    wild, extra = moved**2 > _SURPRISE**2 * expected, np.zeros(len(before.mean))
    squared = wild * np.minimum(moved**2, most / 9)
    for parts in adaptable:
        # The move becomes a third of a sigma, and a small part of it may go on as a rate.
        for order, part in enumerate(parts):
            extra[part] = squared[parts[0]] * (9 if order == 0 else 0.1 / dt ** (2 * order))
    wider = Belief(before.mean, widened(before.covariance, extra)) if extra.any() else before
    return wider, extra[:size] > 0
