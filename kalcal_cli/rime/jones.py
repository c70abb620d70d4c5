"""The Jones chain: how its factors multiply, and how the product acts on visibilities.

The solve takes its factors from the state, and `apply` and `export` take theirs from soltabs. All of them
multiply those in `compose`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.matrices import IDENTITY, Place, diagonal_matrix, inverse, multiply
from kalcal_cli.observation import Planes

HANDS = [0, 3]  # the parallel hands among the four planes
# Each plane's polarization at the first and at the second end of a baseline.
ENDS: dict[Planes, list[tuple[int, int]]] = {
    "scalar": [(0, 0)],
    "diagonal": [(0, 0), (1, 1)],
    "full": [(0, 0), (0, 1), (1, 0), (1, 1)],
}
# At the places GAIN and BEAM it is (..., ant, dir, pol, chan), and elsewhere (..., ant, dir, 2, 2, chan).
# A beam that mixes the hands has its four elements on the pol axis.
Factor = tuple[Place, Array]


def products(planes: Planes, sky_planes: int) -> Array:
    """(plane, k, 3): the elements of J_p, of the coherency and of J_q whose products add up to a plane."""
    if planes != "full":
        return np.array([[(i, min(i, sky_planes - 1), i)] for i, _ in ENDS[planes]])
    inner = ENDS["diagonal" if sky_planes == 1 else "full"]
    return np.array(
        [
            [(2 * i + k, (2 * k + m) % sky_planes if sky_planes > 1 else 0, 2 * j + m) for k, m in inner]
            for i, j in ENDS[planes]
        ]
    )


def compose(factors: Iterable[Factor]) -> "Jones":
    """The product by places, and as given within a place. It needs one gain at least."""
    gains, matrices = list[Array](), list[Array]()
    for place, factor in sorted(factors, key=lambda factor: factor[0]):
        if place == Place.BEAM and factor.shape[-2] == 4:
            matrices.append(factor.reshape(*factor.shape[:-2], 2, 2, -1))
        elif place == Place.BEAM and matrices and factor.shape[-2] > 1:  # it does not commute with leakage
            matrices.append(diagonal_matrix(factor))
        else:
            (gains if place in (Place.GAIN, Place.BEAM) else matrices).append(factor)
    return Jones(reduce(np.multiply, gains), reduce(multiply, matrices) if matrices else None)


@dataclass(frozen=True)
class Jones:
    """J = diagonal x matrix, NaN where unsolved. A dir or pol axis of size 1 stands for all."""

    diagonal: Array  # (ant, dir, pol, chan) complex
    matrix: Array | None = None  # (ant, dir, 2, 2, chan)

    @property
    def mixes_hands(self) -> bool:
        """Whether anything lies off the diagonal."""
        return self.matrix is not None and _off_diagonal(self.matrix)

    def elements(self, planes: Planes) -> Array:
        """(..., ant, dir, element, chan): those on the diagonal, or all four for `full` planes."""
        if planes != "full":  # any matrix is then a rotation of circular feeds, which is diagonal
            return (
                self.diagonal if self.matrix is None else self.diagonal * self.matrix[..., [0, 1], [0, 1], :]
            )
        product = self.diagonal[..., None, :] * (IDENTITY if self.matrix is None else self.matrix)
        return product.reshape(*product.shape[:-3], 4, -1)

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
