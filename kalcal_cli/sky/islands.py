"""The sky as islands: components of any sign, shape and polarization that share the gains toward a centre."""

import logging
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import radec_from_vectors, separation, unit_vectors
from kalcal_cli.sky.model import Sky

log = logging.getLogger(__name__)

# Across so wide an island a usual ionosphere differs by 0.02 rad at 150 MHz. At higher frequencies it
# shrinks as the beams do.
_RADIUS, _RADIUS_FREQ = np.radians(1 / 60), 170e6
_MOST, _FEWEST = 1000, 250  # islands: a step's time grows with their number
_CANCELLED = 0.1  # of the components' absolute fluxes: the least that an island counts
_MOST_SAMPLES = 1 << 27  # islands x baselines x channels: wide islands then take 1 GB for a step


@dataclass(frozen=True)
class Islands:
    """Those of the sky model come first, and then one for each model column."""

    of_source: Array  # (source,) its island
    radec: Array  # (island, 2) rad
    direction: Array  # (island,) the patch or the column that it belongs to
    flux: Array  # (island,) apparent Jy, without sign
    columns: int = 0
    # Whether their gains are told apart inside the sum over the sky. That serves any number of them, and
    # islands that are smaller than their directions.
    summed: bool = False
    hands: int = 1  # 2 if the beam differs between the polarizations

    def beam_radec(self, centre: tuple[float, float]) -> Array:
        """(island, 2) where the beam is taken. A column holds its beam already, so that is the centre."""
        return np.vstack([self.radec[: len(self.radec) - self.columns], np.tile(centre, (self.columns, 1))])


def centroids(radec: Array, weight: Array, label: Array) -> Array:
    """(label, 2) the weighted mean directions of (source, 2) directions."""
    vectors = unit_vectors(radec) * np.maximum(weight, 1e-12 * weight.max() or 1.0)[:, None]
    return radec_from_vectors(np.stack([np.bincount(label, axis) for axis in vectors.T], axis=-1))


def island_radius(freq: Array) -> float:
    """Rad, for (chan,) Hz."""
    return float(_RADIUS * min(1, _RADIUS_FREQ / freq.max()))


def neighbours(radec: Array, flux: Array, kind: Array, radius: float, samples: int = 1) -> Array:
    """(source,) islands: the brightest source that is left gathers those of its kind within the radius.

    Where that would make too many for so many `samples` in a step, the faint rest joins the nearest island.
    """
    vectors, island = unit_vectors(radec), np.full(len(flux), -1)
    left, seeds = np.argsort(-flux, kind="stable"), list[int]()
    firsts = set(left[np.unique(kind[left], return_index=True)[1]].tolist())  # every kind needs an island
    while left.size and len(seeds) + len(firsts) < _MOST:
        near = (vectors[left] @ vectors[left[0]] >= np.cos(radius)) & (kind[left] == kind[left[0]])
        near[0] = True
        island[left[near]] = len(seeds)
        seeds.append(int(left[0]))
        firsts.discard(seeds[-1])
        left = left[~near]
    if left.size:
        kept = np.array(seeds[: max(_MOST_SAMPLES // samples, _FEWEST)], int)
        order = np.argsort(-flux, kind="stable")
        centres = np.union1d(kept, order[np.unique(kind[order], return_index=True)[1]])
        for own in (np.flatnonzero(kind == one) for one in np.unique(kind)):
            theirs = centres[kind[centres] == kind[own[0]]]
            for part in np.array_split(own, len(own) // _MOST + 1):
                island[part] = theirs[(vectors[part] @ vectors[theirs].T).argmax(axis=1)]
        log.info("The fainter sources share the gains of the nearest of %d bright ones.", len(centres))
    return np.unique(island, return_inverse=True)[1]


def islands_of(sky: Sky, flux: Array, kind: Array, radius: float, samples: int = 1) -> Islands:
    """Of `neighbours` with these (source,) apparent fluxes, patch by patch. No kind may straddle patches."""
    island = neighbours(sky.radec, np.abs(flux), kind, radius, samples)
    island = np.unique(sky.patch * len(island) + island, return_inverse=True)[1]
    # Components that cancel still show where baselines resolve them.
    total = np.maximum(np.abs(np.bincount(island, flux)), _CANCELLED * np.bincount(island, np.abs(flux)))
    direction = sky.patch[np.unique(island, return_index=True)[1]]
    return Islands(island, centroids(sky.radec, np.abs(flux), island), direction, total, summed=True)


def field_islands(sky: Sky, centre: tuple[float, float], freq: Array) -> Islands | None:
    """Those of one of several fields, in a single patch; None if it all lies at the centre of the beam."""
    radius = island_radius(freq)
    if separation(sky.radec, centre).max() < radius:
        return None
    return islands_of(sky, sky.stokes[:, 0], sky.patch, radius)
