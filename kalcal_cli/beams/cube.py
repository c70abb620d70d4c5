"""A dish's pattern between the pixels and planes of a measured cube."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.beam_cubes import BeamCube

# Catmull and Rom's cubic: powers of the place within a pixel -> weights of the four pixels around it.
# Pointing is solved from the beam's slope, which a linear interpolation would make jump at each pixel.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
_SCALED = 0.05  # of the frequency: over more, a real beam does not simply narrow with the wavelength


def _taps(grid: Array, points: Array) -> tuple[Array, Array]:
    """(point, 4) pixels and weights. Beyond the edge its value holds, as in QuartiCal."""
    last = len(grid) - 1
    pixel, within = np.divmod(np.clip((points - grid[0]) / (grid[-1] - grid[0]) * last, 0, last), 1)
    weights = (within[:, None] ** np.arange(4) @ _CUBIC).astype(np.float32)
    return np.clip(np.nan_to_num(pixel).astype(int)[:, None] + np.arange(-1, 3), 0, last), weights


class CubePattern:
    """Linear between the planes. Beyond the first and the last, their pattern scales with the wavelength."""

    round = False

    def __init__(self, cube: BeamCube) -> None:
        self.cube = cube

    def __call__(self, l: Array, m: Array, freq: Array) -> Array:
        cube = self.cube
        nearest = np.clip(freq, cube.freq[0], cube.freq[-1])
        place = np.interp(freq, cube.freq, np.arange(len(cube.freq)))
        low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
        gain = np.empty((l.size, cube.values.shape[2], len(freq)), np.complex64)
        for scale in np.unique(freq / nearest):
            own = np.flatnonzero(freq / nearest == scale)
            first = low[own].min()
            planes = self._sampled(l.ravel() * scale, m.ravel() * scale, slice(first, high[own].max() + 1))
            lower, upper = planes[..., low[own] - first], planes[..., high[own] - first]
            gain[..., own] = lower + (upper - lower) * (place - low)[own].astype(np.float32)
        return gain.reshape(*l.shape, *gain.shape[1:])

    def _sampled(self, l: Array, m: Array, planes: slice) -> Array:
        """(point, pol, plane)."""
        (rows, along), (columns, across) = _taps(self.cube.l, l), _taps(self.cube.m, m)
        values = self.cube.values[..., planes]
        total = np.zeros((len(l), *values.shape[2:]), np.complex64)
        for i, j in np.ndindex(4, 4):
            total += values[rows[:, i], columns[:, j]] * (along[:, i] * across[:, j])[:, None, None]
        return total

    def cautions(self, radius: Array, freq: Array) -> list[str]:
        cube, found = self.cube, []
        reach = min(min(-grid.min(), grid.max()) for grid in (cube.l, cube.m))
        if outside := np.count_nonzero(radius > reach):
            found.append(
                f"The beam's cubes end {np.degrees(reach):.2g} degrees from the axis, so {outside} of the "
                "sky's directions may get the gain of their edge. Give wider cubes, or drop those sources."
            )
        if np.abs(freq / np.clip(freq, cube.freq[0], cube.freq[-1]) - 1).max() > _SCALED:
            found.append(
                f"The beam's planes near this band span only {cube.freq[0] / 1e6:.0f} to "
                f"{cube.freq[-1] / 1e6:.0f} MHz, and are scaled beyond that. Give cubes of the whole band."
            )
        return found
