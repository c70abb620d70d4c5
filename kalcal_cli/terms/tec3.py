"""The ionosphere's third-order phase, which matters below about 40 MHz."""

from kalcal_cli.arrays import Array
from kalcal_cli.terms.base import Defaults
from kalcal_cli.terms.station import StationTerm


class ThirdOrder(StationTerm):
    """The third-order ionosphere: g = exp(-i 1e21 value / freq^3). 27 gives a radian at 30 MHz."""

    title, unit, file_unit = "tec3rd", "", "1e21 rad Hz^3"
    defaults = Defaults(sigma=50.0, rate=0.05, process_noise=1.0)

    @staticmethod
    def spectrum(freq: Array) -> Array:
        return -1e21j / freq**3
