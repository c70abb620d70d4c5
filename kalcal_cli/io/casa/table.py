"""CASA's calibration tables, and the labels that they take from a Measurement Set."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from casacore.tables import default_ms_subtable, makearrcoldesc, makescacoldesc, maketabdesc, table

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import metadata
from kalcal_cli.io.ms.tables import PathLike, Table, open_subtable, open_table, subtable_path, writing
from kalcal_cli.io.ms.timeline import Timeline, build_timeline
from kalcal_cli.observation import Antennas, Channels, Observation

# Delays in ns, gains, leakages and full matrices, each with one value to a window; the last three by channel.
# CASA would apply the kinds D and Df only to first order in the leakage.
Kind = Literal["K", "G", "Dgen", "J", "B", "Dfgen", "Jf"]
BY_CHANNEL = ("B", "Dfgen", "Jf")

_LABELS = ("FIELD_ID", "SCAN_NUMBER", "OBSERVATION_ID")
_IDS = ("FIELD_ID", "SPECTRAL_WINDOW_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "OBSERVATION_ID")
_SECONDS = {"QuantumUnits": ["s"]}


@dataclass(frozen=True)
class Template:
    """What a calibration table must share with its MS."""

    path: PathLike
    observation: Observation  # of all fields and windows together, so without a phase centre
    windows: list[metadata.Setup]  # one for each window that has data, by ascending frequency
    labels: dict[str, Array]  # (time,) field, scan and observation, by column
    columns: list[str]  # of visibilities
    second_hand: set[int]  # the windows that hold YY or LL alone


def read_template(path: PathLike) -> Template:
    with open_table(path) as main:
        metadata.check_main_table(path, main)
        antennas, _ = metadata.read_antennas(path, main)
        setups = {setup.id: setup for setup in metadata.read_setups(path, main)}
        fields = [field.id for field in metadata.read_fields(path, main)]
        timeline = build_timeline(path, main, len(antennas.names), fields, setups)
        labels = {name: timeline.of_steps(main, name) for name in _LABELS}
        columns = metadata.data_columns(main)
    used = {setups[key].spw: setups[key] for key in timeline.setups}
    kinds = {(setups[key].spw, max(setups[key].hands[:3]) < 0) for key in timeline.setups}
    if len(kinds) > len(used):
        raise InputError(
            f"{path}: a window holds its second hand in rows of their own, which CASA would correct with "
            "the first hand's gains. Split the hands apart, or use `kalcal apply`."
        )
    alone = {spw for spw, second in kinds if second}
    windows = sorted(used.values(), key=lambda window: (window.freq.min(), window.freq.max(), window.hands))
    return Template(path, _observation(antennas, windows, timeline), windows, labels, columns, alone)


def _observation(antennas: Antennas, windows: list[metadata.Setup], timeline: Timeline) -> Observation:
    rows, ends = np.unique(timeline.baselines, return_inverse=True)
    ant1, ant2 = ends.reshape(-1, 2).T
    xx, xy, yx, yy = (all(window.hands[hand] >= 0 for window in windows) for hand in range(4))
    return Observation(
        telescope="",
        field="",
        phase_centre=(np.nan, np.nan),
        antennas=antennas.take(rows),
        all_antennas=antennas,
        ant1=ant1,
        ant2=ant2,
        times=timeline.times,
        intervals=timeline.intervals,
        channels=Channels(
            np.concatenate([window.freq for window in windows]),
            np.concatenate([window.width for window in windows]),
            np.repeat(np.arange(len(windows)), [len(window.freq) for window in windows]),
        ),
        windows=tuple(str(window.spw) for window in windows),
        feeds=windows[0].feeds,
        hands=(xx, xy, yx, yy),
    )


def middle(freq: Array) -> float:
    """Hz: where a window's one gain holds, and where its delay gives no phase."""
    return float(freq.min() + freq.max()) / 2


