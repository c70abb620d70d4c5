"""Soltabs and a beam, evaluated into Jones matrices."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.observation import Feeds
from kalcal_cli.solutions.jones import Jones
from kalcal_cli.solutions.reader import Soltab
from kalcal_cli.solutions.sampler import Interpolation, Sampler
from kalcal_cli.terms.registry import soltab_jones

log = logging.getLogger(__name__)


def station_soltabs(soltabs: Iterable[Soltab]) -> list[Soltab]:
    """Those that act on an antenna's signal. The sky terms have no antennas: they are in the sky model."""
    known = []
    for soltab in soltabs:
        if "ant" not in soltab.axes:
            continue
        probe = soltab_jones(soltab.title, np.zeros((1, 1)), np.ones(1), "linear")
        if probe is None and soltab.title != "pointing":
            log.warning("%s is left out: kalcal knows no gain of the type '%s'.", soltab.name, soltab.title)
        else:
            known.append(soltab)
    return known


class Gains:
    """The Jones matrices of these antennas toward these directions, at any time and frequencies.

    `beam` must be made for the same antennas and directions; pointing acts through it. With `nominal_beam`
    off, the beam enters only as what the pointing errors change in it.
    """

    def __init__(
        self,
        soltabs: Iterable[Soltab],
        antennas: Sequence[str],
        directions: Sequence[str],
        feeds: Feeds,
        *,
        beam: Beam | None = None,
        nominal_beam: bool = True,
        interpolation: Interpolation = "linear",
    ) -> None:
        samplers = [Sampler(tab, antennas, directions, interpolation) for tab in station_soltabs(soltabs)]
        self._factors = [sampler for sampler in samplers if sampler.soltab.title != "pointing"]
        self._pointing = [sampler for sampler in samplers if sampler.soltab.title == "pointing"]
        self._antennas = len(antennas)
        self._feeds = feeds
        self._beam = beam
        self._nominal_beam = nominal_beam

    def at(self, time: float, freq: Array) -> Jones:
        """At MJD seconds and (chan,) Hz."""
        diagonal = np.ones((self._antennas, 1, 1, len(freq)), complex) * self._beam_gain(time, freq)
        rotation = None
        for sampler in self._factors:
            factor = soltab_jones(sampler.soltab.title, sampler.at(time, freq), freq, self._feeds)
            assert factor is not None
            if factor.ndim == diagonal.ndim:
                diagonal = diagonal * factor
            elif rotation is None:
                rotation = factor
            else:
                rotation = np.einsum("...ijc,...jkc->...ikc", rotation, factor)
        return Jones(diagonal, rotation)

    def _beam_gain(self, time: float, freq: Array) -> Array | float:
        if self._beam is None or not (self._pointing or self._nominal_beam):
            return 1.0
        offset = np.zeros((self._antennas, 2))
        for sampler in self._pointing:
            axis = int(sampler.soltab.name.rstrip("0123456789").endswith("_m"))
            offset[:, axis] += sampler.at(time, freq)[:, 0, 0, 0]
        gain = self._beam.gain(time, freq, offset if self._pointing else None)
        if self._nominal_beam:
            return gain
        with np.errstate(all="ignore"):  # a null of the beam has no gain to correct
            return gain / self._beam.gain(time, freq)
