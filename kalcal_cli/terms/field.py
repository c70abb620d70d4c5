"""Terms that vary across the field as sums of (a mode of the stations) x (a mode of the sky)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.terms.base import Setting, Support, Table, Term
from kalcal_cli.terms.modes import Separable, kriging_weights


class FieldTerm(Term):
    """Its quantities, and its soltab, are its values towards the directions. `modes` gives those between."""

    modes: Separable  # towards the `nodes`, which are the islands

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        count = len(setting.direction_names)
        self.nodes = setting.islands.radec
        self.supports = [Support(dir=d) for d in range(count)]
        self.slots = np.arange(len(setting.observation.antennas.names) * count).reshape(-1, count)
        self._sigma: tuple[Array, Array] = (np.zeros(0), np.zeros(0))

    @classmethod
    def needs_directions(cls, options: Any) -> bool:
        return True

    @cached_property
    def at_directions(self) -> Separable:
        return replace(
            self.modes, sky=kriging_weights(self.nodes, self.setting.direction_radec) @ self.modes.sky
        )

    @cached_property
    def _basis(self) -> Array:
        return self.at_directions.basis()

    def basis(self, time: float) -> Array:
        return self._basis

    def quantities(self, parameters: Array, time: float) -> Array:
        return (
            self.at_directions.field(parameters)
            if parameters.ndim == 1
            else super().quantities(parameters, time)
        )

    def rows(self, weights: Array, time: float) -> Array:
        modes = self.at_directions
        sky = (weights @ modes.sky)[..., modes.pairs[:, 1]]
        return (
            modes.stations[:, modes.pairs[:, 0]].reshape(len(modes.stations), *[1] * (sky.ndim - 1), -1) * sky
        )

    def separable(self, time: float) -> Separable:
        return self.modes

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        # A covariance that is held serves for many steps.
        if not np.array_equal(self._sigma[0], np.diag(covariance)):
            variance = self.at_directions.variance(covariance) + self.unmodelled
            self._sigma = np.diag(covariance).copy(), np.sqrt(np.maximum(variance, 0))
        return self.quantities(mean, time), self._sigma[1]

    def description(self) -> dict[str, Any]:
        """Attributes of its soltab."""
        return {}

    def tables(self) -> list[Table]:
        axes = {"ant": self.setting.observation.antennas.names, "dir": self.setting.direction_names}
        attrs = self.description() | {"direction_dependent": True}
        return [Table(f"{self.name}000", self.title, self.file_unit, axes, attrs)]

    def datasets(self) -> dict[str, Array]:
        parts = {"nodes": self.nodes, "station_modes": self.modes.stations, "sky_modes": self.modes.sky}
        return {
            f"{self.name}000/{key}": value for key, value in (parts | {"pairs": self.modes.pairs}).items()
        }

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        yield value, sigma
