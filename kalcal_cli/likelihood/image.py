"""Snapshot images of residuals, for the eye: nearest-cell gridding, with no w term."""

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array

PIXELS = 96  # on a side: enough for a panel of the report
_GRID = 2 * PIXELS  # padded, so that few aliases fall into the image


def grid(uvw: Array, freq: Array, vis: Array, weight: Array, half_width: float) -> tuple[Array, float]:
    """The weighted (v, u) grid of (baseline, chan) data, and its weight. Too long baselines are left out."""
    cell = (PIXELS - 1) / (2 * half_width * _GRID)
    u, v = np.rint(uvw.T[:2, :, None] * (freq / LIGHT_SPEED / cell)).astype(np.int64)
    inside = (np.abs(u) < _GRID // 2) & (np.abs(v) < _GRID // 2) & (weight > 0)
    u, v = u[inside], v[inside]
    # The pixels lie half a step off the centre.
    values = (vis * weight)[inside] * np.exp(-1j * np.pi * (u + v) / _GRID)
    index = v % _GRID * _GRID + u % _GRID
    cells = np.bincount(index, values.real, _GRID**2) + 1j * np.bincount(index, values.imag, _GRID**2)
    return cells.reshape(_GRID, _GRID), float(weight[inside].sum())


def image(cells: Array, weight: float) -> Array:
    """(m, l), from -half_width to +half_width."""
    middle = slice(PIXELS // 2, PIXELS // 2 + PIXELS)
    return np.fft.fftshift(np.fft.fft2(cells).real)[middle, middle] / (weight or np.nan)
