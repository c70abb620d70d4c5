"""A small piece of one field's data, and what it tells without any solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation

_STATIONS = 16  # enough for closure, however large the array
_STEPS, _SAMPLES = 8, 8_000_000  # at most so many steps, and fewer if they hold more samples than this
_DETECTED = 6.0  # S/N of a fringe, which noise does not reach in a search of delay and rate
_CLOSURE = 0.25  # the rms of log amplitudes about the stations' gains, up to which a source is a point
_COHERENT = 0.3  # the least share of a field's signal that must follow another's bandpass
_LOUD = 4.0  # times a spectrum's median amplitude: interference, or a line, which tells nothing of the rest
_NOISE_MARGIN = 1.3  # the factor by which the noise's variance may have been underestimated


@dataclass(frozen=True)
class Sample:
    """Consecutive steps on some baselines. The noise has unit variance in each real part at weight 1."""

    vis: Array  # (time, hand, baseline, chan)
    weight: Array  # the same shape, 1 / variance
    pairs: tuple[tuple[str, str], ...]  # (baseline,) the stations' names
    freq: Array  # (chan,) Hz

    window: Array  # (chan,)

    @cached_property
    def signal(self) -> float:
        """The (S/N)^2 of one sample on a typical baseline; too low where noise cannot be told from it."""
        power = np.zeros(len(self.pairs))
        for own in (self.window == index for index in np.unique(self.window)):
            vis, weight = self.vis[..., own], self.weight[..., own]
            noise = 2 * (2 + np.log(4 * len(vis) * own.sum()))  # the highest that a search finds in it
            power += (_fringe_power(vis, weight) - noise) * weight.any(axis=(0, 1, 3))
        count = np.count_nonzero(self.weight, axis=(0, 1, 3))
        return max(float(np.median(power[count > 0] / count[count > 0])), 0.0) if count.any() else 0.0


def _fringe_power(vis: Array, weight: Array) -> Array:
    """(baseline,) the (S/N)^2 at the best delay and rate, summed over the hands."""
    fringes = np.abs(np.fft.fft2(vis * weight, (2 * len(vis), 2 * vis.shape[-1]), axes=(0, 3))) ** 2
    return (fringes / np.maximum(weight.sum(axis=(0, 3)), 1e-30)[..., None]).sum(axis=1).max(axis=(0, 2))


def take_sample(observation: Observation, scans: Sequence[Scan], stations: Sequence[str]) -> Sample:
    """From the middle of the observation, or the nearest of a few other places that is not flagged."""
    names, count = observation.antennas.names, len(observation.times)
    chosen = np.isin(names, stations)
    rows = np.flatnonzero(chosen[observation.ant1] & chosen[observation.ant2])
    length = int(np.clip(_SAMPLES // (2 * len(observation.ant1) * len(observation.channels.freq)), 1, _STEPS))
    best = None
    with StepReader(observation, scans, planes="diagonal") as reader:
        for place in (0.5, 0.75, 0.25):
            steps = map(reader.read, _stretch(observation.times, int(place * count), length))
            vis, weight = map(
                np.array, zip(*((s.vis[:, rows], s.weight[:, rows]) for s in steps), strict=True)
            )
            if best is None or weight.any(axis=(1, 3)).sum() > best[1].any(axis=(1, 3)).sum():
                best = vis, weight
            if weight.any(axis=(1, 3)).mean() > 0.5:
                break
    assert best is not None
    vis, weight = best
    size = np.abs(vis)
    middle = size.shape[-1] - 1 - np.count_nonzero(size, axis=-1, keepdims=True) // 2
    weight = weight * (size <= _LOUD * np.take_along_axis(np.sort(size), middle, -1))
    pairs = tuple((names[observation.ant1[row]], names[observation.ant2[row]]) for row in rows)
    variance = _noise_variance(vis, weight, observation.channels.window)
    return Sample(vis, weight / variance, pairs, observation.channels.freq, observation.channels.window)


def sample_stations(observation: Observation) -> list[str]:
    """Some stations from all over the list."""
    names = observation.antennas.names
    return [names[index] for index in np.unique(np.linspace(0, len(names) - 1, _STATIONS).astype(int))]


def _stretch(times: Array, near: int, length: int) -> range:
    """Up to `length` steps from the middle of the scan that holds the step `near`."""
    gaps = np.diff(times)
    starts = np.r_[0, np.flatnonzero(gaps > 3 * np.median(gaps)) + 1 if gaps.size else [], len(times)]
    scan = np.searchsorted(starts, near, side="right")
    first, end = map(int, starts[scan - 1 : scan + 1])
    first = max(first, (first + end - length + 1) // 2)
    return range(first, min(first + length, end))


def _noise_variance(vis: Array, weight: Array, window: Array) -> Array:
    """(chan,) at weight 1. Signal inflates each estimate, so every window takes its lowest."""
    variance = np.ones(len(window))
    for own in (window == index for index in np.unique(window)):
        data, weights = vis[..., own], weight[..., own]
        powers = [(np.abs(data) ** 2 * weights)[weights > 0]]
        for axis in (0, -1):
            series, each = np.moveaxis(data, axis, 0), np.moveaxis(weights, axis, 0)
            joint = each[1:] * each[:-1] / np.maximum(each[1:] + each[:-1], 1e-30)
            powers.append((np.abs(np.diff(series, axis=0)) ** 2 * joint)[joint > 0])
        levels = [np.median(power) / (2 * np.log(2)) for power in powers if power.size]
        # Data without noise count as having a little.
        variance[own] = max(min(levels), 1e-8 * levels[0]) if levels else 1.0
    return variance


def is_point(sample: Sample, bright: Sample) -> bool:
    """Whether a field is a compact source, seen through the same signal paths as a `bright` one.

    The bright field's phases serve as a matched filter, which takes out delays and bandpasses.
    """
    pairs = sorted(set(sample.pairs) & set(bright.pairs))
    shared, own, other = np.intersect1d(sample.freq, bright.freq, return_indices=True)
    if len(pairs) < 3 or not shared.size:
        return False
    vis, weight = _part(sample, pairs, own)
    template = _template(*_part(bright, pairs, other))
    weight = weight * (template != 0)
    power = _fringe_power(vis * template.conj(), weight)
    present = weight.any(axis=(0, 1, 3))
    found = power > _DETECTED**2
    if found.sum() < max(3, present.sum() / 2):
        return False
    signal = (np.abs(vis) ** 2 * weight - 2 * _NOISE_MARGIN * (weight > 0)).sum(axis=(0, 1, 3))
    telling = bright.signal * len(bright.vis)
    # Baselines vote, since one burst of interference can hold more power than all of them.
    if (power < _COHERENT * signal * telling / (telling + 2))[present].mean() > 0.5:
        return False
    amplitude = 0.5 * np.log(power[found] / weight.sum(axis=(0, 1, 3))[found])
    return _closure_error(amplitude, [pairs[row] for row in np.flatnonzero(found)]) < _CLOSURE


def _part(sample: Sample, pairs: list[tuple[str, str]], channels: Array) -> tuple[Array, Array]:
    rows = [sample.pairs.index(pair) for pair in pairs]
    return sample.vis[:, :, rows][..., channels], sample.weight[:, :, rows][..., channels]


def _template(vis: Array, weight: Array) -> Array:
    """(hand, baseline, chan) phasors of the steps' mean, with their phases aligned; 0 without data."""
    mean = np.zeros(vis.shape[1:], complex)
    for step in vis * weight:
        mean += step * np.exp(-1j * np.angle((step * mean.conj()).sum(axis=(0, 2), keepdims=True)))
    return mean / np.maximum(np.abs(mean), 1e-300)


def _closure_error(log_amplitude: Array, pairs: list[tuple[str, str]]) -> float:
    """The robust rms of what one amplitude for each station leaves on (baseline,) log amplitudes."""
    stations = np.unique(pairs)
    design = (np.array(pairs)[..., None] == stations).sum(axis=1).astype(float)
    fit, _, rank, _ = np.linalg.lstsq(design, log_amplitude, rcond=None)
    if rank == len(pairs):
        return 0.0
    return float(1.48 * np.median(np.abs(log_amplitude - design @ fit)) / np.sqrt(1 - rank / len(pairs)))
