"""The steps at the edges of a calibrator's scan in which a dish is not on source.

A filter would take them for gains, and carry them to the targets and the flux scale. So they are found first,
from the fringe amplitudes alone, which need neither a model nor a bandpass.
"""

from functools import cache

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.sample import Sample, take_sample
from kalcal_cli.observation import Observation

_DEFICIT = 0.1  # of a station's power: a dish that tracks loses less from one step to another
_SURE = 5.0  # sigma
_PAIRS = 128  # of neighbouring channels: more would only cost time
_CLIP = 3.0  # times a baseline's median amplitude: a louder sample is interference
_SETTLED = 16  # steps from an edge, by which every dish has arrived


def leave_out_late(bands: Bands, observation: Observation, wanted: bool) -> Array:
    """Returns them as (time, ant) bool. Each edge is compared with steps from the inner part of its scan."""
    off = np.zeros((len(observation.times), len(observation.antennas.names)), bool)
    if observation.schedule is None or not wanted:
        return off
    count = len(observation.channels.freq)
    first = np.arange(0, count, max(2, count // _PAIRS))
    channels = np.union1d(first, np.minimum(first + 1, count - 1))

    for scan in np.unique(observation.scans[~observation.schedule.steps_of("target")]):
        steps = np.flatnonzero(observation.scans == scan).tolist()
        power = cache(lambda step: _fringe_power(take_sample(bands, step, channels), observation))
        for order in (steps, steps[::-1]) if len(steps) > 2 else ():
            reach = min(len(steps) // 2, _SETTLED)
            inner, late = order[reach : reach + 3], np.ones(off.shape[1], bool)
            for step in order[:reach]:
                heard, weak = _weak(observation, power(step), power(steps[len(steps) // 2]))
                if weak.any():  # one step may hold interference, so more are asked
                    weak = np.median([_weak(observation, power(step), power(k))[1] for k in inner], 0) >= 0.5
                off[step] |= late & weak
                late &= weak | ~heard
                if heard.any() and not (late & weak).any():
                    break
    bands.each(Band.leave_out, off)
    return off


def _fringe_power(sample: Sample, observation: Observation) -> Array:
    """(2, baseline) the mean product of neighbouring channels, which noise does not bias; and its sigma."""
    vis, window = (
        sample.vis[[0, -1][: len(sample.vis)]],
        observation.channels.window[sample.channels],
    )
    size = np.abs(vis)
    count = np.count_nonzero(size, axis=-1, keepdims=True)
    middle = np.take_along_axis(np.sort(size), size.shape[-1] - 1 - count // 2, -1)
    vis = vis * np.minimum(1, _CLIP * middle / np.maximum(size, 1e-30))
    beside = np.flatnonzero((np.diff(sample.channels) == 1) & (np.diff(window) == 0))
    products = vis[..., beside] * vis[..., beside + 1].conj() if beside.size else np.abs(vis) ** 2
    number = np.count_nonzero(products, axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        power = np.abs(products.sum(axis=-1, dtype=complex)).sum(axis=0) / number.sum(axis=0)
        # Differences along the band leave the noise, and not the bandpass's shape.
        change = np.diff(products) * (products[..., 1:] != 0) * (products[..., :-1] != 0)
        return np.array([power, np.linalg.norm(change, axis=(0, 2)) / number.sum(axis=0)])


def _weak(observation: Observation, edge: Array, inner: Array) -> tuple[Array, Array]:
    """(ant,) bools: the stations that can be compared, and those that most of their baselines show weaker."""
    stations, ends = len(observation.antennas.names), (observation.ant1, observation.ant2)
    with np.errstate(invalid="ignore", divide="ignore"):
        lost = ((1 - _DEFICIT) * inner[0] - edge[0]) / np.maximum(np.hypot(edge[1], inner[1]), 1e-30)
    table = np.full((stations, stations), np.nan)
    table[ends] = table[ends[::-1]] = lost
    count = np.isfinite(table).sum(axis=1)
    middle = np.sort(table)[np.arange(stations), np.maximum(count - 1, 0) // 2]
    return count > 0, middle * np.sqrt(count) > _SURE
