"""The rotation of a dish's feeds against the sky."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import horizon_axes, radec_from_lm
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.matrices import rotation
from kalcal_cli.observation import Antennas, Observation

# A feed keeps its bearing toward the fixed axis of its mount: (east, north, up), and how often the
# elevation is added by mirrors on the way. An equatorial mount's axis is the pole, so its feed stays put.
_MOUNTS = {
    "alt-az": ((0, 0, 1), 0),
    "alt-az+nasmyth-r": ((0, 0, 1), 1),
    "alt-az+nasmyth-l": ((0, 0, 1), -1),
    "x-y": ((-1, 0, 0), 0),
}
_NORTH_STEP = 1e-4  # rad: to a point that marks north beside the source


def turning(antennas: Antennas) -> Array:
    """(ant,) bool: the mount is of a kind that turns the feed on the sky."""
    return np.array([mount in _MOUNTS for mount in antennas.mounts])


def unknown_mounts(antennas: Antennas) -> list[str]:
    """The antennas whose feeds are taken not to turn, only because their kind of mount is not known."""
    known = {*_MOUNTS, "equatorial"}
    return [name for name, mount in zip(antennas.names, antennas.mounts, strict=True) if mount not in known]


class FeedRotation:
    """The feeds of an observation's antennas, which have (ant,) `receptor_angles` in rad."""

    stays_in_data = False

    def __init__(self, observation: Observation, receptor_angles: Array) -> None:
        antennas, self.receptor_angles, self._feeds = observation.antennas, receptor_angles, observation.feeds
        self._turning, self._track, self._schedule = turning(antennas), None, observation.schedule
        if self._turning.any():
            positions = antennas.positions[self._turning]
            centres = self._schedule.radec if self._schedule else [observation.phase_centre]
            pairs = [radec_from_lm([[0.0, 0.0], [0.0, _NORTH_STEP]], centre) for centre in centres]
            self._track = track(np.concatenate(pairs), observation.times, positions)
            axes, mirrors = zip(*(_MOUNTS[m] for m in antennas.mounts if m in _MOUNTS), strict=True)
            horizon = horizon_axes(positions)
            self._axis = np.einsum("ak,akx->ax", np.array(axes), horizon)
            self._zenith, self._mirrors = horizon[:, 2], np.array(mirrors)

    def angles(self, time: float) -> Array:
        """(ant,) rad: the position angle of each first receptor, from north through east."""
        angles = self.receptor_angles.astype(float)
        if self._track is not None:
            field = self._schedule.field_at(time) if self._schedule else 0
            source, north = self._track.at(time).reshape(-1, 2, 3)[field]
            east = np.cross(north, source)
            bearing = np.arctan2(self._axis @ east, self._axis @ np.cross(source, east))
            angles[self._turning] += bearing + self._mirrors * np.arcsin(self._zenith @ source)
        return angles

    def jones(self, time: float, freq: Array) -> Array:
        """(ant, 1, 2, 2, 1): to a feed that turns one way, the sky turns the other."""
        return rotation(-self.angles(time)[:, None, None], self._feeds)
