"""WSClean's facets: a DS9 region file with one polygon for each direction of an H5parm."""

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.geometry import lmn, radec_from_lm

_EDGE = 0.7  # the largest l and m: the square's corners then still lie on the sky
_INSIDE = 0.99 * _EDGE  # farther directions are drawn in, since each needs a facet


def facet_directions(radec: Array, centre: tuple[float, float]) -> Array:
    """The (dir, 2) directions, with RA as WSClean works it out for a facet.

    It matches facets to directions by plain differences, and counts RA on from a phase centre within +-pi.
    """
    return np.c_[wrap(np.array(centre[0])) + wrap(radec[:, 0] - centre[0]), radec[:, 1]]


def in_image(radec: Array, centre: tuple[float, float], width: float) -> Array:
    """(dir,) bool, for a square image of this many rad. WSClean 3.1 stops at a facet that misses it."""
    cosines = lmn(radec, centre)
    return (np.abs(cosines[:, :2]).max(axis=1) < width / 2) & (cosines[:, 2] > 0)


def facet_regions(radec: Array, centre: tuple[float, float]) -> str | None:
    """Each facet is the part of the image that lies nearest to its direction. None if two coincide."""
    from scipy.spatial import Voronoi

    lm = np.nan_to_num(lmn(radec, centre)[:, :2])
    lm *= _INSIDE / np.abs(lm).max(axis=1, initial=_INSIDE, keepdims=True)
    # Mirror images in the four edges close the outer cells.
    mirrored = [np.where(axis, 2 * edge - lm, lm) for axis in np.eye(2) for edge in (-_EDGE, _EDGE)]
    cells = Voronoi(np.concatenate([lm, *mirrored]))
    if len(set(own := cells.point_region[: len(lm)])) < len(lm):
        return None
    lines = ["# Region file format: DS9 version 4.1", "fk5"]
    for index, point, direction in zip(own, lm, facet_directions(radec, centre), strict=True):
        corners = cells.vertices[cells.regions[index]]
        corners = corners[np.argsort(np.arctan2(*(corners - point).T))]
        lines += [f"polygon({_degrees(radec_from_lm(corners, centre))})", f"point({_degrees(direction)})"]
    return "\n".join(lines) + "\n"


def _degrees(angles: Array) -> str:
    return ",".join(f"{angle:.8f}" for angle in np.degrees(angles).ravel())
