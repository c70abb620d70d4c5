"""The phase centre and the UVW of a Measurement Set, brought to J2000 and checked."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.metadata import Field
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table

J2000_FRAMES = ("J2000", "ICRS")  # 0.02 arcsec apart
_FIXED = ("B1950", "B1950_VLA", "GALACTIC", "SUPERGAL", "ECLIPTIC")
_OF_DATE = ("APP", "JMEAN", "JTRUE", "BMEAN", "BTRUE")


def j2000_centre(path: PathLike, main: Table, field: Field, time: float) -> tuple[tuple[float, float], float]:
    """The phase centre in J2000, and the position angle there of the north that the UVW refer to."""
    if field.frame in J2000_FRAMES:
        return field.direction, 0.0
    if field.frame not in _FIXED + _OF_DATE:
        raise InputError(
            f"{path}: the phase centre of field {field.name!r} is given in {field.frame}, which moves "
            "across the sky. Shift the data to a J2000 direction first (chgcentre, or CASA's phaseshift)."
        )
    from casacore.measures import measures

    converter = measures()
    if field.frame in _OF_DATE:
        converter.do_frame(converter.epoch("TAI", f"{time}s"))  # a minute is nothing to precession

    def convert(longitude: float, latitude: float) -> tuple[float, float]:
        given = converter.direction(field.frame, f"{longitude:.15f}rad", f"{latitude:.15f}rad")
        result = converter.measure(given, "J2000")
        return result["m0"]["value"], result["m1"]["value"]

    ra, dec = convert(*field.direction)
    if main.getcolkeywords("UVW").get("MEASINFO", {}).get("Ref") in J2000_FRAMES:
        return (ra, dec), 0.0
    north_ra, north_dec = convert(field.direction[0], field.direction[1] + 1e-5)
    east = np.cos(north_dec) * np.sin(north_ra - ra)
    north = np.sin(north_dec) * np.cos(dec) - np.cos(north_dec) * np.sin(dec) * np.cos(north_ra - ra)
    return (ra, dec), float(np.arctan2(east, north))


def turn_uvw(uvw: Array, north_angle: float) -> Array:
    """UVW (..., 3) whose v axis lies at this position angle, with v toward J2000 north."""
    if not north_angle:
        return uvw
    cos, sin = np.cos(north_angle), np.sin(north_angle)
    return uvw @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def uvw_oppose_positions(rows: RowSet, positions: Array, centre: tuple[float, float], time: float) -> bool:
    """Whether the UVW run from ANTENNA2 to ANTENNA1. Mean sidereal time is ample for a sign."""
    hour_angle = 2 * np.pi * (0.7790572733 + 1.00273781191 * (time / 86400 - 51544.5)) - centre[0]
    sin_h, cos_h, sin_d, cos_d = np.sin(hour_angle), np.cos(hour_angle), np.sin(centre[1]), np.cos(centre[1])
    axes = np.array(
        [[sin_h, cos_h, 0], [-sin_d * cos_h, sin_d * sin_h, cos_d], [cos_d * cos_h, -cos_d * sin_h, sin_d]]
    )
    expected = (positions[rows.get("ANTENNA2")] - positions[rows.get("ANTENNA1")]) @ axes.T
    found = rows.get("UVW")
    scale = np.linalg.norm(expected, axis=1) * np.linalg.norm(found, axis=1)
    usable = np.isfinite(scale) & (scale > 0)
    return bool(np.sum((expected * found).sum(axis=1)[usable] < -0.9 * scale[usable]) > usable.sum() / 2)
