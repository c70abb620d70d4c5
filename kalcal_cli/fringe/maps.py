"""One station's phase toward every island of a field, unwrapped under a turbulent prior."""

from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.fringe.search import Fringe, by_cell, find_fringe
from kalcal_cli.fringe.wraps import unwrap

POOR = 0.15  # an error of the gains, as a share of the signal: solving patch by patch leaves about so much
SLIPPED = 0.01  # of a station's power: a slip toward fainter islands does no more harm than their noise
_SEARCHED = 12  # the brightest sources, whose powers add in the search for the delay
_DARK = 1e-6  # of the brightest one's power: an island in a null of the beam
_UNWRAPPED, _WORTH = 100, 0.5  # at most so many sources are unwrapped, and only those known to so many rad^2
_ROUGH = 0.05  # rad^2: how far a source's phase may be from any smooth screen
_RIPPLE = 0.003  # rad^2: what a model's errors add across the band, however bright the source
_CANDIDATES = 20  # that the unwrapping keeps; the slopes have settled most turns already
_SCALES, _TELLING = (1.0, 4.0, 16.0, 64.0), 1.5  # on a prior's variance, by slopes known to so many rad^2
_ODDS = 12.0  # log of the odds against a turn, from which it is given up
_SLOPED = 0.01  # of an island's power: errors of the model's spectrum mimic no larger gain
_BRIGHT = 0.8  # of the model's power: the islands that are judged one by one
_FREE = 100.0  # rad^2: the phase that all sources share


@dataclass(frozen=True)
class Unknowns:
    """The phases that a station has toward the whole sky. A sample is one channel of one polarization."""

    freq: Array  # (sample,) Hz
    table: Array  # (quantity, sample) rad per unit
    variance: Array  # (quantity,)
    cell: Array  # (sample,) labels of the parts that have a phase of their own
    delay: Array  # (sample,) and of those that have a delay of their own
    may_jump: bool


def common_fringe(sums: Array, unknowns: Unknowns) -> Fringe:
    """The phase along the band that (4, island, sample) sums share, each island having a constant of its own.

    The sums are as `find_fringe` takes them. The phase includes the cells' own.
    """
    count, phase, fringes = sums.shape[1], np.zeros(sums.shape[2]), []
    used = (sums[1].real > 0).all(axis=0)
    for own in (used & (unknowns.delay == label) for label in np.unique(unknowns.delay[used])):
        cell = np.unique(unknowns.cell[own], return_inverse=True)[1]
        cells = (cell + (cell.max() + 1) * np.arange(count)[:, None]).ravel()
        freq, table = np.tile(unknowns.freq[own], count), np.tile(unknowns.table[:, own], count)
        prior = np.diag(unknowns.variance)
        fringes.append(
            find_fringe(sums[:, :, own].reshape(4, -1), freq, cells, table, prior, unknowns.may_jump)
        )
        phase[own] = fringes[-1].phase[: own.sum()]
    cell = np.unique(unknowns.cell, return_inverse=True)[1]
    if cell.any():
        means = by_cell(sums[0] * np.exp(-1j * phase), cell) / np.sqrt(
            sums[1].real.sum(axis=1, keepdims=True) + 1e-30
        )
        pattern = np.linalg.svd(means)[2][0]
        phase += np.angle(pattern * pattern[np.abs(pattern).argmax()].conj())[cell]
    best = max(
        fringes, key=lambda fringe: fringe.power - fringe.threshold, default=Fringe(phase, 0, 1, False)
    )
    return replace(best, phase=phase)


