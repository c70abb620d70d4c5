"""How the state moves between measurements."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product
from math import factorial

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.blocks import held, held_as
from kalcal_cli.filter.update import Belief

_MEMORIES = 8  # older estimates have no weight to speak of
_ROBUST_ROUNDS = 3  # of reweighting a trend's fit
_MAX_HISTORY = 1000  # steps; it bounds the memory
_MIN_HISTORY = 8  # steps, so that a trend can be fitted even where they lie far apart
_FADED = 1e-3  # the weight below which an estimate does not count towards a fit
_SPARE = 3  # estimates beyond the order: one fixes the polynomial, and two show its scatter
_OUTLYING = 9  # sigma^2 off the trend, at which an estimate keeps a quarter of its weight


@lru_cache(16)
def noise_profile(order: int, dt: float) -> Array:
    """(order + 1, order + 1) covariance of a value and its derivatives, from unit white noise on the last."""
    power = order - np.arange(order + 1)
    scale = np.array([1 / factorial(p) for p in power])
    total = power[:, None] + power + 1
    return np.outer(scale, scale) * dt**total / total


@dataclass
class Process:
    """A block of parameters that move alike. Its noise density is drivers @ diag(levels) @ drivers'."""

    parts: list[slice]  # where the state holds its values, then each derivative
    drivers: Array  # (value, driver)
    levels: Array  # (driver,)
    learns: bool = False
    # (value,) 1/s. If given, the values relax towards zero, and the density is their lasting covariance.
    # With a rate they do so as a critically damped oscillator, whose course is smooth.
    decay: Array | None = None
    # Where each block of a covariance holds the `parts`. Drivers and levels then have a first axis of blocks.
    in_blocks: list[slice] | None = None

    def __post_init__(self) -> None:
        self.set_levels(self.levels)

    @property
    def slots(self) -> list[slice]:
        """The `parts`, in the array that holds the covariance."""
        return self.in_blocks or self.parts

    def set_levels(self, levels: Array) -> None:
        """Changes the noise."""
        self.levels = levels
        self.density = linalg.square(self.drivers * np.sqrt(levels)[..., None, :])

    def rescale(self, factor: float) -> None:
        """Multiplies all levels."""
        self.levels, self.density = self.levels * factor, self.density * factor

    def profile(self, dt: float) -> Array:
        """How noise spreads over `parts` in dt seconds."""
        return noise_profile(len(self.parts) - 1, dt)


def forgetting(lost: Array, order: int) -> Array:
    """The decay x time over which a relaxing value with `order` rates loses this share of its correlation."""
    trials = np.geomspace(1e-9, 10, 400)
    share = -np.expm1(order * np.log1p(trials) - trials)
    return np.exp(np.interp(np.log(lost + 1e-300), np.log(share + 1e-300), np.log(trials)))


def _relaxation(decay: Array, parts: int, dt: float) -> Array:
    """(part, part, value) the transition of values that relax, and of any rates."""
    x = decay * dt
    return np.exp(-x) * np.array([[1 + x, dt + 0 * x], [-decay * x, 1 - x]] if parts > 1 else [[1 + 0 * x]])


def _renewal(decay: Array, parts: int, dt: float) -> Array:
    """(part, cause, value) the root of the noise that keeps their variance at 1."""
    x = 2 * decay * dt
    if parts == 1:
        return np.sqrt(-np.expm1(-x))[None, None]
    # Its series spares the difference of nearly equal numbers.
    value = np.sqrt(np.where(x < 1e-3, x**3 / 6, -np.expm1(np.log1p(x + x**2 / 2) - x)))
    mutual = decay * np.exp(-x) * x**2 / 2 / value
    rate = decay**2 * (np.exp(-x) * (x - x**2 / 2) - np.expm1(-x))
    return np.array([[value, 0 * x], [mutual, np.sqrt(np.maximum(rate - mutual**2, 0))]])


