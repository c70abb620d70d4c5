"""How high the fields of an observation stand at each dish, and how much air lies before them."""

import numpy as np
from numpy.typing import ArrayLike

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import horizon_axes
from kalcal_cli.io.ms.ephemeris import track

# GHz, and the zenith opacity of a fair sky at a dry site: oxygen's floor, and water's line at 22 GHz.
_OPACITY = ((1, 8, 15, 22, 30, 45, 100), (0.007, 0.01, 0.02, 0.08, 0.04, 0.08, 0.1))
_LOWEST = 0.1  # the sine of an elevation below which no dish calibrates


def elevations(radec: Array, times: Array, field: Array, positions: Array) -> Array:
    """(time, ant) rad, of the (time,) `field` out of (field, 2) directions, at (ant, 3) ITRF positions."""
    path, up = track(radec, times, positions), horizon_axes(positions)[:, 2]
    toward = np.array([path.at(time)[own] for time, own in zip(times, field, strict=True)])
    return np.arcsin(np.clip(toward @ up.T, -1, 1))


def airmass(elevation: Array) -> Array:
    """The path through a flat atmosphere, over that toward the zenith."""
    return 1 / np.maximum(np.sin(elevation), _LOWEST)


def typical_opacity(freq: ArrayLike) -> Array:
    """Nepers at the zenith, at frequencies in Hz. The weather changes it by a factor of two or three."""
    return np.interp(np.asarray(freq) / 1e9, *_OPACITY)
