"""Differential Faraday rotation."""

from typing import Any

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Channels, Feeds
from kalcal_cli.terms.base import Defaults, Setting
from kalcal_cli.terms.station import StationTerm
from kalcal_cli.terms.traits import Traits

# d(rotation) / d(angle) at zero angle.
_GENERATOR = {"linear": np.array([[0, -1], [1, 0]], complex), "circular": np.diag([1j, -1j])}


def rotation(measure: Array, freq: Array, feeds: Feeds) -> Array:
    """Rotation measures (..., 1 or chan) in rad/m^2 -> Jones matrices (..., 2, 2, chan)."""
    angle = (measure * (LIGHT_SPEED / freq) ** 2)[..., None, None, :]
    return np.cos(angle) * np.eye(2)[..., None] + np.sin(angle) * _GENERATOR[feeds][..., None]


def rotation_slope(freq: Array, feeds: Feeds) -> Array:
    """(2, 2, chan) S, with d(rotation) / d(rotation measure) = S rotation."""
    return _GENERATOR[feeds][..., None] * (LIGHT_SPEED / freq) ** 2


class Faraday(StationTerm):
    """A rotation of the polarization by value x wavelength^2, the same in all directions."""

    title, unit, file_unit = "rotationmeasure", "rad/m2", "rad/m^2"
    defaults = Defaults(sigma=0.1, rate=1e-4, process_noise=1e-3)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        hands = setting.observation.hands
        if options.per:
            raise InputError(f"process.{name}.per: Faraday rotation has one value a station; remove `per`")
        if not (all(hands) if setting.observation.feeds == "linear" else hands[0] and hands[3]):
            raise InputError(
                f"process.{name}: Faraday rotation needs XX, XY, YX and YY, or RR and LL, "
                "and the data lack some; remove the term"
            )
        super().__init__(name, options, setting)

    @classmethod
    def soltab_jones(cls, values: Array, freq: Array, feeds: Feeds) -> Array | None:
        return rotation(values[..., 0, :], freq, feeds)

    def _traits(self) -> Traits:
        return Traits(per_station=True, rotation=True)

    def spectra(self, channels: Channels) -> Array | None:
        """On circular feeds the rotation is a phase, of opposite sign in the two hands."""
        circular = self.setting.observation.feeds == "circular"
        return rotation_slope(channels.freq, "circular")[0, :1] if circular else None

    def hands(self) -> Array:
        return np.array([[1.0, -1.0]])
