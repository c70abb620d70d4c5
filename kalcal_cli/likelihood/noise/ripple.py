"""The error that a bandpass's ripple leaves in clocks, TEC and phases.

No data tell a constant clock, TEC or phase from the same shape in the bandpass, so the terms take all of it.
The rule: the true bandpass held as much of each such shape as the solved one holds of the next smoothest.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.rime.model import Model
from kalcal_cli.terms.base import ALL, Term

_MODES = 4  # the next smoothest shapes that stand in for those taken
_DEGREES = 12  # of the polynomials among which they are sought
_NEW = 1e-4  # of a shape's norm: less than this outside the earlier shapes is nothing new
_NOISY = 3.0  # times a station's median sigma: such a channel shows noise, not ripple
_RANK = 1e-9  # the singular value of unit shapes, below which they only repeat each other


@dataclass(frozen=True)
class _Shape:
    """A phase that a term can give to one station, towards all directions at once."""

    term: Term
    quantity: int
    hands: Array  # (pol,)
    spectrum: Array  # (chan,) rad for the term's prior sigma


def _shapes(model: Model) -> Iterator[_Shape]:
    for term, lines in model.phase_terms.items():
        for quantity, support in enumerate(term.supports if term.traits.per_station else []):
            if support.island == ALL and support.dir <= 0 and (term.slots[:, quantity] >= 0).any():
                yield _Shape(term, quantity, lines.pols[quantity], term.sigma * lines.spectra[quantity].imag)


def _effect(model: Model, shape: _Shape, station: int) -> Array:
    """(value,) how the state changes when one station's bandpass holds this shape."""
    term, support, effect = shape.term, shape.term.supports[shape.quantity], np.zeros(model.size)
    own, slots = effect[model.parts[term]], term.slots[:, shape.quantity]
    tied = np.count_nonzero(slots == slots[station])
    at_reference = slots[station] < 0 and term.stands_for_all(station)
    for other, column in zip(term.supports, term.slots.T, strict=True):
        if other.window != support.window:
            continue
        if other.pol == support.pol and column[station] >= 0:
            own[column[station]] += term.sigma / tied
        elif at_reference and (other.pol == support.pol or column[station] >= 0):
            # The reference shows, negated, in all that is counted from it. That may include its other hand.
            own[np.unique(column[column >= 0])] -= term.sigma / tied
    return effect


def _next_modes(taken: Array, freq: Array) -> Array:
    """(chan, mode) the smoothest orthonormal curves that the (chan, shape) `taken` ones cannot describe."""
    scaled = taken / np.maximum(np.linalg.norm(taken, axis=0), 1e-300)
    basis, strength, _ = np.linalg.svd(scaled, full_matrices=False)
    basis = basis[:, strength > _RANK]
    first = basis.shape[1]
    for curve in legvander(np.interp(freq, [freq.min(), freq.max()], [-1, 1]), _DEGREES).T:
        rest = curve - basis @ (curve @ basis)
        if np.linalg.norm(rest) > _NEW * np.linalg.norm(curve) and basis.shape[1] < first + _MODES:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return basis[:, first:]


def _own_phases(gain: Array, used: Array, windows: Array) -> Array:
    """(ant, pol, chan) rad against the array's mean, and without the mean of each (window, chan) bool."""
    gain = np.where(used, gain, 0)
    for window in windows:
        gain[..., window] *= np.exp(-1j * np.angle(gain[..., window].sum(axis=-1, keepdims=True)))
    phase = np.angle(gain) * used
    return (phase - phase.sum(axis=0) / np.maximum(used.sum(axis=0), 1)) * used


def ripple_covariance(model: Model, gain: Array, sigma: Array) -> Matrix:
    """(value, value), from the solved (ant, pol, chan) gains and the sigma of their logarithms."""
    assert model.bandpass is not None
    channels, shapes = model.observation.channels, list(_shapes(model))
    covariance, stations = model.zeros(), np.flatnonzero(np.isfinite(sigma).any(axis=(1, 2)))
    # A phase that is the same at all frequencies has no true value apart from the bandpass's.
    if all(shape.term.traits.phase for shape in shapes) or not stations.size:
        return covariance
    noise = np.nanmedian(sigma[stations], axis=(1, 2))
    used = sigma[stations] <= _NOISY * noise[:, None, None]
    # A direct solve leaves each window a phase of its own, which never reaches the terms.
    own = np.unique(channels.window) if model.bandpass.options.direct else np.zeros(0, int)
    windows = channels.window == own[:, None]
    phase, variance = _own_phases(gain[stations], used, windows), np.where(used, sigma[stations] ** 2, 0)
    contrasts = windows - windows.mean(axis=1, keepdims=True)
    spectra = np.vstack([*(shape.spectrum for shape in shapes), contrasts, contrasts])
    hands = np.vstack([*(shape.hands for shape in shapes), np.repeat(np.eye(2), len(windows), axis=0)])

    power, expected = np.zeros((2, len(stations), 2, 2))  # of a mode, between the hands
    masks, kind = np.unique(used.any(axis=1), axis=0, return_inverse=True)
    for index, mask in enumerate(masks):
        modes, alike = _next_modes(spectra.T[mask], channels.freq[mask]), kind.ravel() == index
        modes /= np.sqrt(max(modes.shape[1], 1))
        found = phase[alike][..., mask] @ modes
        power[alike] = found @ found.swapaxes(1, 2)
        expected[alike] = (variance[alike][..., mask] @ (modes**2).sum(axis=1))[..., None] * np.eye(2)
    # A station has few modes, so it leans on the others. The filter has counted the noise already.
    levels, axes = np.linalg.eigh((power - expected + np.median(power - expected, axis=0)) / 2)
    ripple = axes * np.sqrt(np.maximum(levels, 0))[:, None]

    design = hands[..., None] * spectra[:, None] * used[:, None]
    flat = design.reshape(*design.shape[:2], -1)
    # Where the band cannot part the terms, their priors do, and sigma is wide already.
    left, strength, _ = np.linalg.svd(flat, full_matrices=False)
    inverse = left / (strength**2 + noise[:, None] ** 2 + 1e-20 * strength[:, :1] ** 2)[:, None] @ left.mT
    taken = inverse[:, : len(shapes)] @ (ripple.mT[:, None] @ design).reshape(flat.shape)
    # By its definition the bandpass holds none of those shapes. Noise in its early estimates leaves it some,
    # of the second order, by which the terms are off.
    solved = _own_phases((gain * np.exp(-model.bandpass.start))[stations], used, windows)
    strayed = inverse[:, : len(shapes)] @ flat @ solved.reshape(len(flat), -1, 1)
    taken = np.concatenate([taken, strayed], axis=2)
    if layout := model.layout:
        other = (layout.reference + 1) % model.stations  # any station that has all slots
        effects = np.array([layout.lifted(_effect(model, shape, other))[other] for shape in shapes])
        covariance.blocks[stations] = effects.T @ (taken @ taken.mT) @ effects
        return covariance
    for station, own in zip(stations, taken, strict=True):
        effects = np.array([_effect(model, shape, int(station)) for shape in shapes])
        moved = np.flatnonzero(effects.any(axis=0))
        covariance[np.ix_(moved, moved)] += effects.T[moved] @ (own @ own.T) @ effects[:, moved]
    return covariance
