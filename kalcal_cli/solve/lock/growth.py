"""Locking from zero knowledge: the array grows outward from the stations that are already placed."""

from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.fringe.detection import Detection
from kalcal_cli.rime.model import MANY
from kalcal_cli.solve.lock.hands import align_hands
from kalcal_cli.solve.lock.placement import Searcher, stations_of
from kalcal_cli.solve.lock.review import MISFIT, fold_aliases, review
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.inflation import JUMP, RESET, inflated
from kalcal_cli.solve.step.iteration import converge

ADMIT = 0.25  # rad^2: a baseline serves once its phase differences between directions are known so well
_SEEDS, _REVIEWS = 4, 3  # these bound the cost of a start that cannot succeed
_REMNANT = 3  # with fewer than one in so many stations placed, the search starts anew
_NEIGHBOURS = 3  # a seed with so many near ones is as good as any
_SHELL = 4.0  # stations within this factor of the least variance are searched together
_PLAIN, _PLAIN_MARGIN = 0.5, 20.0  # of the expected power, and times the threshold: no sidelobe is so strong
_BY_ITSELF = 5.0  # S/N in one step, from which a direction's own phase is worth a search
_MODEL_ERROR = 0.01  # of the power explained: the misfit that a right lock may leave


@dataclass(frozen=True)
class Growth:
    """A fit, and what the search has learned of the stations that it wants. Arrays are (ant,) bool."""

    fit: Fit
    wanted: Array
    hard: Array  # its directions' phases must be searched for
    plain: Array  # its fringe was too strong to be any other
    refused: Array  # a review has dropped it before
    faint: Array  # none of its directions can be found by itself, so all are taken together
    searcher: Searcher

    @classmethod
    def of(cls, fit: Fit, wanted: Array, sweep: bool) -> "Growth":
        nobody = np.zeros_like(wanted)
        return cls(fit, wanted, nobody, nobody, nobody, _faint(fit), Searcher(fit.model, sweep, nobody))


def _faint(fit: Fit) -> Array:
    """(ant,) bool: the stations whose brightest direction would be lost in the noise, on all baselines."""
    model = fit.model
    if not model.directional:
        return np.zeros(model.stations, bool)
    return (
        model.of_stations(fit.measure(fit.step.present).energy) * (model.views @ model.flux).max()
        < _BY_ITSELF**2
    )


def acquire(fit: Fit, wanted: Array, sweep: bool) -> Fit:
    """Brings (ant,) bool stations in, as far as their fringes can be found.

    Without `sweep` only constant phases are looked for.
    """
    everyone = wanted | fit.active
    if not fit.baselines.any():
        return _started(fit, everyone, sweep)
    grown = _confirmed(_grown(Growth.of(fit, wanted, sweep))).fit
    if _REMNANT * grown.active.sum() >= everyone.sum() or not fit.model.directional:
        return grown
    # A few stations that nobody can join may hold a false screen.
    blank = replace(Fit.blank(fit.step, fit.prior), inflation=fit.inflation)
    anew = _started(blank, everyone, sweep)
    return anew if anew.active.sum() > grown.active.sum() else converge(grown)


def visible_anywhere(fit: Fit, stations: Array, sweep: bool) -> Array:
    """Which of the (ant,) bool stations show a fringe if nothing is assumed of them any more."""
    size, searcher = fit.model.size, Searcher(fit.model, sweep, np.zeros_like(stations))
    wide = inflated(fit.posterior.belief, fit.model, stations * np.int8(RESET)).covariance[:size, :size]
    seen = searcher.look(fit, stations, frontier(fit, stations), wide, rotate=True)
    return stations_of(fit.model, [one for one in seen if one.found])


def frontier(fit: Fit, waiting: Array) -> Array:
    """(baseline,) bool: the links of (ant,) bool stations that wait to the active ones."""
    among = fit.model.among
    return fit.step.present & among(waiting | fit.active) & ~fit.baselines & ~among(waiting)


def seeds(fit: Fit, wanted: Array) -> Array:
    """The best ranked of the stations that have near neighbours."""
    model, step = fit.model, fit.step
    variance = np.maximum(model.direction_variance(fit.posterior.covariance, step.time), ADMIT)
    nearness = np.minimum(
        model.of_stations((step.present & model.among(wanted)) * ADMIT / variance), _NEIGHBOURS
    )
    ranking = step.ranking[wanted[step.ranking]]
    return ranking[np.argsort(-nearness[ranking], kind="stable")][:_SEEDS]


def _started(blank: Fit, wanted: Array, sweep: bool) -> Fit:
    """Any seed may be dead, or lead astray. If none gathers most stations, all together still may."""
    best, most, model = blank, -np.inf, blank.model
    large = model.layout or (model.stations >= MANY and not (model.directional or model.keeps_matrix))
    for stations in [*(np.arange(len(wanted)) == seed for seed in seeds(blank, wanted)), wanted]:
        if stations is wanted:
            blank.step.effort.allow_last_resort()
        elif blank.step.effort.exhausted:
            continue
        growth = Growth.of(blank.anchored(active=stations, fixed=np.zeros_like(wanted)), wanted, sweep)
        growth = _grown(_at_once(growth) if large and stations is not wanted else growth)
        growth = _confirmed(growth) if growth.fit.baselines.any() else growth
        fit = replace(growth.fit, latest=None)
        totals = fit.measure(fit.baselines)
        explained = (totals.cross.real - totals.energy / 2).sum()
        # A search direction by direction can build a whole array on one false fringe.
        allowed = MISFIT * totals.count.sum() + _MODEL_ERROR * explained
        sound = not growth.hard.any() or totals.misfit.sum() < allowed
        if fit.baselines.any() and sound and 2 * fit.active.sum() > wanted.sum():
            return fit
        if explained > most:
            best, most = fit, explained
    return best if best.baselines.any() else best.without(wanted)


