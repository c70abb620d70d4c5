"""Locking under a turbulent screen. Near stations share a neighbour's; far ones are mapped island by island."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, TEC_PHASE, Array
from kalcal_cli.fringe.maps import Unknowns, common_fringe, difference_covariance, map_phases
from kalcal_cli.fringe.search import Fringe, centred, find_rotation
from kalcal_cli.likelihood.band import Band
from kalcal_cli.solve.lock.hands import align_hands
from kalcal_cli.solve.lock.placement import UNKNOWN
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.inflation import JUMP, may_jump
from kalcal_cli.solve.step.iteration import converge
from kalcal_cli.terms.base import ALL, Term
from kalcal_cli.terms.modes import SLOPE
from kalcal_cli.terms.tec import SCALE
from kalcal_cli.terms.turbulence import Turbulence

_NEAR = 0.35  # rad^2: a station whose phases differ so little from its neighbour's needs no map
_SEEDS, _ROUNDS = 4, 8  # these bound the cost of a start that cannot succeed
_PASSES = 3  # each map takes out sidelobes that confused the one before
_DEPTHS = (1, 4, 16)  # steps that a search of near stations adds up
_SEARCH_NOISE = 0.02  # rad rms to which a fringe is believed
_TURNED = 0.3  # rad: a Faraday rotation that is surely smaller needs no search


@dataclass(frozen=True)
class _Found:
    """What one station's gains lack."""

    fringe: Fringe
    weight: Array  # (pol x chan,)
    phases: Array  # (island,) or (1,) rad at mid-band


def _screen(fit: Fit) -> Turbulence:
    return cast(Turbulence, next(term for term in fit.model.terms if term.traits.turbulent))


def _distances(fit: Fit, among: Array) -> tuple[Array, Array]:
    """(ant,) the nearest of some (ant,) bool stations, and the distance to it in units of SCALE."""
    positions = fit.model.observation.antennas.positions
    distance = np.where(among, np.linalg.norm(positions[:, None] - positions, axis=-1), np.inf) / SCALE
    return distance.argmin(axis=1), distance.min(axis=1)


def _radians_per_tec(fit: Fit) -> float:
    return -TEC_PHASE * float(np.mean(1 / fit.model.observation.channels.freq))


def _tec(fit: Fit) -> Array:
    """(ant, island)."""
    return _screen(fit).modes.field(fit.point.values[fit.model.parts[_screen(fit)]])


def _with_tec(fit: Fit, change: Array) -> Fit:
    """With the screen changed by (ant, island) TECU, as far as its modes can."""
    screen, values = _screen(fit), fit.point.values.copy()
    values[fit.model.parts[screen]] += screen.nearest(change - change[fit.model.setting.reference])
    return fit.moved(values=values)


def _shifted(fit: Fit, term: Term, quantity: int, shift: Array) -> Fit:
    """With one quantity of a station term changed by (ant,) amounts."""
    slots, values = term.slots[:, quantity], fit.point.values.copy()
    own, shift = slots >= 0, shift - shift[fit.model.setting.reference]
    counts = np.maximum(np.bincount(slots[own], minlength=term.size), 1)
    values[fit.model.parts[term]] += np.bincount(slots[own], shift[own], term.size) / counts
    return fit.moved(values=values)


def _quantities(fit: Fit) -> list[tuple[Term, int]]:
    """The phases that a station has toward the whole sky. The screen's mean comes first."""
    shared = [
        (term, k)
        for term, own in fit.model.phase_terms.items()
        for k in np.flatnonzero(own.islands.all(axis=1) & term.traits.per_station).tolist()
    ]
    return [(_screen(fit), 0), *shared]


def _variance(fit: Fit, term: Term, quantity: int, station: int) -> float:
    """The prior's, against the anchor."""
    slots = term.slots[[station, fit.anchor], quantity]
    return float(np.diag(fit.prior.belief.covariance)[fit.model.parts[term]][slots[slots >= 0]].sum())


