"""Station clocks, and any other delay."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.terms.base import Defaults
from kalcal_cli.terms.station import StationTerm


class Clock(StationTerm):
    """A delay: g = exp(+2 pi i freq delay)."""

    title, unit, file_unit, to_file = "clock", "ns", "s", 1e-9
    defaults = Defaults(sigma=100.0, rate=0.02, process_noise=0.1)

    @staticmethod
    def spectrum(freq: Array) -> Array:
        return 2e-9j * np.pi * freq
