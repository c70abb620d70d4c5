"""The Kolmogorov screen.

Its modes are products of those of the stations and those of the sky, so that no matrix over all lines of
sight is ever formed. Their covariance is a sum over the waves of a turbulent layer that has some depth.
"""

from functools import cached_property
from typing import Any

import numpy as np

from kalcal_cli.arrays import TEC_PHASE, Array
from kalcal_cli.errors import InputError
from kalcal_cli.filter.evolution import forgetting
from kalcal_cli.geometry import local_frame, shell_pierce_points
from kalcal_cli.observation import Channels
from kalcal_cli.terms.base import Defaults, Setting
from kalcal_cli.terms.field import FieldTerm
from kalcal_cli.terms.modes import SLOPE, Separable, variogram
from kalcal_cli.terms.screen import UNPLACED
from kalcal_cli.terms.tec import SCALE, Tec
from kalcal_cli.terms.traits import Traits

_WAVES, _WAVELENGTHS = 2048, (300.0, 3000e3)  # m: from under the Fresnel scale to beyond any array
_DEPTH = 1.6  # the layer reaches from height / this to height x this
_WIND, _HORIZON = 150.0, 30.0  # m/s and s: a mode forgets as fast as such a drift changes it in such a time
_EPOCH = 1200.0  # s for which one geometry serves: the sky turns by 2.5 degrees either way
_UNSEEN = 1e-4  # of `sigma`: so weak a mode of the stations turns no phase by 0.01 rad, even in a storm
_FLOOR = 1e-16  # of sigma^2: the least variance of a mode, which single precision would round to zero
_SHARED = 0.9  # of the modes' correlations: a real ionosphere is not the one that is assumed
_SKY_MODES = 160  # no station is worth more within the limit on all modes
_MAX_MODES = 1200  # the cost of a refresh grows as their cube
_CHEAP_MODES, _NEGLIGIBLE = 500, 0.012  # so many are kept whatever the tolerance, unless they hold so little


def _eigenmodes(points: Array, weight: Array) -> Array:
    """(point, mode) turbulence's modes over (point, 2) places, orthonormal under weights that add up to 1.

    The first is a constant.
    """
    covariance = -0.5 * variogram(points, points)
    covariance -= weight @ covariance
    covariance -= (covariance @ weight)[:, None]
    root = np.sqrt(weight)
    power, vectors = np.linalg.eigh(root[:, None] * covariance * root)
    kept = np.flatnonzero(power > 1e-12 * max(power[-1], 1e-300))[::-1][:_SKY_MODES]
    return np.column_stack(
        [np.ones(len(points)), covariance @ (root[:, None] * vectors[:, kept] / power[kept])]
    )


def _transform(modes: Array, phase: Array) -> Array:
    """(mode, wave) complex64: modes @ exp(i phase), for (point, wave) phases."""
    modes, phase = modes.astype(np.float32), phase.astype(np.float32)
    return modes @ np.cos(phase) + np.complex64(1j) * (modes @ np.sin(phase))


def _waves() -> tuple[Array, Array, Array]:
    """(wave, 2) vectors in rad/m; (wave,) variances for 1 TECU rms over SCALE, and relative heights."""
    order = np.arange(_WAVES)
    number = 2 * np.pi / np.geomspace(*_WAVELENGTHS, _WAVES)
    # Multiples of irrational numbers cover direction and height evenly, with no random numbers.
    angle, height = np.pi * (order * 0.7548776662 % 1), _DEPTH ** (2 * (order * 0.5698402910 % 1) - 1)
    vectors, power = number[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), number**-SLOPE
    return vectors, power / (power @ (2 - 2 * np.cos(vectors[:, 0] * SCALE))), height


def _station_modes(seen: Array, mean: Array) -> Array:
    """(ant, mode) from the stations' (ant, wave) responses, and the (wave,) one of the sky's mean.

    They are the modes of what differs between directions, which is most of the state. Stations that are
    closer together than the shortest waves cannot all differ, so a dense core has fewer modes than stations.
    """
    varying = seen * np.sqrt(np.maximum(1 - np.abs(mean) ** 2, 1e-6))
    modes = np.linalg.eigh((varying @ varying.conj().T).real)[1][:, ::-1]
    kept = np.linalg.norm(modes.T @ seen.view(float), axis=1) > _UNSEEN
    kept[0] = True
    return modes[:, kept]


