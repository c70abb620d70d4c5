"""What a run will need of memory, disk and time."""

from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from kalcal_cli.commands.run.output import covariance_every
from kalcal_cli.config.schema import Config
from kalcal_cli.rime.kernels.plan import HANDS
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.dynamics import derivatives
from kalcal_cli.solve.journal import record_type
from kalcal_cli.solve.steady import planned_refreshes

_BASE_MEMORY = 230e6  # bytes: Python, the libraries and the compiled kernels
_BYTES_PER_VALUE = 16  # of a soltab: val, sigma and weight
_EVENTS = 1.3  # refreshes that are made for each one that is planned
# Times are counted in multiply-adds of a matrix product, whose rate is measured. These say how many of those
# each piece of work was worth in the benchmarks of docs/performance.md.
_START, _STEP = 3e10, 6e7
_READ = 250.0  # for each sample that is read
_BANDPASS = 1300.0  # for each sample: the bandpass's sums, and the iterations that its changes cause
_MATRICES = 3800.0  # for each sample: full Jones matrices and their slopes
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


def _at_patches(config: Config, model: Model, state: int, samples: int) -> tuple[float, float]:
    """Bytes of memory, and a step's work."""
    values, groups, start = model.size, len(model.flux), model.observation.times[0]
    mapped = [term for term in model.terms if term.basis(start) is not None]
    bases = sum(term.slots.size for term in mapped) * sum(term.size for term in mapped)
    columns = 1 + sum(min(len(term.supports), term.size) for term in model.terms)
    memory = samples * (100 + 24 * groups) + 8 * (14 * state**2 + 4 * bases + len(model.ends) * columns**2)
    work: float = samples * (150 * groups + 4 * columns**2) + 12 * values * state**2
    work += samples * (_BANDPASS * bool(model.bandpass) + _MATRICES * (model.planes == "full"))
    work += 4 * len(model.ends) * columns**2 * sum(term.size for term in mapped)
    if not config.factored:
        memory += (
            16 * (2 * values + 1) * samples * groups * model.stations // len(model.ends) + 100 * values**2
        )
        work += samples * values * (300 * groups + 8 * values)
    return memory, work


def _at_sources(model: Model, state: int, refresh_share: float, samples: int) -> tuple[float, float]:
    """Bytes of memory, and a step's mean work."""
    components = model.setting.components
    assert components is not None
    count, cells = len(components.flux), len(components.flux) - components.points
    voltages = samples * count * model.stations / len(model.ends)
    memory = (
        100 * samples
        + 50 * voltages
        + 24 * samples * cells
        + 8 * 12 * state**2
        + 60 * model.stations**2 * count
    )
    refresh = 12 * state**3 / 4 + 150 * samples * count
    return memory, 1100 * voltages + 300 * samples * cells + 60 * state**2 + refresh_share * refresh


def estimate(config: Config, model: Model, threads: int, remote: bool = False) -> Cost:
    """For one process with so many threads. If the data are `remote`, the memory is the driver's alone."""
    observation, values = model.observation, model.size
    steps, channels = len(observation.times), len(observation.channels.freq)
    state = sum(term.size * (1 + derivatives(term, config.evolution)) for term in model.terms)
    samples, refreshes = len(HANDS[model.planes]) * len(model.ends) * channels, float(steps)
    needs = partial(_at_patches, config, model, state)
    if model.wide:
        refreshes = min(_EVENTS * planned_refreshes(config, steps), steps)
        needs = partial(_at_sources, model, state, (refreshes + 2) / steps)
    memory, work = needs(0 if remote else samples)[0], needs(samples)[1]
    # NumPy makes no type of 2 GB, so the record's two matrices are counted apart.
    journal = steps * (record_type(0, 0, model.stations).itemsize + 24 * values) + refreshes * 8 * values * (
        values + state
    )
    tabulated = sum(
        np.prod([len(axis) for axis in one.axes.values()]) for term in model.terms for one in term.tables()
    )
    stored = -(-steps // covariance_every(config, values, steps))
    file = float(steps * (_BYTES_PER_VALUE * tabulated + 8 * values) + stored * 8 * values**2)
    work += _STEP + _READ * sum(observation.hands) * len(model.ends) * channels
    seconds = (_START + steps * work * (_SERIAL + (1 - _SERIAL) / max(threads, 1))) / _product_rate()
    disk = journal + 2 * file  # the filtered file, and the final one
    return Cost(_BASE_MEMORY + memory, disk, file, seconds)
