"""Adds to a new Measurement Set the tables from which LOFAR's beam is computed."""

from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import makearrcoldesc, makecoldesc, makescacoldesc, maketabdesc, table

from kalcal_cli.geometry import local_frame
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
    with table(str(folder), readonly=False, ack=False) as main:
        for name, columns in subtables.items():
            description = maketabdesc([_description(*column) for column in columns.items()])
            with table(str(folder / name), description, nrow=len(rows), ack=False) as subtable:
                _fill(subtable, columns)
                main.putkeyword(name, subtable)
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
