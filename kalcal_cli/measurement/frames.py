"""Time steps with their predicted sky, packed for the kernels and made ready ahead of their use."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.measurement.lanes import pack
from kalcal_cli.ms.reader import StepReader
from kalcal_cli.ms.records import Scan
from kalcal_cli.observation import Observation, Planes
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor, is_polarised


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
    uvw: Array  # (baseline, 3) m
    coherency: Array  # (group, 1 or plane, baseline, chan)
    vis: Array  # (plane, baseline, chan)
    weight: Array  # (plane, baseline, chan)
    present: Array  # (baseline,) bool


class Frames:
    """One thread does all reading, one step ahead of the solver."""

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
        self._pool = ThreadPoolExecutor(1) if threads > 1 else None
        self._ready: dict[int, Future[Frame]] = {}

    def _make(self, index: int) -> Frame:
        step = self.reader.read(index)
        sky = self._predict(step.uvw, self._observation.intervals[index]) if self._predict else step.model
        assert sky is not None
        present = np.einsum("pbc->b", step.weight) > 0
        time = float(self._observation.times[index])
        return Frame(time, step.uvw, pack(sky), pack(step.vis), pack(step.weight), present)

    def get(self, index: int, read_ahead: bool = False) -> Frame:
        """A step. With `read_ahead`, the next is begun."""
        if self._pool is None:
            return self._make(index)
        future = self._ready.get(index) or self._pool.submit(self._make, index)
        if read_ahead and index + 1 < len(self._observation.times):
            self._ready = {index + 1: self._ready.get(index + 1) or self._pool.submit(self._make, index + 1)}
        return future.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self.reader.close()
