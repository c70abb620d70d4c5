"""The sky terms: position, flux and spectral index of chosen sources.

Each acts as a gain toward one island that all stations share, so they need no code beyond a term's.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import radec_from_lm, radec_from_vectors, sky_axes
from kalcal_cli.observation import Channels
from kalcal_cli.sky.model import Sky
from kalcal_cli.terms.base import Defaults, Setting, Support, Table, Term
from kalcal_cli.terms.modes import Separable
from kalcal_cli.terms.options import SourceOptions
from kalcal_cli.terms.station import matching
from kalcal_cli.terms.traits import Traits

_ARCSEC = np.pi / 648000


class SourceTerm(Term):
    """One parameter for each chosen island and each of `components`. Its brightest source names an island."""

    Options: ClassVar[Any] = SourceOptions
    components: ClassVar[tuple[str, ...]] = ("",)
    traits = Traits(sky=True)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        assert setting.sky is not None
        self.sky, of_source = setting.sky, setting.islands.of_source
        self.rows_in_sky = np.flatnonzero(matching(self.sky.names, options.sources, f"process.{name}"))
        by_flux = self.rows_in_sky[np.argsort(-np.abs(self.sky.stokes[self.rows_in_sky, 0]), kind="stable")]
        self.leaders = np.sort(by_flux[np.unique(of_source[by_flux], return_index=True)[1]])  # rows too
        self.islands, self.sources = (
            of_source[self.leaders],
            tuple(self.sky.names[row] for row in self.leaders),
        )
        self.labels = [", ".join(filter(None, (s, c))) for s in self.sources for c in self.components]
        self.supports = [Support(island=int(island)) for island in self.islands]
        self.slots = np.tile(np.arange(len(self.islands)), (len(setting.observation.antennas.names), 1))

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        return mean[None], np.sqrt(np.maximum(np.diag(covariance), 0))[None]

    def tables(self) -> list[Table]:
        names = ["_".join(filter(None, (self.name, component))) + "000" for component in self.components]
        return [Table(name, self.title, self.file_unit, {"dir": self.sources}) for name in names]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        step = len(self.components)
        for first in range(step):
            yield value[:, 0, first::step] * self.to_file, sigma[:, 0, first::step] * self.to_file

    def _of_rows(self, parameters: Array) -> Array:
        """(chosen source, component) from each one's island."""
        values = np.zeros((len(self.setting.islands.flux), len(self.components)))
        values[self.islands] = parameters.reshape(len(self.islands), -1)
        return values[self.setting.islands.of_source[self.rows_in_sky]]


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
        moved = [radec_from_lm(moves, tuple(radec)) for radec in self.sky.radec[self.leaders]]
        self.track = track(np.concatenate(moved), setting.observation.times, antennas.positions)

    def _path(self, time: float) -> Array:
        """(ant, source, component) m for an arcsecond."""
        moved = self.track.at(time).reshape(-1, 2, 2, 3)
        return np.tensordot(self.offsets, (moved[:, 0] - moved[:, 1]) / 20, (1, 2))

    def basis(self, time: float) -> Array:
        return np.einsum("asc,st->astc", self._path(time), np.eye(len(self.islands))).reshape(
            self.slots.size, -1
        )

    def quantities(self, parameters: Array, time: float) -> Array:
        return (self._path(time) * parameters.reshape(*parameters.shape[:-1], 1, -1, 2)).sum(axis=-1)

    def rows(self, weights: Array, time: float) -> Array:
        path = self._path(time).reshape(len(self.slots), *[1] * (weights.ndim - 1), -1)
        return path * weights.repeat(2, axis=-1)

    def separable(self, time: float) -> Separable:
        sky = np.eye(len(self.setting.islands.flux))[:, self.islands]
        return Separable(
            self._path(time).mean(axis=1), sky, np.array(list(np.ndindex(len(self.islands), 2)))[:, ::-1]
        )

    def toward(self, parameters: Array, time: float) -> Array:
        path = np.zeros((len(self.slots), len(self.setting.islands.flux)))
        path[:, self.islands] = self.quantities(parameters, time)
        return path

    def adjoint(self, slopes: Array, time: float) -> Array:
        return np.einsum("as,asc->sc", slopes[:, self.islands], self._path(time)).ravel()

    def spectra(self, channels: Channels) -> Array:
        return np.tile(-2j * np.pi * channels.freq / LIGHT_SPEED, (len(self.islands), 1))

    def refined(self, sky: Sky, parameters: Array) -> Sky:
        radec, lm = sky.radec.copy(), self._of_rows(parameters) * _ARCSEC
        lmn = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))])
        radec[self.rows_in_sky] = radec_from_vectors(
            np.einsum("sk,skx->sx", lmn, sky_axes(radec[self.rows_in_sky]))
        )
        return replace(sky, radec=radec)


class Flux(SourceTerm):
    """A factor on a source's flux. The parameter is its logarithm, so its options are fractions."""

    title, unit = "flux", ""
    traits = Traits(sky=True, logarithmic=True, flux_scale=True)
    defaults = Defaults(sigma=0.5, rate=1e-3, process_noise=0.01, order=0, constant=True)

    def spectra(self, channels: Channels) -> Array:
        return np.full((len(self.islands), len(channels.freq)), 0.5)  # half at each end of a baseline

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        return super().table_values(np.exp(value), np.exp(value) * sigma)

    def from_file(self, values: Array) -> Array:
        return np.log(np.where(values > 0, values, np.nan))

    def refined(self, sky: Sky, parameters: Array) -> Sky:
        factor = np.ones((len(sky.names), 1))
        factor[self.rows_in_sky] = np.exp(self._of_rows(parameters))
        spectrum = np.where(sky.logarithmic[:, None], 1, factor) * sky.spectrum
        return replace(sky, stokes=sky.stokes * factor, spectrum=spectrum)


class SpectralIndex(SourceTerm):
    """An addition to a source's spectral index, about its reference frequency."""

    title, unit = "spectralindex", ""
    defaults = Defaults(sigma=0.7, rate=1e-3, process_noise=0.01, order=0, constant=True)

    def spectra(self, channels: Channels) -> Array:
        return 0.5 * np.log(channels.freq / self._reference()[self.leaders, None])

    def _reference(self) -> Array:
        """(source,) Hz. A flat spectrum without one takes the middle of the band."""
        given = self.sky.reference_freq
        return np.where(given > 0, given, np.median(self.setting.observation.channels.freq))

    def refined(self, sky: Sky, parameters: Array) -> Sky:
        rows = self.rows_in_sky
        terms = max(sky.spectrum.shape[1], 1) + 4 * (not sky.logarithmic[rows].all())
        spectrum = np.pad(sky.spectrum, ((0, 0), (0, terms - sky.spectrum.shape[1])))
        reference = sky.reference_freq.copy()
        reference[rows] = self._reference()[rows]
        for row, (index,) in zip(rows, self._of_rows(parameters), strict=True):
            if sky.logarithmic[row]:
                spectrum[row, 0] += index
            else:  # an ordinary spectrum is a series in x - 1; multiply it by that of x^index
                power = np.cumprod(np.append(1, (index - np.arange(terms)) / np.arange(1, terms + 1)))
                spectrum[row] = np.convolve(np.append(sky.stokes[row, 0], spectrum[row]), power)[
                    1 : terms + 1
                ]
        return replace(sky, spectrum=spectrum, reference_freq=reference)
