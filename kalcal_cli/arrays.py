"""Type aliases, physical constants and helpers that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LIGHT_SPEED = 299792458.0  # m/s
TEC_PHASE = 8.44797245e9  # rad Hz / TECU, DP3's value


def wrap(phase: Array) -> Array:
    """Phases brought into [-pi, pi]."""
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))
