"""DS9 region files: WSClean's facets, with a polygon for each direction of an H5parm, and users' own."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import lmn, radec_from_lm, radec_from_vectors, unit_vectors
from kalcal_cli.io.skymodel.angles import ARCSEC, DEGREE, parse_dec, parse_ra
from kalcal_cli.text import read_text

_EDGE = 0.7  # the largest l and m: the square's corners then still lie on the sky
_INSIDE = 0.99 * _EDGE  # farther directions are drawn in, since each needs a facet
_SHAPE = re.compile(r"([+-]?)\s*(\w+)\s*\((.*)\)")
_FRAMES = ("fk5", "j2000", "icrs")
_OTHER_FRAMES = ("image", "physical", "fk4", "b1950", "galactic", "ecliptic", "linear", "wcs")
_SIZE_UNITS = {'"': ARCSEC, "'": 60 * ARCSEC, "d": DEGREE, "r": 1.0}
_ROUND = np.exp(2j * np.pi * np.arange(180) / 180)  # as a polygon, it is off by 1e-4 of the radius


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


@dataclass(frozen=True)
class Region:
    """A polygon in the plane about its centre."""

    centre: Array  # (2,) rad
    corners: Array  # (corner,) l + i m

    def holds(self, radec: Array) -> Array:
        """(dir,) bool, by how far the outline winds around each direction."""
        l, m, n = lmn(radec, self.centre).T
        sides = self.corners - (l + 1j * m)[:, None]
        return (np.abs(np.angle(np.roll(sides, 1, axis=1) * sides.conj()).sum(axis=1)) > np.pi) & (n > 0)


def _position(ra: str, dec: str) -> list[float]:
    """A bare number is in degrees here."""
    ra, dec = (text + "deg" * bool(re.fullmatch(r"[+-]?\d+\.?\d*", text)) for text in (ra, dec))
    return [parse_ra(ra), parse_dec(dec)]


def _size(text: str) -> float:
    return float(text[:-1]) * _SIZE_UNITS[text[-1]] if text[-1:] in _SIZE_UNITS else float(text) * DEGREE


def _region(shape: str, words: list[str]) -> Region:
    if shape == "polygon" and len(words) >= 6 and not len(words) % 2:
        radec = np.array([_position(*words[k : k + 2]) for k in range(0, len(words), 2)])
        centre = radec_from_vectors(unit_vectors(radec).mean(axis=0))
        return Region(centre, lmn(radec, centre)[:, :2] @ [1, 1j])
    if (shape, len(words)) not in (("circle", 3), ("ellipse", 4), ("ellipse", 5), ("box", 4), ("box", 5)):
        raise ValueError("it is no plain circle, ellipse, box or polygon")
    sizes = [_size(word) for word in words[2:]]
    width, height, angle = [*(sizes * 2 if shape == "circle" else sizes), 0.0][:3]
    unit = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2 if shape == "box" else _ROUND
    # DS9's angle runs from west through north.
    return Region(
        np.array(_position(*words[:2])), (width * unit.real + 1j * height * unit.imag) * np.exp(-1j * angle)
    )


def read_regions(path: Path) -> list[Region]:
    """The shapes of a file in J2000. Points and texts, which hold no area, are passed over."""
    regions, placed = [], False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        for part in map(str.strip, line.partition("#")[0].lower().split(";")):
            placed = part in _FRAMES or (placed and part not in _OTHER_FRAMES)
            if not (match := _SHAPE.fullmatch(part)) or match[2] in ("point", "text"):
                continue
            try:
                if not placed or match[1] == "-":
                    raise ValueError("it excludes an area" if placed else "it is not in fk5 or icrs")
                regions.append(_region(match[2], re.split(r"[,\s]+", match[3].strip())))
            except ValueError as error:
                remedy = "Save plain shapes in DS9's format, with fk5 coordinates."
                raise InputError(
                    f"{path}, line {number}: the region cannot be used: {error}. {remedy}"
                ) from None
    if not regions:
        raise InputError(f"{path} holds no region. Save a circle, ellipse, box or polygon in DS9's format.")
    return regions
