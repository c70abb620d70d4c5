"""Reading an observation one time step at a time."""

import math
import resource
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np

from kalcal_cli.arrays import Array, with_length
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import storage
from kalcal_cli.io.ms.frames import turn_uvw
from kalcal_cli.io.ms.gather import CAUSES, gather, gather_uvw, locate, plane_sources
from kalcal_cli.io.ms.records import Growth, Scan, Window
from kalcal_cli.io.ms.subbands import (
    WindowKey,
    antenna_index,
    band_groups,
    channel_index,
    keyed_windows,
    ordered_windows,
    step_indices,
)
from kalcal_cli.io.ms.tables import RowSet, Table, filled_column, open_table, reading, value_type
from kalcal_cli.io.ms.weights import as_weights
from kalcal_cli.observation import PLANE_COUNT, Observation, Planes, TimeStep

_SPARE_FILES = 128  # descriptors left to the rest of the process
_NO_UVW = "without UVW"

_Placement = tuple[Array, Array, Array]  # each row's FLAG_ROW, its baseline, and whether it is reversed


def file_allowance(wanted: int) -> int:
    """How many files may stay open, after raising the soft limit as far as needed and allowed."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return wanted
    target = wanted + 8 * _SPARE_FILES
    if hard != resource.RLIM_INFINITY:
        target = min(target, hard)
    if target > soft:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (target, hard))
            soft = target
    return soft - _SPARE_FILES


def _weight_scales(scans: Sequence[Scan], chosen: list[int]) -> dict[int, float]:
    """The factor on each chosen scan's weights. Time chunks share one, or the noise would seem to jump."""
    scales: dict[int, float] = {}
    for group in band_groups(scans):
        if absent := set(group) - set(chosen):
            if len(absent) < len(group):
                raise InputError(
                    f"{scans[min(absent)].path}: the time chunks of one sub-band lie on different workers. "
                    "Put them where one worker sees them all, or run in one process."
                )
            continue
        typical = [scans[index].weighting.scale for index in group if not scans[index].weighting.unusable]
        scales |= dict.fromkeys(group, 1 / float(np.median(typical or [1.0])))
    return scales


