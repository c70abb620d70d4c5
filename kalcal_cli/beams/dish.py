"""The beams of dishes: a pattern that is centred on where each points, and turns with its mount."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import Track, lmn, parallactic_angle, radec_from_lm
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.observation import Observation

_WSRT_SCALE = 65e-9  # 1 / (rad Hz)
_WSRT_EDGE = 1.0881  # the gain is constant beyond this argument
_AIRY_FWHM = 1.028993969962188  # of the power, in wavelengths / diameter; the Gaussian is given the same


def _cos_cubed(x: Array) -> Array:
    cos = np.cos(np.minimum(x, _WSRT_EDGE, out=x), out=x)
    return np.multiply(cos, cos * cos, out=x)


def _gaussian(x: Array) -> Array:
    x *= x
    x *= -2 * np.log(2) / (np.pi * _AIRY_FWHM) ** 2
    return np.exp(x, out=x)


def _airy(x: Array) -> Array:
    from scipy.special import j1

    np.maximum(x, 1e-9, out=x)
    return 2 * j1(x) / x


# Voltage against x = scale x angle x frequency, which they overwrite.
_PROFILES: dict[str, Callable[[Array], Array]] = {"wsrt": _cos_cubed, "gaussian": _gaussian, "airy": _airy}


def _scales(kind: str, observation: Observation, fwhm: float | None, diameter: float | None) -> Array:
    """(ant,) argument of the profile per rad and Hz."""
    antennas, freq = observation.antennas, observation.channels.freq
    if kind == "wsrt":
        return np.full(len(antennas.names), _WSRT_SCALE)
    if fwhm is not None:
        diameter = _AIRY_FWHM * LIGHT_SPEED / ((freq.min() + freq.max()) / 2) / fwhm
    diameters = antennas.diameters if diameter is None else np.full(len(antennas.names), diameter)
    unknown = [name for name, size in zip(antennas.names, diameters, strict=True) if not 0 < size < np.inf]
    if unknown:
        raise InputError(
            f"The {kind} beam needs the size of the dishes, and the MS has no DISH_DIAMETER for "
            f"{len(unknown)} of them ({unknown[0]} is one). Give the beam a diameter or a FWHM in the config."
        )
    return np.pi * diameters / LIGHT_SPEED


class Pattern(Protocol):
    """A dish's voltage gain in its own frame. Picklable."""

    round: bool  # whether it looks the same however the dish turns

    def __call__(self, l: Array, m: Array, freq: Array) -> Array:
        """(..., ant, dir) direction cosines and (chan,) Hz -> (..., ant, dir, pol, chan)."""

    def cautions(self, radius: Array, freq: Array) -> list[str]:
        """Where it may not hold, for directions (dir,) rad from the axis and (chan,) Hz."""


class RoundPattern:
    """`wsrt`, `gaussian` or `airy`.

    The last two take their width from `fwhm` (rad, of the power, at the middle of the band), or else from
    `diameter` (m), or else from the MS. All three narrow in proportion to the wavelength.
    """

    round = True

    def __init__(
        self, kind: str, observation: Observation, fwhm: float | None, diameter: float | None
    ) -> None:
        self._profile, self._scale = _PROFILES[kind], _scales(kind, observation, fwhm, diameter)

    def __call__(self, l: Array, m: Array, freq: Array) -> Array:
        return self._profile((np.sqrt(l**2 + m**2) * self._scale[:, None])[..., None, None] * freq)

    def cautions(self, radius: Array, freq: Array) -> list[str]:
        return []


class DishBeam:
    """A pattern toward (dir, 2) J2000 directions."""

    steerable = True

    def __init__(self, pattern: Pattern, observation: Observation, directions: Array) -> None:
        self.pattern = pattern
        self._observation = observation
        mounts = observation.antennas.mounts
        self._alt_az = np.array([mount.startswith("alt") or not mount for mount in mounts])
        cosines = lmn(directions, observation.pointing_centre)
        # Behind the dish l and m shrink again, which would bring a source back into the main lobe.
        behind = cosines[:, 2] < 0
        self._places = np.tile(np.where(behind, 1.0, cosines[:, 0] + 1j * cosines[:, 1]), (len(mounts), 1))
        self._rotation: tuple[float, Array] | None = None

    def gain(self, time: float, freq: Array, offset: Array | None = None) -> Array:
        """(..., ant, dir, pol, chan) voltage gain, for a (..., ant, 2) pointing error in rad."""
        places = self._places
        if offset is not None or not self.pattern.round:
            places = places * self._sky_to_dish(time)[:, None]
        if offset is not None:
            places = places - (offset[..., :1] + 1j * offset[..., 1:])
        return self.pattern(places.real, places.imag, freq)

    @cached_property
    def _meridian(self) -> Track:
        """The pointing centre and a point just north of it. Only a beam that turns needs the positions."""
        observation = self._observation
        pair = radec_from_lm([[0.0, 0.0], [0.0, 1e-4]], observation.pointing_centre)
        return track(pair, observation.times, observation.antennas.positions)

    def _sky_to_dish(self, time: float) -> Array:
        """(ant,) factor on l + im. The second axis of an alt-az dish points to the zenith."""
        latest = self._rotation
        if latest is None or latest[0] != time:
            angle = np.zeros(len(self._alt_az))
            if self._alt_az.any():
                positions = self._observation.antennas.positions
                angle = self._alt_az * parallactic_angle(positions, *self._meridian.at(time))
            latest = self._rotation = time, np.exp(1j * angle)
        return latest[1]
