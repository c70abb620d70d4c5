"""Jones matrices on both sides of visibilities: corruption and correction."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.matrices import inverse

HANDS = [0, 3]  # the parallel hands among the four planes


@dataclass(frozen=True)
class Jones:
    """J = diagonal x matrix, NaN where unsolved. A dir or pol axis of size 1 stands for all."""

    diagonal: Array  # (ant, dir, pol, chan) complex
    matrix: Array | None = None  # (ant, dir, 2, 2, chan)

    @property
    def mixes_hands(self) -> bool:
        """Whether anything lies off the diagonal."""
        return self.matrix is not None and _off_diagonal(self.matrix)

    def corrupt(self, model: Array, ant1: Array, ant2: Array) -> Array:
        """(4, row, chan): the sum over directions of J1 M J2^H.

        `model` is (dir, plane, row, chan), with 4 planes, or 1 for an unpolarised sky.
        """
        if self.diagonal.shape[1] == 1 and (self.matrix is None or self.matrix.shape[1] == 1):
            model = model.sum(axis=0, keepdims=True)
        total = np.zeros((4, *model.shape[2:]), np.complex64)
        if self.matrix is None and model.shape[1] == 1:
            total[HANDS] = sum(
                vis * _gains(self.diagonal, d, ant1) * _gains(self.diagonal, d, ant2).conj()
                for d, vis in enumerate(model)
            )
            return total
        for d, vis in enumerate(model):
            matrix = vis * np.eye(2, dtype="f4")[..., None, None] if len(vis) == 1 else _matrix(vis)
            if self.matrix is not None:
                matrix = _mix(matrix, self.matrix, d, ant1, ant2)
            total += _scale(matrix, self.diagonal, d, ant1, ant2).reshape(total.shape)
        return total

    def correct(self, vis: Array, ant1: Array, ant2: Array) -> Array:
        """(4, row, chan): J1^-1 V J2^-H toward the first direction; not finite where J has no inverse."""
        with np.errstate(all="ignore"):
            matrix = _scale(_matrix(vis), 1 / self.diagonal, 0, ant1, ant2)
            if self.matrix is not None:
                matrix = _mix(matrix, inverse(self.matrix[:, :1]), 0, ant1, ant2)
        return matrix.reshape(vis.shape)

    def weight_factor(self, ant1: Array, ant2: Array) -> Array | None:
        """(4, row, chan) by which `correct` divides the noise variance; None where J holds only phases."""
        power = np.abs(self.diagonal[:, :1]) ** 2
        if self.matrix is not None:
            with np.errstate(all="ignore"):
                shares = np.abs(inverse(self.matrix[:, :1])) ** 2
                power = 1 / np.where(shares == 0, 0, shares / power[:, :, None]).sum(axis=3)
        if not (np.abs(power - 1) > 1e-6).any():
            return None
        ones = np.ones((2, 2, 1, 1), np.float32)
        return _scale(ones, power, 0, ant1, ant2).real.reshape(4, len(ant1), -1)


def _off_diagonal(matrix: Array) -> bool:
    return bool(np.nan_to_num(matrix[:, :, [0, 1], [1, 0]]).any())


def _matrix(vis: Array) -> Array:
    return vis.reshape(2, 2, *vis.shape[1:])


def _gains(factor: Array, direction: int, ant: Array) -> Array:
    """(..., row, chan) from (ant, dir, ..., chan)."""
    toward = factor[:, direction if factor.shape[1] > 1 else 0]
    return np.moveaxis(toward, 0, -2).astype(np.complex64).take(ant, axis=-2)


def _scale(matrix: Array, diagonal: Array, direction: int, ant1: Array, ant2: Array) -> Array:
    return matrix * (_gains(diagonal, direction, ant1)[:, None] * _gains(diagonal, direction, ant2).conj())


def _mix(vis: Array, matrix: Array, direction: int, ant1: Array, ant2: Array) -> Array:
    """M1 V M2^H. Zeros of M are skipped, so that a NaN in one hand of circular feeds stays there."""
    left, right = _gains(matrix, direction, ant1), _gains(matrix, direction, ant2).conj()
    if not _off_diagonal(matrix):
        return vis * left[[0, 1], [0, 1]][:, None] * right[[0, 1], [0, 1]]
    vis = left[:, :1] * vis[0] + left[:, 1:] * vis[1]
    return vis[:, :1] * right[:, 0] + vis[:, 1:] * right[:, 1]
