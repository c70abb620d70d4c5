"""Locking on a wide field. Near stations share a neighbour's screen; far ones are mapped source by source."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import TEC_PHASE, Array
from kalcal_cli.fringe.field import difference_covariance, map_phases
from kalcal_cli.fringe.search import Fringe, centred, find_fringe
from kalcal_cli.likelihood.band import Band
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.inflation import JUMP, may_jump
from kalcal_cli.solve.step.iteration import converge
from kalcal_cli.terms.base import Term
from kalcal_cli.terms.modes import SLOPE
from kalcal_cli.terms.tec import SCALE

_NEAR = 0.35  # rad^2: a station whose phases differ so little from its neighbour's needs no map
_SEEDS, _ROUNDS = 4, 8  # these bound the cost of a start that cannot succeed
_PASSES = 3  # each map takes out sidelobes that confused the one before
_DEPTHS = (1, 4, 16)  # steps that a search of near stations adds up
_SEARCH_NOISE = 0.02  # rad rms to which a fringe is believed


def _screen(fit: Fit) -> Term | None:
    return next((term for term in fit.model.phase_terms if term.traits.screen), None)


def _distances(fit: Fit, among: Array) -> tuple[Array, Array]:
    """(ant,) the nearest of some (ant,) bool stations, and the distance to it in units of SCALE."""
    positions = fit.model.observation.antennas.positions
    distance = np.where(among, np.linalg.norm(positions[:, None] - positions, axis=-1), np.inf) / SCALE
    return distance.argmin(axis=1), distance.min(axis=1)


def _radians_per_tec(fit: Fit) -> float:
    return -TEC_PHASE * float(np.mean(1 / fit.model.observation.channels.freq))


def _variance(fit: Fit, distance: Array) -> Array:
    """TECU^2 of the screen's difference over a distance."""
    screen = _screen(fit)
    return (screen.strengths[0] if screen else 0.0) * distance**SLOPE


def _tec(fit: Fit) -> Array:
    """(ant, component)."""
    screen = _screen(fit)
    modes = screen and screen.separable()
    return (
        modes.field(fit.point.values[fit.model.parts[screen]])
        if screen and modes
        else np.zeros((fit.model.stations, 1))
    )


def _with_tec(fit: Fit, change: Array) -> Fit:
    """With the screen changed by (ant, component) TECU, as far as its modes can."""
    if (screen := _screen(fit)) is None:
        return fit
    values = fit.point.values.copy()
    values[fit.model.parts[screen]] += screen.nearest(change - change[fit.model.setting.reference])
    return fit.moved(values=values)


def _spectra(fit: Fit, station: int, distance: float) -> tuple[Array, Array]:
    """For each phase term, its (term, pol x chan) rad per unit, and the (term,) variance at a station."""
    model, pols = fit.model, fit.model.phase_table.shape[1]
    table, variance = [], []
    for term, own in model.phase_terms.items():
        table.append(np.tile(own.spectra[0].imag, pols))
        if term.traits.screen:
            variance.append(_variance(fit, np.array(distance)))
        else:
            slots = term.slots[[station, fit.anchor]].max(axis=1)
            variance.append(np.diag(fit.prior.belief.covariance)[model.parts[term]][slots[slots >= 0]].sum())
    return np.array(table), np.array(variance)


def _placed(fit: Fit, found: dict[int, tuple[Fringe, Array, Array]], distance: Array) -> Fit:
    """Moved to each station's fringe, (pol x chan) weights and (component,) phases at mid-band."""
    model, every = fit.model, np.arange(fit.model.stations)
    fit = fit.inflated(np.isin(every, [station for station, one in found.items() if one[0].jumped]), JUMP)
    shifts, phase, tec = np.zeros((len(model.phase_terms), len(every))), fit.point.phase.copy(), 0 * _tec(fit)
    for station, (fringe, weight, offsets) in found.items():
        table, variance = _spectra(fit, station, distance[station])
        weight, root = weight / weight.sum(), np.sqrt(variance)
        slopes = centred(table, weight, np.zeros(len(weight), int)) * root[:, None]
        normal = (slopes * weight) @ slopes.T + _SEARCH_NOISE**2 * np.eye(len(table))
        shifts[:, station] = root * np.linalg.solve(normal, (slopes * weight) @ fringe.phase)
        phase[station] += offsets.mean() - shifts[:, station] @ table @ weight
        if _screen(fit):
            tec[station] = (offsets - offsets.mean()) / _radians_per_tec(fit)
    values = fit.point.values.copy()
    for term, shift in zip(model.phase_terms, shifts, strict=True):
        if term.traits.screen:
            tec += shift[:, None]
        else:
            own, shift = term.slots >= 0, shift - shift[model.setting.reference]
            moves = np.bincount(term.slots[own], (shift[:, None] * own)[own], term.size)
            values[model.parts[term]] += moves / np.maximum(
                np.bincount(term.slots[own], minlength=term.size), 1
            )
    return _with_tec(fit.moved(values=values, phase=phase), tec)


