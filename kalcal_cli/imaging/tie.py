"""A fitted sky against its catalogue. Gains take up any common factor or shift, so data fix neither."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import radec_from_vectors, sky_axes, unit_vectors
from kalcal_cli.imaging.sources import Sources
from kalcal_cli.sky.model import Sky

_LIMIT = 1.5  # spreads: a source that lies further out pulls no harder (Huber's estimator)


@dataclass(frozen=True)
class Offsets:
    """Of the fitted sources from the catalogue's."""

    count: int  # of those that were matched
    scale: float  # the typical ratio of their fluxes
    scatter: float  # of its logarithm
    shift: tuple[float, float]  # rad, east and north
    spread: float  # rad, on each axis


def nearest(catalogue: Sources, radec: Array, radius: float) -> Array:
    """(dir,) the catalogue's source within a radius in rad of each direction, or -1."""
    distance, index = KDTree(unit_vectors(catalogue.radec)).query(unit_vectors(radec))
    return np.where(distance < radius, index, -1)


def counterparts(catalogue: Sources, sky: Sky, flux: Array, radius: float) -> tuple[Array, Array]:
    """For each source of the catalogue, the sum of the (component,) fluxes near it, and their centroid."""
    owner, count = nearest(catalogue, sky.radec, radius), len(catalogue.flux)
    sums = np.zeros((count + 1, 4))
    np.add.at(sums, owner, flux[:, None] * np.column_stack([np.ones(len(flux)), unit_vectors(sky.radec)]))
    return sums[:count, 0], sums[:count, 1:] / np.where(sums[:count, :1] > 0, sums[:count, :1], np.inf)


def _centre(values: Array) -> tuple[float, float]:
    """A mean that a few strays do not move, and the spread about it."""
    middle = np.median(values)
    spread = 1.4826 * np.median(np.abs(values - middle))
    return float(np.clip(values, middle - _LIMIT * spread, middle + _LIMIT * spread).mean()), float(spread)


def offsets(
    catalogue: Sources, fitted: Sources, centre: tuple[float, float], radius: float
) -> Offsets | None:
    """None if the two share no source."""
    flux, vectors = counterparts(catalogue, fitted.sky, fitted.component_flux, radius)
    if not (both := (flux > 0) & (catalogue.flux > 0)).any():
        return None
    level, scatter = _centre(np.log(flux[both] / catalogue.flux[both]))
    apart = (vectors - unit_vectors(catalogue.radec))[both] @ sky_axes(centre)[:2].T
    (east, first), (north, second) = map(_centre, apart.T)
    return Offsets(int(both.sum()), float(np.exp(level)), scatter, (east, north), (first + second) / 2)


def tied(sky: Sky, found: Offsets, centre: tuple[float, float]) -> Sky:
    """Without those offsets."""
    radec = radec_from_vectors(unit_vectors(sky.radec) - np.array(found.shift) @ sky_axes(centre)[:2])
    spectrum = np.where(sky.logarithmic[:, None], 1, 1 / found.scale) * sky.spectrum
    return replace(sky, radec=radec, stokes=sky.stokes / found.scale, spectrum=spectrum)
