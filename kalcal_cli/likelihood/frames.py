"""Time steps with their predicted sky, packed for the kernels and made ready ahead of their use."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation, Planes, TimeStep
from kalcal_cli.rime.kernels.packing import pack, padded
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
    # Of a run on several fields, by index in its schedule. They take the place of `sky`.
    field_skies: Mapping[int, Sky] = field(default_factory=dict)
    wide: bool = False  # the sky is predicted together with its gains, so a frame holds none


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
    """Any step on demand. Given a second thread, the next is prepared while this one is solved."""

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

        def predictor(sky: Sky, centre: ArrayLike, groups: Array | None) -> Predictor:
            return Predictor(
                sky,
                centre,
                self.channels,
                planes=source.planes if is_polarised(sky) else "scalar",
                feeds=observation.feeds,
                smearing=source.smearing,
                groups=groups,
                threads=threads,
            )

        if schedule := observation.schedule:
            by_field = {k: predictor(sky, schedule.radec[k], None) for k, sky in source.field_skies.items()}
            self._predictors = [by_field.get(index) for index in schedule.field.tolist()]
        else:
            sky = None if source.wide else source.sky
            only = None if sky is None else predictor(sky, observation.phase_centre, source.groups)
            self._predictors = [only] * len(observation.times)
        self._wide = source.wide
        self._unchanging: tuple[Predictor, Array] | None = None
        self._pool = ThreadPoolExecutor(1) if threads > 1 else None
        self._next = len(observation.times)  # the step that `read_ahead` would begin
        self._ahead: tuple[int, Future[TimeStep], Future[Frame]] | None = None

    def _coherency(self, step: TimeStep) -> Array:
        predict, kept = self._predictors[step.index], self._unchanging
        if predict is None:
            assert step.model is not None
            return pack(step.model)
        if kept and kept[0] is predict:
            return kept[1]
        coherency = pack(predict(step.uvw, self._observation.intervals[step.index]))
        if predict.constant:
            self._unchanging = predict, coherency
        return coherency

    def _make(self, step: TimeStep) -> Frame:
        time, present = float(self._observation.times[step.index]), np.einsum("pbc->b", step.weight) > 0
        if self._wide:
            return Frame(time, np.zeros(0), pack(step.vis), pack(step.weight), step.uvw, present)
        if self._predictors[step.index] is None and step.model is None:  # a target: zeros cost no memory
            blank = np.zeros((*step.vis.shape[:2], 2, padded(step.vis.shape[2])), np.float32)
            return Frame(
                time, blank[None, :1], blank, np.zeros(blank[..., 0, :].shape, np.float32), step.uvw, present
            )
        return Frame(time, self._coherency(step), pack(step.vis), pack(step.weight), step.uvw, present)

    def get(self, index: int, in_order: bool = False) -> Frame:
        """A step. `in_order` says that the one after it is wanted next."""
        ahead = self._ahead
        if in_order:
            self._next, self._ahead = index + 1, None
        if ahead:
            wanted, step, frame = ahead
            if in_order and wanted == index and frame.cancel():
                # Reading is what takes longest: its thread goes straight on, and this one predicts.
                read = step.result()
                self.read_ahead()
                return self._make(read)
            made = frame.result()  # the reader serves one thread at a time
            if wanted == index:
                return made
        return self._make(self.reader.read(index))

    def read_ahead(self) -> None:
        """Begins the next step, if that is still to do.

        Casacore holds Python's global lock while it reads, so the time for this is just before a kernel.
        """
        if self._pool is not None and self._ahead is None and self._next < len(self._observation.times):
            step = self._pool.submit(self.reader.read, self._next)
            self._ahead = self._next, step, self._pool.submit(lambda: self._make(step.result()))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self.reader.close()
