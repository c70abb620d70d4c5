"""A phase that does not depend on frequency."""

from collections.abc import Iterator

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.terms.base import Defaults
from kalcal_cli.terms.station import StationTerm


class Phase(StationTerm):
    """A phase: g = exp(+i phase)."""

    title, unit, file_unit = "phase", "rad", "rad"
    # A phase lies anywhere on the circle; a prior of many turns favours no part of it.
    defaults = Defaults(sigma=30.0, rate=0.01, process_noise=0.5, order=0)

    @staticmethod
    def spectrum(freq: Array) -> Array:
        return np.full(len(freq), 1j)

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        return super().table_values(wrap(value), sigma)
