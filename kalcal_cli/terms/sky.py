"""The sky terms: position, flux and spectral index of chosen sources.

Each acts as a gain towards one source that all stations share, so they need no code beyond a term's.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.observation import Channels
from kalcal_cli.sky.model import Sky
from kalcal_cli.terms.base import Defaults, Setting, Support, Table, Term
from kalcal_cli.terms.options import SourceOptions
from kalcal_cli.terms.station import matching
from kalcal_cli.terms.traits import Traits

_ARCSEC = np.pi / 648000


class SourceTerm(Term):
    """One parameter for each chosen source and each of `components`."""

    Options: ClassVar[Any] = SourceOptions
    components: ClassVar[tuple[str, ...]] = ("",)
    traits = Traits(sky=True)

    @classmethod
    def fits_sources(cls, options: Any) -> bool:
        return not cls.traits.moves_sources

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        self.chosen = np.flatnonzero(matching(setting.sources.names, options.sources, f"process.{name}"))
        self.sources = tuple(setting.sources.names[s] for s in self.chosen)
        self.labels = [", ".join(filter(None, (s, c))) for s in self.sources for c in self.components]
        self.supports = [Support(source=int(s)) for s in self.chosen]
        self.slots = np.tile(np.arange(len(self.chosen)), (len(setting.observation.antennas.names), 1))

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        return mean[None], np.sqrt(np.maximum(np.diag(covariance), 0))[None]

    def tables(self) -> list[Table]:
        names = ["_".join(filter(None, (self.name, component))) + "000" for component in self.components]
        return [Table(name, self.title, self.file_unit, {"dir": self.sources}) for name in names]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        step = len(self.components)
        for first in range(step):
            yield value[:, 0, first::step] * self.to_file, sigma[:, 0, first::step] * self.to_file

    def _rows_of(self, sky: Sky) -> list[int]:
        return [sky.names.index(name) for name in self.sources]


class Position(SourceTerm):
    """A source's offset to the east and north. Its quantity is each station's extra path, in m."""

    title, unit, file_unit, to_file = "position", "arcsec", "rad", _ARCSEC
    components = ("l", "m")
    traits = Traits(sky=True, moves_sources=True)
    defaults = Defaults(sigma=15.0, rate=0.01, process_noise=0.1, order=0, constant=True)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        from kalcal_cli.io.ms.ephemeris import track

        super().__init__(name, options, setting)
        antennas = setting.observation.antennas
        self.offsets = antennas.positions - antennas.positions[setting.reference]
        self.slots = np.arange(self.slots.size).reshape(self.slots.shape)
        moves = 10 * _ARCSEC * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        moved = [radec_from_lm(moves, tuple(radec)) for radec in setting.sources.radec[self.chosen]]
        self.track = track(np.concatenate(moved), setting.observation.times, antennas.positions)

    def basis(self, time: float) -> Array:
        moved = self.track.at(time).reshape(-1, 2, 2, 3)
        path = np.einsum("ax,scx->asc", self.offsets, (moved[:, 0] - moved[:, 1]) / 20)
        return np.einsum("asc,st->astc", path, np.eye(len(self.chosen))).reshape(self.slots.size, -1)

    def spectra(self, channels: Channels) -> Array:
        return np.tile(-2j * np.pi * channels.freq / LIGHT_SPEED, (len(self.chosen), 1))

    def refined(self, sky: Sky, parameters: Array) -> Sky:
        radec = sky.radec.copy()
        for row, lm in zip(self._rows_of(sky), parameters.reshape(-1, 2) * _ARCSEC, strict=True):
            radec[row] = radec_from_lm(lm, tuple(radec[row]))
        return replace(sky, radec=radec)


class Flux(SourceTerm):
    """A factor on a source's flux. The parameter is its logarithm, so its options are fractions."""

    title, unit = "flux", ""
    traits = Traits(sky=True, logarithmic=True, flux_scale=True)
    defaults = Defaults(sigma=0.5, rate=1e-3, process_noise=0.01, order=0, constant=True)

    def spectra(self, channels: Channels) -> Array:
        return np.full((len(self.chosen), len(channels.freq)), 0.5)  # half at each end of a baseline

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        return super().table_values(np.exp(value), np.exp(value) * sigma)

    def from_file(self, values: Array) -> Array:
        return np.log(np.where(values > 0, values, np.nan))

    def refined(self, sky: Sky, parameters: Array) -> Sky:
        factor = np.ones((len(sky.names), 1))
        factor[self._rows_of(sky), 0] = np.exp(parameters)
        spectrum = np.where(sky.logarithmic[:, None], 1, factor) * sky.spectrum
        return replace(sky, stokes=sky.stokes * factor, spectrum=spectrum)


class SpectralIndex(SourceTerm):
    """An addition to a source's spectral index, about its reference frequency."""

    title, unit = "spectralindex", ""
    defaults = Defaults(sigma=0.7, rate=1e-3, process_noise=0.01, order=0, constant=True)

    def spectra(self, channels: Channels) -> Array:
        return 0.5 * np.log(channels.freq / self.setting.sources.reference_freq[self.chosen, None])

    def refined(self, sky: Sky, parameters: Array) -> Sky:
        terms = max(sky.spectrum.shape[1], 1) + 4 * (not sky.logarithmic[self._rows_of(sky)].all())
        spectrum = np.pad(sky.spectrum, ((0, 0), (0, terms - sky.spectrum.shape[1])))
        reference = sky.reference_freq.copy()
        reference[self._rows_of(sky)] = self.setting.sources.reference_freq[self.chosen]
        for row, index in zip(self._rows_of(sky), parameters, strict=True):
            if sky.logarithmic[row]:
                spectrum[row, 0] += index
            else:  # an ordinary spectrum is a series in x - 1; multiply it by that of x^index
                power = np.cumprod(np.append(1, (index - np.arange(terms)) / np.arange(1, terms + 1)))
                spectrum[row] = np.convolve(np.append(sky.stokes[row, 0], spectrum[row]), power)[
                    1 : terms + 1
                ]
        return replace(sky, spectrum=spectrum, reference_freq=reference)
