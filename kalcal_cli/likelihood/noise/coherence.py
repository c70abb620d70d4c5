"""Noise that is coherent across channels, and the weights that allow for it.

A source that the model lacks keeps its phase over many channels of a short baseline, so a sum over the band
does not average it down. The scatter of those sums tells how many samples count as one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.noise.closure import Closure
from kalcal_cli.rime.model import Model

_KEEP = 0.9  # of the past, at each step
_NEIGHBOURS = 32  # baselines on either side in length that share an estimate
_POOLING = 6.0  # closure errors of its own for which its neighbours count, in a baseline's estimate
_LEAST = 1.25  # times the expected variance: an error of the noise's estimate can explain so much
_CLEARLY = 5.0  # sigma, by which the variance must exceed that


def _among_neighbours(values: Array, order: Array) -> Array:
    """(baseline,) sums over a window in length, which keeps its width at the ends."""
    width = min(2 * _NEIGHBOURS + 1, len(order))
    running = np.append(0, np.cumsum(values[order]))
    start = np.clip(np.arange(len(order)) - _NEIGHBOURS, 0, len(order) - width)
    sums = np.empty(len(order))
    sums[order] = running[start + width] - running[start]
    return sums


@dataclass(frozen=True)
class Coherence:
    """Arrays are (baseline,)."""

    order: Array  # the baselines by length
    power: Array  # a running sum of squared closure errors, in units of what independent samples give
    freedom: Array  # what that sum would be if they were independent
    samples: Array  # so many count as one: the divisor of the weight. It is exactly 1 for thermal noise.

    @classmethod
    def blank(cls, model: Model) -> Self:
        first, second = model.observation.antennas.positions[model.ends.T]
        zeros = np.zeros(len(model.ends))
        return cls(np.argsort(np.linalg.norm(first - second, axis=1), kind="stable"), zeros, zeros, zeros + 1)

    @property
    def measured(self) -> bool:
        return bool(self.freedom.any())

    def after(self, closures: list[Closure], count: Array) -> Self:
        """After a step of (baseline,) `count` samples, whose closure errors had these weights."""
        keep = np.where(count > 0, _KEEP, 1)
        power = keep * self.power + sum(one.error**2 for one in closures) * self.samples
        freedom = keep * self.freedom + sum(one.freedom for one in closures)
        total, expected = (_among_neighbours(part, self.order) for part in (power, freedom))
        clear = total > _LEAST * expected + _CLEARLY * np.sqrt(2 * np.maximum(expected, 1))
        own = (power + _POOLING * total / np.maximum(expected, 1e-9)) / (freedom + _POOLING)
        most = np.where(count > 0, count, np.inf)
        return replace(self, power=power, freedom=freedom, samples=np.where(clear, np.clip(own, 1, most), 1))
