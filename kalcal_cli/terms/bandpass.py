"""The bandpass: constant gains, far too many for the filter's state.

It is solved beside the filter, from sums over all steps so far. Its first estimate is defined as what the
other terms cannot describe, which pins their degeneracy. Later estimates keep that gauge: they change only in
ways that would not have moved the terms, so one bandpass suits the solutions of every step.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.errors import InputError
from kalcal_cli.options.base import Listed, shown
from kalcal_cli.options.units import format_quantity, parse_quantity
from kalcal_cli.terms.base import ALL, Effect, Setting, Table, Term
from kalcal_cli.terms.gaps import bridged
from kalcal_cli.terms.options import BaseOptions
from kalcal_cli.terms.shrinkage import shrunk
from kalcal_cli.terms.traits import Traits

_WEAK = 1e-3  # a channel with less of the typical information does not define the gauge
_QUIET = 0.5  # of its window's power: a channel with less lies on an edge
_ROUGH = 0.2  # the sigma of a log gain beyond which it does the filter more harm than good
_CLEAR = 4.0  # sigma: so large a change is taken, however rough its value


def parse_block(given: Any) -> Any:
    if (text := str(given).strip().lower()) != "auto" and not (text.isdecimal() and int(text)):
        raise ValueError(f"expected a number of channels from 1 up, or `auto`, not {shown(given)}")
    return text if text == "auto" else int(text)


def _parse_range(given: Any) -> tuple[float, float]:
    """Hz. The first end may leave its unit to the second."""
    if len(ends := str(given).split("~")) != 2:
        raise ValueError(f"expected a range of frequencies such as `1420.2~1420.6 MHz`, not {shown(given)}")
    unit = "" if ends[0].strip()[-1:].isalpha() else ends[1].lstrip(" +-.0123456789")
    low, high = sorted(parse_quantity(end, "Hz") for end in (ends[0] + unit, ends[1]))
    return low, high


_Range = Annotated[
    tuple[float, float],
    BeforeValidator(_parse_range),
    PlainSerializer(lambda ends: "~".join(format_quantity(end, "Hz") for end in ends)),
]


class BandpassOptions(BaseOptions):
    """What `bandpass` takes. Its `sigma` is a fraction of the gain."""

    block: Annotated[int | Literal["auto"], BeforeValidator(parse_block)] = Field(
        1, description="Channels that share one gain. `auto` keeps as much detail as the data support."
    )
    degree: int | None = Field(None, ge=0, le=100, description="A smooth curve of this degree instead.")
    direct: bool = Field(
        False,
        description="Start from a solve of each channel by itself. This is for windows whose phases are "
        "unrelated, where no term has `per: [window]`. It needs a bright source.",
    )
    bridge: Annotated[tuple[_Range, ...], Listed] = Field(
        (),
        description="Ranges such as `1420.2~1420.6 MHz`, where a calibrator has a line. The solve leaves "
        "them out, and their gains lie on a straight line between the channels on either side.",
    )

    @model_validator(mode="after")
    def _one_shape(self) -> "BandpassOptions":
        if self.block != 1 and self.degree is not None:
            raise ValueError("give `block` or `degree`, not both")
        return self


class Estimate(NamedTuple):
    """(ant, pol, chan) gains, and the sigma of their logarithms, which is NaN where no data bore on them."""

    gain: Array
    sigma: Array


class Bandpass(Effect):
    """A complex gain for each station, polarization and channel. Arrays are (ant, pol, chan)."""

    unit = ""
    traits = Traits(splits_hands=True)
    Options: ClassVar[Any] = BandpassOptions

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        self.name, self.options, self.setting = name, options, setting
        self.freq = setting.observation.channels.freq
        self.start = np.zeros(
            (len(setting.observation.antennas.names), 2, len(self.freq)), complex
        )  # log gain
        self.left_out = np.zeros(len(self.freq), bool)  # (chan,) the solve does without their data
        for low, high in options.bridge:
            self.left_out |= self._within(low, high)

    def _within(self, low: float, high: float) -> Array:
        """(chan,) bool: those that reach into a range of Hz."""
        channels = self.setting.observation.channels
        inside = (self.freq + channels.width / 2 > low) & (self.freq - channels.width / 2 < high)
        where = f"process.{self.name}.bridge: {low / 1e6:g}~{high / 1e6:g} MHz"
        if not inside.any():
            raise InputError(
                f"{where} holds no channel of the data, which reach from {self.freq.min() / 1e6:g} to "
                f"{self.freq.max() / 1e6:g} MHz. Correct it, and do not leave it out with data.spw as well."
            )
        edges = np.diff(channels.window, prepend=-1, append=-1) != 0
        if inside[edges[:-1] | edges[1:]].any():
            raise InputError(f"{where} takes in an end of a window, where no bridge can rest. Narrow it.")
        return inside

    def flat(self) -> Estimate:
        """Its starting values."""
        return Estimate(np.exp(self.start), np.full(self.start.shape, np.nan))

    def guess(self, power: Array) -> Estimate:
        """Before any fit, from the data's (chan,) power, which shows where a window's edges fall away.

        Under a flat bandpass those channels would outweigh all others, or else pass for interference.
        """
        gain, sigma = self.flat()
        window = self.setting.observation.channels.window
        for own in (window == index for index in np.unique(window) if not self.options.start):
            if (own := own & (power > 0)).any():
                share = power[own] / np.median(power[own])
                gain[..., own] *= np.where(share < _QUIET, share**0.25, 1)
        return Estimate(gain, sigma)

    def first_estimate(
        self, current: Estimate, gain: Array, information: Array, terms: Sequence[Term]
    ) -> Estimate:
        """From free gains and their inverse variances. It holds nothing that the terms describe."""
        unrated = Estimate(current.gain, self.flat().sigma)
        offset, sigma = self._improved(unrated, *self._regularised(gain, information))
        used = information > _WEAK * np.median(information, axis=(1, 2), keepdims=True)
        described = self._described(np.log(np.exp(offset) / self._kept(current)), used * 1.0, terms)
        return Estimate(np.exp(self.start + offset - described), sigma)

    def _kept(self, current: Estimate) -> Array | float:
        """The phasors of a direct solve. They wrap between windows, so no term can be fitted to them."""
        return np.exp(1j * (np.angle(current.gain) - self.start.imag)) if self.options.direct else 1.0

    def next_estimate(
        self, current: Estimate, gain: Array, information: Array, terms: Sequence[Term], last: bool
    ) -> Estimate:
        """The same in the gauge of the `current` one. Unless it is the `last`, no rougher value is taken."""
        offset, sigma = self._regularised(gain, information)
        if last:
            offset = np.where(np.isfinite(sigma), offset, np.log(current.gain) - self.start)
        else:
            offset, sigma = self._improved(current, offset, sigma)
        # These are the filter's own residuals and weights, so it has put this part into its terms already.
        factor = np.exp(self.start + offset) / current.gain
        weight = information * np.abs(current.gain / np.where(information > 0, gain, 1)) ** 2
        return Estimate(np.exp(self.start + offset - self._described(factor - 1, weight, terms)), sigma)

    def direct_estimate(
        self, current: Estimate, gain: Array, information: Array, terms: Sequence[Term]
    ) -> Estimate:
        """From free gains that still hold the stations' whole delays and phases, which the terms keep."""
        channels, known = self.setting.observation.channels, information > _ROUGH**-2
        gain = np.where(known, gain, 0) * np.exp(-1j * np.angle(gain[self.setting.reference]))
        gaps = np.diff(channels.freq)
        beside = (np.diff(channels.window) == 0) & (gaps != 0)
        if beside.any() and any(term.traits.delay for term in terms):
            spacing = np.median(np.abs(gaps[beside]))
            beside &= np.isclose(np.abs(gaps), spacing, 0.01)
            turns, falling = (gain[..., 1:] * gain[..., :-1].conj())[..., beside], gaps[beside] < 0
            turn = np.angle(np.where(falling, turns.conj(), turns).sum(axis=(1, 2), keepdims=True))
            gain = gain * np.exp(-1j * turn * (channels.freq - channels.freq.mean()) / spacing)
        # The amplitudes wait for a solve that has the terms beside it.
        return Estimate(np.abs(current.gain) * np.exp(1j * np.angle(gain)), current.sigma)

    def _regularised(self, gain: Array, information: Array) -> tuple[Array, Array]:
        """The log gain's offset from the start, referenced, shaped and with its prior; and its sigma."""
        reference = self.setting.reference
        offset = np.log(np.where(information > 0, gain, np.exp(self.start))) - self.start
        offset.imag = wrap(offset.imag - offset.imag[reference, : 2 - self.setting.mixes_hands])
        offset, variance = self._shaped(offset, information)
        prior = np.full((len(gain), 1, 1), self.options.sigma or 1.0)
        if self.options.start:  # a station that the file lacks may be anywhere
            prior[(self.start == self.start[:, :1, :1]).all(axis=(1, 2))] = 1.0
        trust = 1 / (1 + variance / prior**2)
        with np.errstate(invalid="ignore"):
            return trust * offset, np.where(np.isfinite(variance), np.sqrt(variance * trust), np.nan)

    def _improved(self, current: Estimate, offset: Array, sigma: Array) -> tuple[Array, Array]:
        """The new offset and sigma where they are better than the current ones, and those elsewhere."""
        old = np.log(current.gain) - self.start
        old.imag = wrap(old.imag)
        better = (sigma <= np.fmin(current.sigma, _ROUGH)) | (
            np.abs(np.exp(old - offset) - 1) > _CLEAR * sigma
        )
        return np.where(better, offset, old), np.where(better, sigma, current.sigma)

    def _described(self, change: Array, weight: Array, terms: Sequence[Term]) -> Array:
        """The part of a change of log gain that station terms describe, by weighted least squares."""
        described = np.zeros(change.shape, complex)
        for unit, part, shapes in zip((1, 1j), (change.real, change.imag), self._taken(terms), strict=True):
            design = shapes.reshape(part[0].size, -1)
            for antenna, root in enumerate(np.sqrt(weight).reshape(len(part), -1) if shapes.size else []):
                fit = np.linalg.lstsq(design * root[:, None], part[antenna].ravel() * root, rcond=1e-9)[0]
                described[antenna] += unit * (shapes @ fit)
        return described

    def _shaped(self, offset: Array, information: Array) -> tuple[Array, Array]:
        """The weighted fit by blocks or by a curve, and its variance, which is infinite without data."""
        if self.options.block == "auto":
            return self._shrunk(offset, information)
        order = np.argsort(self.freq)
        if self.options.degree is None:
            starts = np.arange(0, len(order), self.options.block)
            block = np.argsort(order) // self.options.block
            weight = np.add.reduceat(information[..., order], starts, axis=-1)[..., block]
            total = np.add.reduceat((information * offset)[..., order], starts, axis=-1)[..., block]
            with np.errstate(divide="ignore"):
                return total / np.where(weight > 0, weight, 1), 1 / weight
        curve = legvander(np.interp(self.freq, self.freq[order[[0, -1]]], [-1, 1]), self.options.degree)
        weighted = information[..., None] * curve
        covariance = np.linalg.pinv(curve.T @ weighted, hermitian=True)
        fit = (curve @ covariance @ (offset[..., None, :] @ weighted).swapaxes(-1, -2))[..., 0]
        variance = ((curve @ covariance) * curve).sum(axis=-1)
        return fit, np.where(information.any(axis=-1, keepdims=True), variance, np.inf)

    def _shrunk(self, offset: Array, information: Array) -> tuple[Array, Array]:
        """Window by window, about each one's mean phase."""
        fit, variance = np.zeros_like(offset), np.zeros(offset.shape)
        window = self.setting.observation.channels.window
        for own in (window == index for index in np.unique(window)):
            part, weight = offset[..., own], information[..., own]
            centre = np.angle((weight * np.exp(1j * part.imag)).sum(axis=-1, keepdims=True))
            # Phases count from the array's mean here, or all stations would share the reference's noise.
            ripple = wrap(part.imag - centre)
            common = np.angle((weight * np.exp(1j * ripple)).sum(axis=0)) * (not self.setting.mixes_hands)
            level, first = shrunk(part.real, weight)
            phase, second = shrunk(wrap(ripple - common), weight)
            phase -= phase[self.setting.reference] * (not self.setting.mixes_hands)
            fit[..., own], variance[..., own] = level + 1j * wrap(phase + centre), (first + second) / 2
        return fit, variance

    def _taken(self, terms: Sequence[Term]) -> list[Array]:
        """The shapes (pol, chan, shape) in log amplitude and in phase that station terms describe."""
        channels = self.setting.observation.channels
        shapes: list[Array] = []
        for term in (term for term in terms if term.traits.per_station or not term.traits.flux_scale):
            spectra = term.spectra(channels)
            for support, spectrum in zip(term.supports, [] if spectra is None else spectra, strict=False):
                if support.island == ALL and support.dir <= 0:
                    pols = (np.arange(2) == support.pol) | (support.pol == ALL)
                    shapes.append(np.outer(pols, spectrum * support.channels(channels) / abs(spectrum).max()))
        stacked = np.stack(shapes, axis=-1) if shapes else np.zeros((2, len(self.freq), 0))
        return [part[..., part.any(axis=(0, 1))] for part in (stacked.real, stacked.imag)]

    def tables(self) -> list[Table]:
        """Its soltabs: amplitude, then phase."""
        observation = self.setting.observation
        axes = {
            "freq": np.unique(self.freq),
            "ant": observation.antennas.names,
            "pol": observation.polarizations,
        }
        kinds = (("amplitude", ""), ("phase", "rad"))
        return [
            Table(f"{self.name}_{t}000", t, unit, axes, {"direction_dependent": False}) for t, unit in kinds
        ]

    def table_values(self, gain: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        """For each soltab, val and sigma (1, freq, ant, pol)."""
        gain, sigma = bridged(gain, sigma, self.left_out)
        gain = np.where(np.isfinite(sigma) | (self.start != 0), gain, np.nan)
        relative = np.hypot(sigma, np.nan_to_num(sigma[self.setting.reference]))
        relative[self.setting.reference, : 2 - self.setting.mixes_hands] = 0
        order = np.unique(self.freq, return_index=True)[1]
        for val, error in ((np.abs(gain), np.abs(gain) * sigma), (np.angle(gain), relative)):
            yield val[..., order].transpose(2, 0, 1)[None], error[..., order].transpose(2, 0, 1)[None]
