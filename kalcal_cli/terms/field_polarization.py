"""The unknown linear polarization of the calibrators that have `polarization: solve`.

Each is an unpolarised point in the sky. Its polarization acts as a matrix that all stations share, beyond
their feeds, while they look at it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.matrices import IDENTITY, Place, inverse, multiply
from kalcal_cli.observation import Channels
from kalcal_cli.sky.predict import CORRELATIONS, is_polarised
from kalcal_cli.terms.base import Defaults, Setting, Support, Table, Term
from kalcal_cli.terms.leakage_spectrum import leakage_spectrum
from kalcal_cli.terms.options import TermOptions
from kalcal_cli.terms.traits import Traits

_NAME = "field_polarization"


class FieldPolarization(Term):
    """For each such field, Q / I and U / I."""

    unit = ""
    traits = Traits(place=Place.IONOSPHERE)
    defaults = Defaults(sigma=0.1, rate=0.0, process_noise=0.0, order=0, constant=True)

    def __init__(self, setting: Setting) -> None:
        super().__init__(_NAME, TermOptions.model_validate({"type": _NAME}), setting)
        observation = setting.observation
        assert observation.schedule is not None
        known = setting.sky is not None and is_polarised(setting.sky)
        if not (setting.mixes_hands or (known and leakage_spectrum(setting))):
            raise InputError(
                "sky.fields: `polarization: solve` needs all four correlations, `leakage`, and a calibrator "
                "whose angle is known. Add those, or leave the key out."
            )
        self.schedule, self.fields = observation.schedule, observation.schedule.polarised
        self.labels = [f"{self.schedule.names[field]}, {name}" for field in self.fields for name in "qu"]
        self.supports, self.slots = [Support()] * 2, np.tile([0, 1], (len(observation.antennas.names), 1))
        # Half at each end of a baseline.
        self._units = CORRELATIONS[observation.feeds][:2].reshape(2, 1, 2, 2, 1).astype(np.complex64) / 2

    def basis(self, time: float) -> Array:
        return np.kron(np.equal(self.fields, self.schedule.field_at(time)), np.eye(2))

    def matrix(self, quantities: Array, channels: Channels) -> Array:
        matrix = IDENTITY + np.tensordot(quantities.astype(np.float32), self._units, 1)
        return matrix.repeat(len(channels.freq), axis=-1)

    def generators(self, quantities: Array, channels: Channels) -> Array:
        return multiply(self._units, inverse(self.matrix(quantities, channels))[:, 0])

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        return mean[None], np.sqrt(np.maximum(np.diag(covariance), 0))[None]

    def tables(self) -> list[Table]:
        axes = {"dir": tuple(self.schedule.names[field] for field in self.fields)}
        return [Table(f"field_{name}000", f"fractional{name}", "", axes) for name in "qu"]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        yield from ((value[:, 0, first::2], sigma[:, 0, first::2]) for first in range(2))


def field_polarization_among(terms: Sequence[Term]) -> FieldPolarization | None:
    return next((term for term in terms if isinstance(term, FieldPolarization)), None)
