"""Streams the steps of Measurement Sets through their transforms, and into the bins of a new one."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.output.bins import Amount, Bin, Clock, Step, cadence
from kalcal_cli.commands.apply.output.sums import Baselines, Route, Samples, Sums
from kalcal_cli.commands.apply.output.windows import Windows
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation, sky_axes
from kalcal_cli.io.ms.columns import pieces
from kalcal_cli.io.ms.derived import Block, DerivedMS, bytes_of, labels_of
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.io.ms.frames import turn_uvw
from kalcal_cli.io.ms.reader import file_allowance
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.rows import Rows, Transform, transformed
from kalcal_cli.io.ms.storage import storage_files
from kalcal_cli.io.ms.subbands import step_indices
from kalcal_cli.io.ms.tables import RowSet, Table, open_table, reading

_SAME_CENTRE = np.radians(0.1 / 3600)
_CADENCE_STEPS = 32  # after a scan's first, which tell how its steps are spaced


@dataclass(frozen=True)
class Reduction:
    """What is done to the data after the solutions."""

    time: Amount
    freq: Amount
    centre: Array | None = None  # (2,) J2000 rad, to which the data are shifted
    sign: int = 1  # -1 if the visibilities belong to the opposite of their UVW


def same_field(a: Scan, b: Scan) -> bool:
    """Whether they share a row of the new FIELD table."""
    return a.field == b.field and bool(separation(a.phase_centre, b.phase_centre) < _SAME_CENTRE)


class _Input:
    """One scan while its steps are read."""

    def __init__(
        self, scan: Scan, transform: Transform, field: int, antennas: Array, windows: Windows
    ) -> None:
        self.scan, self.field, self.antennas, self.routes = scan, field, antennas, windows.routes(scan)
        self.files = len(storage_files(Path(scan.folder))) + 2
        self.samples = self.flagged = 0
        self._transform, self._stack = transform, ExitStack()
        self._main: Table = None

    @property
    def main(self) -> Table:
        if self._main is None:
            self._main = self._stack.enter_context(open_table(self.scan.folder, self.scan.growing))
        return self._main

    def close(self) -> None:
        """It opens again when it is needed."""
        self._main = None
        self._stack.close()

    def labels(self, step: int) -> dict[str, int]:
        with reading(self.scan.path):
            return labels_of(self.main, int(self.scan.timeline.rows(step)[0]))

    def read(self, step: int, reduction: Reduction) -> Iterator[tuple[int, Route, Samples]]:
        """The step's rows in pieces, each with its new window."""
        with reading(self.scan.path):
            for setup, block in self.scan.timeline.blocks(self.main, step):
                window, number, route = self.routes[setup]
                for rows in pieces(block, window.setup, 1 + len(self.scan.model_columns)):
                    yield number, route, self._samples(rows, Rows(rows, self.scan, window, step), reduction)

    def _samples(self, rows: RowSet, given: Rows, reduction: Reduction) -> Samples:
        bad, factor = transformed(given, self._transform(given))
        flag = given.flags if bad is None else given.flags | bad
        self.samples += given.cells[:, 0].size * len(given.freq)
        self.flagged += 0 if bad is None else int(np.count_nonzero(bad > given.flags))
        with np.errstate(invalid="ignore", over="ignore"):
            weight = self.scan.weighting.read(rows) * (np.float32(1) if factor is None else factor)
        if reduction.centre is None:
            uvw, path = rows.get("UVW").astype(float), np.zeros(len(rows))
        else:
            uvw = given.uvw @ sky_axes(self.scan.phase_centre) @ sky_axes(reduction.centre).T
            path = reduction.sign * (uvw[:, 2] - given.uvw[:, 2])
        # Converters leave zeros in these two columns.
        present = rows.main.colnames()
        time, interval = rows.get("TIME"), np.full(len(rows), given.interval)
        centroid = rows.get("TIME_CENTROID") if "TIME_CENTROID" in present else time
        exposure = rows.get("EXPOSURE") if "EXPOSURE" in present else interval
        return Samples(
            self.antennas[np.column_stack([given.ant1, given.ant2])],
            uvw,
            path,
            np.where(np.abs(centroid - time) < interval, centroid, time),
            np.where(exposure > 0, exposure, interval),
            given.cells,
            *(
                np.require(np.broadcast_to(one, given.cells.shape), None, ["C", "W"])
                for one in (weight, flag)
            ),
        )


