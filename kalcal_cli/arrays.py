"""Type aliases, physical constants and helpers that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LIGHT_SPEED = 299792458.0  # m/s
TEC_PHASE = 8.44797245e9  # rad Hz / TECU, DP3's value


def with_length(array: Array, length: int) -> Array:
    """Cut along its first axis, or extended with zeros."""
    more = np.zeros((max(length - len(array), 0), *array.shape[1:]), array.dtype)
    return np.concatenate([array[:length], more])


def wrap(phase: Array) -> Array:
    """Phases brought into [-pi, pi]."""
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))
