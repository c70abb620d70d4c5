"""Quantities on all lines of sight that are sums of (a mode of the stations) x (a mode of the sky)."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import lmn

SLOPE = 5 / 3  # of Kolmogorov's structure function
_NUGGET = 1e-6  # of the mean variogram: it keeps sources that coincide from making kriging singular


@dataclass(frozen=True)
class Separable:
    """Value i stands for stations[:, pairs[i, 0]] x sky[:, pairs[i, 1]]. No pair occurs twice."""

    stations: Array  # (ant, station mode)
    sky: Array  # (component, sky mode)
    pairs: Array  # (value, 2)

    def field(self, values: Array) -> Array:
        """(ant, component)."""
        table = np.zeros((self.stations.shape[1], self.sky.shape[1]))
        table[self.pairs[:, 0], self.pairs[:, 1]] = values
        return self.stations @ table @ self.sky.T

    def adjoint(self, slopes: Array) -> Array:
        """(value,) the gradient, from that over the (ant, component) field."""
        return (self.stations.T @ slopes @ self.sky)[self.pairs[:, 0], self.pairs[:, 1]]

    def basis(self) -> Array:
        """(ant x component, value)."""
        products = self.stations[:, None, self.pairs[:, 0]] * self.sky[:, self.pairs[:, 1]]
        return products.reshape(-1, len(self.pairs))

    def sandwich(self, matrices: Array, other: "Separable") -> Array:
        """(value, other's value): basis' L basis, where L has an (ant, ant) block for each component."""
        inner = self.stations.T.astype(matrices.dtype) @ matrices @ other.stations.astype(matrices.dtype)
        right, result = other.sky[:, other.pairs[:, 1]], np.empty((len(self.pairs), len(other.pairs)))
        for mode in np.unique(self.pairs[:, 0]):
            own = np.flatnonzero(self.pairs[:, 0] == mode)
            result[own] = self.sky[:, self.pairs[own, 1]].T @ (inner[:, mode, other.pairs[:, 0]] * right)
        return result


def variogram(first: Array, second: Array) -> Array:
    """(n, m) distance^SLOPE between (n, axis) and (m, axis) points."""
    return ((first[:, None] - second) ** 2).sum(axis=-1) ** (SLOPE / 2)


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
