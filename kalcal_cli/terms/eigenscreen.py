"""The screen that formats 1 and 2 had toward patches. It only reads their files and resumes their runs."""

from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import shell_pierce_points
from kalcal_cli.terms.base import Defaults, Setting
from kalcal_cli.terms.screen import Screen
from kalcal_cli.terms.tec import structure

# Modes are dropped while the mean variance that they hold, in units of that over 10 km, stays below this:
# 0.012 rad rms where 10 km are worth a radian.
_NEGLIGIBLE = 1.5e-4


def sight_line_covariance(positions: Array, vectors: Array, height: float, reference: int) -> Array:
    """(ant x dir, ant x dir) covariance of slant TEC less the reference's, for 1 TECU rms over 10 km."""
    points, slant = shell_pierce_points(positions, vectors, height)
    flat = points.reshape(-1, 3)
    covariance = -0.5 * structure(flat, flat).reshape(*slant.shape, *slant.shape)
    covariance = covariance - covariance[reference]
    covariance -= covariance[:, :, reference, None].copy()
    return covariance.reshape(len(flat), -1) * np.outer(slant, slant)


def _root(covariance: Array) -> Array:
    """The symmetric square root, which changes smoothly with its argument."""
    power, modes = np.linalg.eigh(covariance)
    return modes * np.sqrt(np.maximum(power, 1e-12 * power[-1])) @ modes.T


class Eigenscreen(Screen):
    """Eigenmodes of the TEC along all lines of sight. `sigma` is the rms difference over 10 km.

    The parameters ride with the lines of sight. The modes are those of the covariance averaged over the
    observation; the prior and the process noise take the covariance of the pierce points of the moment.
    """

    defaults = Defaults(sigma=0.03, rate=5e-4, process_noise=0.05)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        mean = sum(map(self._covariance, self.sample_times)) / len(self.sample_times)
        power, modes = np.linalg.eigh(mean)
        negligible = min(_NEGLIGIBLE * len(power), 1e-3 * power.sum())
        count = options.modes or np.count_nonzero(np.cumsum(power) > negligible)
        count = max(1, min(count, np.count_nonzero(power > 1e-12 * power[-1])))
        self.power, self.modes = power[::-1][:count], np.ascontiguousarray(modes[:, ::-1][:, :count])
        self.modes[self.slots[setting.reference]] = 0
        self.labels = [f"mode {mode}" for mode in range(count)]
        self._dropped = np.maximum(np.diag(mean) - self.modes**2 @ self.power, 0)
        self._first = self._in_modes(self.sample_times[0])
        self.strengths = np.array([self.sigma**2])

    @property
    def unmodelled(self) -> Array:
        return self._dropped * self.strengths[0]

    def _covariance(self, time: float) -> Array:
        vectors = self.track.at(time)[:-1]
        return sight_line_covariance(self.positions, vectors, self.options.height, self.setting.reference)

    def _in_modes(self, time: float) -> Array:
        return _root(self.modes.T @ self._covariance(time) @ self.modes)

    def basis(self, time: float) -> Array:
        return self.modes

    def spread(self) -> Array:
        return self._first

    def drivers(self, time: float) -> Array:
        # Small scales change fastest, so process noise falls with scale more slowly than power does.
        root = self._first if time == self.sample_times[0] else self._in_modes(time)
        return root * self.power**-0.375

    def prior_shapes(self) -> list[Array]:
        return [self._first @ self._first]

    def description(self) -> dict[str, Any]:
        return super().description() | {"strength": float(np.sqrt(self.strengths[0]))}
