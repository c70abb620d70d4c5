"""Each station's error in its beam: an amplitude that is smooth across the field."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import lmn
from kalcal_cli.observation import Channels
from kalcal_cli.terms.base import Defaults, Setting
from kalcal_cli.terms.field import FieldTerm
from kalcal_cli.terms.modes import Separable
from kalcal_cli.terms.options import TermOptions
from kalcal_cli.terms.traits import Traits

_OUTSIDE = 2.0  # times the median distance: a source so far out has the value of the field's edge


class BeamAmplitudeOptions(TermOptions):
    """What `beam_amplitude` takes."""

    degree: int = Field(1, ge=1, le=4, description="The polynomial's degree across the field.")


class BeamAmplitude(FieldTerm):
    """A log amplitude that is a polynomial across the field: 0 at its centre, and `sigma` at its edge."""

    title, unit = "amplitude", ""
    Options: ClassVar[Any] = BeamAmplitudeOptions
    traits = Traits(logarithmic=True, smooth=True)
    defaults = Defaults(sigma=0.1, rate=1e-5, process_noise=0.002, order=0)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        lm, names = (
            lmn(self.nodes, setting.observation.phase_centre)[:, :2],
            setting.observation.antennas.names,
        )
        if not np.ptp(lm, axis=0).any():
            raise InputError(
                f"process.{name} needs sources in several directions; use sky.model, or `amplitude`"
            )
        powers = [
            (i, j)
            for i, j in np.ndindex(options.degree + 1, options.degree + 1)
            if 0 < i + j <= options.degree
        ]
        radius = np.hypot(*lm.T)
        edge = min(radius.max(), _OUTSIDE * np.median(radius)) or radius.max()
        sky = np.prod((lm / np.maximum(radius, edge)[:, None])[:, None] ** np.array(powers), axis=-1)
        pairs = np.array(list(np.ndindex(len(names), len(powers))))
        self.modes = setting.modes.get(name) or Separable(np.eye(len(names)), sky, pairs)
        self.labels = [f"{antenna}, l^{i} m^{j}" for antenna in names for i, j in powers]

    def spectra(self, channels: Channels) -> Array:
        return np.ones((len(self.supports), len(channels.freq)))

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        yield np.exp(value), np.exp(value) * sigma

    def from_file(self, values: Array) -> Array:
        return np.log(np.where(values > 0, values, np.nan))
