"""An image's weights: Briggs's, as WSClean and CASA define them, and less for baselines that fit badly."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.imaging.facets import SAMPLING, Grid

_USUAL = 1.5  # times the median baseline's residual power, up to which all count alike


def _radius(grid: Grid) -> int:
    """Of the uv cells that an image's baselines reach."""
    return int(grid.size / SAMPLING) + 2


def cell_count(grid: Grid) -> int:
    """Those of half the uv plane, and one more for all baselines that are too long."""
    return _radius(grid) * (2 * _radius(grid) + 1) + 1


def uv_cells(grid: Grid, uvw: Array, freq: Array) -> Array:
    """(baseline, chan) for UVW in m."""
    folded = uvw[:, :2] * np.where(uvw[:, 1:2] < 0, -1, 1)
    u, v = np.rint(folded.T[:, :, None] * (freq / LIGHT_SPEED * grid.size * grid.pixel)).astype(np.int64)
    inside = np.outer(np.hypot(*folded.T), freq / LIGHT_SPEED) < grid.longest
    return np.where(inside, v * (2 * _radius(grid) + 1) + u + _radius(grid), cell_count(grid) - 1)


def briggs(density: Array, robust: float) -> Array:
    """(cell,) factors on the weights, from their (cell,) sums."""
    inside = density[:-1].astype(float)
    scale = (5 * 10.0**-robust) ** 2 * inside.sum() / max(inside @ inside, 1e-300)
    return np.append(1 / (1 + inside * scale), 0).astype(np.float32)


def by_fit(power: Array, count: Array) -> Array:
    """(baseline,) factors, from the sums of the residuals' weighted power and their number.

    Briggs's weights favour a far station's lonely baselines, so one wrong station would stripe the image.
    """
    level = power / np.maximum(count, 1)
    usual = _USUAL * np.median(level[count > 0]) if count.any() else 0.0
    return (usual / np.maximum(level, usual) if usual else np.ones(len(level))).astype(np.float32)


@dataclass(frozen=True)
class Factors:
    """On the samples' own weights."""

    cell: Array
    baseline: Array

    def of(self, grid: Grid, uvw: Array, freq: Array) -> Array:
        """(baseline, chan) for UVW in m."""
        return self.cell[uv_cells(grid, uvw, freq)] * self.baseline[:, None]
