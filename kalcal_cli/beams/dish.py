"""Circular beams of dishes, centred on where they point."""

from collections.abc import Callable
from functools import cached_property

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


class DishBeam:
    """A `wsrt`, `gaussian` or `airy` beam toward (dir, 2) J2000 directions.

    The last two take their width from `fwhm` (rad, of the power, at the middle of the band), or else from
    `diameter` (m), or else from the MS. All three narrow in proportion to the wavelength.
    """

    steerable = True

    def __init__(
        self,
        kind: str,
        observation: Observation,
        directions: Array,
        fwhm: float | None = None,
        diameter: float | None = None,
    ) -> None:
        self._profile = _PROFILES[kind]
        self._scale = _scales(kind, observation, fwhm, diameter)
        self._observation = observation
        mounts = observation.antennas.mounts
        self._alt_az = np.array([mount.startswith("alt") or not mount for mount in mounts])
        cosines = lmn(directions, observation.pointing_centre)
        # Behind the dish l and m shrink again, which would bring a source back into the main lobe.
        behind = cosines[:, 2] < 0
        self._l, self._m = np.where(behind, 1.0, cosines[:, 0]), np.where(behind, 0.0, cosines[:, 1])
        self._rotation: tuple[float, Array] | None = None

    def gain(self, time: float, freq: Array, offset: Array | None = None) -> Array:
        """(..., ant, dir, 1, chan) real voltage gain, for a (..., ant, 2) pointing error in rad."""
        if offset is None:
            shift = np.zeros(len(self._scale), complex)
        else:
            shift = (offset[..., 0] + 1j * offset[..., 1]) * self._dish_to_sky(time)
        radius = np.sqrt((self._l - shift.real[..., None]) ** 2 + (self._m - shift.imag[..., None]) ** 2)
        return self._profile((radius * self._scale[:, None])[..., None, None] * freq)

    @cached_property
    def _meridian(self) -> Track:
        """The pointing centre and a point just north of it. Only a pointing error needs antenna positions."""
        observation = self._observation
        pair = radec_from_lm([[0.0, 0.0], [0.0, 1e-4]], observation.pointing_centre)
        return track(pair, observation.times, observation.antennas.positions)

    def _dish_to_sky(self, time: float) -> Array:
        """(ant,) factor on l + im. The second axis of an alt-az dish points to the zenith."""
        latest = self._rotation
        if latest is None or latest[0] != time:
            angle = np.zeros(len(self._alt_az))
            if self._alt_az.any():
                positions = self._observation.antennas.positions
                angle = self._alt_az * parallactic_angle(positions, *self._meridian.at(time))
            latest = self._rotation = time, np.exp(-1j * angle)
        return latest[1]