def _by_hand(fit: Fit) -> bool:
    return any(np.ptp(fit.model.phase_terms[term].pols[k]) for term, k in _quantities(fit))


def _unknowns(fit: Fit, station: int, distance: float) -> Unknowns:
    """Of a station that lies so far from a placed one."""
    channels, pols = fit.model.observation.channels, np.arange(1 + _by_hand(fit))
    table, variance = [], []
    cells = np.zeros((2, len(pols), len(channels.freq)), int)  # with phases, and with delays, of their own
    for term, k in _quantities(fit):
        own = fit.model.phase_terms[term]
        table.append(np.outer(own.pols[k, pols], own.spectra[k].imag).ravel())
        variance.append(
            term.strengths[0] * distance**SLOPE if term.traits.screen else _variance(fit, term, k, station)
        )
        spectrum = own.spectra[k].imag[own.spectra[k] != 0]
        label = 2 * channels.window * (term.supports[k].window != ALL) | pols[:, None] * bool(
            np.ptp(own.pols[k])
        )
        cells[np.array([np.max(spectrum**2), spectrum.var()]) * variance[-1] > UNKNOWN] |= label
    freq, (cell, delay) = np.tile(channels.freq, len(pols)), cells.reshape(2, -1)
    return Unknowns(freq, np.array(table), np.array(variance), cell, delay, may_jump(fit.model))


def _placed(fit: Fit, found: dict[int, _Found], distance: Array) -> tuple[Fit, Array]:
    """Moved to what was found of some stations, and those as (ant,) bool."""
    every, quantities = np.arange(fit.model.stations), _quantities(fit)
    fit = fit.inflated(np.isin(every, [station for station, one in found.items() if one.fringe.jumped]), JUMP)
    shifts, phase, tec = np.zeros((len(quantities), len(every))), fit.point.phase.copy(), 0 * _tec(fit)
    for station, one in found.items():
        unknowns, weight = _unknowns(fit, station, distance[station]), one.weight / one.weight.sum()
        root = np.sqrt(unknowns.variance)
        slopes = centred(unknowns.table, weight, np.zeros(len(weight), int)) * root[:, None]
        normal = (slopes * weight) @ slopes.T + _SEARCH_NOISE**2 * np.eye(len(root))
        shifts[:, station] = root * np.linalg.solve(normal, (slopes * weight) @ one.fringe.phase)
        phase[station] += (
            one.phases.mean() + (one.fringe.phase - shifts[:, station] @ unknowns.table) @ weight
        )
        tec[station] = (one.phases - one.phases.mean()) / _radians_per_tec(fit)
    for (term, quantity), shift in zip(quantities[1:], shifts[1:], strict=True):
        fit = _shifted(fit, term, quantity, shift)
    return _with_tec(fit.moved(phase=phase), tec + shifts[0][:, None]), np.isin(every, list(found))


def _links(fit: Fit, stations: Array, partners: Array) -> Array:
    """(baseline,) bool: those between two sets of (ant,) bool stations."""
    among = fit.model.among
    return fit.step.present & among(stations | partners) & ~among(stations) & ~among(partners)


def _search_near(fit: Fit, near: Array, distance: Array, depth: int) -> tuple[Fit, Array]:
    """Places the (ant,) bool stations by their fringe on the whole field, and tells which had one."""
    step, found = fit.step, {}
    steps = range(step.index, min(step.index + depth, len(fit.model.observation.times)))
    sums = step.bands.join(Band.correlate, steps, fit.point, _links(fit, near, fit.active), near, False)
    sums = (sums if _by_hand(fit) else sums.sum(axis=2)).reshape(4, len(near), 1, -1)
    for station in np.flatnonzero(near & sums[1].any(axis=(1, 2))).tolist():
        fringe, own = (
            common_fringe(sums[:, station], _unknowns(fit, station, distance[station])),
            sums[:, station, 0],
        )
        if fringe.power > fringe.threshold:
            found[station] = _Found(fringe, own[1].real, np.angle([own[0] @ np.exp(-1j * fringe.phase)]))
    return _placed(fit, found, distance)