def confusion(cross: Array, energy: Array) -> float:
    """The variance of a station's (island, sample) sums, in units of the thermal one.

    Other sources' sidelobes add to it. They show at all delays, and an island's own signal at one. And
    whether the model fits or not, they show in the faint islands, if there are any.
    """
    strength = energy.sum(axis=1) + 1e-30
    order = np.argsort(-strength)
    bright, faint = order[:_SEARCHED], order[len(order) // 2 :]
    levels = [
        np.abs(cross[faint].sum(axis=1) - model) ** 2 / strength[faint] for model in (0, strength[faint])
    ]
    taper = np.hanning(cross.shape[1] + 2)[1:-1]  # which keeps a strong signal out of far delays
    levels.append(
        np.abs(np.fft.fft(cross[bright] * taper)) ** 2 / (energy[bright] @ taper**2 + 1e-30)[:, None]
    )
    return max(min(map(np.median, levels)) / (2 * np.log(2)), 1.0)


def difference_covariance(squared: Array, distance: float, slope: float) -> Array:
    """That of a turbulent field's difference over a distance, between places at these squared separations.

    It is averaged over the difference's direction, and is 1 for one place and a unit distance.
    """
    squared, power = squared.astype(np.float32), np.float32(slope / 2)
    return ((squared + np.float32(distance**2)) ** power - squared**power).astype(float)


def _dispersive_phase(spectra: Array, energy: Array, freq: Array) -> tuple[Array, Array]:
    """(island,) mid-band phases from the slopes of (island, sample) spectra whose mean phase is zero.

    Also returns the factors by which their variances exceed those of the mean phases.
    """
    weight = energy / energy.sum(axis=1, keepdims=True)
    shape = 1 / (freq * np.mean(1 / freq))
    shape = shape - (weight @ shape)[:, None]
    spread = 1 / ((weight * shape**2).sum(axis=1) + 1e-12)
    # An island whose sum happens to be small must not magnify its noise.
    found, strength = spectra.real.sum(axis=1), energy.sum(axis=1)
    amplitude = np.maximum(found, strength * found.sum() / strength.sum()) + 1e-30
    return (spectra.imag * shape).sum(axis=1) * spread / amplitude, spread


def map_phases(
    cross: Array, energy: Array, unknowns: Unknowns, known: Array, covariance: Array
) -> tuple[Fringe, Array]:
    """What a station's gains lack along the band, and toward each island in rad at mid-band with whole turns.

    `cross` and `energy` are (island, sample) data x conj(model), and |model|^2. The model holds the (island,)
    phases `known` already, and with them the true ones have a zero mean and this `covariance`.
    """
    strength, noise, freq = energy.sum(axis=1) + 1e-30, confusion(cross, energy), unknowns.freq
    order = np.argsort(-strength)
    bright = order[:_SEARCHED][strength[order[:_SEARCHED]] > _DARK * strength.max()]
    own = np.stack([cross[bright], energy[bright]]) / noise
    fringe = common_fringe(np.concatenate([own, [0 * own[0], 0 * own[0] + 1]]), unknowns)
    return fringe, island_phases(cross * np.exp(-1j * fringe.phase), energy, freq, noise, known, covariance)


def _likeliest_scale(phases: Array, prior: Array, noise: Array) -> float:
    """The factor on a prior that these phases call for. One station's ionosphere can be far the wildest."""

    def cost(scale: float) -> float:
        total = scale * prior + noise
        return float(
            phases @ np.linalg.solve(total, phases) + np.linalg.slogdet(total)[1] + 2 * np.log(scale)
        )

    return min(_SCALES, key=cost)


def island_phases(
    cross: Array, energy: Array, freq: Array, noise: float, known: Array, covariance: Array
) -> Array:
    """The second result of `map_phases`, from sums of this `confusion` that lack no phase along the band."""
    variance = noise / (energy.sum(axis=1) + 1e-30)
    chosen = np.argsort(variance)[:_UNWRAPPED][: max(1, np.count_nonzero(variance < _WORTH))]
    spectra, variance, prior = cross[chosen], variance[chosen], covariance[np.ix_(chosen, chosen)]
    left = np.angle(spectra.sum(axis=1))
    # The ionosphere's slope along the band tells each source's phase too: coarsely, but with its whole turns.
    coarse, spread = _dispersive_phase(spectra * np.exp(-1j * left)[:, None], energy[chosen], freq)
    coarse, roughly = known[chosen] + coarse, np.diag((variance + _RIPPLE) * spread) + _FREE
    sure = np.flatnonzero(np.diag(roughly) < _FREE + _TELLING)
    scale = _likeliest_scale(coarse[sure], prior[np.ix_(sure, sure)], roughly[np.ix_(sure, sure)])
    prior = scale * prior
    gain = np.linalg.solve(prior + roughly, prior).T
    expected, measured = gain @ coarse, known[chosen] + left
    own = np.diag(variance + _ROUGH) + _FREE
    origin = (measured - expected)[0]
    phases = expected + unwrap(measured - expected - origin, prior - gain @ prior + own, _CANDIDATES)
    return (scale * covariance[:, chosen] + _FREE) @ np.linalg.solve(prior + own, phases) + origin - known


def slipped(cross: Array, energy: Array, freq: Array) -> Array:
    """(station,) the share of its power toward which other whole turns surely fit better.

    The sums are (station, island, chan), of a fit.
    """
    turned = np.exp(-2j * np.pi * np.outer(1 / (freq * np.mean(1 / freq)), [0, -2, -1, 1, 2])).astype(
        np.complex64
    )
    fits, strength = np.abs(cross @ turned), energy.sum(axis=2)
    gain = fits[..., 1:].max(axis=-1) - fits[..., 0]  # in log likelihood
    found = gain > np.maximum(_ODDS, _SLOPED * strength)
    for station in np.flatnonzero(found.any(axis=1)):
        found[station] &= gain[station] > _ODDS * confusion(cross[station], energy[station])
    return (found * strength).sum(axis=1) / (strength.sum(axis=1) + 1e-30)


def gain_errors(cross: Array, energy: Array, freq: Array) -> tuple[Array, Array]:
    """(station,) the power beyond noise that free gains toward the bright islands would take; and theirs.

    The sums are (station, island, chan), of a fit. Each gain has an amplitude, a phase and a slope.
    """
    strength, left = energy.sum(axis=2) + 1e-30, cross - energy
    offset = (freq - freq.mean()) / freq.mean()
    offset = offset - (energy @ offset / strength)[..., None]
    slope = (left.imag * offset).sum(axis=2) ** 2 / ((energy * offset**2).sum(axis=2) + 1e-30)
    taken, order = np.abs(left.sum(axis=2)) ** 2 / strength + slope, np.argsort(-strength.sum(axis=0))
    share = np.cumsum(strength.sum(axis=0)[order]) / strength.sum()
    bright, faint = np.split(order, [np.searchsorted(share, _BRIGHT) + 1])
    # Faint islands hold the noise alone, with whatever unmodelled sources add to it.
    faint = faint[len(faint) // 2 :]
    noise = (
        taken[:, faint].mean(axis=1)
        if len(faint) >= _SEARCHED
        else 3 * np.array([confusion(*own) for own in zip(cross, energy, strict=True)])
    )
    return taken[:, bright].sum(axis=1) - len(bright) * noise, strength[:, bright].sum(axis=1)
