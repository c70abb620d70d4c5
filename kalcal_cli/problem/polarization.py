"""What a run models between the sky and the receptors, and which correlations that calls for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.evidence import data_hold, read_sample
from kalcal_cli.beams.feeds import FeedRotation, turning, unknown_mounts
from kalcal_cli.beams.load import FULL_BEAMS
from kalcal_cli.beams.mwa import check_one_pointing
from kalcal_cli.beams.response import Response
from kalcal_cli.beams.station import StationBeam
from kalcal_cli.config.schema import SkyConfig
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.matrices import Place
from kalcal_cli.observation import Observation, Planes, are_dishes
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import is_polarised
from kalcal_cli.terms.leakage_spectrum import along_the_band
from kalcal_cli.terms.registry import term_type

log = logging.getLogger(__name__)

_COMPACT = 50e3  # m: closer dishes see parallactic angles within about half a degree of each other


@dataclass(frozen=True)
class Polarization:
    """The choices for one run. `process` holds the options of its terms, and `sky` is None for columns."""

    config: SkyConfig
    process: dict[str, Any]
    observation: Observation
    scans: Sequence[Scan]
    sky: Sky | None

    def response(self, directions: Array) -> Response | None:
        """Toward (dir, 2) J2000 directions."""
        if self.config.beam == "mwa":
            check_one_pointing(one.folder for one in self.scans)
        if self.config.beam in FULL_BEAMS:
            given = self.scans[0].folder, self.observation, directions
            return StationBeam(self.config.beam, *given, self.config.beam_element)
        return self._feed_rotation

    def planes(self, split_beam: bool) -> Planes:
        """`split_beam` tells that the beam's gain differs between the hands."""
        linear, turned = self.observation.feeds == "linear", self._feed_rotation is not None
        if self._leaks or self._rotates_into_cross_hands or (turned and (linear or self.mixes_hands)):
            return "full"
        per_hand = any(
            "polarization" in getattr(one, "per", ()) or term_type(one.type).traits.splits_hands
            for one in self.process.values()
        )
        polarised = self.sky is None or is_polarised(self.sky)
        return "diagonal" if split_beam or turned or per_hand or polarised else "scalar"

    @cached_property
    def mixes_hands(self) -> bool:
        """Whether cross hands are fitted, and the model has them before any leakage."""
        if any(map(along_the_band, self.process.values())):  # that term holds the cross-hand phase itself
            return False
        turned = self._feed_rotation is not None
        crossed = turned and self.observation.feeds == "linear" and not self._feeds_alike
        return all(self.observation.hands) and (
            self._rotates_into_cross_hands or crossed or ((turned or self._leaks) and self._polarised)
        )

    @property
    def sees_common_leakage(self) -> bool:
        """Whether the data bear on a leakage that all stations share."""
        # On circular feeds it only turns Q and U into V, as the hands' amplitudes do if they move apart.
        hidden = self.observation.feeds == "circular" and any(
            term_type(one.type).soltab_traits().amplitude and "polarization" in one.per and not one.constant
            for one in self.process.values()
        )
        return (self.mixes_hands and not hidden) or (
            self._feed_rotation is not None and not self._feeds_alike
        )

    @property
    def _leaks(self) -> bool:
        return any(term_type(one.type).traits.place == Place.LEAKAGE for one in self.process.values())

    @property
    def _rotates_into_cross_hands(self) -> bool:
        faraday = any(term_type(one.type).traits.rotation for one in self.process.values())
        return self.config.beam in FULL_BEAMS or (faraday and self.observation.feeds == "linear")

    @cached_property
    def _polarised(self) -> bool:
        if self.sky is None:
            return read_sample(self.observation, self.scans, None, steps=2).polarised
        return is_polarised(self.sky)

    @property
    def _receptor_angles(self) -> Array:
        return np.zeros(1) if self.observation.receptor_angles is None else self.observation.receptor_angles

    @cached_property
    def _feeds_alike(self) -> bool:
        """Whether all feeds keep the same angle, so that an unpolarised sky shows nothing of it."""
        antennas = self.observation.antennas
        compact = not turning(antennas).any() or np.ptp(antennas.positions, axis=0).max() < _COMPACT
        return bool(
            compact and len(set(antennas.mounts)) == 1 and not np.ptp(self._receptor_angles, axis=0).any()
        )

    @cached_property
    def _feed_rotation(self) -> FeedRotation | None:
        asked, observation = self.config.feed_rotation, self.observation
        if not asked or self.config.beam in FULL_BEAMS:
            return None
        if asked == "auto" and not observation.dishes:
            return None
        if not are_dishes(observation.telescope):
            raise InputError(
                f"sky.feed_rotation: the dipoles of {observation.telescope} lie on the ground, and have no "
                "mount to turn them. Remove the key; for LOFAR, `beam: everybeam` includes their rotation."
            )
        if not (self._as_the_data_say() if asked == "auto" else asked):
            return None
        if unknown := unknown_mounts(observation.antennas):
            log.warning("The feeds of %s are taken not to turn: their MOUNT is unknown.", listing(unknown))
        return self._feeds

    @cached_property
    def _feeds(self) -> FeedRotation:
        return FeedRotation(self.observation)

    def _as_the_data_say(self) -> bool:
        """The choice for `auto`."""
        try:
            if not (turning(self.observation.antennas).any() or self._receptor_angles.any()):
                return False
            visible = not self._feeds_alike or self._polarised
            held = (
                data_hold(read_sample(self.observation, self.scans, self.sky), self._feeds)
                if visible
                else None
            )
        except InputError as error:  # such as an MS without true positions, which a run can do without
            log.info("Feed rotation is left out, since it cannot be worked out. %s", error)
            return False
        if held is not None:
            told = "modelled: the data still hold it" if held else "left out: the data no longer hold it"
            log.info("Feed rotation is %s.", told)
            return held
        # Leakage is fixed to the feeds, so it can be solved only in data that have not been turned back.
        if self._leaks:
            log.info("Feed rotation is modelled, as leakage needs. These data do not show if they hold it.")
        else:
            log.info("Feed rotation is left out: these data do not show it. sky.feed_rotation can add it.")
        return self._leaks
