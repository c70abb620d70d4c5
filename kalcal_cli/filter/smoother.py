"""The backward pass, in the Bryson-Frazier form.

It gives the Rauch-Tung-Striebel result without inverting a covariance, and without knowing the process
noise, which may therefore change from step to step.
"""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.blocks import Blocks, Matrix, diagonals, held, held_as, to_state
from kalcal_cli.filter.evolution import Process, step_back
from kalcal_cli.filter.update import Belief, Information

_ROUNDING = 1e-14  # the relative error of a long sum in double precision
_NOTICEABLE = 0.1  # of a variance: a smaller rounding error changes sigma by under 5%


class Adjoint:
    """What later data say of the state: minus the curvature, and the slope, of their log evidence."""

    def __init__(self, shape: int | tuple[int, int], curved: bool = True) -> None:
        """For a state of this size, or (block, slot) causes.

        Unless it is `curved`, only the means are smoothed, which takes no product of matrices.
        """
        self.slope = np.zeros(shape)
        self.curvature = np.zeros((*self.slope.shape, self.slope.shape[-1] * curved))
        self._steepest = np.zeros(shape)  # the largest terms that went into the curvature

    def absorb(self, mean: Array, filtered: Matrix, information: Information) -> Belief:
        """Moves to before a step's update, and returns that step's smoothed values.

        `mean` (value,) and the rows (value, state) of the `filtered` covariance are that step's belief.
        """
        matrix = held(information.matrix)
        size = matrix.shape[-1]
        rows = held(filtered)[..., :size, :]
        move, gradient = linalg.times(rows, self.slope), information.gradient_at(mean)
        if isinstance(filtered, Blocks):
            gradient = information.matrix.layout.to_causes(gradient)
        mean = mean + to_state(filtered, move)
        self.slope[..., :size] += gradient - linalg.times(matrix, move)
        if not self.curvature.size:
            return Belief(mean, rows[:, :size])
        covariance = np.empty(matrix.shape)

        def share(own: slice) -> Array:
            reach = rows[..., own, :] @ self.curvature
            covariance[..., own, :] = rows[..., own, :size] - reach @ rows.mT
            reach[..., :size] += 0.5 * (covariance[..., own, :] @ matrix)
            return matrix[..., own, :].mT @ reach

        half, *others = linalg.by_rows(share, size, 4 * size * rows.size)
        half = sum(others, half)
        half[..., :size] -= 0.5 * matrix
        covariance = 0.5 * (covariance + covariance.mT)
        self.curvature[..., :size, :] -= half
        self.curvature[..., :size] -= half.mT
        # A value that only later data pin down is a small difference of large terms: sigma admits as much.
        doubt = _ROUNDING * linalg.times(np.abs(rows), np.sqrt(self._steepest)) ** 2
        self._steepest[..., :size] = np.maximum(self._steepest[..., :size], diagonals(matrix))
        variance = diagonals(covariance)
        variance[...] = np.where(doubt > _NOTICEABLE * variance, abs(variance) + doubt, variance)
        return Belief(mean, held_as(filtered, covariance))

    def step_back(self, processes: list[Process], dt: float) -> None:
        """Moves back dt seconds, to after the previous update."""
        step_back(self.slope, (-1,), processes, dt)
        if self.curvature.size:
            step_back(self.curvature, (-2, -1), processes, dt)


def with_constants(smoothed: Belief, filtered: Matrix, known: list[tuple[slice, Belief]]) -> Belief:
    """With some parts taken from other beliefs, which are free of the pass's rounding.

    Where that rounding matters, it lies along a sum that only later data part. The other values then follow,
    as the step's `filtered` covariance has them, so that the sum stays right.
    """
    size = len(smoothed.mean)
    mean, variance = smoothed.mean.copy(), np.full(size, np.inf)
    for part, belief in known:
        smoothed.covariance[part, part] = own = belief.covariance[part, part]
        mean[part], variance[part] = belief.mean[part], own.diagonal()
    move, fixed = mean - smoothed.mean, np.isfinite(variance)
    if (move**2 > variance).any():
        rows, chosen = held(filtered[:size, :size]), np.flatnonzero(fixed)
        if isinstance(filtered, Blocks):
            layout = smoothed.covariance.layout
            move, chosen = np.pad(layout.lifted(move), ((0, 1), (0, 0))), layout.slots_of(chosen)
        pull = linalg.cholesky_solve(linalg.cholesky(rows[..., chosen[:, None], chosen]), move[..., chosen])
        mean += to_state(filtered, linalg.times(rows[..., chosen], pull)) * ~fixed
    return Belief(mean, smoothed.covariance)


def given_constants(covariance: Array, constant: Array, final: Array) -> tuple[Array, Array]:
    """How (value, constant) values follow some constants, and their covariance given those' `final` one."""
    own = covariance[np.ix_(constant, constant)]
    if not constant.size:
        return np.zeros((len(covariance), 0)), covariance.copy()
    root = linalg.cholesky(own)
    follow = linalg.over_lower(linalg.over_upper(np.ascontiguousarray(covariance[:, constant]), root), root)
    follow[constant] = np.eye(len(constant))
    return follow, covariance - linalg.product(follow @ (own - final), follow.T)
