"""The fringe search: the delay, and the ionosphere's curvature, that line up one station's spectrum."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array, wrap

_STEP = 0.5  # rad rms between trials
_MAX_CURVATURES, _MAX_DELAYS, _MAX_TRIALS = 401, 1 << 18, 1 << 23  # they bound a search's time and memory
_JUMP = 10.0  # -log of the odds that a delay lies nowhere near its prior
_FALSE_ALARM = 7.0  # -log of the odds that noise passes for a fringe
_ROUNDING = 1e-9  # relative: a smaller bandwidth, curvature or excess is none
_SAME_CHANNEL = 1e-4  # of the mean gap: closer frequencies are one channel, seen in two cells
_ON_GRID = 0.05  # of a spacing: so small a shift turns the longest delay's phase by 0.16 rad
_FINER = 4  # grid points to a spacing, where the channels are uneven
_KNOWN = 0.01  # rad^2 across the band: a delay so well known needs no search
_REACH = 4  # sigma of the prior, to which curvatures are tried
_FAINT = 0.1  # of the model's power: a weaker fringe may be a dead station's noise
_STRICTER = 3  # times the log odds that is asked of such a fringe
_ROTATION_TRIALS = 50  # for each rad of the prior's sigma, which puts them 0.1 rad apart
_MAX_ROTATIONS = 2000  # trials on each side of zero; it bounds the time
_ROTATION_REACH = 5  # sigma of the prior, to which rotations are tried
_AS_GOOD = 0.98  # of the best power: trials 0.1 rad apart may miss a peak by about so much


@dataclass(frozen=True)
class Fringe:
    """The best trial."""

    phase: Array  # (sample,) rad, with no constant part in any cell
    power: float  # (S/N)^2 / 2
    threshold: float  # what noise alone may reach
    jumped: bool  # it lies far outside the prior


def by_cell(values: Array, cell: Array) -> Array:
    """(..., sample) -> (..., cell) sums."""
    return values @ (cell[:, None] == np.arange(cell.max() + 1)).astype(float)


def centred(values: Array, weight: Array, cell: Array) -> Array:
    """(..., sample) values less their weighted mean in each cell."""
    return values - (by_cell(values * weight, cell) / np.maximum(by_cell(weight, cell), 1e-300))[..., cell]


def _shapes(freq: Array, weight: Array, cell: Array) -> tuple[Array, float]:
    """(2, sample) a slope and a curvature, orthonormal or zero, and the rms bandwidth in Hz."""
    slope, bend = centred(np.stack([freq, freq.mean() / freq]), weight, cell)
    width = float(np.sqrt(weight @ slope**2))
    if width < _ROUNDING * freq.mean():
        return np.zeros((2, len(freq))), 0.0
    slope /= width
    bend -= slope * (weight @ (slope * bend))
    size = np.sqrt(weight @ bend**2)
    return np.stack([slope, bend / size if size > _ROUNDING else 0 * bend]), width


def _lattice(freq: Array, cell: Array) -> tuple[Array, float, int, int]:
    """Each sample's place on an even grid, its spacing in Hz, the FFT's size, and the oversampling."""
    lowest = np.full(cell.max() + 1, np.inf)
    np.minimum.at(lowest, cell, freq)
    offset = freq - lowest[cell]
    gaps = np.diff(np.unique(offset))
    spacing = np.median(gaps[gaps > _SAME_CHANNEL * gaps.mean()])
    finer = 1 if np.abs(offset / spacing - np.rint(offset / spacing)).max() < _ON_GRID else _FINER
    spacing = max(spacing / finer, 4 * offset.max() / (_MAX_DELAYS - 4))
    place = np.rint(offset / spacing).astype(int)
    return place, spacing, 1 << int(np.ceil(np.log2(4 * place.max() + 4))), finer


def find_fringe(
    sums: Array, freq: Array, cell: Array, table: Array, covariance: Array, may_jump: bool
) -> Fringe:
    """The search over samples, whose `cell`s each have a free constant phase.

    `sums` (4, sample) are as `correlate` gives them. The station's quantities have the phases `table`
    (quantity, sample) and a prior `covariance`.
    """
    cross, (energy, data, count) = sums[0], sums[1:].real
    weight = energy / energy.sum()
    shapes, width = _shapes(freq, weight, cell)
    along = (table * weight) @ shapes.T
    prior = along.T @ covariance @ along
    unit = cross / np.sqrt(2 * by_cell(energy, cell))[cell]
    trials, phase, jumped, penalty = 1.0, np.zeros(len(freq)), False, 0.0
    power = float((np.abs(by_cell(unit, cell)) ** 2).sum())
    if width and (may_jump or prior[0, 0] > _KNOWN):
        place, spacing, size, finer = _lattice(freq, cell)
        most = min(_MAX_CURVATURES, _MAX_TRIALS // (size * (cell.max() + 1))) // 2
        reach = int(min(_REACH * np.sqrt(max(prior[1, 1], 0)) / _STEP + 0.5, most))
        bends = _STEP * np.arange(-reach, reach + 1)
        gridded = np.zeros((cell.max() + 1, place.max() + 1, len(bends)), complex)
        np.add.at(gridded, (cell, place), unit[:, None] * np.exp(-1j * np.outer(shapes[1], bends)))
        powers = (np.abs(np.fft.fft(gridded.swapaxes(1, 2), size)) ** 2).sum(axis=0)  # (bend, slope)

        # Of all its aliases, each trial stands for the one that the prior favours.
        period = 2 * np.pi * width / spacing
        bend_variance = max(prior[1, 1], 0) + _STEP**2 / 12
        expected = (bends * prior[0, 1] / bend_variance)[:, None]
        away = wrap(2 * np.pi * (np.arange(size) / size - expected / period)) * period / (2 * np.pi)
        cost = away**2 / (2 * (max(prior[0, 0] - prior[0, 1] ** 2 / bend_variance, 0) + _STEP**2))
        costs = (np.minimum(cost, _JUMP) if may_jump else cost) + (bends**2 / (2 * bend_variance))[:, None]
        costs[np.abs(away) > period / (2 * finer) * (1 + _ROUNDING)] = np.inf
        noise = max(1.0, (data.sum() / 2 - powers.max()) / count.sum())
        best = np.unravel_index(np.argmax(powers / noise - costs), powers.shape)
        phase = (expected[best[0], 0] + away[best]) * shapes[0] + bends[best[0]] * shapes[1]
        trials = max(1.0, np.exp(-costs).sum() / 4)
        power, penalty, jumped = float(powers[best]), float(costs[best]), bool(cost[best] > _JUMP)
    # A station that is noisier than the rest must not pass for that reason.
    noise = max(1.0, (data.sum() / 2 - power) / count.sum())
    # A dead station is searched again and again, so far more is asked of a fringe far below a live one's.
    odds = _FALSE_ALARM * (1 if power > _FAINT * energy.sum() / 2 else _STRICTER)
    level, spare = odds + np.log(trials) + penalty, cell.max()
    return Fringe(phase, power / noise, level + spare + np.sqrt(2 * spare * level), jumped)


def doubled_cross_hand(straight: Array, turned: Array, energy: Array) -> Array:
    """(chan,) phasors of twice the model's error in Y-X phase, from (ant, pol, chan) sums as below."""
    mixed = straight * turned.conj() / np.maximum(energy, 1e-300)
    return ((mixed[:, 0] + mixed[:, 1].conj()) ** 2).sum(axis=0)


def find_rotation(straight: Array, turned: Array, energy: Array, freq: Array, sigma: float) -> float:
    """The rotation measure, from (pol, chan) sums against the model and against it rotated by 90 degrees.

    No channel's phase is assumed known.
    """
    squared = (LIGHT_SPEED / freq) ** 2
    doubled = (np.abs(straight) ** 2 - np.abs(turned) ** 2) / 2 + 1j * (straight * turned.conj()).real
    doubled = (doubled / np.maximum(2 * energy, 1e-300)).sum(axis=0)
    each_side = min(int(_ROTATION_TRIALS * sigma * squared.max()) + 1, _MAX_ROTATIONS)
    trials = np.linspace(-_ROTATION_REACH * sigma, _ROTATION_REACH * sigma, 2 * each_side + 1)
    power = (np.exp(-2j * np.outer(trials, squared)) @ doubled).real
    # Where one channel leaves several angles equally good, the grid's coarseness must not decide.
    power = np.minimum(power, _AS_GOOD * power.max()) if power.max() > 0 else power
    return float(trials[np.argmax(power - 0.5 * (trials / sigma) ** 2)])
