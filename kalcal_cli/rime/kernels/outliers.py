"""The power beyond which a sample is an outlier. Powers are weight x |residual|^2 / 2, and packed.

Outliers are judged against their baseline's own level, so that a model still far off can be corrected.
The level is a clipped mean over the whole band. It is clipped at powers of two only: Bands that each hold a
part of the band then find the very same level from one table of sums.
"""

from collections.abc import Callable

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel

OUTLIER = 12.0  # the least such power, which noise reaches once in 160,000
CEILING = 1e20  # no power is stored larger
_CALM = 2.0  # a level below this is that of noise
_CLIP = 4.0  # levels at which the mean is clipped, which costs noise 2% of it
_ROUNDS = 3  # of clipping


@kernel
def _clipped(power: Array, b: int, limit: float) -> float:
    """The sum of a baseline's powers, each cut off at the limit."""
    highest, total = np.float32(limit), np.float32(0)
    for plane in range(power.shape[0]):
        for c in range(power.shape[2]):
            total += power[plane, b, c] if power[plane, b, c] < highest else highest
    return float(total)


@kernel
def _rung(level: float) -> int:
    """The exponent of the power of two at which a level is clipped."""
    return int(np.log2(_CLIP * level) + 0.5)


@kernel
def own_cap(power: Array, b: int, count: float) -> float:
    """The outlier limit of baseline b, from the `count` samples at hand."""
    level = _clipped(power, b, CEILING) / max(count, 1.0)
    for _ in range(_ROUNDS):
        if level >= _CALM:
            level = _clipped(power, b, 2.0 ** _rung(level)) / count
    return OUTLIER * max(1.0, level / _CALM)


@kernel
def _ladder(power: Array, rows: Array, limits: Array) -> Array:
    """(row, limit) clipped sums."""
    sums = np.empty((len(rows), len(limits)), np.float32)
    for row in range(len(rows)):
        for rung in range(len(limits)):
            sums[row, rung] = _clipped(power, rows[row], limits[rung])
    return sums


def shared_caps(power: Array, count: Array, over_band: Callable[[Array], Array]) -> Array:
    """(baseline,) what `own_cap` would give on the whole band, from a part of it with `count` samples each.

    `over_band` sums an array over all parts.
    """
    sums = _ladder(power, np.arange(len(count)), np.array([CEILING]))[:, 0]
    sums, count = over_band(np.array([sums, count], np.float32)).astype(float)
    level = sums / np.maximum(count, 1)
    rows = np.flatnonzero(level >= _CALM)
    if rows.size:
        lowest, highest = _rung(_CALM), _rung(level.max())
        ladder = over_band(_ladder(power, rows, 2.0 ** np.arange(lowest, highest + 1))) / count[rows, None]
        for _ in range(_ROUNDS):
            loud = np.flatnonzero(level[rows] >= _CALM)
            rungs = (np.log2(_CLIP * level[rows[loud]]) + 0.5).astype(int)
            level[rows[loud]] = ladder[loud, np.minimum(rungs, highest) - lowest]
    return OUTLIER * np.maximum(1, level / _CALM)


def corrections(power: Array, used: Array, wanted: Array) -> Array:
    """(baseline,) the `wanted` cap where it weighs any sample otherwise than the one `used`, or else 0."""
    rows = np.flatnonzero(used != wanted)
    rows = rows[power[:, rows].max(axis=(0, 2), initial=0) > np.minimum(used, wanted)[rows]]
    caps = np.zeros(len(used))
    caps[rows] = wanted[rows]
    return caps
