"""One station's phase towards every source of a field, unwrapped under a turbulent prior."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.fringe.search import Fringe, find_fringe
from kalcal_cli.fringe.wraps import unwrap

_SEARCHED = 12  # the brightest sources, whose powers add in the search for the delay
_UNWRAPPED, _WORTH = 100, 0.5  # at most so many sources are unwrapped, and only those known to so many rad^2
_ROUGH = 0.05  # rad^2: how far a source's phase may be from any smooth screen
_RIPPLE = 0.003  # rad^2: what a model's errors add across the band, however bright the source
_CANDIDATES = 20  # that the unwrapping keeps; the slopes have settled most turns already
_FREE = 100.0  # rad^2: the phase that all sources share


@dataclass(frozen=True)
class PhaseMap:
    """What a station's gains lack."""

    fringe: Fringe  # across the band, for all sources
    phase: Array  # (component,) rad at mid-band, with whole turns


def difference_covariance(squared: Array, distance: float, slope: float) -> Array:
    """That of a turbulent field's difference over a distance, between places at these squared separations.

    It is averaged over the difference's direction, and is 1 for one place and a unit distance.
    """
    squared, power = squared.astype(np.float32), np.float32(slope / 2)
    return ((squared + np.float32(distance**2)) ** power - squared**power).astype(float)


def _dispersive_phase(spectra: Array, energy: Array, freq: Array) -> tuple[Array, Array]:
    """(component,) mid-band phases from the slopes of (component, sample) spectra whose mean phase is zero.

    Also returns the factors by which their variances exceed those of the mean phases.
    """
    weight = energy / energy.sum(axis=1, keepdims=True)
    shape = 1 / (freq * np.mean(1 / freq))
    shape = shape - (weight @ shape)[:, None]
    spread = 1 / ((weight * shape**2).sum(axis=1) + 1e-12)
    return (spectra.imag * shape).sum(axis=1) * spread / (spectra.real.sum(axis=1) + 1e-30), spread


def map_phases(
    cross: Array,
    energy: Array,
    freq: Array,
    table: Array,
    prior: Array,
    known: Array,
    covariance: Array,
    jumps: bool,
) -> PhaseMap:
    """From (component, sample) data x conj(model), and |model|^2.

    `table`, `prior` and `jumps` are as `find_fringe` takes them. The model holds the (component,) phases
    `known` already, and with them the true ones have a zero mean and this `covariance`.
    """
    strength = energy.sum(axis=1) + 1e-30
    order = np.argsort(-strength)
    # The noise is the other sources' sidelobes. Whether the model fits or not, the faint sources show it.
    faint = order[len(order) // 2 :]
    sums = cross.sum(axis=1)[faint]
    noise = min(np.median(np.abs(sums - model) ** 2 / strength[faint]) for model in (0, strength[faint]))
    noise = max(noise / (2 * np.log(2)), 1.0)
    bright, used = order[:_SEARCHED], energy[order[0]] > 0
    own = np.stack([cross[bright][:, used], energy[bright][:, used] + 1e-30]).reshape(2, -1) / noise
    cell, count = np.repeat(np.arange(len(bright)), used.sum()), len(bright)
    every = np.vstack([own, np.zeros(len(cell)), np.ones(len(cell))])
    fringe = find_fringe(
        every, np.tile(freq[used], count), cell, np.tile(table[:, used], count), prior, jumps
    )
    across = np.zeros(len(freq))
    across[used] = fringe.phase[: used.sum()]

    variance = noise / strength
    chosen = order[:_UNWRAPPED][: max(1, np.count_nonzero(variance < _WORTH))]
    spectra, variance, prior = (
        cross[chosen] * np.exp(-1j * across),
        variance[chosen],
        covariance[np.ix_(chosen, chosen)],
    )
    left = np.angle(spectra.sum(axis=1))
    # The ionosphere's slope along the band tells each source's phase too: coarsely, but with its whole turns.
    coarse, spread = _dispersive_phase(spectra * np.exp(-1j * left)[:, None], energy[chosen], freq)
    gain = np.linalg.solve(prior + np.diag((variance + _RIPPLE) * spread) + _FREE, prior).T
    expected, measured = gain @ (known[chosen] + coarse), known[chosen] + left
    own = np.diag(variance + _ROUGH) + _FREE
    origin = (measured - expected)[0]
    phases = expected + unwrap(measured - expected - origin, prior - gain @ prior + own, _CANDIDATES)
    phase = (covariance[:, chosen] + _FREE) @ np.linalg.solve(prior + own, phases) + origin
    return PhaseMap(Fringe(across, fringe.power, fringe.threshold, fringe.jumped), phase - known)