def _advance(
    array: Array, processes: list[Process], dt: float, back: bool = False, mean: bool = False
) -> None:
    """F array, or with `back` F' array, in place. The first axis is the `mean`'s, or a covariance's."""
    for process in processes:
        parts, count = process.parts if mean else process.slots, len(process.parts)
        if process.decay is not None:
            transition, before = _relaxation(process.decay, count, dt), [array[part].T for part in parts]
            moved = [
                sum(map(np.multiply, row, before))
                for row in (transition.swapaxes(0, 1) if back else transition)
            ]
            for part, values in zip(parts, moved, strict=True):
                array[part] = np.transpose(values)
            continue
        for low, high in list(combinations(range(count), 2))[
            :: -1 if back else 1
        ]:  # so that it works in place
            to, source = (high, low) if back else (low, high)
            array[parts[to]] += dt ** (high - low) / factorial(high - low) * array[parts[source]]


def predict_mean(mean: Array, processes: list[Process], dt: float) -> Array:
    """F x."""
    mean = mean.copy()
    _advance(mean, processes, dt, mean=True)
    return mean


def predict(belief: Belief, processes: list[Process], dt: float, kappa: float = 1.0) -> Belief:
    """The belief dt seconds later: F x, and F P F' + kappa Q."""
    covariance = held(belief.covariance).copy()
    for axis in (-2, -1):
        _advance(np.moveaxis(covariance, axis, 0), processes, dt)
    for process in processes:
        if process.decay is not None:
            root = _renewal(process.decay, len(process.parts), dt)
            for (first, one), (second, other) in product(zip(process.parts, root, strict=True), repeat=2):
                covariance[first, second] += (kappa * one.T @ other) * process.density
            continue
        for (row, column), weight in np.ndenumerate(kappa * process.profile(dt)):
            covariance[..., process.slots[row], process.slots[column]] += weight * process.density
    return Belief(predict_mean(belief.mean, processes, dt), held_as(belief.covariance, covariance))


def step_back(array: Array, axes: tuple[int, ...], processes: list[Process], dt: float) -> None:
    """F' along each of the axes, in place."""
    for axis in axes:
        _advance(np.moveaxis(array, axis, 0), processes, dt, back=True)


@dataclass(frozen=True)
class Trend:
    """Parameters that the paper's operator extrapolates alike."""

    values: slice
    order: int
    memory: float  # s


def history_length(trends: list[Trend], times: Array) -> int:
    """How many of the latest times matter to `extrapolate`."""
    memory = max((trend.memory for trend in trends), default=0.0)
    return min(
        _MAX_HISTORY, max(_MIN_HISTORY, int(np.count_nonzero(times >= times[-1] - _MEMORIES * memory)))
    )


def extrapolate(belief: Belief, trends: list[Trend], ages: Array, means: Array, variances: Array) -> Belief:
    """The paper's operator: a weighted polynomial through past estimates (step, value), `ages` s old.

    The covariance is carried over, and gains the extrapolation's own error: the estimates' scatter about the
    polynomial, and a share of itself for the slope, whose error persists for as long as the fit remembers.
    """
    mean, covariance = belief.mean.copy(), belief.covariance.copy()
    for trend in trends:
        own, taper = trend.values, np.exp(-(ages - ages.min()) / trend.memory)
        if np.count_nonzero(taper > _FADED) < trend.order + _SPARE or ages.min() > trend.memory:
            continue  # too little to fit, or too long a gap to bridge
        powers = (ages[:, None] / trend.memory) ** np.arange(trend.order + 1)
        past, spread = means[:, own], variances[:, own]
        # One weight a step keeps the values' correlations.
        precision, off = taper * np.exp(-np.log(spread).mean(axis=1)), past - past[-1]
        for _ in range(_ROBUST_ROUNDS):
            # Estimates from before the filter converged are far more wrong than their variance says.
            weight = precision / (1 + (off**2 / spread).mean(axis=1) / _OUTLYING) ** 2
            root = np.sqrt(weight / weight.sum())[:, None]
            fit = np.linalg.lstsq(root * powers, root * past, rcond=None)[0]
            off = past - powers @ fit
        errors = np.vstack([root * off, off[-1]])
        fading = (trend.order + 1) ** 2 * ages.min() / trend.memory
        mean[own] = fit[0]
        covariance[own, own] += errors.T @ errors + fading * belief.covariance[own, own]
    return Belief(mean, covariance)