class Averager:
    """Takes scans in batches, each later than the one before. It holds the sums of one bin and no more."""

    def __init__(self, new: DerivedMS, template: Scan, reduction: Reduction) -> None:
        self._new, self._positions, self._reduction = new, template.antennas.positions, reduction
        self.clock, self.windows = Clock(reduction.time), Windows(new.subtables, reduction.freq)
        self.fields: list[Scan] = []  # the first of each, by new id
        self.samples = self.flagged = 0
        self._baselines = defaultdict[tuple[int, int], Baselines](lambda: Baselines(len(self._positions)))
        self._expected = defaultdict[tuple[int, int], dict[bytes, Array]](dict)  # by field and window too
        self._sums: dict[tuple[int, int], Sums] = {}

    def add(
        self, scans: Sequence[Scan], transforms: list[Transform], progress: Callable[[int, int], None]
    ) -> None:
        """Writes the bins that these steps complete. It takes the transforms out of their list."""
        self.windows.admit(scans)
        inputs = {index: self._admit(scan, transforms.pop(0)) for index, scan in enumerate(scans)}
        self._new.check_room(sum(map(self._size, inputs.values())))
        members = defaultdict[int, list[tuple[int, int]]](list)
        for index, places in enumerate(step_indices(scans)):
            for step, place in enumerate(places.tolist()):
                members[place].append((index, step))
        allowance = file_allowance(sum(one.files for one in inputs.values()))
        try:
            for place in range(len(members)):
                progress(place, len(members))
                self._step([(inputs[index], step) for index, step in members[place]], allowance)
                for index, step in members[place]:
                    if step + 1 == len(scans[index].timeline.times):
                        self._release(inputs.pop(index))
        finally:
            for one in inputs.values():
                one.close()

    def finish(self) -> None:
        """Writes the last bin, however short."""
        self._write(self.clock.end())

    def _admit(self, scan: Scan, transform: Transform) -> _Input:
        field = next((k for k, known in enumerate(self.fields) if same_field(scan, known)), None)
        if field is None:
            if self.fields and self._reduction.centre is not None:
                raise InputError(
                    f"{scan.path}: the fields {self.fields[0].field} and {scan.field} cannot both be shifted "
                    "to one place. Choose one with --field, or give the data of one."
                )
            field = self._new.subtables.add_field(scan, self._reduction.centre)
            self.fields.append(scan)
        one = _Input(scan, transform, field, self._new.subtables.antennas(scan), self.windows)
        ends = one.antennas[scan.timeline.baselines]
        for _, number, _ in one.routes.values():
            self._expected[field, number].setdefault(ends.tobytes(), ends)
        return one

    def _size(self, one: _Input) -> int:
        """About the bytes that it becomes. A sub-band counts for its share of a joined window."""
        timeline, spectra = one.scan.timeline, self.windows.spectra
        steps = self._reduction.time.count(cadence(timeline.times, timeline.intervals[0]))
        rows = timeline.run_length.sum() / len(one.routes) / steps
        size = 0
        for window, number, _ in one.routes.values():
            channels = len(window.channels) / spectra[number].size
            samples = rows * channels * len(window.setup.correlations)
            size += bytes_of(rows * channels / len(spectra[number].freq), samples)
        return size

    def _step(self, members: Sequence[tuple[_Input, int]], allowance: int) -> None:
        """Inputs beyond the `allowance` of open files are opened afresh for every step."""
        first, at = members[0]
        times, interval = first.scan.timeline.times[at:], float(first.scan.timeline.intervals[at])
        by_field = {one.field: (one, step) for one, step in reversed(members)}
        labels = {
            k: self._new.subtables.labels(one.scan, one.labels(step)) for k, (one, step) in by_field.items()
        }
        time = float(times[0])
        self._write(self.clock.enter(Step(time, interval, cadence(times[:_CADENCE_STEPS], interval), labels)))
        for one, step in members:
            for number, route, samples in one.read(step, self._reduction):
                if (key := (one.field, number)) not in self._sums:
                    self._sums[key] = Sums(self._baselines[key], self.windows.shape(number), time)
                self._sums[key].add(samples, route, time)
            if (allowance := allowance - one.files) < 0:
                one.close()
        self._write(self.clock.filled())

    def _release(self, one: _Input) -> None:
        one.close()
        self.samples, self.flagged = self.samples + one.samples, self.flagged + one.flagged
        self._new.subtables.gather(one.scan, {old.setup.spw: new for old, new, _ in one.routes.values()})

    def _write(self, done: Bin | None) -> None:
        """Every time gets the same baselines, as DP3 needs."""
        if done is None:
            return
        for field, number in sorted(self._sums):
            for ends in self._expected.pop((field, number), {}).values():
                self._baselines[field, number].expect(ends)
            block = self._sums.pop((field, number)).mean(done.time)
            self._fill_uvw(block, self.fields[field], done.time)
            labels = {**done.labels[field], "FIELD_ID": field, "DATA_DESC_ID": number}
            self._new.append(block, done.time, done.interval, labels)

    def _fill_uvw(self, block: Block, scan: Scan, time: float) -> None:
        """Rows that had none get theirs from the positions, since DP3 averages those of flagged rows too."""
        lacking = ~block.uvw.any(axis=1) & (block.ant1 != block.ant2)
        if not lacking.any():
            return
        centre = self._reduction.centre
        used, ends = np.unique([block.ant1[lacking], block.ant2[lacking]], return_inverse=True)
        with suppress(InputError):  # antennas without positions
            own = antenna_uvw(self._positions[used], scan.phase_centre if centre is None else centre, time)
            first, second = turn_uvw(own, -scan.north_angle * (centre is None))[ends.reshape(2, -1)]
            block.uvw[lacking] = first - second if scan.reversed_uvw else second - first
