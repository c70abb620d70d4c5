"""First estimates of the noise and the power in each channel, from a sample of the baselines."""

from functools import partial

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import ENOUGH, Band
from kalcal_cli.rime.kernels.packing import unpack

_POWER_BASELINES = 200  # they give a channel's power to some 5%
_NOISE_BASELINES = 2500  # they give a channel's noise to 1%


def _median(band: Band, values: Array) -> float:
    """That of (chan,) values over the whole band, without the NaNs."""
    if band.over_band:
        spread = np.zeros(band.width)
        spread[band.index] = values
        values = band.over_band(spread)
    return np.nan if np.isnan(values).all() else float(np.nanmedian(values))


def _enough(band: Band, baselines: Array) -> Array:
    """The indices of some of the (baseline,) baselines that are set, evenly spread. All Bands agree."""
    rows = np.flatnonzero(baselines)
    return rows[
        :: max(1, len(rows) // int(np.clip(ENOUGH // band.width, _POWER_BASELINES, _NOISE_BASELINES)))
    ]


def prime(band: Band, index: int, following: int | None) -> Array:
    """Takes a first noise from a step and the next. Returns (chan,) weight / variance in that step."""
    pair = [band.frames.get(step) for step in (index, following) if step is not None]
    rows = _enough(band, np.ones_like(pair[0].present))
    first, *rest = ([part.reshape(-1, band.count) for part in band.samples(one, rows)] for one in pair)
    band.noise.prime(first[0], first[1], (rest[0][0], rest[0][1]) if rest else None, partial(_median, band))
    return pair[0].weight.sum(axis=(0, 1), dtype=float)[: band.count] / band.noise.variance


def refine_thermal(band: Band, baselines: Array) -> None:
    """Measures the thermal noise anew, in the latest residuals."""
    rows = _enough(band, baselines)
    (vis, weight), predicted = band.samples(band.frame, rows), unpack(band.predicted[:, rows], band.count)
    # What the model misses turns with it.
    residual = (vis - predicted) * np.exp(-1j * np.angle(predicted))
    band.noise.refine(residual.reshape(-1, band.count), weight.reshape(-1, band.count))


def data_power(band: Band, step: int) -> Array:
    """(chan,) the mean of |data|^2 in a step, over some of its baselines; NaN without data."""
    band.load(step)
    rows = slice(None, None, max(1, len(band.frame.present) // _POWER_BASELINES))
    vis, weight = band.samples(band.frame, rows)
    with np.errstate(invalid="ignore"):
        return (np.abs(vis) ** 2).sum(axis=(0, 1), dtype=float) / np.count_nonzero(weight, axis=(0, 1))
