"""The backward pass, in the Bryson-Frazier form.

It gives the Rauch-Tung-Striebel result without inverting a covariance, and without knowing the process
noise, which may therefore change from step to step.
"""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.evolution import Process, step_back
from kalcal_cli.filter.update import Belief, Information

_ROUNDING = 1e-14  # the relative error of a long sum in double precision
_NOTICEABLE = 0.1  # of a variance: a smaller rounding error changes sigma by under 5%


class Adjoint:
    """What later data say of the state: minus the curvature, and the slope, of their log evidence."""

    def __init__(self, size: int, curved: bool = True) -> None:
        """Unless it is `curved`, only the means are smoothed, which takes no product of matrices."""
        self.slope = np.zeros(size)
        self.curvature = np.zeros((size * curved,) * 2)
        self._steepest = np.zeros(size)  # the largest terms that went into the curvature

    def absorb(self, mean: Array, rows: Array, information: Information) -> Belief:
        """Moves to before a step's update, and returns that step's smoothed values.

        `mean` (value,) and `rows` (value, state) are the values' part of that step's filtered belief.
        """
        size, matrix = len(mean), information.matrix
        mean = mean + rows @ self.slope
        self.slope[:size] += information.gradient_at(mean)
        if not self.curvature.size:
            return Belief(mean, rows[:, :size])
        covariance = np.empty((size, size))

        def share(own: slice) -> Array:
            reach = rows[own] @ self.curvature
            covariance[own] = rows[own, :size] - reach @ rows.T
            reach[:, :size] += 0.5 * (covariance[own] @ matrix)
            return matrix[own].T @ reach

        half, *others = linalg.by_rows(share, size, 4 * size * rows.size)
        half = sum(others, half)
        half[:, :size] -= 0.5 * matrix
        smoothed = Belief(mean, 0.5 * (covariance + covariance.T))
        self.curvature[:size] -= half
        self.curvature[:, :size] -= half.T
        # A value that only later data pin down is a small difference of large terms: sigma admits as much.
        doubt = _ROUNDING * (np.abs(rows) @ np.sqrt(self._steepest)) ** 2
        self._steepest[:size] = np.maximum(self._steepest[:size], np.diag(matrix))
        variance = np.diag(smoothed.covariance)
        np.fill_diagonal(
            smoothed.covariance, np.where(doubt > _NOTICEABLE * variance, abs(variance) + doubt, variance)
        )
        return smoothed

    def step_back(self, processes: list[Process], dt: float) -> None:
        """Moves back dt seconds, to after the previous update."""
        step_back(self.slope, processes, dt)
        if self.curvature.size:
            step_back(self.curvature, processes, dt)


def given_constants(covariance: Array, constant: Array, final: Array) -> tuple[Array, Array]:
    """How (value, constant) values follow some constants, and their covariance given those' `final` one."""
    own = covariance[np.ix_(constant, constant)]
    if not constant.size:
        return np.zeros((len(covariance), 0)), covariance.copy()
    root = linalg.cholesky(own)
    follow = linalg.over_lower(linalg.over_upper(np.ascontiguousarray(covariance[:, constant]), root), root)
    follow[constant] = np.eye(len(constant))
    return follow, covariance - linalg.product(follow @ (own - final), follow.T)