class CalTable:
    """Appends solutions. Within a window they must come in the order of time."""

    def __init__(self, main: Table, kind: Kind, template: Template, reference: int) -> None:
        self._main, self._kind, self._template, self._reference = main, kind, template, reference
        self._unsolved = {"D": [0], "J": [1, 0, 0, 1]}.get(kind[0], [1])  # what stands under a flag

    def append(self, window: int, steps: Array, values: Array) -> None:
        """Writes (time, ant, pol, chan) values, NaN where unsolved, at some of the template's steps."""
        count, antennas, entries, channels = values.shape
        shape = (count, antennas, channels, max(entries, 2))
        cells = np.broadcast_to(values.swapaxes(2, 3), shape).reshape(-1, *shape[2:])
        if window in self._template.second_hand:  # CASA corrects a lone correlation with the first entry
            cells = cells[..., [-1, -1]]
        flag = ~np.isfinite(cells)
        columns = {name: np.repeat(labels[steps], antennas) for name, labels in self._template.labels.items()}
        columns |= {
            "TIME": np.repeat(self._template.observation.times[steps], antennas),
            "SPECTRAL_WINDOW_ID": np.full(len(cells), window),
            "ANTENNA1": np.tile(np.arange(antennas), count),
            "ANTENNA2": np.full(len(cells), self._reference),
            "FLAG": flag,
            "PARAMERR": np.zeros(cells.shape, np.float32),
            "SNR": np.zeros(cells.shape, np.float32),
        }
        if self._kind == "K":
            columns["FPARAM"] = np.where(flag, 0, cells).astype(np.float32)
        else:
            columns["CPARAM"] = np.where(flag, self._unsolved, cells).astype(np.complex64)
        start = self._main.nrows()
        self._main.addrows(len(cells))
        for name, column in columns.items():
            self._main.putcol(name, np.ascontiguousarray(column), start, len(cells))


@contextmanager
def create_caltable(path: Path, kind: Kind, template: Template, reference: int) -> Iterator[CalTable]:
    """A new, empty table. `reference` is a row of ANTENNA, or -1."""
    path = path.absolute()
    with writing(table(str(path), _description(kind), ack=False)) as main:
        main.putinfo({"type": "Calibration", "subType": f"{kind} Jones", "readme": "Written by kalcal."})
        main.putkeywords(
            {
                "ParType": "Float" if kind == "K" else "Complex",
                "MSName": Path(template.path).resolve().name,
                "VisCal": f"{kind} Jones",
                "PolBasis": "unknown",
                "CASA_Version": "6.0.0-0",  # without it CASA takes the delays for those of before 5.3
            }
        )
        with open_table(template.path) as source:
            for name in ("OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY"):
                with writing(_subtable(path / name, kind, template, source)) as subtable:
                    main.putkeyword(name, subtable)
        yield CalTable(main, kind, template, reference)


def _description(kind: Kind) -> Any:
    epoch = _SECONDS | {"MEASINFO": {"type": "epoch", "Ref": "UTC"}}
    arrays = {"FPARAM": "float"} if kind == "K" else {"CPARAM": "complex"}
    arrays |= {"PARAMERR": "float", "FLAG": "boolean", "SNR": "float", "WEIGHT": "float"}
    return maketabdesc(
        [
            makescacoldesc("TIME", 0.0, valuetype="double", keywords=epoch),
            makescacoldesc("INTERVAL", 0.0, valuetype="double", keywords=_SECONDS),
            *(makescacoldesc(name, 0, valuetype="int") for name in _IDS),
            *(makearrcoldesc(name, None, valuetype=value_type) for name, value_type in arrays.items()),
        ]
    )


def _subtable(path: Path, kind: Kind, template: Template, source: Table) -> Table:
    if path.name == "SPECTRAL_WINDOW":
        with open_subtable(template.path, source, path.name) as windows:
            return _windows(path, kind, template, windows)
    location = subtable_path(template.path, source, path.name)
    if location is None or path.name == "HISTORY":
        return default_ms_subtable(path.name, str(path))
    with open_table(location) as original:
        return original.copy(str(path), deep=True, valuecopy=True)


def _windows(path: Path, kind: Kind, template: Template, original: Table) -> Table:
    """Every window of the MS under its own number, with one channel unless the kind has more."""
    windows = default_ms_subtable(path.name, str(path))
    windows.addrows(original.nrows())
    for row in range(original.nrows()):
        freq, width = np.ones(1), np.ones(1)  # stands for a window that the MS leaves undefined
        if original.iscelldefined("CHAN_FREQ", row):
            freq, width = original.getcell("CHAN_FREQ", row), original.getcell("CHAN_WIDTH", row)
        centre, total = middle(freq), np.abs(width).sum()
        if kind not in BY_CHANNEL:
            freq, width = np.array([centre]), np.array([total])
        cells = {name: original.getcell(name, row) for name in ("NAME", "MEAS_FREQ_REF", "NET_SIDEBAND")}
        cells |= {"NUM_CHAN": len(freq), "CHAN_FREQ": freq, "CHAN_WIDTH": width, "REF_FREQUENCY": centre}
        cells |= {"EFFECTIVE_BW": np.abs(width), "RESOLUTION": np.abs(width), "TOTAL_BANDWIDTH": total}
        for name, value in (cells | {"FLAG_ROW": all(row != one.spw for one in template.windows)}).items():
            windows.putcell(name, row, value)
    return windows
