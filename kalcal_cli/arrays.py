"""Type aliases and physical constants that every layer shares."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

LIGHT_SPEED = 299792458.0  # m/s
TEC_PHASE = 8.44797245e9  # rad Hz / TECU, DP3's value
