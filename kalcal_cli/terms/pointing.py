"""Dish pointing errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Channels
from kalcal_cli.terms.base import Defaults, Setting, Support, Table, Term
from kalcal_cli.terms.traits import Traits


class Pointing(Term):
    """The offset of each dish's beam centre, in the dish's own frame. Its gain is the beam."""

    title, unit, file_unit, to_file = "pointing", "arcmin", "rad", np.pi / 10800
    traits = Traits(steers_beam=True, smooth=True, flux_scale=True)
    defaults = Defaults(sigma=3.0, rate=0.005, process_noise=0.1)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        if setting.beam is None or not setting.beam.steerable:
            raise InputError(
                f"process.{name} needs a dish beam; set sky.beam to meerkat, wsrt, fits, gaussian or airy"
            )
        self.beam = setting.beam
        names = setting.observation.antennas.names
        self.labels = [f"{antenna}, {axis}" for antenna in names for axis in "lm"]
        self.supports = [Support(), Support()]
        self.slots = np.arange(2 * len(names)).reshape(-1, 2)

    def gain(self, quantities: Array, time: float, channels: Channels) -> Array:
        return self.beam.gain(time, channels.freq, quantities * self.to_file)

    def tables(self) -> list[Table]:
        axes = {"ant": self.setting.observation.antennas.names}
        return [Table(f"{self.name}_{axis}000", self.title, self.file_unit, axes) for axis in "lm"]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        for axis in range(2):
            yield value[..., axis] * self.to_file, sigma[..., axis] * self.to_file
