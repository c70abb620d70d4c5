"""The paper's ionosphere: a flat screen of Legendre polynomials."""

from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import flat_pierce_points
from kalcal_cli.terms.base import Defaults, Setting
from kalcal_cli.terms.screen import Screen


def centred_pierce_points(positions: Array, vectors: Array, height: float) -> tuple[Array, Array]:
    """Pierce points (ant, dir, 2) in m and slant factors (dir,), about the last of the ITRF `vectors`.

    That one is the phase centre, so the screen's range follows the field. A shifted polynomial is one of
    the same degree, so this changes the coefficients and not the screens that they can describe.
    """
    points, slant = flat_pierce_points(positions, vectors, height)
    centre = 0.5 * (points[:, -1].min(axis=0) + points[:, -1].max(axis=0))
    return points[:, :-1] - centre, slant[:-1]


def legendre_design(points: Array, slant: Array, half_width: float, degree: int) -> Array:
    """(ant, dir, coefficient) slant TEC per unit coefficient. The constant term cannot be seen."""
    scaled = points / half_width
    orders = [np.ones_like(scaled), scaled]
    for n in range(2, degree + 1):  # NumPy's legvander2d spends most of its time on its arguments
        orders.append((orders[-1] * scaled * (2 * n - 1) - orders[-2] * (n - 1)) / n)
    table = np.array(orders[: degree + 1])
    products = table[:, None, ..., 0] * (table[..., 1] * slant)
    return products.reshape(-1, *points.shape[:-1])[1:].transpose(1, 2, 0)


class LegendreScreen(Screen):
    """Vertical TEC = sum of c[i, j] P_i(east) P_j(north)."""

    defaults = Defaults(sigma=1.0, rate=2e-3, process_noise=0.02)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        self.degrees: Array = np.array(list(np.ndindex(options.degree + 1, options.degree + 1))[1:])
        self.labels = [f"P{east}(east) P{north}(north)" for east, north in self.degrees]
        reach = max(np.abs(self._pierce(time)[0]).max() for time in self.sample_times)
        self.half_width = options.half_width or max(float(reach), 1.0)
        self._latest: tuple[float, Array] = (np.nan, np.zeros(0))

    def _pierce(self, time: float) -> tuple[Array, Array]:
        return centred_pierce_points(self.positions, self.track.at(time), self.options.height)

    def basis(self, time: float) -> Array:
        when, basis = self._latest
        if when != time:
            design = legendre_design(*self._pierce(time), self.half_width, self.options.degree)
            basis = (design - design[self.setting.reference]).reshape(self.slots.size, -1)
            self._latest = time, basis
        return basis

    def tikhonov_sigma(self) -> Array:
        return super().tikhonov_sigma() * np.hypot(*self.degrees.T) ** (self.options.prior.slope / 2)

    def description(self) -> dict[str, Any]:
        return super().description() | {"degree": self.options.degree, "half_width": self.half_width}
