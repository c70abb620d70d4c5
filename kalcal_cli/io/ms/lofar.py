"""The layout of the stations of LOFAR and SKA-Low, from the tables that their Measurement Sets carry."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms import phased_array
from kalcal_cli.io.ms.metadata import read_antennas, read_fields
from kalcal_cli.io.ms.tables import PathLike, Table, open_subtable, open_table, subtable_path
from kalcal_cli.observation import Observation

_TABLE = "LOFAR_ANTENNA_FIELD"
_REMEDY = "Use a Measurement Set with LOFAR's beam tables (makebeamtables adds them), or choose another beam."


@dataclass(frozen=True)
class AntennaField:
    """A field of LBA dipoles or HBA tiles. Offsets are along the ITRF axes, in m."""

    station: int  # index into Observation.antennas, or into the layout's kinds
    elements: Array  # (element, 3) from the station's phase reference
    working: Array  # (element, pol) bool
    dipoles: Array  # (dipole, 3) from the centre of a tile; a single zero in the LBA


@dataclass(frozen=True)
class StationLayout:
    """The antenna fields in the order of their stations, and where the beam formers point."""

    fields: tuple[AntennaField, ...]
    station_centre: Array  # (2,) J2000 RA and Dec, rad
    tile_centre: Array  # (2,)
    kinds: Array | None = None  # (ant,) where identical stations share their fields


def has_layout(path: PathLike) -> bool:
    """Whether the MS has either table."""
    with open_table(path) as main:
        return any(subtable_path(path, main, name) is not None for name in (_TABLE, phased_array.TABLE))


def read_layout(path: PathLike, observation: Observation) -> StationLayout:
    """The layout of the observation's stations, which are matched by name."""
    with open_table(path) as main:
        if subtable_path(path, main, _TABLE) is not None:
            return StationLayout(_antenna_fields(path, main, observation), *_centres(path, main, observation))
        if subtable_path(path, main, phased_array.TABLE) is None:
            raise InputError(
                f"{path}: a station beam needs the {_TABLE} table, which is absent, as is SKA-Low's "
                f"{phased_array.TABLE}. {_REMEDY}"
            )
        stations = phased_array.read_stations(path, main, observation)
        return phased_layout(stations, _centres(path, main, observation)[0])


def phased_layout(stations: list[phased_array.Station], centre: Array) -> StationLayout:
    """Of stations without tiles that point toward a (2,) centre. Identical ones share a field."""
    firsts, kinds = phased_array.distinct(stations)
    fields = (AntennaField(k, one.elements, one.working, np.zeros((1, 3))) for k, one in enumerate(firsts))
    return StationLayout(tuple(fields), centre, centre, kinds)


def _has(table: Table, column: str, row: int) -> bool:
    return column in table.colnames() and bool(table.iscelldefined(column, row))


def _antenna_fields(path: PathLike, main: Table, observation: Observation) -> tuple[AntennaField, ...]:
    antennas, _ = read_antennas(path, main)
    references = antennas.positions
    with open_subtable(path, main, "ANTENNA") as antenna:
        if _has(antenna, "LOFAR_PHASE_REFERENCE", 0):
            given = antenna.getcol("LOFAR_PHASE_REFERENCE")
            references = np.where(given.any(axis=1, keepdims=True), given, references)
    fields = []
    with open_subtable(path, main, _TABLE) as table:
        owners = table.getcol("ANTENNA_ID")
        for station, name in enumerate(observation.antennas.names):
            owner = antennas.names.index(name) if name in antennas.names else None
            rows = np.flatnonzero(owners == owner).tolist()
            if not rows or not all(_has(table, "ELEMENT_OFFSET", row) for row in rows):
                raise InputError(f"{path}: its {_TABLE} table does not describe station {name}. {_REMEDY}")
            fields += [_antenna_field(table, row, station, references[owner]) for row in rows]
    return tuple(fields)


def _antenna_field(table: Table, row: int, station: int, reference: Array) -> AntennaField:
    elements = table.getcell("POSITION", row) - reference + table.getcell("ELEMENT_OFFSET", row)
    dipoles = np.zeros((0, 3))
    if table.getcell("NAME", row) != "LBA" and _has(table, "TILE_ELEMENT_OFFSET", row):
        dipoles = table.getcell("TILE_ELEMENT_OFFSET", row)
    working = ~table.getcell("ELEMENT_FLAG", row)
    return AntennaField(station, elements, working, dipoles if dipoles.size else np.zeros((1, 3)))


def _centres(path: PathLike, main: Table, observation: Observation) -> tuple[Array, Array]:
    """The station and tile beam centres, which stay behind when the phase centre is shifted."""
    field = min(
        read_fields(path, main),
        key=lambda row: (row.name != observation.field, separation(row.direction, observation.phase_centre)),
    )
    centres = []
    with open_subtable(path, main, "FIELD") as table:
        tile_column = "LOFAR_TILE_BEAM_DIR" if _has(table, "LOFAR_TILE_BEAM_DIR", field.id) else "DELAY_DIR"
        for column in ("DELAY_DIR", tile_column):
            frame = table.getcolkeywords(column).get("MEASINFO", {}).get("Ref", field.frame)
            if frame not in ("J2000", "ICRS"):
                raise InputError(
                    f"{path}: a station beam follows J2000 directions only, and {column} is given in "
                    f"{frame}. Choose another beam."
                )
            centres.append(np.ravel(table.getcell(column, field.id))[:2])
    return centres[0], centres[1]
