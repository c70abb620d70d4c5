"""The main table of a Measurement Set that is made from others, a block of rows at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import default_ms, table

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.layout import add_cube_column
from kalcal_cli.io.ms.marks import MARK
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.subtables import Subtables
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table, open_table, writing
from kalcal_cli.io.ms.weights import CASA_KEYWORD, SPECTRUM
from kalcal_cli.io.room import check_room

# The columns that label a step, with the value for an input that lacks one.
LABELS = {"SCAN_NUMBER": 0, "STATE_ID": -1, "OBSERVATION_ID": 0, "ARRAY_ID": 0, "PROCESSOR_ID": -1}
_CUBES = {"DATA": "complex", "FLAG": "boolean", SPECTRUM: "float"}
# Keywords that describe the old table.
_DROPPED = (MARK, CASA_KEYWORD, "CHANNEL_SELECTION", "SORT_COLUMNS", "SORT_ORDER", "MS_VERSION")
_REMEDY = "Free some space, or average more."
_SAMPLE_BYTES, _ROW_BYTES = 12.125, 180


@dataclass(frozen=True)
class Block:
    """The rows of one field and window at one time."""

    ant1: Array  # (row,)
    ant2: Array
    uvw: Array  # (row, 3) m
    centroid: Array  # (row,) MJD s
    exposure: Array  # (row,) s
    vis: Array  # (row, chan, correlation), as are the next two
    weight: Array
    flag: Array


def bytes_of(rows: float, samples: float) -> int:
    """The room that so many rows take, with so many samples in all."""
    return int(rows * _ROW_BYTES + samples * _SAMPLE_BYTES)


def labels_of(main: Table, row: int) -> dict[str, int]:
    """Those of an input's row."""
    present = main.colnames()
    return {
        name: int(main.getcell(name, row)) if name in present else usual for name, usual in LABELS.items()
    }


class DerivedMS:
    """It goes by `name` in messages."""

    def __init__(self, name: PathLike, main: Table, subtables: Subtables, keywords: dict[str, Any]) -> None:
        self._name, self._main, self.subtables = name, main, subtables
        self.keywords = keywords  # of DATA, which gets them at each flush
        self._written: dict[str, Any] = {}
        self._span = np.inf, -np.inf

    def check_room(self, size: int) -> None:
        """Refuses so many more bytes, if they do not fit."""
        check_room(self._name, Path(self._main.name()), size, _REMEDY)

    def append(self, block: Block, time: float, interval: float, labels: Mapping[str, int]) -> None:
        """`labels` are those of LABELS, with FIELD_ID and DATA_DESC_ID."""
        start, count = self._main.nrows(), len(block.ant1)
        self.check_room(bytes_of(count, block.vis.size))
        if not start:  # the tiles take their shape from the first cells
            self._main.removecols("FLAG")  # it comes untiled
            for column, value_type in _CUBES.items():
                add_cube_column(self._main, column, value_type, block.vis.shape[1:], fixed=False)
        self._main.addrows(count)
        # As CASA has it, a row's weight is that of one of its channels.
        sound = ~block.flag
        weight = block.weight.sum(axis=1, where=sound) / np.maximum(sound.sum(axis=1), 1)
        with np.errstate(divide="ignore"):
            sigma = np.where(weight > 0, weight**-0.5, 0)
        constants = {"TIME": time, "INTERVAL": interval, "FEED1": 0, "FEED2": 0, **labels}
        columns = {name: np.full(count, value) for name, value in constants.items()} | {
            "ANTENNA1": block.ant1,
            "ANTENNA2": block.ant2,
            "UVW": block.uvw,
            "TIME_CENTROID": block.centroid,
            "EXPOSURE": block.exposure,
            "DATA": block.vis,
            "FLAG": block.flag,
            "FLAG_ROW": block.flag.all(axis=(1, 2)),
            SPECTRUM: block.weight,
            "WEIGHT": weight,
            "SIGMA": sigma,
        }
        rows = RowSet(self._main, range(start, start + count))
        for name, values in columns.items():
            rows.put(name, np.asarray(values))
        self._span = min(self._span[0], time - interval / 2), max(self._span[1], time + interval / 2)

    def flush(self) -> None:
        """Lets other programs read the rows so far."""
        if self._main.nrows():
            self.subtables.cover(*self._span)
            if self.keywords != self._written:  # a change rewrites the header under any reader
                self._main.putcolkeywords("DATA", self.keywords)
                self._written = dict(self.keywords)
        self._main.unlock()


@contextmanager
def derived_ms(name: PathLike, folder: Path, template: Scan, *, j2000: bool) -> Iterator[DerivedMS]:
    """An MS without rows, with the template's keywords. Its UVW keep their frame, or turn to `j2000`."""
    check_room(name, folder.parent, _subtable_bytes(template), _REMEDY)
    default_ms(str(folder)).close()
    subtables = Subtables(folder, template)
    with open_table(template.folder) as source:
        own, of_data = _lasting(source.getkeywords()), _lasting(source.getcolkeywords(template.column))
        frames = {column: source.getcolkeywords(column) for column in ("UVW", "TIME")}
    with writing(table(str(folder), readonly=False, ack=False)) as main:
        main.putkeywords(own | {one: f"Table: {folder / one}" for one in subtables.names})
        for column, keywords in (frames | {"TIME_CENTROID": frames["TIME"]}).items():
            main.putcolkeywords(column, keywords)
        if j2000:
            main.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})
        yield (new := DerivedMS(name, main, subtables, of_data))
        new.flush()


def _subtable_bytes(scan: Scan) -> int:
    return sum(file.stat().st_size for file in Path(scan.folder).glob("*/table.*"))


def _lasting(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in keywords.items()
        if name not in _DROPPED and not str(value).startswith("Table: ")
    }
