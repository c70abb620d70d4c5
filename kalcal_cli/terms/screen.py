"""What the TEC screens share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Channels
from kalcal_cli.terms.base import Setting, Support, Table, Term
from kalcal_cli.terms.tec import Tec
from kalcal_cli.terms.traits import Traits

_SAMPLES = 5
UNPLACED = (
    "process.{}: a screen needs each direction's own position, which model columns lack; "
    "give sky.column_at, or use `screen: none, per: [direction]`"
)


class Screen(Term):
    """A thin layer. Its quantities are the slant TEC to each direction, less the reference station's."""

    title, unit, file_unit = Tec.title, Tec.unit, Tec.file_unit
    traits = Traits(screen=True)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        from kalcal_cli.io.ms.ephemeris import track

        super().__init__(name, options, setting)
        observation, radec = setting.observation, setting.direction_radec
        if len(np.unique(radec, axis=0)) < len(radec):
            raise InputError(UNPLACED.format(name))
        self.positions = observation.antennas.positions
        self.track = track(np.vstack([radec, observation.phase_centre]), observation.times, self.positions)
        self.sample_times = np.unique(np.linspace(observation.times[0], observation.times[-1], _SAMPLES))
        self.supports = [Support(dir=d) for d in range(len(radec))]
        self.slots = np.arange(len(self.positions) * len(radec)).reshape(-1, len(radec))

    @classmethod
    def follows_islands(cls, options: Any) -> bool:
        return False

    def spectra(self, channels: Channels) -> Array:
        return np.tile(Tec.spectrum(channels.freq), (len(self.supports), 1))

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        basis = self.basis(time)
        assert basis is not None
        variance = np.einsum("sp,sp->s", basis @ covariance, basis) + self.unmodelled
        return (basis @ mean)[self.slots], np.sqrt(np.maximum(variance, 0))[self.slots]

    def description(self) -> dict[str, Any]:
        """Soltab attributes from which the screen can be rebuilt."""
        return {"screen": self.options.screen, "height": self.options.height}

    def tables(self) -> list[Table]:
        axes = {"ant": self.setting.observation.antennas.names, "dir": self.setting.direction_names}
        attrs = self.description() | {"direction_dependent": True}
        return [Table(f"{self.name}000", self.title, self.file_unit, axes, attrs)]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        yield value, sigma
