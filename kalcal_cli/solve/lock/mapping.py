"""Locking under a turbulent screen. Near stations share a neighbour's; far ones are mapped by island."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, TEC_PHASE, Array
from kalcal_cli.fringe.maps import Unknowns, common_fringe, difference_covariance, map_phases
from kalcal_cli.fringe.search import Fringe, centred, find_rotation
from kalcal_cli.likelihood import search_sums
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
_REACH, _COHERENT = 4.0, 0.7  # nor up to so many rad^2, if its fringe has this share of the usual amplitude
_WIDE, _SHELL = (
    0.55,
    30,
)  # the share of all stations that makes an array wide, and the % that a small one maps
_SEEDS, _ROUNDS = 4, 10  # these bound the cost of a start that cannot succeed
_PASSES, _SETTLED = 4, 0.3  # each map takes out sidelobes that confused the last, until it moves so few rad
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


def distances(fit: Fit, among: Array) -> tuple[Array, Array]:
    """(ant,) the nearest of some (ant,) bool stations, and the distance to it in units of SCALE."""
    positions = fit.model.observation.antennas.positions
    distance = np.where(among, np.linalg.norm(positions[:, None] - positions, axis=-1), np.inf) / SCALE
    return distance.argmin(axis=1), distance.min(axis=1)


def radians_per_tec(fit: Fit) -> float:
    return -TEC_PHASE * float(np.mean(1 / fit.model.observation.channels.freq))


def _tec(fit: Fit) -> Array:
    """(ant, island)."""
    return _screen(fit).modes.field(fit.point.values[fit.model.parts[_screen(fit)]])


def with_tec(fit: Fit, change: Array) -> Fit:
    """With the screen changed by (ant, island) TECU, as far as its modes can."""
    screen, values = _screen(fit), fit.point.values.copy()
    values[fit.model.parts[screen]] += screen.nearest(change - change[fit.model.setting.reference])
    return fit.moved(values=values)


def expected_phases(fit: Fit, station: int, neighbour: int, distance: float) -> tuple[Array, Array]:
    """(island,) the model's rad at mid-band against a neighbour, and the covariance of the true ones."""
    screen, tec, scale = _screen(fit), _tec(fit), radians_per_tec(fit)
    pattern = difference_covariance(screen.separations / SCALE**2, distance, SLOPE)
    return scale * (tec[station] - tec[neighbour]), screen.strengths[0] * scale**2 * pattern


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
        tec[station] = (one.phases - one.phases.mean()) / radians_per_tec(fit)
    for (term, quantity), shift in zip(quantities[1:], shifts[1:], strict=True):
        fit = _shifted(fit, term, quantity, shift)
    return with_tec(fit.moved(phase=phase), tec + shifts[0][:, None]), np.isin(every, list(found))


def _links(fit: Fit, stations: Array, partners: Array) -> Array:
    """(baseline,) bool: those between two sets of (ant,) bool stations."""
    among = fit.model.among
    return fit.step.present & among(stations | partners) & ~among(stations) & ~among(partners)


def _search_near(fit: Fit, waiting: Array, distance: Array) -> tuple[Fit, Array]:
    """Places those of (ant,) bool stations whose fringe on the field is as good as a map. Tells which."""
    variance, step = _screen(fit).strengths[0] * distance**SLOPE * radians_per_tec(fit) ** 2, fit.step
    tried, found, amplitude = waiting & (variance < _REACH), dict[int, _Found](), np.zeros(len(waiting))
    for depth in _DEPTHS:
        if found or not tried.any():
            break
        steps = range(step.index, min(step.index + depth, len(fit.model.observation.times)))
        sums = step.bands.join(
            search_sums.correlate, steps, fit.point, _links(fit, tried, fit.active), tried, False
        )
        sums = (sums if _by_hand(fit) else sums.sum(axis=2)).reshape(4, len(tried), 1, -1)
        for station in np.flatnonzero(tried & sums[1].any(axis=(1, 2))).tolist():
            fringe = common_fringe(sums[:, station], _unknowns(fit, station, distance[station]))
            if fringe.power > fringe.threshold:
                total, energy = sums[0, station, 0] @ np.exp(-1j * fringe.phase), sums[1, station, 0].real
                found[station], amplitude[station] = (
                    _Found(fringe, energy, np.angle([total])),
                    abs(total) / energy.sum(),
                )
        tried &= variance < _NEAR
    near = (amplitude > 0) & (variance < _NEAR)
    usual = 1.0 if fit.baselines.any() else np.median(amplitude[near]) if near.any() else amplitude.max()
    good = near | (amplitude > _COHERENT * usual)
    return _placed(fit, {station: one for station, one in found.items() if good[station]}, distance)


