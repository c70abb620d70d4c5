"""Directions on the sky, and places on and above the Earth. Angles are in rad, lengths in m."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError

EARTH_ROTATION = 7.292115e-5  # rad/s
_EQUATOR_RADIUS = 6378137.0  # WGS84
_POLE_RADIUS = 6356752.314245
_GROUND = (6.33e6, 6.41e6)  # distances from the Earth's centre that count as on the ground


def sky_axes(radec: ArrayLike) -> Array:
    """Unit vectors east, north and toward each (..., 2) longitude and latitude: the rows of (..., 3, 3)."""
    ra, dec = np.moveaxis(np.asarray(radec, dtype=float), -1, 0)
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    north = np.stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)], axis=-1)
    toward = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)
    return np.stack([east, north, toward], axis=-2)


def unit_vectors(radec: ArrayLike) -> Array:
    """(..., 3) Cartesian unit vectors toward (..., 2) directions."""
    return sky_axes(radec)[..., 2, :]


def radec_from_vectors(vectors: Array) -> Array:
    """(..., 2) directions of (..., 3) vectors of any length, with RA in [0, 2 pi)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))], axis=-1)


def lmn(radec: ArrayLike, centre: ArrayLike) -> Array:
    """(..., 3) direction cosines of (..., 2) directions; n is negative beyond 90 degrees."""
    return unit_vectors(radec) @ sky_axes(centre).T


def radec_from_lm(lm: ArrayLike, centre: ArrayLike) -> Array:
    """(..., 2) directions at (..., 2) direction cosines, on the centre's half of the sky."""
    lm = np.asarray(lm, dtype=float)
    n = np.sqrt(np.maximum(1 - np.sum(lm**2, axis=-1, keepdims=True), 0))
    return radec_from_vectors(np.concatenate([lm, n], axis=-1) @ sky_axes(centre))


def separation(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle between (..., 2) directions, which broadcast."""
    first, second = unit_vectors(a), unit_vectors(b)
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), np.sum(first * second, axis=-1))


def check_on_earth(positions: Array) -> None:
    """Refuse (ant, 3) positions that are not ITRF positions on the ground."""
    radius = np.linalg.norm(positions, axis=-1)
    astray = np.flatnonzero(~((radius > _GROUND[0]) & (radius < _GROUND[1])))
    if astray.size:
        raise InputError(
            f"{astray.size} of {radius.size} antenna positions are not on the Earth: one lies "
            f"{radius[astray[0]] / 1e3:.0f} km from its centre. Put ITRF positions, in m, in the POSITION "
            "column of the MS's ANTENNA table, or do without screens, station beams and pointing."
        )


def horizon_axes(positions: Array) -> Array:
    """(..., 3, 3) rows east, north and up on the WGS84 ellipsoid, at (..., 3) positions."""
    x, y, z = np.moveaxis(positions, -1, 0)
    a, b, p = _EQUATOR_RADIUS, _POLE_RADIUS, np.hypot(x, y)
    # Bowring's formula, exact to rounding near the ground.
    reduced = np.arctan2(a * z, b * p)
    latitude = np.arctan2(
        z + (a * a - b * b) / b * np.sin(reduced) ** 3, p - (a * a - b * b) / a * np.cos(reduced) ** 3
    )
    return sky_axes(np.stack([np.arctan2(y, x), latitude], axis=-1))


def local_frame(positions: Array) -> tuple[Array, Array]:
    """The median (3,) of (ant, 3) ITRF positions, and (3, 3) rows east, north and up there."""
    return _local_frame(np.asarray(positions, float).tobytes())


@lru_cache(2)  # a screen asks for the same one at every step
def _local_frame(key: bytes) -> tuple[Array, Array]:
    positions = np.frombuffer(key).reshape(-1, 3)
    check_on_earth(positions)
    origin = np.median(positions, axis=0)
    return origin, horizon_axes(origin)


def flat_pierce_points(positions: Array, directions_itrf: Array, height: float) -> tuple[Array, Array]:
    """Where lines of sight cross a flat layer: (ant, dir, 2) east and north, and (dir,) slant factors.

    A direction at or under the horizon never crosses the layer, and is taken at an elevation of 3 degrees.
    """
    origin, axes = local_frame(positions)
    local = directions_itrf @ axes.T
    slant = 1 / np.maximum(local[:, 2], np.sin(np.radians(3)))
    ground = (positions - origin) @ axes[:2].T
    return ground[:, None] + height * local[:, :2] * slant[:, None], slant


def shell_pierce_points(positions: Array, directions_itrf: Array, height: float) -> tuple[Array, Array]:
    """Where lines of sight cross a sphere: (ant, dir, 3) ITRF points, and (ant, dir) slant factors.

    The sphere is centred on the Earth, and lies `height` above the median antenna.
    """
    check_on_earth(positions)
    ground = np.linalg.norm(positions, axis=-1)
    radius = np.median(ground) + height
    if radius <= ground.max():
        raise InputError(f"A screen at a height of {height / 1e3:g} km lies below some antennas. Raise it.")
    along = positions @ directions_itrf.T
    half_chord = np.sqrt(along**2 + (radius**2 - ground**2)[:, None])
    return positions[:, None] + (half_chord - along)[..., None] * directions_itrf, radius / half_chord


def parallactic_angle(positions: Array, centre_itrf: Array, north_itrf: Array) -> Array:
    """(ant,) position angle of each antenna's zenith, from north through east, at the centre.

    `north_itrf` is any (3,) direction due north of the centre, such as the celestial pole.
    """
    check_on_earth(positions)
    zenith = horizon_axes(positions)[:, 2]
    east = np.cross(north_itrf, centre_itrf)
    return np.arctan2(zenith @ east, zenith @ np.cross(centre_itrf, east))


def turn_with_earth(vectors: Array, seconds: float) -> Array:
    """The ITRF components, so much later, of (..., 3) vectors that are fixed on the sky."""
    cos, sin = np.cos(EARTH_ROTATION * seconds), np.sin(EARTH_ROTATION * seconds)
    return vectors @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Track:
    """Directions on the sky as the Earth sees them: exact at the knots, carried by its rotation between."""

    times: Array  # (knot,) MJD seconds, ascending; at least two
    vectors: Array  # (knot, dir, 3) ITRF

    def at(self, time: float) -> Array:
        """(dir, 3) ITRF unit vectors."""
        after = min(max(int(np.searchsorted(self.times, time)), 1), len(self.times) - 1)
        start, end = self.times[after - 1 : after + 1]
        share = min(max((time - start) / (end - start), 0.0), 1.0)
        vectors = (1 - share) * turn_with_earth(self.vectors[after - 1], time - start)
        vectors += share * turn_with_earth(self.vectors[after], time - end)
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
