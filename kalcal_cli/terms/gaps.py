"""Spectra carried across channels that a solve left out."""

import numpy as np

from kalcal_cli.arrays import Array

_NEAR = 4  # spans to either side of a gap, over which the spectrum is about as rough as within it


def bridged(gain: Array, sigma: Array, gaps: Array) -> tuple[Array, Array]:
    """(..., chan) gains and the sigma of their logarithms, where that is NaN within the (chan,) bool gaps.

    Amplitude and phase go straight from the channel before a gap to that after it. The error is that of like
    bridges nearby, where the truth is known. Both stay NaN unless both ends are solved.
    """
    gain, sigma = gain.copy(), sigma.copy()
    solved = np.where(np.isfinite(sigma), gain, np.nan)
    for first, end in np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2):
        span = end - first + 1
        share = np.arange(1, span) / span
        line = _between(solved[..., [first - 1]], solved[..., [end]], share)
        near = solved[..., max(first - _NEAR * span, 0) : end + _NEAR * span]
        trials = _between(near[..., :-span], near[..., span:], span // 2 / span)
        with np.errstate(invalid="ignore"):
            misses = np.abs(trials / near[..., span // 2 : span // 2 - span] - 1) ** 2 / 2
        # By the median, since the steep edge of a window may be near.
        rough = np.ma.median(np.ma.masked_invalid(misses), axis=-1, keepdims=True).filled(0) / np.log(2)
        noise = ((1 - share) * sigma[..., [first - 1]]) ** 2 + (share * sigma[..., [end]]) ** 2
        wanting = np.isnan(sigma[..., first:end])
        np.copyto(gain[..., first:end], line, where=wanting)
        np.copyto(sigma[..., first:end], np.sqrt(np.maximum(rough, noise)), where=wanting)
    return gain, sigma


def _between(before: Array, after: Array, share: Array | float) -> Array:
    with np.errstate(invalid="ignore"):
        return before * np.exp(share * np.log(after / before))
