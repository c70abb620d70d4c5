"""Adds to a new Measurement Set the tables that describe the stations of LOFAR, SKA-Low and the MWA."""

from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import makearrcoldesc, makecoldesc, makescacoldesc, maketabdesc, table

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import local_frame
from kalcal_cli.io.ms import mwa, phased_array
from kalcal_cli.io.ms.lofar import StationLayout
from kalcal_cli.io.ms.tables import PathLike, Table
from kalcal_cli.observation import Antennas

_ITRF = {"QuantumUnits": ["m"] * 3, "MEASINFO": {"type": "position", "Ref": "ITRF"}}


def add_station_tables(path: PathLike, layout: StationLayout, antennas: Antennas) -> None:
    """Describes HBA stations of one field each, as EveryBeam reads them. Their axes are east, north, up."""
    folder, fields = Path(path).absolute(), layout.fields
    rows = np.arange(len(fields), dtype=np.int32)
    subtables: dict[str, dict[str, Any]] = {
        "LOFAR_ANTENNA_FIELD": {
            "ANTENNA_ID": rows,
            "NAME": ["HBA"] * len(rows),
            "POSITION": antennas.positions,
            "COORDINATE_AXES": [local_frame(position[None])[1] for position in antennas.positions],
            "ELEMENT_OFFSET": [field.elements for field in fields],
            "ELEMENT_FLAG": [~field.working for field in fields],
            "TILE_ELEMENT_OFFSET": [field.dipoles for field in fields],
        },
        "LOFAR_STATION": {"NAME": antennas.names, "CLOCK_ID": rows, "FLAG_ROW": np.zeros(len(rows), bool)},
    }
    for name, columns in subtables.items():
        _add_subtable(folder, name, columns)
    additions: dict[str, dict[str, Any]] = {
        "ANTENNA": {"LOFAR_STATION_ID": rows, "LOFAR_PHASE_REFERENCE": antennas.positions},
        "OBSERVATION": {"LOFAR_ANTENNA_SET": ["HBA_DUAL_INNER"]},
    }
    for name, columns in additions.items():
        with table(str(folder / name), readonly=False, ack=False) as subtable:
            subtable.addcols(maketabdesc([_description(*column) for column in columns.items()]))
            _fill(subtable, columns)
    with table(str(folder / "FIELD"), readonly=False, ack=False) as subtable:
        subtable.addcols(makecoldesc("LOFAR_TILE_BEAM_DIR", subtable.getcoldesc("DELAY_DIR")))
        subtable.putcell("LOFAR_TILE_BEAM_DIR", 0, layout.tile_centre[None])


def add_phased_array(path: PathLike, antennas: Antennas, axes: Array, elements: Array) -> None:
    """As OSKAR writes it, from each station's (ant, 3, 3) axes and (ant, element, 3) ITRF offsets in m."""
    columns = {
        "ANTENNA_ID": np.arange(len(axes), dtype=np.int32),
        "POSITION": antennas.positions,
        "COORDINATE_AXES": axes,
        "ELEMENT_OFFSET": elements.swapaxes(1, 2).copy(),
        "ELEMENT_FLAG": np.zeros((len(axes), 2, elements.shape[1]), bool),
    }
    _add_subtable(Path(path).absolute(), phased_array.TABLE, columns)


def add_tile_pointing(path: PathLike, delays: Array) -> None:
    """The (4, 4) delays of the MWA's tiles."""
    _add_subtable(Path(path).absolute(), mwa.TABLE, {"DELAYS": delays.reshape(1, -1).astype(np.int32)})


def _add_subtable(folder: Path, name: str, columns: dict[str, Any]) -> None:
    description = maketabdesc([_description(*column) for column in columns.items()])
    rows = len(next(iter(columns.values())))
    with (
        table(str(folder), readonly=False, ack=False) as main,
        table(str(folder / name), description, nrow=rows, ack=False) as subtable,
    ):
        _fill(subtable, columns)
        main.putkeyword(name, subtable)


def _description(name: str, values: Any) -> dict[str, Any]:
    """Of a column with these rows. Every array of real numbers here is in ITRF metres."""
    cells = np.asarray(values)
    kind = {"f": "double", "i": "int", "b": "boolean", "U": "string"}[cells.dtype.kind]
    if cells.ndim == 1:
        return dict(makescacoldesc(name, cells[0].item(), valuetype=kind))
    keywords = _ITRF if kind == "double" else {}
    return dict(makearrcoldesc(name, None, ndim=cells.ndim - 1, valuetype=kind, keywords=keywords))


def _fill(subtable: Table, columns: dict[str, Any]) -> None:
    for name, values in columns.items():
        cells = np.asarray(values)
        subtable.putcol(name, cells.tolist() if cells.dtype.kind == "U" else cells)