class _Buffers:
    """Scratch arrays that all sub-bands share and every step reuses."""

    def __init__(self) -> None:
        self._arrays: dict[tuple[str, Any], Array] = {}

    def take(self, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
        size = math.prod(shape)
        array = self._arrays.get((name, dtype))
        if array is None or len(array) < size:
            array = self._arrays[name, dtype] = np.empty(size, dtype)
        return array[:size].reshape(shape)


class _SubBand:
    """One MS, and where its rows go in a time step."""

    def __init__(self, scan: Scan, observation: Observation, steps: Array) -> None:
        self.scan = scan
        self.steps = steps  # the observation's step of each of this MS's, ascending
        self.antenna = antenna_index(scan.antennas, observation.antennas)
        self.scale = 1.0  # on the weights
        self.windows: dict[int, tuple[Window, Array, int]] = {}  # by setup: plane sources, first channel
        self.located: dict[int, tuple[Array, Array]] = {}  # by setup: baseline and flip of the rows last read
        self.files = len(storage.storage_files(Path(scan.folder))) + 2
        self.stays_open = True
        self.types: dict[str, Any] = {}
        self._main: Table = None
        self._stack = ExitStack()

    def open(self) -> None:
        """Takes the table as it is now. If that fails, it keeps any that it has."""
        stack = ExitStack()
        main = stack.enter_context(open_table(self.scan.folder, self.scan.growing))
        self.close()
        self._main, self._stack = main, stack
        self.types = self.types or {name: value_type(main, name) for name in main.colnames()}

    @contextmanager
    def opened(self) -> Iterator[Table]:
        with reading(self.scan.path):
            if self._main is None:
                self.open()
            yield self._main
        if not self.stays_open:
            self.close()

    @property
    def span(self) -> tuple[int, int]:
        """Its first and its last step."""
        return (self.steps[0], self.steps[-1]) if len(self.steps) else (0, -1)

    def fill(self, rows: RowSet, column: str, out: Array) -> Array:
        """Read a column into `out`, converting it if its type is another."""
        if self.types[column] is out.dtype.type:
            return rows.get_into(column, out)
        with np.errstate(over="ignore"):
            out[...] = rows.get(column)
        return out

    def close(self) -> None:
        self._main = None
        self._stack.close()
        if self.scan.growing:  # its time chunks are countless
            self.located, self.types = {}, {}


class StepReader:
    """Random access to the time steps of the scans, or of a `subset` of them. For one thread at a time.

    Weights are divided by one constant per sub-band, so that they are of order 1, unless `raw_weights`.
    """

    def __init__(
        self,
        observation: Observation,
        scans: Sequence[Scan],
        *,
        planes: Planes,
        subset: Iterable[int] | None = None,
        raw_weights: bool = False,
        flip_uvw: bool = False,
    ) -> None:
        chosen = list(range(len(scans)) if subset is None else subset)
        self.channel_index = channel_index(scans, chosen)
        steps, scales = step_indices(scans), _weight_scales(scans, chosen)
        self._observation, self._planes = observation, planes
        self._windows: dict[WindowKey, tuple[int, float]] = {}  # the first channel, and the weights' scale
        offset = 0
        for holders in ordered_windows(scans):
            index, window = holders[0]
            if index in scales:
                key = next(key for key, own in keyed_windows(scans[index]).items() if own is window)
                self._windows[key] = offset, 1.0 if raw_weights else scales[index]
                offset += len(window.channels)
        self._freq, self._uv_ranges = observation.channels.freq[self.channel_index], scans[0].uv_ranges
        order = dict.fromkeys(index for holders in ordered_windows(scans) for index, _ in holders)
        self._bands = [self._sub_band(scans[index], steps[index]) for index in order if index in scales]
        self._spans = np.array([band.span for band in self._bands]).reshape(-1, 2)
        self._in_use: set[int] = set()  # of the bands
        allowance = file_allowance(sum(band.files for band in self._bands))
        for band in self._bands:  # those beyond the limit are opened afresh for every step
            allowance -= band.files
            band.stays_open = allowance >= 0

        ant1, ant2 = observation.ant1, observation.ant2
        self._baseline_of = np.full((len(observation.antennas.names),) * 2, -1, np.int32)
        self._baseline_of[ant1, ant2] = self._baseline_of[ant2, ant1] = np.arange(len(ant1))
        self._shape = (PLANE_COUNT[planes], len(ant1), offset)
        self._directions = len(scans[0].model_columns)
        self._uvw_sign = -1.0 if flip_uvw else 1.0
        self._lost = np.zeros((len(observation.times), len(CAUSES) + 1), np.int64)  # by step and cause
        self._buffers = _Buffers()

    def _sub_band(self, scan: Scan, steps: Array) -> _SubBand:
        """With those of its windows that are read here."""
        band = _SubBand(scan, self._observation, steps)
        for key, window in keyed_windows(scan).items():
            if key in self._windows:
                offset, band.scale = self._windows[key]
                sources = plane_sources(window.setup.hands, self._planes)
                band.windows[window.setup.id] = window, sources, offset
        return band

    def grow(self, growth: Growth) -> None:
        """Takes further steps."""
        known = {band.scan.path: band for band in self._bands}
        for piece in growth.pieces:
            steps = np.searchsorted((growth.times[1:] + growth.times[:-1]) / 2, piece.timeline.times)
            new = self._sub_band(piece, steps)
            if band := known.get(piece.path):
                band.scan = replace(band.scan, timeline=band.scan.timeline.then(piece.timeline))
                band.steps, band.windows = np.append(band.steps, steps), band.windows | new.windows
                band.open()
            elif new.windows:
                self._bands.append(known.setdefault(piece.path, new))
        self._spans = np.array([band.span for band in self._bands])
        self._lost = with_length(self._lost, len(growth.times))

    def _holders(self, index: int) -> list[_SubBand]:
        """Those that may have rows of a step. Of a growing observation, no others stay open."""
        wanted = np.flatnonzero((self._spans[:, 0] <= index) & (index <= self._spans[:, 1])).tolist()
        if self._observation.growing:
            for place in self._in_use.difference(wanted):
                self._bands[place].close()
            self._in_use = set(wanted)
        return [self._bands[place] for place in wanted]

    @property
    def dropped(self) -> dict[str, int]:
        """Samples by cause, each step that was read counted once."""
        return self.dropped_in(slice(None))

    def dropped_in(self, steps: slice) -> dict[str, int]:
        """The same for some steps."""
        counts = zip((*CAUSES, _NO_UVW), self._lost[steps].sum(axis=0).tolist(), strict=True)
        return {cause: count for cause, count in counts if count}

    def read(self, index: int) -> TimeStep:
        """One step, in arrays of its own."""
        index = range(len(self._lost))[index]
        vis, weight = np.zeros(self._shape, np.complex64), np.zeros(self._shape, np.float32)
        model = np.zeros((self._directions, *self._shape), np.complex64)
        uvw = np.full((self._shape[1], 3), np.nan)
        settled, unsettled = np.zeros(self._shape[1], bool), True
        dropped = np.zeros(len(CAUSES), np.int64)
        for band in self._holders(index):
            for step in range(*band.steps.searchsorted((index, index + 1))):
                with band.opened() as main:
                    for setup, rows in band.scan.timeline.blocks(main, step):
                        if setup not in band.windows:  # it came after the observation began
                            continue
                        placement = self._place(band, setup, rows)
                        self._gather(band, setup, rows, placement, (vis, weight, model, dropped))
                        if unsettled:
                            values = turn_uvw(
                                rows.get("UVW").astype(float, copy=False), band.scan.north_angle
                            )
                            gather_uvw(values, *placement, self._uvw_sign, uvw, settled)
                            unsettled = not settled.all()

        lost = np.isnan(uvw[:, 0])
        self._lost[index] = *dropped, np.count_nonzero(weight[:, lost])
        if lost.any():
            uvw[lost] = vis[:, lost] = weight[:, lost] = model[:, :, lost] = 0
        if self._uv_ranges:
            metres = np.hypot(uvw[:, 0], uvw[:, 1])
            inside = reduce(np.logical_or, (one.holds(metres, self._freq) for one in self._uv_ranges))
            outside = ~inside[:, 0] if inside.shape[1] == 1 else ~inside
            vis[:, outside] = weight[:, outside] = model[:, :, outside] = 0
        return TimeStep(index, uvw, vis, weight, model if self._directions else None)

    def _place(self, band: _SubBand, setup: int, rows: RowSet) -> _Placement:
        if not (band.scan.timeline.regular and setup in band.located):
            band.located[setup] = np.empty(len(rows), np.int32), np.empty(len(rows), bool)
            locate(
                rows.get("ANTENNA1"),
                rows.get("ANTENNA2"),
                band.antenna,
                self._baseline_of,
                *band.located[setup],
            )
        row_flag = rows.get("FLAG_ROW") if band.scan.timeline.flagged_rows else np.zeros(len(rows), bool)
        return row_flag, *band.located[setup]

    def _gather(
        self,
        band: _SubBand,
        setup: int,
        rows: RowSet,
        placement: _Placement,
        outputs: tuple[Array, Array, Array, Array],
    ) -> None:
        window, sources, offset = band.windows[setup]
        take, shape = self._buffers.take, (len(rows), *window.setup.shape)
        data = band.fill(rows, band.scan.column, take("data", shape, np.complex64))
        models = take("models", (self._directions, *shape), np.complex64)
        for name, out in zip(band.scan.model_columns, models, strict=True):
            band.fill(rows, name, out)
        if "FLAG" in band.types and filled_column(rows, ("FLAG",)):
            flag = band.scan.flagging.sift(rows, band.fill(rows, "FLAG", take("flag", shape, np.bool_)))
        else:
            flag = np.zeros(shape, bool)
        if column := filled_column(rows, band.scan.weighting.columns):
            stored = take("weight", shape if column.endswith("SPECTRUM") else shape[::2], np.float32)
            weight = band.scan.weighting.follow(rows, as_weights(column, band.fill(rows, column, stored)))
        else:
            weight = np.ones((shape[0], 1, shape[2]), np.float32)
        row_flag, baseline, flip = placement
        layout = window.channels, sources, band.scale, offset, np.zeros((2, len(window.channels)), np.float32)
        arguments = (*layout, *outputs)
        gather(data, flag, weight, models, row_flag, baseline, flip, *arguments)

    def close(self) -> None:
        """Close every MS. A later `read` opens them again."""
        for band in self._bands:
            band.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
