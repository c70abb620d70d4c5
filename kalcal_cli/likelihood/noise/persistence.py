"""Noise that is coherent over steps, and the error that it leaves in values which average over many.

The filter takes each step's noise as new. Weights that allowed for the opposite would cost precision in what
changes quickly, so the weights stay and the covariance is widened instead.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.blocks import Matrix, held, held_as
from kalcal_cli.likelihood.noise.closure import Closure

_SPANS = np.array([4.0, 16.0, 64.0, 512.0, np.inf])  # steps: the lengths of the averages that are tried
_CLEARLY = 4.0  # sigma, by which an average must vary more than one of independent steps does


@dataclass(frozen=True)
class Persistence:
    """The autocorrelation of the baselines' normalised phase errors, summed under exponential windows."""

    past: Array  # (span, baseline) fading sums of the errors
    products: Array  # (span,) sums of each error times the `past`
    power: Array  # (baseline,) sums of the squared errors
    steps: Array  # () with data

    @classmethod
    def blank(cls, baselines: int) -> Self:
        spans = len(_SPANS)
        return cls(np.zeros((spans, baselines)), np.zeros(spans), np.zeros(baselines), np.zeros(()))

    def after(self, closure: Closure) -> Self:
        error = closure.error * np.sqrt(closure.information)
        return replace(
            self,
            past=(self.past + error) * (1 - 1 / _SPANS[:, None]),
            products=self.products + self.past @ error,
            power=self.power + error**2,
            steps=np.asarray(self.steps + closure.freedom.any()),
        )

    def factors(self) -> tuple[Array, Array]:
        """Lengths of averages in steps, and by what factor their variance exceeds the filter's account."""
        total, steps = self.power.sum(), max(float(self.steps), 1.0)
        if total <= 0:
            return np.ones(1), np.ones(1)
        tried = np.append(_SPANS[:-1] < steps / 2, True)
        spans, excess = np.minimum(_SPANS, steps)[tried], 2 * self.products[tried] / total
        # The scatter that independent steps would give it, on as many baselines as carry the weight.
        scatter = np.sqrt(2 * spans / steps * (self.power**2).sum()) / total
        clear = (excess > _CLEARLY * scatter).any()
        return np.append(1, spans), np.append(1, 1 + clear * np.maximum(excess, 0))

    def factor(self, count: int) -> float:
        """The same for an average of so many of the steps, if they lie close together."""
        spans, factors = self.factors()
        return min(float(np.interp(count, spans, factors)), max(count, 1), _SPANS[0])

    @property
    def matters(self) -> bool:
        return bool((self.factors()[1] > 1).any())

    def covariance(self, posterior: Matrix, information: Matrix, steps: int) -> Matrix:
        """(value, value) what to add to a `posterior` covariance, after `steps` of this mean `information`.

        Each mode of the two is an average over 1 / leverage steps, and gains the excess of such an average.
        """
        spans, factors = self.factors()
        root = linalg.cholesky(held(posterior))
        leverage, modes = np.linalg.eigh(linalg.congruence(held(information), root))
        leverage = np.clip(leverage, 1e-300, 1)
        factor = np.exp(np.interp(-np.log(leverage), np.log(spans), np.log(factors)))
        from_data = np.minimum(leverage * steps, 1)  # the rest of a mode's variance is its prior's
        return held_as(
            posterior, linalg.square(root @ modes * np.sqrt((factor - 1) * from_data)[..., None, :])
        )
