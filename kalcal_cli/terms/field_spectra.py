"""The unknown spectra of the calibrators that have `flux: solve`.

Each is a point of 1 Jy in the sky. Its spectrum acts as a gain that all stations share while they look at it,
so the filter finds it from the stations' amplitudes, which go on from one field to the next.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.observation import Channels
from kalcal_cli.terms.base import Defaults, Setting, Support, Table, Term
from kalcal_cli.terms.options import TermOptions
from kalcal_cli.terms.traits import Traits

NAME = "field"
# Each soltab's name and TITLE, and the fractional bandwidth from which data can tell it from the others.
_COMPONENTS = (("flux", "flux", -1.0), ("index", "spectralindex", 0.02), ("curvature", "curvature", 0.3))


class FieldSpectra(Term):
    """For each solved field, ln(flux / Jy) as a polynomial in ln(freq / reference_freq)."""

    unit = ""
    traits = Traits(logarithmic=True, flux_scale=True)
    defaults = Defaults(sigma=2.0, rate=0.0, process_noise=0.0, order=0, constant=True)

    def __init__(self, setting: Setting) -> None:
        super().__init__(NAME, TermOptions.model_validate({"type": NAME}), setting)
        observation = setting.observation
        assert observation.schedule is not None
        self.schedule, freq = observation.schedule, observation.channels.freq
        self.fields = self.schedule.fields_of("solved")
        self.reference_freq = reference_frequency(freq)
        self.components = [
            (name, title) for name, title, least in _COMPONENTS if np.ptp(freq) > least * freq.mean()
        ]
        self.labels = [
            f"{self.schedule.names[f]}, {name}" for f in self.fields for name, _ in self.components
        ]
        self.supports = [Support()] * len(self.components)
        self.slots = np.tile(np.arange(len(self.components)), (len(observation.antennas.names), 1))

    def basis(self, time: float) -> Array:
        seen = np.equal(self.fields, self.schedule.field_at(time))
        return np.kron(seen, np.eye(len(self.components)))

    def spectra(self, channels: Channels) -> Array:
        powers = np.arange(len(self.components))[:, None]
        return 0.5 * np.log(channels.freq / self.reference_freq) ** powers  # half at each end of a baseline

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        return mean[None], np.sqrt(np.maximum(np.diag(covariance), 0))[None]

    def tables(self) -> list[Table]:
        axes = {"dir": tuple(self.schedule.names[f] for f in self.fields)}
        return [
            Table(f"{self.name}_{name}000", title, "Jy" if title == "flux" else "", axes)
            for name, title in self.components
        ]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        step = len(self.components)
        flux = np.exp(value[:, 0, ::step])
        yield flux, flux * sigma[:, 0, ::step]
        for first in range(1, step):
            yield value[:, 0, first::step], sigma[:, 0, first::step]


def field_spectra_among(terms: Sequence[Term]) -> FieldSpectra | None:
    return next((term for term in terms if isinstance(term, FieldSpectra)), None)


def reference_frequency(freq: Array) -> float:
    """Hz: the middle of the band, at which the fluxes of fields are given."""
    return float(freq.min() + freq.max()) / 2
