"""The known matrix between the sky and an antenna's receptors."""

from typing import Protocol

from kalcal_cli.arrays import Array


class Response(Protocol):
    """Feed rotation, or a station beam that includes it, toward a fixed list of directions. Picklable."""

    @property
    def stays_in_data(self) -> bool:
        """Whether corrected data still hold it. A beam is left to the imager; feed rotation is undone."""

    def jones(self, time: float, freq: Array) -> Array:
        """(ant, dir, 2, 2, chan) at MJD seconds and (chan,) Hz. An axis of size 1 stands for all."""
