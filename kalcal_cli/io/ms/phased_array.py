"""The stations of SKA-Low, from the PHASED_ARRAY table that OSKAR and the SKA's pipelines write."""

from typing import NamedTuple

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.metadata import read_antennas
from kalcal_cli.io.ms.tables import PathLike, Table, open_subtable
from kalcal_cli.observation import Observation

TABLE = "PHASED_ARRAY"
# Rad. Stations that are tilted or turned by less have the same beam to 0.1% of its peak. The Earth's
# curvature gives that over 3 km, so a dense core of equal stations is of one kind.
_ALIKE = 5e-4


class Station(NamedTuple):
    """One row of the table. Vectors are along the ITRF axes."""

    axes: Array  # (3, 3) the two dipoles, and the normal
    elements: Array  # (element, 3) m from its centre
    working: Array  # (element, pol) bool


def read_stations(path: PathLike, main: Table, observation: Observation) -> list[Station]:
    """Those of the observation, which are matched by name."""
    names = read_antennas(path, main)[0].names
    stations = []
    with open_subtable(path, main, TABLE) as table:
        owners = table.getcol("ANTENNA_ID") if "ANTENNA_ID" in table.colnames() else np.arange(table.nrows())
        for name in observation.antennas.names:
            try:
                stations.append(_station(table, owners.tolist().index(names.index(name))))
            except (RuntimeError, ValueError, IndexError):
                raise InputError(
                    f"{path}: its {TABLE} table does not describe the elements of station {name}. "
                    "Mend the table, or use `beam: none` with a model of apparent fluxes."
                ) from None
    return stations


def distinct(stations: list[Station]) -> tuple[list[Station], Array]:
    """The first of each kind, and the (ant,) kinds."""
    found, kinds = list[Station](), []
    for own in stations:
        kinds.append(next((k for k, other in enumerate(found) if _alike(own, other)), len(found)))
        found += [own] * (kinds[-1] == len(found))
    return found, np.array(kinds)


def _station(table: Table, row: int) -> Station:
    """OSKAR has the elements on the last axis, and others first."""
    axes, offsets, flags = (
        table.getcell(name, row) for name in ("COORDINATE_AXES", "ELEMENT_OFFSET", "ELEMENT_FLAG")
    )
    if len(offsets) == 3:
        offsets, flags = offsets.T, flags.T
    if offsets.shape[1] != 3 or not np.isfinite(offsets).all():
        raise ValueError
    return Station(axes, offsets, np.broadcast_to(~flags, (len(offsets), 2)))


def _alike(one: Station, other: Station) -> bool:
    return bool(
        np.abs(one.axes - other.axes).max() <= _ALIKE
        and np.array_equal(one.working, other.working)
        and np.abs(one.elements - other.elements).max() <= _ALIKE * np.abs(one.elements).max()
    )
