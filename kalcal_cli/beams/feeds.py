"""The rotation of a dish's feeds against the sky."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import horizon_axes, radec_from_lm
from kalcal_cli.io.h5parm.sampler import nearest
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.matrices import rotation
from kalcal_cli.observation import Antennas, Observation

# casacore's mounts. A feed keeps its bearing toward the fixed axis of its mount, (east, north, up), and
# mirrors on the way add the elevation and the azimuth so many times.
_UP = (0, 0, 1)
_MOUNTS = {
    **dict.fromkeys(("alt-az", "alt-az+rotator", ""), (_UP, 0, 0)),
    "alt-az+nasmyth-r": (_UP, 1, 0),
    "alt-az+nasmyth-l": (_UP, -1, 0),
    "alt-az+bwg-r": (_UP, 1, -1),
    "alt-az+bwg-l": (_UP, -1, 1),
    "x-y": ((-1, 0, 0), 0, 0),
}
_STILL = ("equatorial", "orbiting")
_NORTH_STEP = 1e-4  # rad: to a point that marks north beside the source


def turning(antennas: Antennas) -> Array:
    """(ant,) bool: the mount is of a kind that turns the feed on the sky."""
    return np.array([mount in _MOUNTS for mount in antennas.mounts])


def unknown_mounts(antennas: Antennas) -> list[str]:
    """The antennas whose feeds are taken not to turn, only because their kind of mount is not known."""
    known = {*_MOUNTS, *_STILL}
    return [name for name, mount in zip(antennas.names, antennas.mounts, strict=True) if mount not in known]


class FeedRotation:
    """The feeds of an observation's antennas. `receptor_angles`, (ant,) or (ant, window), replace its own."""

    stays_in_data = False

    def __init__(self, observation: Observation, receptor_angles: Array | None = None) -> None:
        antennas, self._channels, self._feeds = observation.antennas, observation.channels, observation.feeds
        given = observation.receptor_angles if receptor_angles is None else receptor_angles
        angles = np.reshape(
            np.zeros(len(antennas.names)) if given is None else given, (len(antennas.names), -1)
        )
        self.receptor_angles = angles if np.ptp(angles, axis=1).any() else angles[:, 0]
        self._turning, self._track, self._schedule = turning(antennas), None, observation.schedule
        if self._turning.any():
            positions = antennas.positions[self._turning]
            centres = self._schedule.radec if self._schedule else [observation.phase_centre]
            pairs = [radec_from_lm([[0.0, 0.0], [0.0, _NORTH_STEP]], centre) for centre in centres]
            self._track = track(np.concatenate(pairs), observation.times, positions)
            axes, *self._mirrors = map(
                np.array, zip(*(_MOUNTS[m] for m in antennas.mounts if m in _MOUNTS), strict=True)
            )
            self._horizon = horizon_axes(positions)
            self._axis = np.einsum("ak,akx->ax", axes, self._horizon)

    def angles(self, time: float) -> Array:
        """(ant,) rad: how far each mount has turned its feed, from north through east."""
        angles = np.zeros(len(self._turning))
        if self._track is not None:
            field = self._schedule.field_at(time) if self._schedule else 0
            source, north = self._track.at(time).reshape(-1, 2, 3)[field]
            east, local = np.cross(north, source), (self._horizon @ source).T
            bearing = np.arctan2(self._axis @ east, self._axis @ np.cross(source, east))
            elevation, azimuth = np.arcsin(local[2]), np.arctan2(local[0], local[1])
            angles[self._turning] = bearing + self._mirrors[0] * elevation + self._mirrors[1] * azimuth
        return angles

    def jones(self, time: float, freq: Array) -> Array:
        """(ant, 1, 2, 2, chan or 1): to a feed that turns one way, the sky turns the other."""
        own = self.receptor_angles
        own = (
            own[:, None]
            if own.ndim == 1
            else own[:, self._channels.window[nearest(self._channels.freq, freq)]]
        )
        return rotation(-(self.angles(time)[:, None] + own)[:, None], self._feeds)
