"""A gain amplitude that does not depend on frequency."""

from collections.abc import Iterator

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.observation import Feeds
from kalcal_cli.terms.base import Defaults
from kalcal_cli.terms.elevation import solves_opacity
from kalcal_cli.terms.station import StationTerm


class Amplitude(StationTerm):
    """A voltage amplitude. The parameter is its logarithm, so its options are fractions."""

    title, unit, relative = "amplitude", "", False
    defaults = Defaults(sigma=1.0, rate=1e-3, process_noise=0.03, order=0)

    @staticmethod
    def spectrum(freq: Array) -> Array:
        return np.ones(len(freq))

    @classmethod
    def soltab_jones(cls, values: Array, freq: Array, feeds: Feeds) -> Array | None:
        return values * np.ones(len(freq), complex)

    def drivers(self, time: float) -> Array:
        own = super().drivers(time)
        if not any(map(solves_opacity, self.setting.process.values())):
            return own
        # All dishes also drift together, as with the temperature. That must not pass for a sure opacity.
        return np.column_stack([own, np.ones(self.size)])

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        return super().table_values(np.exp(value), np.exp(value) * sigma)

    def from_file(self, values: Array) -> Array:
        return np.log(np.where(values > 0, values, np.nan))
