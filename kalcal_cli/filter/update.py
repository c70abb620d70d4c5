"""The measurement update, with nothing of the size of the data.

A state holds the parameters' values first, then any rates. Measurements touch only the values. Where a
covariance is in `blocks`, the same algebra acts on each block, and `coupling` sees to what they share.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.blocks import Blocks, Matrix, diagonals, held, held_as, to_state


@dataclass(frozen=True)
class Belief:
    """A Gaussian over the state."""

    mean: Array  # (state,)
    covariance: Matrix  # (state, state)


@dataclass(frozen=True)
class Information:
    """What data say of the values: log likelihood = gradient . d - d' matrix d / 2, d = values - point."""

    point: Array  # (value,)
    gradient: Array  # (value,)
    matrix: Matrix  # (value, value)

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
        covariance = held(belief.covariance[:size, :size])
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

    def __init__(self, prior: Prior, matrix: Matrix) -> None:
        self._before, self._root, self._matrix = held(prior.belief.covariance), prior.root, held(matrix)
        self._size = size = prior.root.shape[-1]
        self._blocks = linalg.diagonal_blocks(self._matrix, self._before[..., :size, :size])
        inverse = linalg.by_blocks(linalg.congruence, self._blocks, self._matrix, prior.root)
        diagonals(inverse)[...] += 1
        self.factor = linalg.by_blocks(linalg.cholesky, self._blocks, inverse)

    @cached_property
    def root(self) -> Array:
        """(value, value) a square root of the values' covariance."""
        return linalg.by_blocks(linalg.over_upper, self._blocks, self._root, self.factor)

    @cached_property
    def kept(self) -> Array:
        """(value, value) the share of a gradient at the prior's mean that is left at the posterior's."""
        return linalg.over_lower(linalg.over_lower(self.root, self.factor), self._root).mT

    @cached_property
    def rates(self) -> Array:
        """(rate, value): how the rates follow a step of the values, in units of the prior's root."""
        return linalg.over_upper(self._before[..., self._size :, : self._size], self._root)

    @cached_property
    def covariance(self) -> Array:
        """(state, state)."""
        size, rates = self._size, linalg.over_upper(self.rates, self.factor)
        if len(self._blocks) == 1:
            covariance = linalg.square(np.concatenate([self.root, rates], axis=-2))
        else:
            cross = linalg.product(rates, self.root.T)
            values = linalg.by_blocks(linalg.square, self._blocks, self.root)
            covariance = np.block([[values, cross.T], [cross, linalg.square(rates)]])
        # What the values never told of the rates stays as it was.
        covariance[..., size:, size:] += self._before[..., size:, size:] - linalg.square(self.rates)
        return covariance

    @cached_property
    def freedom(self) -> float:
        values = self.covariance[..., : self._size, : self._size]
        return float(np.einsum("...ij,...ij->...", self._matrix, values).sum())


class Posterior:
    """A prior after a measurement."""

    def __init__(self, prior: Prior, information: Information, gain: Gain) -> None:
        self.prior, self.information, self.gain = prior, information, gain
        gradient, self._form = information.gradient_at(prior.values), prior.belief.covariance
        if isinstance(self._form, Blocks):
            gradient = information.matrix.apart(gradient, gain.kept, linalg.square(prior.root[-1]))
        self._step = linalg.cholesky_solve(gain.factor, linalg.times(prior.root.mT, gradient))
        self._move = linalg.times(prior.root, self._step)
        self.values = prior.values + to_state(self._form, self._move)

    @property
    def root(self) -> Array:
        """A square root of what holds `covariance`."""
        return self.gain.root

    @property
    def covariance(self) -> Matrix:
        """(value, value)."""
        size = self._move.shape[-1]
        return held_as(self._form, self.gain.covariance[..., :size, :size])

    @cached_property
    def belief(self) -> Belief:
        """The whole state, rates included."""
        move = np.concatenate([self._move, linalg.times(self.gain.rates, self._step)], axis=-1)
        mean = self.prior.belief.mean + to_state(self._form, move)
        return Belief(mean, held_as(self._form, self.gain.covariance))

    def gradient_for(self, move: Array) -> Array:
        """(value,) what the gradient must gain for the values to move so."""
        layout = self.covariance.layout if isinstance(self._form, Blocks) else None
        root, move = (self.root[:-1], layout.lifted(move)) if layout else (self.root, move)
        gradient = np.linalg.solve(root.mT, np.linalg.solve(root, move[..., None]))[..., 0]
        return layout.gathered(gradient) if layout else gradient

    @property
    def freedom(self) -> float:
        """How many parameters this measurement has, in effect, fitted."""
        return self.gain.freedom

    @property
    def surprise(self) -> float:
        """The squared innovation, in the space that the state can move, over its expectation."""
        return float(np.vdot(self._step, self._step)) / max(self.freedom, 1e-9)