def _links(fit: Fit, stations: Array, partners: Array) -> Array:
    """(baseline,) bool: those between two sets of (ant,) bool stations."""
    among = fit.model.among
    return fit.step.present & among(stations | partners) & ~among(stations) & ~among(partners)


def _search_near(fit: Fit, near: Array, distance: Array, depth: int) -> tuple[Fit, Array]:
    """Places the (ant,) bool stations by their fringe on the whole field, and tells which had one."""
    step, found = fit.step, {}
    steps = range(step.index, min(step.index + depth, len(fit.model.observation.times)))
    sums = step.bands.join(Band.correlate, steps, fit.point, _links(fit, near, fit.active), near, False)
    freq = np.tile(fit.model.observation.channels.freq, sums.shape[2])
    for station in np.flatnonzero(near & (sums[1].real.sum(axis=(1, 2)) > 0)).tolist():
        own, (table, variance) = sums[:, station].reshape(4, -1), _spectra(fit, station, distance[station])
        used, phase = own[1].real > 0, np.zeros(len(freq))
        cell = np.zeros(used.sum(), int)
        fringe = find_fringe(
            own[:, used], freq[used], cell, table[:, used], np.diag(variance), may_jump(fit.model)
        )
        if fringe.power > fringe.threshold:
            phase[used] = fringe.phase
            offset = np.angle(own[0] @ np.exp(-1j * phase))
            found[station] = replace(fringe, phase=phase), own[1].real, np.array([offset])
    return _placed(fit, found, distance), np.isin(np.arange(len(near)), list(found))


def _map_far(fit: Fit, far: Array, partners: Array, fitted: bool) -> tuple[Fit, Array]:
    """Places (ant,) bool stations source by source against their partners, and tells which had fringes.

    Once they are `fitted`, the model of the other sources is taken out first.
    """
    screen, (neighbour, distance) = _screen(fit), _distances(fit, partners)
    assert screen is not None
    cross, energy = fit.step.bands.join(Band.fringes, fit.point, _links(fit, far, partners), far, fitted)
    freq, scale = np.tile(fit.model.observation.channels.freq, cross.shape[2]), _radians_per_tec(fit)
    tec, squared, found = _tec(fit), screen.separations() / SCALE**2, {}
    for station, *own in zip(np.flatnonzero(far).tolist(), cross, energy, strict=True):
        sums, weight = (part.reshape(len(part), -1) for part in own)
        if not weight.any():
            continue
        table, variance = _spectra(fit, station, distance[station])
        covariance = screen.strengths[0] * scale**2 * difference_covariance(squared, distance[station], SLOPE)
        known = scale * (tec[station] - tec[neighbour[station]])
        result = map_phases(
            sums, weight, freq, table, np.diag(variance), known, covariance, may_jump(fit.model)
        )
        if result.fringe.power > result.fringe.threshold:
            found[station] = result.fringe, weight.sum(axis=0), result.phase
    return _placed(fit, found, distance), np.isin(np.arange(len(far)), list(found))


def _grown(fit: Fit, wanted: Array) -> Fit:
    """Rounds of search and fit, until nobody more is found."""
    for _ in range(_ROUNDS):
        if not (waiting := wanted & ~fit.active).any():
            break
        neighbour, distance = _distances(fit, fit.active)
        tec = _tec(fit)
        change = (tec[neighbour] - tec) * waiting[:, None]
        trial = _with_tec(fit, change - change.mean(axis=1, keepdims=True) * (fit.step.lock.age > 0)[:, None])
        near, new = (
            waiting & (_variance(fit, distance) * _radians_per_tec(fit) ** 2 < _NEAR),
            np.zeros_like(waiting),
        )
        # A map needs many baselines to tell the sources apart, so a small array first grows by what is near.
        if near.any() and (near == waiting).all() | (2 * fit.active.sum() < wanted.sum()):
            for depth in _DEPTHS:
                if not new.any():
                    trial, new = _search_near(trial, near, distance, depth)
        if not new.any() and _screen(fit):
            for done in range(_PASSES):
                trial, new = _map_far(trial, new if done else waiting, fit.active, done > 0)
                if not new.any():
                    break
        if not new.any():
            break
        fit = converge(replace(trial, active=fit.active | new), loose=bool((waiting & ~new).any()))
    return replace(fit, latest=None)


def acquire_field(fit: Fit, wanted: Array) -> Fit:
    """Brings (ant,) bool stations in, as far as their fringes can be found."""
    if fit.baselines.any():
        return _grown(fit, wanted)
    wanted, ranking, best = wanted | fit.active, fit.step.ranking, fit.without(wanted)
    for seed in ranking[wanted[ranking]][:_SEEDS]:
        grown = _grown(
            fit.anchored(active=np.arange(len(wanted)) == seed, fixed=np.zeros_like(wanted)), wanted
        )
        best = grown if grown.active.sum() > max(best.active.sum(), 1) else best
        if 2 * best.active.sum() > wanted.sum():
            break
    return best
