"""Differential Faraday rotation."""

from dataclasses import replace
from typing import Any

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.errors import InputError
from kalcal_cli.matrices import GENERATOR, Place, rotation
from kalcal_cli.observation import Channels, Feeds
from kalcal_cli.terms.base import Defaults, Effect, Setting
from kalcal_cli.terms.station import StationTerm
from kalcal_cli.terms.traits import Traits


class Faraday(StationTerm):
    """A rotation of the polarization by value x wavelength^2, the same in all directions."""

    title, unit, file_unit = "rotationmeasure", "rad/m2", "rad/m^2"
    defaults = Defaults(sigma=0.1, rate=1e-4, process_noise=1e-3)
    traits = Traits(per_station=True, rotation=True, splits_hands=True, place=Place.IONOSPHERE)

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
        return rotation(values[..., 0, :] * (LIGHT_SPEED / freq) ** 2, feeds)

    def _traits(self) -> Traits:
        return Faraday.traits

    def matrix(self, quantities: Array, channels: Channels) -> Array:
        angle = quantities[..., None] * (LIGHT_SPEED / channels.freq) ** 2
        return rotation(angle.astype(np.float32), self.setting.observation.feeds)

    def generators(self, quantities: Array, channels: Channels) -> Array:
        return (GENERATOR[self.setting.observation.feeds] * (LIGHT_SPEED / channels.freq) ** 2)[None, None]

    def spectra(self, channels: Channels) -> Array | None:
        """On circular feeds the rotation is a phase, of opposite sign in the two hands."""
        circular = self.setting.observation.feeds == "circular"
        return 1j * (LIGHT_SPEED / channels.freq[None]) ** 2 if circular else None

    def hands(self) -> Array:
        return np.array([[1.0, -1.0]])


class RotationAngle(Effect):
    """DP3's rotation, which is the same at all frequencies. It is read from files, and never solved."""

    title, unit = "rotation", "rad"
    traits = replace(Faraday.traits, period=2 * np.pi)

    @classmethod
    def soltab_jones(cls, values: Array, freq: Array, feeds: Feeds) -> Array | None:
        return rotation(values[..., 0, :], feeds)
