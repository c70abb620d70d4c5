"""The measurement update, with nothing of the size of the data.

A state holds the parameters' values first, then any rates. Measurements touch only the values.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg


@dataclass(frozen=True)
class Belief:
    """A Gaussian over the state."""

    mean: Array  # (state,)
    covariance: Array  # (state, state)


@dataclass(frozen=True)
class Information:
    """What data say of the values: log likelihood = gradient . d - d' matrix d / 2, d = values - point."""

    point: Array  # (value,)
    gradient: Array  # (value,)
    matrix: Array  # (value, value)

    def gradient_at(self, values: Array) -> Array:
        """The gradient of the log likelihood at other values."""
        return self.gradient - self.matrix @ (values - self.point)

    def with_tikhonov(self, expected: Array, precision: Array) -> "Information":
        """Augmented by a direct measurement of each value: a Tikhonov prior."""
        if not precision.any():
            return self
        gradient = self.gradient + precision * (expected - self.point)
        return Information(self.point, gradient, self.matrix + np.diag(precision))


class Prior:
    """A belief made ready for updates of its first `size` elements."""

    def __init__(self, belief: Belief, size: int) -> None:
        self.belief = belief
        self.values = belief.mean[:size]
        covariance = belief.covariance[:size, :size]
        self.root = linalg.by_blocks(linalg.cholesky, linalg.diagonal_blocks(covariance), covariance)

    def shifted(self, mean: Array) -> "Prior":
        """The same covariance about another mean."""
        other = copy(self)
        other.belief, other.values = Belief(mean, self.belief.covariance), mean[: len(self.values)]
        return other

    def update(self, information: Information, like: "Posterior | None" = None) -> "Posterior":
        """The belief after a measurement. `like` had the same matrices, and lends its factors."""
        return Posterior(self, information, like.gain if like else Gain(self, information.matrix))


class Gain:
    """All of an update that the data's values do not enter.

    P+ = D G D', with D a root of P and G = inverse(1 + D' matrix D): the Woodbury form. Each part is computed
    when first asked for, since an iterated update needs only the first.
    """

    def __init__(self, prior: Prior, matrix: Array) -> None:
        self._before, self._root, self._matrix = prior.belief.covariance, prior.root, matrix
        self._blocks = linalg.diagonal_blocks(matrix, self._before[: len(matrix), : len(matrix)])
        inverse = linalg.by_blocks(linalg.congruence, self._blocks, matrix, prior.root)
        inverse.flat[:: len(inverse) + 1] += 1
        self.factor = linalg.by_blocks(linalg.cholesky, self._blocks, inverse)

    @cached_property
    def root(self) -> Array:
        """(value, value) a square root of the values' covariance."""
        return linalg.by_blocks(linalg.over_upper, self._blocks, self._root, self.factor)

    @cached_property
    def rates(self) -> Array:
        """(rate, value): how the rates follow a step of the values, in units of the prior's root."""
        size = len(self._root)
        return linalg.over_upper(self._before[size:, :size], self._root)

    @cached_property
    def covariance(self) -> Array:
        """(state, state)."""
        size = len(self._root)
        rates = linalg.over_upper(self.rates, self.factor)
        if len(self._blocks) == 1:
            covariance = linalg.square(np.vstack([self.root, rates]))
        else:
            cross = linalg.product(rates, self.root.T)
            values = linalg.by_blocks(linalg.square, self._blocks, self.root)
            covariance = np.block([[values, cross.T], [cross, linalg.square(rates)]])
        # What the values never told of the rates stays as it was.
        covariance[size:, size:] += self._before[size:, size:] - linalg.square(self.rates)
        return covariance

    @cached_property
    def freedom(self) -> float:
        size = len(self._root)
        return float(np.einsum("ij,ij->", self._matrix, self.covariance[:size, :size]))


class Posterior:
    """A prior after a measurement."""

    def __init__(self, prior: Prior, information: Information, gain: Gain) -> None:
        self.prior, self.information, self.gain = prior, information, gain
        self._step = linalg.cholesky_solve(gain.factor, information.gradient_at(prior.values) @ prior.root)
        self.values = prior.values + prior.root @ self._step

    @property
    def root(self) -> Array:
        """(value, value) a square root of `covariance`."""
        return self.gain.root

    @property
    def covariance(self) -> Array:
        """(value, value)."""
        return self.gain.covariance[: len(self.values), : len(self.values)]

    @cached_property
    def belief(self) -> Belief:
        """The whole state, rates included."""
        rates = self.prior.belief.mean[len(self.values) :] + self.gain.rates @ self._step
        return Belief(np.concatenate([self.values, rates]), self.gain.covariance)

    @property
    def freedom(self) -> float:
        """How many parameters this measurement has, in effect, fitted."""
        return self.gain.freedom

    @property
    def surprise(self) -> float:
        """The squared innovation, in the space that the state can move, over its expectation."""
        return float(self._step @ self._step) / max(self.freedom, 1e-9)
