"""Quantities on all lines of sight that are sums of (a mode of the stations) x (a mode of the sky)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import lmn

SLOPE = 5 / 3  # of Kolmogorov's structure function
_NUGGET = 1e-6  # of the mean variogram: it keeps sources that coincide from making kriging singular


@dataclass(frozen=True)
class Separable:
    """Value i stands for stations[:, pairs[i, 0]] x sky[:, pairs[i, 1]]. No pair occurs twice."""

    stations: Array  # (ant, station mode)
    sky: Array  # (island, sky mode)
    pairs: Array  # (value, 2)

    def field(self, values: Array) -> Array:
        """(ant, island)."""
        table = np.zeros((self.stations.shape[1], self.sky.shape[1]))
        table[self.pairs[:, 0], self.pairs[:, 1]] = values
        return self.stations @ table @ self.sky.T

    def adjoint(self, slopes: Array) -> Array:
        """(value,) the gradient, from that over the (ant, island) field."""
        return (self.stations.T @ slopes @ self.sky)[self.pairs[:, 0], self.pairs[:, 1]]

    def basis(self) -> Array:
        """(ant x island, value)."""
        products = self.stations[:, None, self.pairs[:, 0]] * self.sky[:, self.pairs[:, 1]]
        return products.reshape(-1, len(self.pairs))

    def variance(self, covariance: Array) -> Array:
        """(ant, island) of the field, from the values' covariance."""
        (station, mode), count = self.pairs.T, self.sky.shape[1]
        stations, member = self.stations[:, station], 1.0 * (mode[:, None] == np.arange(count))
        variance = np.zeros((len(stations), len(self.sky)))
        for index in range(count):
            own = mode == index
            mutual = (stations[:, own] @ covariance[own] * stations) @ member  # (ant, sky mode)
            variance += mutual @ (self.sky * self.sky[:, index, None]).T
        return variance

    def subset(self, values: Array) -> "Separable":
        """Of some values, without the modes that these do not use."""
        (stations, first), (sky, second) = (
            np.unique(one, return_inverse=True) for one in self.pairs[values].T
        )
        return Separable(self.stations[:, stations], self.sky[:, sky], np.column_stack([first, second]))


def variogram(first: Array, second: Array) -> Array:
    """(n, m) distance^SLOPE between (n, axis) and (m, axis) points."""
    squares = (np.subtract.outer(one, other) ** 2 for one, other in zip(first.T, second.T, strict=True))
    return reduce(np.add, squares) ** (SLOPE / 2)


def kriging_weights(known: Array, wanted: Array) -> Array:
    """(wanted, known) weights that carry a turbulent field between (point, 2) directions in rad.

    They carry a constant, and a gradient across the field, exactly.
    """
    here, there = (lmn(radec, known[0])[:, :2] for radec in (known, wanted))
    scale = np.abs(here).max() or 1.0
    here, there = here / scale, there / scale
    mutual, trend = variogram(here, here), np.column_stack([np.ones(len(here)), here])
    mutual -= _NUGGET * (mutual.mean() or 1.0) * np.eye(len(here))
    system = np.block([[mutual, trend], [trend.T, np.diag([0, 1e-9, 1e-9])]])
    right = np.column_stack([variogram(there, here), np.ones(len(there)), there])
    return np.linalg.solve(system, right.T)[: len(here)].T


def stored_modes(part: Callable[[str], Array], radec: Array) -> Separable:
    """Toward (island, 2) directions, from the datasets that a term wrote, by name."""
    nodes, sky = part("nodes"), part("sky_modes")
    there = sky if np.array_equal(nodes, radec) else kriging_weights(nodes, radec) @ sky
    return Separable(part("station_modes"), there, part("pairs"))