def _rotated(fit: Fit, stations: Array) -> Fit:
    """With the Faraday rotation that (ant,) bool stations show against the active ones, whatever their phases."""
    term, freq = fit.model.rotation, fit.model.observation.channels.freq
    if term is None:
        return fit
    chosen, shift = np.flatnonzero(stations).tolist(), np.zeros(len(stations))
    sigma = np.sqrt([_variance(fit, term, 0, station) for station in chosen])
    if sigma.max() * (LIGHT_SPEED / freq.min()) ** 2 < _TURNED:
        return fit
    given = fit.point, _links(fit, stations, fit.active), stations, False, _by_hand(fit)
    (straight, energy), (turned, _) = (
        fit.step.bands.join(Band.fringes, *given, quarter) for quarter in (False, True)
    )
    for row, station in enumerate(chosen):
        weight = np.sqrt(energy[row] / max(energy[row].max(), 1e-300))  # faint islands hold only noise
        sums = (
            part.reshape(-1, len(freq))
            for part in (straight[row] * weight, turned[row] * weight, energy[row])
        )
        shift[station] = find_rotation(*sums, freq, max(sigma[row], 1e-6))  # type: ignore[call-arg]
    return _shifted(fit, term, 0, shift)


def _map_far(fit: Fit, far: Array, partners: Array, fitted: bool) -> tuple[Fit, Array]:
    """Places (ant,) bool stations island by island against their partners, and tells which had fringes.

    Once they are `fitted`, the model of the other islands is taken out first.
    """
    screen, (neighbour, distance), scale = _screen(fit), _distances(fit, partners), _radians_per_tec(fit)
    sums = fit.step.bands.join(
        Band.fringes, fit.point, _links(fit, far, partners), far, fitted, _by_hand(fit)
    )
    tec, squared, found = _tec(fit), screen.separations() / SCALE**2, {}
    for station, *own in zip(np.flatnonzero(far).tolist(), *sums, strict=True):
        cross, energy = (part.reshape(len(part), -1) for part in own)
        if not energy.any():
            continue
        covariance = screen.strengths[0] * scale**2 * difference_covariance(squared, distance[station], SLOPE)
        known = scale * (tec[station] - tec[neighbour[station]])
        fringe, phases = map_phases(
            cross, energy, _unknowns(fit, station, distance[station]), known, covariance
        )
        if fringe.power > fringe.threshold:
            found[station] = _Found(fringe, energy.sum(axis=0), phases)
    return _placed(fit, found, distance)


def _grown(fit: Fit, wanted: Array) -> Fit:
    """Rounds of search and fit, until nobody more is found."""
    for _ in range(_ROUNDS):
        if not (waiting := wanted & ~fit.active).any():
            break
        (neighbour, distance), tec = _distances(fit, fit.active), _tec(fit)
        change = (tec[neighbour] - tec) * waiting[:, None]
        trial = _with_tec(fit, change - change.mean(axis=1, keepdims=True) * (fit.step.lock.age > 0)[:, None])
        trial = align_hands(trial, waiting, _links(fit, waiting, fit.active))
        variance = _screen(fit).strengths[0] * distance**SLOPE * _radians_per_tec(fit) ** 2
        near, new = waiting & (variance < _NEAR), np.zeros_like(waiting)
        # A map needs many baselines to tell the islands apart, so a small array first grows by what is near.
        if near.any() and ((near == waiting).all() or 2 * fit.active.sum() < wanted.sum()):
            for depth in _DEPTHS:
                if not new.any():
                    trial, new = _search_near(trial, near, distance, depth)
        if not new.any():
            trial, new = _rotated(trial, waiting), waiting
            for done in range(_PASSES):
                if new.any():
                    trial, new = _map_far(trial, new, fit.active, done > 0)
        if not new.any():
            break
        fit = converge(replace(trial, active=fit.active | new), loose=bool((waiting & ~new).any()))
    return replace(fit, latest=None)


def acquire_by_maps(fit: Fit, wanted: Array) -> Fit:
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
