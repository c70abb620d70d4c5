"""What a solution file leaves of the data, step by step, in Stokes I. It runs where the data are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.image.sightlines import common_gains
from kalcal_cli.commands.run.check.comparison import as_planes, window_rows, window_subtractions
from kalcal_cli.config.schema import Config
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.frames import Source, held_out
from kalcal_cli.likelihood.sample import Sample
from kalcal_cli.observation import Observation, TimeStep
from kalcal_cli.rime.jones import ENDS
from kalcal_cli.sky.model import Sky
from kalcal_cli.solutions.stored import StoredRun

_REMEMBERED = 1 << 23  # samples: the residuals of so few are kept for the next pass, in 100 MB


@dataclass(frozen=True, eq=False)
class Task:
    """Picklable. Without `solutions` all gains are 1, nothing is subtracted, and `config` tells the beam."""

    source: Source
    solutions: Path | None
    config: Config | None = None

    @contextmanager
    def opened(self) -> Iterator[StoredRun | None]:
        with ExitStack() as stack:
            yield StoredRun(stack.enter_context(open_solutions(self.solutions))) if self.solutions else None


@dataclass(frozen=True)
class Residuals:
    """One step, freed of the gains that all directions share. What is unsolved or held out has no weight."""

    time: float
    interval: float
    uvw: Array  # (baseline, 3) m
    vis: Array  # (baseline, chan) complex64 Jy
    weight: Array  # (baseline, chan) float32
    model_power: Array  # (baseline,) the sum of weight x |model|^2
    held_out: Array  # (3,) the weighted power of those residuals and of their data, and their number

    def power(self) -> Array:
        """(2, baseline) the sums of weight x |vis|^2, and the numbers of samples."""
        return np.array(
            [np.vecdot(self.vis, self.weight * self.vis).real, np.count_nonzero(self.weight, axis=1)]
        )


def subtracted_sky(run: StoredRun | None, observation: Observation) -> Sky | None:
    """None if there are model columns: they could not be restored, so all sources stay in the data."""
    if run is None or run.model_columns or not run.solutions.has("sky_model"):
        return None
    if run.solutions.has("field_name"):
        return run.field_sky(observation.field, observation.phase_centre)
    return run.sky(run.solutions.directions)


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2


class _Subtracter:
    """Of one band."""

    def __init__(self, band: Band, source: Source, run: StoredRun | None) -> None:
        self._source, self._index, self._freq = source, band.index, band.channels.freq
        self._parallel = np.array([i == j for i, j in ENDS[source.planes]], np.float32)[:, None, None]
        self._gains = common_gains(run, source) if run else None
        has_sky = subtracted_sky(run, source.observation)
        self._subtractions = window_subtractions(run, source) if run and has_sky else []
        self._precision = np.ones(len(self._freq), np.float32)
        if (
            run
            and run.solutions.has("channel_noise")
            and (run.solutions.dataset("channel_noise")[:] > 0).any()
        ):
            solved, noise = (run.solutions.dataset(name)[:] for name in ("frequency", "channel_noise"))
            known = np.flatnonzero(noise > 0)
            nearest = known[np.abs(self._freq[:, None] - solved[known]).argmin(axis=1)]
            self._precision = (noise[nearest] ** -2).astype(np.float32)

    def _model(self, step: TimeStep) -> Array:
        if not self._subtractions:
            return np.zeros_like(step.vis)
        sample = Sample(step.index, self._index, step.uvw, step.vis, step.weight, step.model, np.zeros(2))
        ant1, ant2 = self._source.observation.ant1, self._source.observation.ant2
        parts = [
            self._subtractions[k].model(rows, ant1, ant2) for k, rows in window_rows(sample, self._source)
        ]
        return as_planes(np.concatenate(parts, axis=-1), self._source)

    def __call__(self, step: TimeStep) -> Residuals:
        source, observation = self._source, self._source.observation
        time, model, response = float(observation.times[step.index]), self._model(step), self._parallel
        if self._gains:
            unit = np.ones((1, 1, *step.vis.shape[1:]), np.complex64)
            response = self._gains.at(time, self._freq).corrupt(unit, observation.ant1, observation.ant2)
            response = as_planes(response, source)
        solved = np.isfinite(model) & np.isfinite(response)
        model, response = np.where(solved, model, 0), np.where(solved, response, 0)
        residual, weight, judged = step.vis - model, step.weight * self._precision, np.zeros(3)
        if source.hold_out:
            hidden = held_out(step.index, len(step.uvw), self._index)
            own = (step.weight * self._parallel)[:, hidden].astype(float)
            judged[:] = (
                *(np.vdot(own, _power(part[:, hidden])) for part in (residual, step.vis)),
                (own > 0).sum(),
            )
            weight[:, hidden] = 0
        total = (weight * _power(response)).sum(axis=0)
        vis = (weight * residual * response.conj()).sum(axis=0) / np.maximum(total, 1e-30)
        power = (weight * _power(model)).sum(axis=(0, 2))
        interval = float(observation.intervals[step.index])
        return Residuals(time, interval, step.uvw, vis.astype(np.complex64), total, power, judged)


_latest: WeakKeyDictionary[Band, tuple[Path | None, list[Residuals]]] = WeakKeyDictionary()


def residuals(band: Band, task: Task, run: StoredRun | None) -> Iterator[Residuals]:
    """Every step's. `run` is the task's."""
    if band in _latest and _latest[band][0] == task.solutions:
        yield from _latest[band][1]
        return
    _latest.pop(band, None)
    observation, subtract, kept = task.source.observation, _Subtracter(band, task.source, run), []
    few = len(observation.times) * len(observation.ant1) * len(band.index) <= _REMEMBERED
    for index in range(len(observation.times)):
        step = subtract(band.frames.reader.read(index))
        kept += [step] * few
        yield step
    if few:
        _latest[band] = task.solutions, kept