class Turbulence(FieldTerm):
    """Slant TEC less the reference's. `sigma` is the first guess of its rms difference over 10 km."""

    title, unit, file_unit = Tec.title, Tec.unit, Tec.file_unit
    traits = Traits(screen=True, smooth=True, turbulent=True)
    defaults = Defaults(sigma=0.03, rate=5e-4, process_noise=0.05, order=0)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        radec = setting.direction_radec
        if ((radec[len(radec) - setting.islands.columns :, None] == radec).all(axis=2).sum(axis=1) > 1).any():
            raise InputError(UNPLACED.format(name))
        times = setting.observation.times
        self._middle, self._epoch = float(times[len(times) // 2]), 0  # the modes are those of this time
        self.ground, self.pierced = self._geometry()
        weight = setting.islands.flux**2 + 1e-9 * setting.islands.flux.max() ** 2  # errors count by power
        self.weight, given = weight / weight.sum(), setting.modes.get(name)
        self._sky = sky = given.sky if given else _eigenmodes(self.pierced, self.weight)
        vectors, power, _ = _waves()
        seen = np.exp(1j * (self.ground @ vectors.T))
        seen = (seen - seen[setting.reference]) * np.sqrt(power)
        across = self._across()
        stations = given.stations if given else _station_modes(seen, across[0])
        stations[setting.reference] = 0
        along = (stations.T @ seen).astype(np.complex64)
        self._powers = np.abs(along) ** 2, np.abs(across.T) ** 2
        variance = (self._powers[0] @ self._powers[1]).astype(float)
        pairs = given.pairs if given else self._chosen(variance)
        self.modes = Separable(stations, sky[:, : pairs[:, 1].max() + 1], pairs)
        self.labels = [f"station mode {k}, sky mode {j}" for k, j in pairs]
        self._respond(along, across)
        self.strengths = np.array([self.sigma**2])
        self._first_variance = self._variance

    def _across(self) -> Array:
        """(sky mode, wave) how the sky's modes respond to the waves."""
        vectors, _, height = _waves()
        return _transform(self._sky.T * self.weight, self.pierced @ (vectors.T * height))

    def _respond(self, along: Array, across: Array) -> None:
        """Takes the (mode, wave) responses of the stations' modes and the sky's."""
        variance = (self._powers[0] @ np.abs(across.T) ** 2).astype(float)
        stations, pairs = self.modes.stations, self.modes.pairs
        self._dropped = stations**2 @ (variance.sum(axis=1) - np.bincount(pairs[:, 0], variance[*pairs.T]))
        self._variance, self._responses = variance[*pairs.T] + _FLOOR, (along, across)

    def _turn(self, time: float) -> None:
        """Moves the pierce points to a time. The modes stay, so that the state keeps its meaning."""
        if (epoch := round((time - self._middle) / _EPOCH)) != self._epoch:
            self._epoch = epoch
            self.pierced = self._geometry()[1]
            self._respond(self._responses[0], self._across())
            for stale in ("_root", "separations"):
                vars(self).pop(stale, None)

    def spread_at(self, time: float) -> Array:
        """`spread`, with the pierce points of a time. It is the same array throughout an epoch."""
        self._turn(time)
        return self._root

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        self._turn(time)
        return super().solution(mean, covariance, time)

    def _geometry(self) -> tuple[Array, Array]:
        """(ant, 2) stations and (island, 2) pierce points amid the epoch, east and north in m."""
        from kalcal_cli.io.ms.ephemeris import track

        positions, middle = self.setting.observation.antennas.positions, self._middle + self._epoch * _EPOCH
        origin, axes = local_frame(positions)
        vectors = track(self.nodes, middle, positions).at(middle)
        points = shell_pierce_points(positions, vectors, self.options.height)[0][self.setting.reference]
        return (positions - origin) @ axes[:2].T, (points - points.mean(axis=0)) @ axes[:2].T

    def _chosen(self, variance: Array) -> Array:
        """(mode, 2) the pairs of largest (station mode, sky mode) variance, and all with sky mode 0."""
        merit = variance.copy()
        merit[:, 0] = np.inf
        order = np.argsort(merit, axis=None)
        dropped = np.sqrt(np.cumsum(merit.ravel()[order]) / max(len(self.ground) - 1, 1))
        asked, worth = (int(np.sum(dropped >= share)) for share in (self.options.tolerance, _NEGLIGIBLE))
        count = self.options.modes or min(max(asked, min(worth, _CHEAP_MODES)), _MAX_MODES)
        return np.column_stack(
            np.unravel_index(np.sort(order[-max(int(count), len(variance)) :]), variance.shape)
        )

    @property
    def unmodelled(self) -> Array:
        return self._dropped[:, None] * self.strengths[0]

    def spectra(self, channels: Channels) -> Array:
        return np.tile(-1j * TEC_PHASE / channels.freq, (len(self.supports), 1))

    @cached_property
    def _root(self) -> Array:
        (along, across), pairs = self._responses, self.modes.pairs
        flat = (along[pairs[:, 0]] * across[pairs[:, 1]]).view(np.float32)
        covariance = (flat @ flat.T).astype(float) * _SHARED
        np.fill_diagonal(covariance, self._variance)
        return np.linalg.cholesky(covariance)

    def spread(self) -> Array:
        return self._root

    def nearest(self, field: Array) -> Array:
        """The (parameter,) values that come nearest to an (ant, island) field."""
        return self.modes.adjoint(field * self.weight)

    @cached_property
    def separations(self) -> Array:
        """(island, island) squared distances of the pierce points, in m^2."""
        return ((self.pierced[:, None] - self.pierced) ** 2).sum(axis=-1)

    def stationary(self, order: int) -> Array:
        wind = _WIND
        if change := self.options.process_noise:  # of a difference over SCALE, in a minute
            wind = SCALE / 60 * (change / self.sigma / np.sqrt(2)) ** (2 / SLOPE)
        lost = 1 - np.exp(-((np.hypot(*_waves()[0].T) * wind * _HORIZON) ** 2) / 4)
        # The smoother needs one decay for the whole run, so this keeps the geometry of the modes.
        along, across = self._powers
        lost = ((along * lost.astype(np.float32)) @ across)[*self.modes.pairs.T] / self._first_variance
        return forgetting(np.minimum(lost, 0.99), order) / _HORIZON

    def description(self) -> dict[str, Any]:
        return {
            "screen": "kolmogorov",
            "height": self.options.height,
            "strength": float(np.sqrt(self.strengths[0])),
        }
