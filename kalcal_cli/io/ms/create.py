"""Writing a new Measurement Set, one time step at a time."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import default_ms, table

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.layout import add_cube_column
from kalcal_cli.io.ms.metadata import CORRELATION_CODES
from kalcal_cli.io.ms.storage import check_path
from kalcal_cli.io.ms.subbands import antenna_index
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table
from kalcal_cli.observation import Observation

_TOPOCENTRIC = 5  # casacore's code for the frequency frame


class MSWriter:
    """Appends time steps: each window in turn, with every baseline of the observation."""

    def __init__(self, main: Table, observation: Observation) -> None:
        self._main, self._observation = main, observation
        self._hands = np.flatnonzero(observation.hands)
        self._windows = _window_channels(observation)
        row_of = antenna_index(observation.antennas, observation.all_antennas)
        self._ant1, self._ant2 = row_of[observation.ant1], row_of[observation.ant2]
        main.removecols("FLAG")  # it comes untiled
        for name, value_type in (("DATA", "complex"), ("FLAG", "boolean"), ("WEIGHT_SPECTRUM", "float")):
            self._add_column(name, value_type)
        main.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})

    def _add_column(self, name: str, value_type: str) -> None:
        sizes = {len(channels) for channels in self._windows}
        add_cube_column(self._main, name, value_type, (max(sizes), len(self._hands)), fixed=len(sizes) == 1)

    def append(
        self,
        index: int,
        uvw: Array,
        vis: Array,
        weight: Array | float | None = None,
        flag: Array | None = None,
        columns: Mapping[str, Array] | None = None,
    ) -> None:
        """Write step `index` of the observation.

        uvw is (baseline, 3); vis and the further `columns` are (4, baseline, chan), of which the
        observation's hands are kept. Weight (default 1) and flag broadcast to that shape.
        """
        for name in columns or ():
            if name not in self._main.colnames():
                self._add_column(name, "complex")
        cubes = {
            name: np.asarray(cube, np.complex64) for name, cube in {"DATA": vis, **(columns or {})}.items()
        }
        cubes["FLAG"] = np.asarray(False if flag is None else flag, bool)
        cubes["WEIGHT_SPECTRUM"] = np.asarray(1 if weight is None else weight, np.float32)
        time, interval = self._observation.times[index], self._observation.intervals[index]
        count = len(self._ant1)
        for window, channels in enumerate(self._windows):
            start = self._main.nrows()
            self._main.addrows(count)
            rows = RowSet(self._main, range(start, start + count))
            cells = {
                name: np.broadcast_to(cube, vis.shape)[self._hands, :, channels[0] : channels[-1] + 1]
                for name, cube in cubes.items()
            }
            for name, cell in cells.items():
                rows.put(name, cell.transpose(1, 2, 0))
            row_weight = cells["WEIGHT_SPECTRUM"].mean(axis=2).T
            with np.errstate(all="ignore"):
                sigma = np.where(row_weight > 0, row_weight**-0.5, 0)
            arrays = {"UVW": uvw, "ANTENNA1": self._ant1, "ANTENNA2": self._ant2}
            for name, values in (arrays | {"WEIGHT": row_weight, "SIGMA": sigma}).items():
                rows.put(name, values)
            constants = {"TIME": time, "TIME_CENTROID": time, "INTERVAL": interval, "EXPOSURE": interval}
            labels = {"DATA_DESC_ID": window, "SCAN_NUMBER": 1, "STATE_ID": -1, "PROCESSOR_ID": -1}
            for name, value in (constants | labels).items():
                rows.put(name, np.full(count, value))


@contextmanager
def create_ms(path: PathLike, observation: Observation) -> Iterator[MSWriter]:
    """Make an MS at a path that is free. If the block fails, no half-written MS stays behind."""
    folder = Path(path).absolute()
    if folder.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another name.")
    check_path(folder)
    try:
        main = default_ms(str(folder))
    except RuntimeError as error:
        raise InputError(f"{path}: cannot create it ({error}). Choose a writable folder.") from None
    try:
        with main:
            for name, rows in _subtables(observation).items():
                with table(str(folder / name), readonly=False, ack=False) as subtable:
                    subtable.addrows(len(rows))
                    for number, row in enumerate(rows):
                        for column, value in row.items():
                            subtable.putcell(column, number, value)
            yield MSWriter(main, observation)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _window_channels(observation: Observation) -> list[Array]:
    return [np.flatnonzero(observation.channels.window == index) for index in range(len(observation.windows))]


def _window_row(name: str, freq: Array, width: Array) -> dict[str, Any]:
    return {
        "NAME": name,
        "NUM_CHAN": len(freq),
        "CHAN_FREQ": freq,
        "CHAN_WIDTH": width if freq[-1] >= freq[0] else -width,
        "EFFECTIVE_BW": width,
        "RESOLUTION": width,
        "REF_FREQUENCY": freq.mean(),
        "TOTAL_BANDWIDTH": width.sum(),
        "MEAS_FREQ_REF": _TOPOCENTRIC,
        "NET_SIDEBAND": 1,
    }


def _subtables(observation: Observation) -> dict[str, list[dict[str, Any]]]:
    """The rows of each subtable that other programs read."""
    antennas, hands = observation.all_antennas, np.flatnonzero(observation.hands)
    freq, width = (
        np.asarray(axis, float) for axis in (observation.channels.freq, observation.channels.width)
    )
    start = observation.times[0] - observation.intervals[0] / 2
    end = observation.times[-1] + observation.intervals[-1] / 2
    directions = dict.fromkeys(
        ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), np.array([observation.phase_centre], float)
    )
    feed = {
        "SPECTRAL_WINDOW_ID": -1,
        "BEAM_ID": -1,
        "TIME": (start + end) / 2,
        "INTERVAL": end - start,
        "NUM_RECEPTORS": 2,
        "POLARIZATION_TYPE": [name[0] for name in observation.polarizations],
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "BEAM_OFFSET": np.zeros((2, 2)),
        "RECEPTOR_ANGLE": np.zeros(2),
    }
    return {
        "ANTENNA": [
            {
                "NAME": name,
                "STATION": name,
                "TYPE": "GROUND-BASED",
                "MOUNT": antennas.mounts[row].upper(),
                "POSITION": np.array(antennas.positions[row], float),
                "DISH_DIAMETER": float(antennas.diameters[row]),
            }
            for row, name in enumerate(antennas.names)
        ],
        "FEED": [{"ANTENNA_ID": row, **feed} for row in range(len(antennas.names))],
        "FIELD": [{"NAME": observation.field, "TIME": start, "SOURCE_ID": -1, **directions}],
        "OBSERVATION": [{"TELESCOPE_NAME": observation.telescope, "TIME_RANGE": np.array([start, end])}],
        "POLARIZATION": [
            {
                "NUM_CORR": len(hands),
                "CORR_TYPE": np.array(CORRELATION_CODES[observation.feeds], np.int32)[hands],
                "CORR_PRODUCT": np.stack(np.divmod(hands, 2), axis=1).astype(np.int32),
            }
        ],
        "SPECTRAL_WINDOW": [
            _window_row(name, freq[channels], width[channels])
            for name, channels in zip(observation.windows, _window_channels(observation), strict=True)
        ],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": row} for row in range(len(observation.windows))],
    }
