"""The bandpass: constant gains, far too many for the filter's state.

It is solved beside the filter, from sums over all steps so far. It is defined as what the other terms
cannot describe, which both pins their degeneracy and makes the two solves nearly independent.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial.legendre import legvander
from pydantic import Field, model_validator

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.terms.base import ALL, Effect, Setting, Table, Term
from kalcal_cli.terms.options import BaseOptions

_WEAK = 1e-3  # a channel with less of the typical information does not define the gauge


class BandpassOptions(BaseOptions):
    """What `bandpass` takes. Its `sigma` is a fraction of the gain."""

    block: int = Field(1, ge=1, description="Channels that share one gain.")
    degree: int | None = Field(None, ge=0, le=100, description="A smooth curve of this degree instead.")

    @model_validator(mode="after")
    def _one_shape(self) -> "BandpassOptions":
        if self.block > 1 and self.degree is not None:
            raise ValueError("give `block` or `degree`, not both")
        return self


class Bandpass(Effect):
    """A complex gain for each station, polarization and channel. Arrays are (ant, pol, chan)."""

    unit = ""
    Options: ClassVar[Any] = BandpassOptions

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        self.name, self.options, self.setting = name, options, setting
        self.freq = setting.observation.channels.freq
        self.start = np.zeros(
            (len(setting.observation.antennas.names), 2, len(self.freq)), complex
        )  # log gain

    def constrain(self, gain: Array, information: Array, terms: Sequence[Term]) -> tuple[Array, Array]:
        """From free gains and their inverse variances, the bandpass and the sigma of its logarithm."""
        reference = self.setting.reference
        offset = np.log(np.where(information > 0, gain, 1)) - self.start
        offset.imag = wrap(offset.imag - offset.imag[reference, : 2 - self.setting.mixes_hands])
        offset, variance = self._shaped(offset, information)
        used = information > _WEAK * np.median(information, axis=(1, 2), keepdims=True)
        for part, shapes in zip((offset.real, offset.imag), self._taken(terms), strict=True):
            for antenna in range(len(gain) if shapes.size else 0):
                fit = np.linalg.lstsq(shapes[used[antenna]], part[antenna][used[antenna]], rcond=1e-9)[0]
                part[antenna] -= shapes @ fit
        prior = np.full((len(gain), 1, 1), self.options.sigma or 1.0)
        if self.options.start:  # a station that the file lacks may be anywhere
            prior[(self.start == self.start[:, :1, :1]).all(axis=(1, 2))] = 1.0
        trust = 1 / (1 + variance / prior**2)
        with np.errstate(invalid="ignore"):
            sigma = np.where(np.isfinite(variance), np.sqrt(variance * trust), np.nan)
        return np.exp(self.start + trust * offset), sigma

    def _shaped(self, offset: Array, information: Array) -> tuple[Array, Array]:
        """The weighted fit by blocks or by a curve, and its variance, which is infinite without data."""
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

    def _taken(self, terms: Sequence[Term]) -> list[Array]:
        """The shapes (pol, chan, shape) in log amplitude and in phase that station terms describe."""
        channels = self.setting.observation.channels
        shapes: list[Array] = []
        for term in terms:
            spectra = term.spectra(channels)
            for support, spectrum in zip(term.supports, [] if spectra is None else spectra, strict=False):
                if support.source == ALL and support.dir <= 0:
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
        gain = np.where(np.isfinite(sigma) | (self.start != 0), gain, np.nan)
        relative = np.hypot(sigma, np.nan_to_num(sigma[self.setting.reference]))
        relative[self.setting.reference, : 2 - self.setting.mixes_hands] = 0
        order = np.unique(self.freq, return_index=True)[1]
        for val, error in ((np.abs(gain), np.abs(gain) * sigma), (np.angle(gain), relative)):
            yield val[..., order].transpose(2, 0, 1)[None], error[..., order].transpose(2, 0, 1)[None]
