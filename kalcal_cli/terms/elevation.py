"""Amplitudes that follow the elevation: the dishes' gain curves, and the opacity of the air.

They jump from one field to the next, so a target cannot take them from its calibrators. Their soltabs have
a time axis of their own, which follows every visit to every field.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from numpy.polynomial.polynomial import polyval
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from kalcal_cli.arrays import Array
from kalcal_cli.beams.elevation import airmass, elevations, typical_opacity
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.gain_curves import LOWEST
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.observation import Channels
from kalcal_cli.options.base import AnyCase, Listed, shown
from kalcal_cli.options.units import format_quantity, parse_quantity
from kalcal_cli.terms.base import ALL, Defaults, Effect, Setting, Support, Table, Term
from kalcal_cli.terms.options import BaseOptions, TermOptions
from kalcal_cli.terms.traits import Traits

_WEATHER = 2.0  # times the typical opacity: the prior of one that is solved
_DRIFT = 0.015  # rms, in power: what all dishes change by together, as with the temperature
_OPAQUE = 3.0  # nepers: nobody observes through more, so it is a percentage or a slip


class ElevationGain(Effect):
    """A gain of each dish that depends on the field's elevation. It needs a run on `sky.fields`."""

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        if (schedule := setting.observation.schedule) is None:
            raise InputError(
                f"process.{name} carries gains from one field to another, and needs sky.fields. "
                "Name the calibrators there, or leave the term out."
            )
        self.name, self.options, self.setting, self.schedule = name, options, setting, schedule

    def known(self, elevation: Array) -> Array:
        """(..., ant, window, hand) the part that is not solved, at (..., ant) rad. Size 1 stands for all."""
        raise TypeError(f"the term {self.name} must define `known`")

    def amplitude(self, elevation: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The whole of it and its sigma in that layout, given its (parameter,) values and their variances."""
        return self.known(elevation), np.zeros(1)

    def warnings(self) -> list[str]:
        """What the user should know of it."""
        return []

    @cached_property
    def _elevation(self) -> Array:
        schedule = self.schedule
        return elevations(
            schedule.radec, schedule.times, schedule.field, self.setting.observation.antennas.positions
        )

    def elevation_at(self, time: float) -> Array:
        """(ant,) rad at one of the run's steps."""
        return self._elevation[self.schedule.step_at(time)]

    def known_gain(self, time: float, channels: Channels) -> Array:
        """(ant, pol, chan) `known` at one of the run's steps."""
        gain = self.known(self.elevation_at(time)).astype(np.float32)
        return gain[:, channels.window % gain.shape[1]].swapaxes(1, 2)


class GainCurveOptions(BaseOptions):
    """What `gain_curve` takes."""

    @model_validator(mode="after")
    def _nothing_to_solve(self) -> "GainCurveOptions":
        if self.sigma or self.start:
            raise ValueError("gain curves come from the MS, and are not solved; write `{}`")
        return self


class GainCurve(ElevationGain):
    """Each dish's gain against elevation, from the MS's GAIN_CURVE table."""

    unit = ""
    traits = Traits(splits_hands=True, gain_curve=True)
    Options: ClassVar[Any] = GainCurveOptions

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        if (curves := self.schedule.gain_curves) is None or np.isnan(curves).all():
            raise InputError(
                f"process.{name}: the MS has no usable row in a GAIN_CURVE table for these dishes and "
                "windows. Import the curves with the data, or leave the term out."
            )
        self._lacking = np.isnan(curves[0]).any(axis=(1, 2))
        flat = np.eye(len(curves), 1)[..., None, None]
        self._curves = np.where(np.isnan(curves), flat, curves)

    def known(self, elevation: Array) -> Array:
        degrees = np.maximum(np.degrees(elevation), LOWEST)[..., None, None]
        return np.sqrt(polyval(degrees, self._curves, tensor=False))

    def warnings(self) -> list[str]:
        labels = [self.setting.observation.antennas.labels[ant] for ant in np.flatnonzero(self._lacking)]
        return [
            f"The MS has no usable gain curve for {listing(labels)} in some or all windows. "
            "Their gains are taken not to change with elevation."
        ] * bool(labels)


def _nepers(given: Any) -> float:
    if not 0 <= (value := parse_quantity(given, "", positive=False)) <= _OPAQUE:
        raise ValueError(f"expected an opacity from 0 to {_OPAQUE:g} nepers, not {shown(given)}")
    return value


def _zenith(given: Any) -> Any:
    if not isinstance(given, dict):
        return _nepers(given)
    if not given:
        raise ValueError("expected an opacity, or some by frequency as in `{18 GHz: 0.04, 22 GHz: 0.1}`")
    return dict(sorted((parse_quantity(freq, "Hz"), _nepers(value)) for freq, value in given.items()))


def _zenith_text(zenith: Any) -> Any:
    return (
        {format_quantity(f, "Hz"): one for f, one in zenith.items()} if isinstance(zenith, dict) else zenith
    )


class OpacityOptions(TermOptions):
    """What `opacity` takes."""

    zenith: (
        Annotated[float | dict[float, float], BeforeValidator(_zenith), PlainSerializer(_zenith_text)] | None
    ) = Field(
        None,
        description="The opacity in nepers, or some by frequency as in `{18 GHz: 0.04, 22 GHz: 0.1}`. It is "
        "taken as exact unless `sigma` is given. Default: solved, with twice a typical opacity as `sigma`.",
    )
    per: Annotated[tuple[Annotated[Literal["window"], AnyCase], ...], Listed] = Field(
        (), description="Whether each window has an opacity of its own."
    )

    @model_validator(mode="after")
    def _one_value(self) -> "OpacityOptions":
        if self.constant is False or self.start:
            raise ValueError("an opacity is constant, and `zenith` gives its starting value")
        return self


def solves_opacity(options: Any) -> bool:
    """Whether these are the options of an opacity that the data are to tell."""
    return isinstance(options, OpacityOptions) and (options.zenith is None or bool(options.sigma))


class GivenOpacity(ElevationGain):
    """The air's absorption, exp(-opacity / sin(elevation)) in power, with one opacity for all dishes."""

    unit = ""

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        channels, zenith = setting.observation.channels, options.zenith or 0.0
        self._freq = np.bincount(channels.window, channels.freq) / np.bincount(channels.window)
        self._given = np.array([zenith])
        if isinstance(zenith, dict):
            self._given = np.interp(self._freq, list(zenith), list(zenith.values()))

    def known(self, elevation: Array) -> Array:
        return np.exp(-0.5 * airmass(elevation)[..., None, None] * self._given[:, None])


class Opacity(GivenOpacity, Term):
    """The air's absorption: one zenith opacity for all dishes, which is given or solved.

    The parameters are its departure from `zenith`. A calibrator that rises or sets shows them.
    """

    traits = Traits(logarithmic=True, flux_scale=True)
    defaults = Defaults(sigma=0.1, rate=0.0, process_noise=0.0, order=0, constant=True)
    Options: ClassVar[Any] = OpacityOptions

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        observation = setting.observation
        windows = range(len(self._freq)) if options.per else [ALL]
        self.labels = ["zenith" if one == ALL else observation.windows[one] for one in windows]
        self.supports = [Support(window=one) for one in windows]
        self.slots = np.arange(len(observation.antennas.names) * self.size).reshape(-1, self.size)

    @property
    def sigma(self) -> float:
        return self.options.sigma or _WEATHER * float(typical_opacity(self._freq).max())

    @cached_property
    def _origin(self) -> Array:
        """(ant,) the airmass of the flux calibrator, whose absorption the other gains hold.

        Counted from zero, an opacity would be measured against the bandpass, which the state takes as exact.
        """
        return airmass(self._elevation[self.schedule.steps_of("standard", "given")]).mean(axis=0)

    @cached_property
    def drift_error(self) -> float:
        """Nepers that a drift of all dishes can pass for, if it is too smooth for the filter to learn."""
        schedule, used = self.schedule, ~self.schedule.steps_of("target")
        path = np.median(airmass(self._elevation), axis=1)[used]
        # A solved flux takes up its field's mean absorption, and the known fields share one.
        group = np.where(schedule.steps_of("solved"), schedule.field + 1, 0)[used]
        lever = np.std(path - (np.bincount(group, path) / np.bincount(group).clip(1))[group])
        return _DRIFT / max(float(lever), _DRIFT / self.sigma)

    def error(self, variance: Array) -> Array:
        """(parameter,) the sigma to report, from the state's variances."""
        return np.sqrt(np.maximum(variance, 0) + self.drift_error**2)

    def basis(self, time: float) -> Array:
        return np.kron((airmass(self.elevation_at(time)) - self._origin)[:, None], np.eye(self.size))

    def spectra(self, channels: Channels) -> Array:
        return np.full((self.size, len(channels.freq)), -0.5)  # half at each end of a baseline

    def amplitude(self, elevation: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        path = 0.5 * (airmass(elevation) - self._origin)[..., None, None]
        amplitude = self.known(elevation) * np.exp(-path * mean[:, None])
        return amplitude, amplitude * np.abs(path) * self.error(variance)[:, None]

    def zenith(self, mean: Array) -> Array:
        """(window,) or (1,) nepers, for (parameter,) values."""
        return self._given + mean

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        return mean[None], self.error(np.diag(covariance))[None]

    def tables(self) -> list[Table]:
        axes = {"freq": np.sort(self._freq)} if max(self.size, len(self._given)) > 1 else {}
        return [Table(f"{self.name}_zenith000", "opacity", "", axes)]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        zenith, sigma = np.broadcast_arrays(self.zenith(value[:, 0]), sigma[:, 0])
        order = np.argsort(self._freq) if zenith.shape[1] > 1 else 0
        yield zenith[:, order], sigma[:, order]


def opacities_among(terms: Sequence[Term]) -> list[Opacity]:
    """Those that are solved."""
    return [term for term in terms if isinstance(term, Opacity)]


def has_opacity(setting: Setting) -> bool:
    """Whether one is given or solved."""
    return any(isinstance(options, OpacityOptions) for options in setting.process.values())


def known_class(options: Any) -> type[ElevationGain] | None:
    """The class for options that leave nothing to solve, and so put nothing into the state."""
    if isinstance(options, OpacityOptions) and not solves_opacity(options):
        return GivenOpacity
    return GainCurve if isinstance(options, GainCurveOptions) else None


def elevation_gains(setting: Setting, terms: Sequence[Term]) -> list[ElevationGain]:
    """Those that are known, and those among the terms in the state."""
    known = [kind(name, one, setting) for name, one in setting.process.items() if (kind := known_class(one))]
    return [*known, *opacities_among(terms)]
