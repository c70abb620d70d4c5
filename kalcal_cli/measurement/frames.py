"""Time steps with their predicted sky, packed for the kernels and made ready ahead of their use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.measurement.lanes import pack
from kalcal_cli.measurement.read_ahead import ReadAhead, can_fork
from kalcal_cli.ms.reader import StepReader
from kalcal_cli.ms.records import Scan
from kalcal_cli.observation import Observation, Planes
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor, is_polarised

_WORTH_A_PROCESS = 20  # steps


@dataclass(frozen=True)
class Source:
    """All that it takes to read and predict any sub-band of a run. Picklable."""

    observation: Observation
    scans: Sequence[Scan]
    planes: Planes
    sky: Sky | None  # None for model columns
    groups: Array | None  # (source,) the group of each source
    smearing: bool
    flip_uvw: bool
    noise: float | str


@dataclass(frozen=True)
class Frame:
    """One time step. Spectra are packed."""

    time: float
    coherency: Array  # (group, 1 or plane, baseline, chan)
    vis: Array  # (plane, baseline, chan)
    weight: Array  # (plane, baseline, chan)
    uvw: Array  # (baseline, 3) m
    present: Array  # (baseline,) bool


class Frames:
    """Any step on demand. Given a second thread, steps taken in order are prepared in a second process."""

    def __init__(self, source: Source, subset: Sequence[int] | None, threads: int) -> None:
        self._observation = observation = source.observation
        self.reader = StepReader(
            observation,
            source.scans,
            planes=source.planes,
            subset=subset,
            raw_weights=source.noise == "weights",
            flip_uvw=source.flip_uvw,
        )
        self.channels = observation.channels.select(self.reader.channel_index)
        self._predict = source.sky and Predictor(
            source.sky,
            observation.phase_centre,
            self.channels,
            planes=source.planes if is_polarised(source.sky) else "scalar",
            feeds=observation.feeds,
            smearing=source.smearing,
            groups=source.groups,
            threads=threads,
        )
        self._may_fork = threads > 1 and len(observation.times) > _WORTH_A_PROCESS
        self._ahead: ReadAhead | None = None

    def _prepare(self, index: int, out: Sequence[Array | None] = (None,) * 6) -> list[Array]:
        """A Frame's arrays and the reader's losses, in new arrays or in `out`."""
        step = self.reader.read(index)
        sky = self._predict(step.uvw, self._observation.intervals[index]) if self._predict else step.model
        assert sky is not None
        packed = [pack(part, into) for part, into in zip((sky, step.vis, step.weight), out, strict=False)]
        small = [step.uvw, np.einsum("pbc->b", step.weight) > 0, self.reader.lost[index]]
        for part, into in zip(small, out[3:], strict=True):
            if into is not None:
                into[:] = part
        return packed + small

    def get(self, index: int, in_order: bool = False) -> Frame:
        """A step. One that is taken `in_order` is valid until the next is."""
        parts = self._ahead.take(index) if in_order and self._ahead else None
        if parts is None:
            parts = self._prepare(index)
        if in_order and self._may_fork and self._ahead is None and can_fork():
            self.reader.close()  # each process opens the files for itself
            self._ahead = ReadAhead(self._prepare, parts, index + 1, len(self._observation.times))
        self.reader.lost[index] = parts[-1]
        return Frame(float(self._observation.times[index]), *parts[:-1])

    def proceed(self) -> None:
        """Says that now is a good time to prepare another step."""
        if self._ahead is not None:
            self._ahead.proceed()

    def close(self) -> None:
        if self._ahead is not None:
            self._ahead.close()
        self.reader.close()
