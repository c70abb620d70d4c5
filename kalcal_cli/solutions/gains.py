"""Soltabs and a beam, evaluated into Jones matrices."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.beams.response import Response
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.h5parm.sampler import Interpolation, Sampler
from kalcal_cli.matrices import Place, copolar, seen_through
from kalcal_cli.observation import Feeds
from kalcal_cli.rime.jones import Factor, Jones, compose
from kalcal_cli.solutions.pairing import make_samplers
from kalcal_cli.terms.registry import soltab_jones, soltab_traits, titled

log = logging.getLogger(__name__)


def station_soltabs(soltabs: Iterable[Soltab]) -> list[Soltab]:
    """Those that act on an antenna's signal. The sky terms have no antennas: they are in the sky model."""
    known = []
    for soltab in soltabs:
        traits = soltab_traits(soltab.title)
        if "ant" not in soltab.axes:
            if not (traits.sky or "first_parameter" in soltab.attrs):
                log.warning("%s is left out: it has no antenna axis.", soltab.name)
        elif not (traits.per_station or traits.steers_beam):
            log.warning("%s is left out: kalcal knows no gain of the type '%s'.", soltab.name, soltab.title)
        else:
            known.append(soltab)
    return known


def is_full(soltab: Soltab) -> bool:
    """Whether it holds the amplitudes or the phases of full Jones matrices."""
    return len(soltab.axes.get("pol", ())) == 4


def mixes_hands(soltab: Soltab, feeds: Feeds | None) -> bool:
    """Whether its matrices have anything off the diagonal."""
    return is_full(soltab) or (soltab_traits(soltab.title).rotation and feeds != "circular")


def steers_beam(soltab: Soltab) -> bool:
    """Whether it holds pointing errors, which act through a beam."""
    return soltab_traits(soltab.title).steers_beam


def _pairs(samplers: Iterable[Sampler]) -> list[tuple[Sampler, Sampler]]:
    """The amplitudes and phases of full Jones matrices, paired by name and in the order of their terms."""
    halves: dict[str, dict[str, Sampler]] = {}
    for sampler in samplers:
        title = sampler.soltab.title
        before, _, after = sampler.soltab.name.rpartition(title)
        halves.setdefault(before.removesuffix("_") + after.removeprefix("000"), {})[title] = sampler
    for half in halves.values():
        if half.keys() != {"amplitude", "phase"}:
            (lone,) = half.values()
            raise InputError(
                f"The soltab {lone.soltab.name} has four polarizations, so it needs a twin: "
                "full Jones matrices are an amplitude and a phase soltab, named alike. Use both, or neither."
            )
    return [(half["amplitude"], half["phase"]) for _, half in sorted(halves.items())]


class Gains:
    """The Jones matrices of these antennas toward these directions, at any time and frequencies.

    `beam` and `response` must be made for the same antennas and directions; pointing acts through the beam.
    With `nominal_beam` off, a beam enters only as what the terms change in it, so that it stays in the data.
    """

    def __init__(
        self,
        soltabs: Iterable[Soltab],
        antennas: Sequence[str],
        directions: Sequence[str],
        feeds: Feeds,
        *,
        beam: Beam | None = None,
        response: Response | None = None,
        nominal_beam: bool = True,
        interpolation: Interpolation = "linear",
    ) -> None:
        samplers = make_samplers(station_soltabs(soltabs), antennas, directions, interpolation)
        self._full = _pairs(sampler for sampler in samplers if is_full(sampler.soltab))
        self._factors = [s for s in samplers if not (steers_beam(s.soltab) or is_full(s.soltab))]
        self._pointing = [sampler for sampler in samplers if steers_beam(sampler.soltab)]
        self._antennas = len(antennas)
        self._feeds = feeds
        self._beam, self._response = beam, response
        self._nominal_beam = nominal_beam

    def at(self, time: float, freq: Array) -> Jones:
        """At MJD seconds and (chan,) Hz."""
        return compose(self.factors(time, freq))

    def factors(self, time: float, freq: Array) -> list[Factor]:
        """Those whose product `at` gives."""
        ones = np.ones((self._antennas, 1, 1, len(freq)), complex)
        factors = [(Place.LEAKAGE, _full(*pair, time, freq)) for pair in self._full]
        factors.append((Place.BEAM, ones * self._beam_gain(time, freq)))
        for sampler in self._factors:
            title = sampler.soltab.title
            factor = soltab_jones(title, sampler.at(time, freq), freq, self._feeds)
            assert factor is not None
            factors.append((Place.GAIN if factor.ndim == ones.ndim else titled(title).traits.place, factor))
        if self._response is not None:
            known = self._response.jones(time, freq)
            if self._nominal_beam or not self._response.stays_in_data:
                factors.append((Place.FEED, known))
            else:
                factors = [(at, seen_through(known, one) if at > Place.FEED else one) for at, one in factors]
        return [(Place.GAIN, ones), *factors]

    def pointing(self, time: float) -> Array | None:
        """(ant, 2) rad, if there are any such soltabs."""
        offset = np.zeros((self._antennas, 2))
        for sampler in self._pointing:
            axis = int(sampler.soltab.name.rstrip("0123456789").endswith("_m"))
            offset[:, axis] += sampler.at(time, np.ones(1))[:, 0, 0, 0]
        return offset if self._pointing else None

    def _beam_gain(self, time: float, freq: Array) -> Array | float:
        if self._beam is None or not (self._pointing or self._nominal_beam):
            return 1.0
        gain = self._beam.gain(time, freq, self.pointing(time))
        if self._nominal_beam:
            return gain
        with np.errstate(all="ignore"):  # a null of the beam has no gain to correct
            return copolar(gain) / copolar(self._beam.gain(time, freq))


def _full(amplitude: Sampler, phase: Sampler, time: float, freq: Array) -> Array:
    """(ant, dir, 2, 2, chan)."""
    entries = amplitude.at(time, freq) * np.exp(1j * phase.at(time, freq))
    return entries.reshape(*entries.shape[:2], 2, 2, -1)
