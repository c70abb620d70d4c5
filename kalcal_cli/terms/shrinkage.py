"""A spectrum with only as much detail as its data support: empirical Bayes shrinkage in a Haar basis."""

import numpy as np

from kalcal_cli.arrays import Array

_OUTSTANDING = 9.0  # variances: a detail so large is real, however smooth the rest is
_UNDERSTATED = 2.0  # the most by which a variance is taken to be too small
_HANNING = 2 / 3  # the correlation that it leaves between neighbours, and the most in use
_MEDIAN_SQUARE = 0.455  # of a unit normal variable; that of n samples scatters by 2.3 / sqrt(n) of this
_MARGIN = 2.0  # sigma by which the details of one block must exceed their noise


def shrunk(values: Array, weight: Array) -> tuple[Array, Array]:
    """The fit to real (..., chan) spectra of inverse variance `weight`, and its variance.

    From the whole band down to single channels, each block's departure from the coarser fit is kept as far as
    such departures exceed the noise: in that spectrum, or at that place in all spectra, as at a band's edge.
    """
    shape, count = values.shape, values.shape[-1]
    values, weight = values.reshape(-1, count), weight.reshape(-1, count)
    fit, variance, coarser = np.zeros((3, len(values), 1))
    finest, coarse = _noise_factors(values, weight)
    top = int(np.ceil(np.log2(count)))
    for level in range(top, -1, -1):
        starts = np.arange(0, count, 2**level)
        total = np.add.reduceat(weight, starts, axis=1)
        known = total > 0
        own = known / np.where(known, total, 1)  # the variance of each block's mean
        parent = np.arange(len(starts)) // 2
        fit, variance = fit[:, parent], variance[:, parent]
        detail = (np.add.reduceat(weight * values, starts, axis=1) * own - fit) * known
        noise = np.maximum(own - coarser[:, parent], 0) * known
        noise *= coarse if level else finest
        kept = 1.0 if level == top else _kept_share(detail, noise)
        fit, variance, coarser = fit + kept * detail, variance + kept * noise, own
    return fit.reshape(shape), np.where(weight > 0, variance, np.inf).reshape(shape)


def _noise_factors(values: Array, weight: Array) -> tuple[float, float]:
    """On the stated noise of the finest details and of the others, from how adjacent channels differ.

    They differ less than they should after a correlator's smoothing, and then blocks average less noise away.
    If they differ a little more, the noise is understated, since bandpasses are seldom so rough.
    """
    joint = weight[:, 1:] * weight[:, :-1] / np.maximum(weight[:, 1:] + weight[:, :-1], 1e-300)
    power = (np.diff(values) ** 2 * joint)[joint > 0]
    if not power.size:
        return 1.0, 1.0
    ratio = float(np.median(power)) / _MEDIAN_SQUARE
    if ratio > 1:
        return min(ratio, _UNDERSTATED), min(ratio, _UNDERSTATED)
    correlation = float(np.clip(1 - ratio - _MARGIN * 2.3 / np.sqrt(power.size), 0, _HANNING))
    return 1 - correlation, 1 + 2.5 * correlation  # exact for Hanning's, in long blocks


def _kept_share(detail: Array, noise: Array) -> Array:
    """(spectrum, block) the Wiener factor of details with these noise variances."""
    telling = noise > 0
    precision = telling / np.where(telling, noise, 1)

    def pooled(axis: int, margin: float) -> Array:
        count = telling.sum(axis, keepdims=True)
        excess = (detail**2 * precision).sum(axis, keepdims=True) - count - margin * np.sqrt(2 * count)
        return excess / np.maximum(precision.sum(axis, keepdims=True), 1e-300)

    power = np.maximum(np.maximum(pooled(1, 0.0), pooled(0, _MARGIN)), detail**2 - _OUTSTANDING * noise)
    power = np.maximum(power, 0)
    return np.where(telling, power / np.maximum(power + noise, 1e-300), 0.0)