def _rotated(fit: Fit, stations: Array) -> Fit:
    """With the Faraday rotation of (ant,) bool stations against the active ones, whatever their phases."""
    term, freq = fit.model.rotation, fit.model.observation.channels.freq
    if term is None:
        return fit
    chosen, shift = np.flatnonzero(stations).tolist(), np.zeros(len(stations))
    sigma = np.sqrt([_variance(fit, term, 0, station) for station in chosen])
    if sigma.max() * (LIGHT_SPEED / freq.min()) ** 2 < _TURNED:
        return fit
    given = fit.point, _links(fit, stations, fit.active), stations, False, _by_hand(fit)
    (straight, energy), (turned, _) = (
        fit.step.bands.join(search_sums.fringes, *given, quarter) for quarter in (False, True)
    )
    for row, station in enumerate(chosen):
        weight = np.sqrt(energy[row] / max(energy[row].max(), 1e-300))  # faint islands hold only noise
        sums = (
            part.reshape(-1, len(freq))
            for part in (straight[row] * weight, turned[row] * weight, energy[row])
        )
        shift[station] = find_rotation(*sums, freq, max(sigma[row], 1e-6))  # type: ignore[call-arg]
    return _shifted(fit, term, 0, shift)


def _map_far(fit: Fit, far: Array, fitted: bool) -> tuple[Fit, Array]:
    """Places (ant,) bool stations island by island against the active ones, and tells which had fringes.

    Once they are `fitted`, the model of the other islands is taken out first.
    """
    (neighbour, distance), found = distances(fit, fit.active), {}
    sums = fit.step.bands.join(
        search_sums.fringes, fit.point, _links(fit, far, fit.active), far, fitted, _by_hand(fit)
    )
    for station, *own in zip(np.flatnonzero(far).tolist(), *sums, strict=True):
        cross, energy = (part.reshape(len(part), -1) for part in own)
        if not energy.any():
            continue
        known, covariance = expected_phases(fit, station, neighbour[station], distance[station])
        fringe, phases = map_phases(
            cross, energy, _unknowns(fit, station, distance[station]), known, covariance
        )
        if fringe.power > fringe.threshold:
            found[station] = _Found(fringe, energy.sum(axis=0), phases)
    return _placed(fit, found, distance)


def _mapped(fit: Fit, far: Array) -> tuple[Fit, Array]:
    """Maps (ant,) bool stations until their phases settle, and tells which had fringes."""
    fit, found = _map_far(fit, far, False)
    moving = found
    for _ in range(_PASSES - 1):
        if not moving.any():
            break
        before, (fit, again) = _tec(fit), _map_far(fit, moving, True)
        change = (_tec(fit) - before) * radians_per_tec(fit)
        spread = (change - (change @ fit.model.flux)[:, None]) ** 2 @ fit.model.flux
        found, moving = found & (again | ~moving), again & (spread > _SETTLED**2)
    return fit, found


def _grown(fit: Fit, wanted: Array) -> Fit:
    """Rounds of search and fit, until nobody more is found."""
    for _ in range(_ROUNDS):
        if not (waiting := wanted & ~fit.active).any():
            break
        (neighbour, distance), tec = distances(fit, fit.active), _tec(fit)
        change = (tec[neighbour] - tec) * waiting[:, None]
        trial = with_tec(fit, change - change.mean(axis=1, keepdims=True) * (fit.step.lock.age > 0)[:, None])
        trial = align_hands(trial, waiting, _links(fit, waiting, fit.active))
        # A map needs a wide array to tell the islands apart. So a small one grows by what is near, and by
        # maps only of the nearest.
        small = fit.active.sum() < _WIDE * (wanted | fit.active).sum()
        placed, new = _search_near(trial, waiting, distance) if small else (trial, np.zeros_like(waiting))
        nearest = waiting & (distance <= np.percentile(distance[waiting], _SHELL))
        for far in [nearest] * bool(small) + [waiting]:
            if not new.any():
                placed, new = _mapped(_rotated(trial, far), far)
        if not (new.any() or small):
            placed, new = _search_near(trial, waiting, distance)
        if not new.any():
            break
        fit = converge(replace(placed, active=fit.active | new), loose=bool((waiting & ~new).any()))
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
