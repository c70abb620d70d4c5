"""The order of the Jones chain, and the algebra of 2x2 matrices whose axes are (..., 2, 2, chan)."""

from enum import IntEnum

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.observation import Feeds

# d(rotation) / d(angle) at zero angle.
GENERATOR: dict[Feeds, Array] = {
    "linear": np.array([[0, -1], [1, 0]], np.float32)[..., None],
    "circular": np.array([[1j, 0], [0, -1j]], np.complex64)[..., None],
}
IDENTITY = np.eye(2, dtype=np.float32)[..., None]


class Place(IntEnum):
    """Where a factor stands in the product, from the correlator out to the sky.

    A factor that treats both hands alike commutes with all others, so it counts among the gains.
    """

    GAIN = 0
    LEAKAGE = 1
    BEAM = 2
    FEED = 3
    IONOSPHERE = 4


def multiply(left: Array, right: Array) -> Array:
    """The matrix product. All other axes broadcast."""
    return left[..., :1, :] * right[..., :1, :, :] + left[..., 1:, :] * right[..., 1:, :, :]


def inverse(matrix: Array) -> Array:
    """Not finite where there is none."""
    (a, b), (c, d) = np.moveaxis(matrix, (-3, -2), (0, 1))
    with np.errstate(all="ignore"):
        return np.moveaxis(np.array([[d, -b], [-c, a]]) / (a * d - b * c), (0, 1), (-3, -2))


def seen_through(outer: Array, inner: Array) -> Array:
    """outer x inner x outer^-1: what `inner` does, when it is moved to the correlator's side of `outer`."""
    with np.errstate(all="ignore"):
        return multiply(multiply(outer, inner), inverse(outer))


def diagonal_matrix(gains: Array) -> Array:
    """(..., 1 or 2, chan) -> (..., 2, 2, chan)."""
    return gains[..., None, :] * IDENTITY


def copolar(beam: Array) -> Array:
    """(..., 1 or 2, chan): a beam's (..., pol, chan) gains, without the cross hands if it has four."""
    return beam[..., ::3, :] if beam.shape[-2] == 4 else beam


def rotation(angle: Array, feeds: Feeds) -> Array:
    """(..., chan) rad -> the matrices that turn the plane of polarization from north through east."""
    angle = angle[..., None, None, :]
    return np.cos(angle) * IDENTITY + np.sin(angle) * GENERATOR[feeds]
