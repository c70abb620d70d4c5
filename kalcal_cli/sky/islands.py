"""The parts of a sky model towards which the beam and the screens are evaluated."""

from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import radec_from_vectors, unit_vectors
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import cluster

MAX_POINTS = 1000  # the brightest point sources; a step's time grows with their number
MAX_CELLS = 64  # clusters of the other sources; each costs as much as some ten points


@dataclass(frozen=True)
class Components:
    """The first `points` components are single point sources. The others are cells: clusters of sources."""

    of_source: Array  # (source,) its component
    points: int
    group: Array  # (component,) the group of its sources
    radec: Array  # (component, 2) rad
    flux: Array  # (component,) apparent Jy, without sign

    def attenuated(self, power: Array) -> "Components":
        """As a beam of this (component,) power shows them."""
        return replace(self, flux=self.flux * power)

    def label(self, of_source: Array) -> Array:
        """(component,) a label, such as the direction, that the sources of each one share."""
        labels = np.zeros(len(self.flux), int)
        labels[self.of_source] = of_source
        return labels


def centroids(radec: Array, weight: Array, label: Array) -> Array:
    """(label, 2) the weighted mean directions of (source, 2) directions."""
    vectors = unit_vectors(radec) * np.maximum(weight, 1e-12 * weight.max() or 1.0)[:, None]
    return radec_from_vectors(np.stack([np.bincount(label, axis) for axis in vectors.T], axis=-1))


def split_sky(sky: Sky, groups: Array, flux: Array, smearing: bool) -> Components:
    """From (source,) groups, which no component straddles, and the least apparent flux in the band.

    A point of positive flux is the product of two stations' voltages. Smearing breaks that for all.
    """
    simple = np.flatnonzero(~sky.gaussian & (flux > 0) & (not smearing))
    points = np.sort(simple[np.argsort(-flux[simple], kind="stable")[:MAX_POINTS]])
    of_source, flux = np.full(len(flux), -1), np.abs(flux)
    of_source[points] = np.arange(len(points))
    if (rest := np.flatnonzero(of_source < 0)).size:
        cell = cluster(unit_vectors(sky.radec[rest]), flux[rest], min(MAX_CELLS, len(rest)))
        of_source[rest] = (
            len(points) + np.unique(cell * (groups.max() + 1) + groups[rest], return_inverse=True)[1]
        )
    group = groups[np.unique(of_source, return_index=True)[1]]
    return Components(
        of_source, len(points), group, centroids(sky.radec, flux, of_source), np.bincount(of_source, flux)
    )
