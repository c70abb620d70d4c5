"""The measurement update, with nothing of the size of the data.

A state holds the parameters' values first, then any rates. Measurements touch only the values.
"""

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
        self.root = linalg.cholesky(belief.covariance[:size, :size])

    def update(self, information: Information) -> "Posterior":
        """The belief after a measurement."""
        return Posterior(self, information)


class Posterior:
    """P+ = D G D', with D a root of P and G = inverse(1 + D' matrix D): the Woodbury form.

    Each part is computed when first asked for, since an iterated update needs only the values.
    """

    def __init__(self, prior: Prior, information: Information) -> None:
        self.prior, self.information = prior, information
        inverse_gain = linalg.congruence(information.matrix, prior.root)
        inverse_gain.flat[:: len(inverse_gain) + 1] += 1
        self._factor = linalg.cholesky(inverse_gain)
        self._pull = information.gradient_at(prior.values) @ prior.root
        self._step = linalg.cholesky_solve(self._factor, self._pull)
        self.values = prior.values + prior.root @ self._step

    @cached_property
    def root(self) -> Array:
        """(value, value) a square root of the values' covariance."""
        return linalg.over_upper(self.prior.root, self._factor)

    @cached_property
    def belief(self) -> Belief:
        """The whole state, rates included."""
        before, size = self.prior.belief, len(self.values)
        rates = linalg.over_upper(before.covariance[size:, :size], self.prior.root)
        covariance = linalg.square(np.vstack([self.root, linalg.over_upper(rates, self._factor)]))
        # What the values never told of the rates stays as it was.
        covariance[size:, size:] += before.covariance[size:, size:] - linalg.square(rates)
        return Belief(np.concatenate([self.values, before.mean[size:] + rates @ self._step]), covariance)

    @cached_property
    def freedom(self) -> float:
        """How many parameters this measurement has, in effect, fitted."""
        size = len(self.values)
        return float(np.einsum("ij,ij->", self.information.matrix, self.belief.covariance[:size, :size]))

    @property
    def surprise(self) -> float:
        """The squared innovation, in the space that the state can move, over its expectation."""
        return float(self._step @ self._step) / max(self.freedom, 1e-9)
