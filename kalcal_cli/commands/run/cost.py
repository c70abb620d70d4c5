"""What a run will need of memory, disk and time."""

from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from kalcal_cli.commands.run.output import covariance_every, covariance_shape
from kalcal_cli.config.schema import Config
from kalcal_cli.rime.jones import ENDS
from kalcal_cli.rime.model import Model
from kalcal_cli.rime.summed import operator_cost
from kalcal_cli.solve.dynamics import derivatives
from kalcal_cli.solve.estimator import holds_covariance, next_refresh
from kalcal_cli.solve.journal import record_types

_BASE_MEMORY = 230e6  # bytes: Python, the libraries and the compiled kernels
_BYTES_PER_VALUE = 16  # of a soltab: val, sigma and weight
_EVENTS = 1.3  # refreshes that are made for each one that is planned
# Times are counted in multiply-adds of a matrix product, whose rate is measured. These say how many of those
# each piece of work was worth in the benchmarks of docs/performance.md.
_START, _STEP = 3e10, 6e7
_READ = 250.0  # for each sample that is read
_BANDPASS = 1300.0  # for each sample: the bandpass's sums, and the iterations that its changes cause
_MATRICES = 3800.0  # for each sample: full Jones matrices and their slopes
_SEARCH = 1.5e8  # for each station's cold start
_OPENING = 6  # steps' worth of first looks, trials, and checks of the written file
_RELEARNING = 30  # steps' worth of the state's algebra, in the cold start and to learn the process noise
# With a covariance in blocks: for each sample, baseline and station of a step; and bytes for the first two.
_IN_BLOCKS, _BLOCK_BYTES = (900.0, 2e4, 1e6), (110, 600)
_SERIAL = 0.45  # the share of the work that further threads do not speed up


@dataclass(frozen=True)
class Cost:
    """Estimates."""

    memory: float  # bytes
    disk: float  # bytes beside the output while the run lasts
    file: float  # bytes of the solution file
    seconds: float


def _product_rate(size: int = 256) -> float:
    """Multiply-adds per second of one core."""
    matrix, times = np.ones((size, size)), []
    for _ in range(4):
        start = perf_counter()
        matrix @ matrix
        times.append(perf_counter() - start)
    return size**3 / min(times)


def _needs(
    config: Config, model: Model, state: int, refresh_share: float, samples: int
) -> tuple[float, float]:
    """Bytes of memory, and a step's mean work."""
    memory, passes, information = operator_cost(model, samples)
    if model.layout:
        counts = samples, len(model.ends), model.stations
        sky = passes if len(model.flux) > 1 else 0.0
        return memory * bool(sky) + float(np.dot(_BLOCK_BYTES, counts[:2])), sky + float(
            np.dot(_IN_BLOCKS, counts)
        )
    values, groups = model.size, len(model.flux)
    memory += 100 * samples + 8 * 12 * state**2
    work = passes + samples * (_BANDPASS * bool(model.bandpass) + _MATRICES * (model.planes == "full"))
    work += 60 * state**2 + refresh_share * (
        information + (3 if holds_covariance(config, model) else 12) * values * state**2
    )
    if not config.factored:
        memory += (
            16 * (2 * values + 1) * samples * groups * model.stations // len(model.ends) + 100 * values**2
        )
        work += samples * values * (300 * groups + 8 * values)
    return memory, work


def _planned_refreshes(config: Config, steps: int) -> int:
    """Of a held covariance, if no event calls for more."""
    count, index = 0, 0
    while index < steps:
        count, index = count + 1, next_refresh(config, index)
    return count


def estimate(config: Config, model: Model, threads: int, remote: bool = False) -> Cost:
    """For one process with so many threads. If the data are `remote`, the memory is the driver's alone."""
    observation, values = model.observation, model.size
    steps, channels = len(observation.times), len(observation.channels.freq)
    state = sum(term.size * (1 + derivatives(term, config.evolution)) for term in model.terms)
    samples, refreshes = len(ENDS[model.planes]) * len(model.ends) * channels, float(steps)
    if holds_covariance(config, model):
        refreshes = min(_EVENTS * _planned_refreshes(config, steps), steps)
    needs = partial(_needs, config, model, state, min((refreshes + 2) / steps, 1))
    memory, work = needs(0 if remote else samples)[0], needs(samples)[1]
    # NumPy makes no type of 2 GB, so the record's two matrices are counted apart.
    held = float(np.prod(covariance_shape(model)))
    matrices = held * (1 + (state / values) ** (2 if model.layout else 1)) if values else 0.0
    journal = (
        steps * (record_types(0, 0, model.stations)[0].itemsize + 24 * values) + refreshes * 8 * matrices
    )
    tabulated = sum(
        np.prod([len(axis) for axis in one.axes.values()]) for term in model.terms for one in term.tables()
    )
    stored = -(-steps // covariance_every(config, model, steps))
    file = float(steps * (_BYTES_PER_VALUE * tabulated + 8 * values) + stored * 8 * held)
    work += _STEP + _READ * sum(observation.hands) * len(model.ends) * channels
    work = (steps + _OPENING) * work
    if not (model.layout or holds_covariance(config, model)):
        work += _RELEARNING * 12 * values * state**2
    parallel = work * (_SERIAL + (1 - _SERIAL) / max(threads, 1))
    seconds = (_START + _SEARCH * model.stations + parallel) / _product_rate()
    disk = journal + 2 * file  # the filtered file, and the final one
    return Cost(_BASE_MEMORY + memory, disk, file, seconds)