def _confirmed(growth: Growth) -> Growth:
    """A station was placed by a few baselines. All of them must agree, or it is searched for again."""
    for attempt in range(_REVIEWS):
        if not (growth.fit.active & growth.wanted).any():
            break
        fit = converge(growth.fit)
        if (folded := fold_aliases(fit)) is not fit:
            fit = converge(folded)
        new = fit.active & growth.wanted & ~growth.plain
        searcher, doubtful, misfit = review(
            fit, growth.searcher, new, growth.hard, growth.refused, growth.faint
        )
        # The second time that a station's directions are searched apart, each gets its own delay.
        searcher = replace(searcher, own_delays=searcher.own_delays ^ (growth.hard & misfit))
        growth = replace(
            growth, fit=fit, searcher=searcher, hard=growth.hard | misfit, refused=growth.refused | misfit
        )
        if not doubtful.any():
            return replace(growth, fit=replace(fit, latest=None)) if new.any() else growth
        growth = replace(growth, fit=converge(fit.without(doubtful)))
        if attempt < _REVIEWS - 1 and growth.fit.baselines.any():
            growth = _grown(growth)
    return growth


def _at_once(growth: Growth) -> Growth:
    """A large array is phased up on its seed, so that one round of searches finds all that are not faint."""
    fit = growth.fit
    waiting, searcher = growth.wanted & ~fit.active, replace(growth.searcher, phased=True)
    links = frontier(fit, waiting)
    fit = align_hands(fit, waiting, links) if searcher.sweep else fit
    seen = searcher.look(fit, waiting, links, fit.posterior.covariance, rotate=True)
    found = [one for one in seen if one.found]
    return _placed(replace(growth, fit=fit), found, None, simple=True) if found else growth


def _placed(growth: Growth, found: list[Detection], admitted: Array | None, simple: bool) -> Growth:
    """After a fit with those that were found. If the search was `simple`, a strong fringe is beyond doubt."""
    model = growth.fit.model
    fit = growth.fit.inflated(stations_of(model, [one for one in found if one.jumped]), JUMP)
    fit = growth.searcher.place(fit, found)
    strong = [
        one for one in found if one.power > _PLAIN * one.energy.sum() / 2 > _PLAIN_MARGIN * one.threshold
    ]
    new = stations_of(model, found)
    fit = converge(replace(fit, active=fit.active | new), admitted, loose=True)
    return replace(growth, fit=fit, plain=(growth.plain & ~new) | (stations_of(model, strong) & simple))


def _grown(growth: Growth) -> Growth:
    """Rounds of search and fit, until nobody more is found."""
    model = growth.fit.model
    while True:
        growth, found, admitted = _searched(growth)
        if not found:
            return replace(growth, fit=replace(growth.fit, latest=None))
        growth = _placed(growth, found, admitted, simple=not (model.directional or model.rotation))


def _searched(growth: Growth) -> tuple[Growth, list[Detection], Array]:
    """The stations that can be placed next, and the (baseline,) bool on which to fit them."""
    fit, model = growth.fit, growth.fit.model
    waiting = growth.wanted & ~fit.active
    links = frontier(fit, waiting)
    if not links.any() or fit.step.effort.exhausted:
        return growth, [], links
    covariance, outer = fit.posterior.covariance, np.where(waiting[model.ends[:, 0]], *model.ends.T)
    variance, searcher = model.direction_variance(covariance, fit.step.time), growth.searcher
    admitted = (variance <= ADMIT) | (growth.faint[model.ends].any(axis=1) & (links | fit.baselines))
    easy = links & admitted & ~growth.hard[outer]
    if easy.any():
        fit = align_hands(fit, waiting, easy) if searcher.sweep else fit
        searcher, found = searcher.find(fit, waiting, easy, apart=False)
        if found:
            return replace(growth, fit=fit, searcher=searcher), found, admitted
    # Beyond what the screen foresees, each direction is searched by itself, nearest stations first.
    hard = links & ~easy
    while hard.any() and not fit.step.effort.exhausted:
        nearest = np.isin(
            np.arange(model.stations), outer[hard & (variance <= _SHELL * variance[hard].min())]
        )
        searcher, found = searcher.find(fit, nearest, links & nearest[outer], apart=True)
        if found:
            growth = replace(growth, fit=fit, searcher=searcher, hard=growth.hard | stations_of(model, found))
            return growth, found, admitted | (links & nearest[outer])
        hard &= ~nearest[outer]
    return replace(growth, fit=fit, searcher=searcher), [], admitted
