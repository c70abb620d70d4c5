"""Where the antennas point, which stays behind when the phase centre is shifted, and the beam in the data."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.frames import J2000_FRAMES, j2000_centre
from kalcal_cli.io.ms.metadata import Field, direction_frames
from kalcal_cli.io.ms.tables import PathLike, Table, open_subtable, optional_subtable, scalar_chunks
from kalcal_cli.observation import AppliedBeam

# No dish sees its phase centre from farther away: such an entry is a placeholder.
_FARTHEST = np.radians(10.0)
_SAME = np.radians(0.1 / 3600)
_BEAM_MODES = {"full": "full", "default": "full", "arrayfactor": "array_factor", "element": "element"}


def pointing_centre(
    path: PathLike, main: Table, field: Field, centre: tuple[float, float], time: float
) -> tuple[float, float] | None:
    """J2000 RA and Dec of the dishes' axes at this time, or None if that is the phase `centre`."""
    if field.moving:
        return None
    for direction in np.array([*_tracked(path, main, time), *_field_centres(path, main, field, time)]):
        # Converters fill these columns with zeros, or with the zenith as (0, 90 deg).
        if direction[0] != 0 and _SAME < separation(direction, centre) < _FARTHEST:
            return float(direction[0]), float(direction[1])
    return None


def _tracked(path: PathLike, main: Table, time: float) -> list[Array]:
    """The target of the POINTING table, if it gives one on the sky that the antennas share."""
    with optional_subtable(path, main, "POINTING", "TARGET") as table:
        if table is None or table.getcolkeywords("TARGET").get("MEASINFO", {}).get("Ref") not in J2000_FRAMES:
            return []
        rows = [
            start + int(row)
            for start, (middle, interval) in scalar_chunks(table, ["TIME", "INTERVAL"])
            for row in np.flatnonzero(np.abs(middle - time) < interval / 2)
        ]
        targets = [table.getcell("TARGET", row).ravel() for row in rows if table.iscelldefined("TARGET", row)]
    fixed = [target for target in targets if target.size == 2]
    return fixed[:1] if fixed and separation(np.array(fixed), fixed[0]).max() < _SAME else []


def _field_centres(path: PathLike, main: Table, field: Field, time: float) -> list[tuple[float, float]]:
    """The centres of the field as it was correlated."""
    centres = []
    with open_subtable(path, main, "FIELD") as table:
        for column in ("REFERENCE_DIR", "DELAY_DIR"):
            if column in table.colnames() and table.iscelldefined(column, field.id):
                ra, dec = table.getcell(column, field.id).ravel()[:2].tolist()
                frame = direction_frames(table, column)[field.id]
                if ra and (ra, dec) != field.direction and frame in (field.frame, *J2000_FRAMES):
                    given = replace(field, direction=(ra, dec), frame=frame)
                    centres.append(j2000_centre(path, main, given, time)[0])
    return centres


def applied_beam(path: PathLike, main: Table, column: str) -> AppliedBeam | None:
    """The beam that DP3 has divided out of a column, as its keywords tell."""
    keywords = main.getcolkeywords(column)
    given = str(keywords.get("LOFAR_APPLIED_BEAM_MODE", "None"))
    if given.lower() == "none":
        return None
    mode = _BEAM_MODES.get(given.lower().replace("_", ""))
    direction = keywords.get("LOFAR_APPLIED_BEAM_DIR")
    if mode is None or not isinstance(direction, dict) or direction.get("refer") not in J2000_FRAMES:
        raise InputError(
            f"{path}: the LOFAR_APPLIED_BEAM keywords of {column} name no known mode ({given!r}) with a "
            "J2000 direction. Mend them, or use the column that the beam was not applied to."
        )
    return AppliedBeam(mode, (direction["m0"]["value"], direction["m1"]["value"]))
