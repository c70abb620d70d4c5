"""The MWA's analytic beam from hyperbeam, as a tile's factor times the projection of its dipoles.

All tiles are alike, so one evaluation serves them all. X is the east-west dipole, as in the MWA's data.
"""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.grid import BeamGrid, time_knots
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import Track, local_frame, radec_from_vectors, sky_axes
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.io.ms.mwa import DEAD, read_delays
from kalcal_cli.observation import Observation

HOW_TO_INSTALL = "pip install 'kalcal-cli[mwa]'"
_NORTH_STEP = 1e-4  # rad: to a point that marks north beside a source


def has_hyperbeam() -> bool:
    """Whether the hyperbeam library is installed."""
    return find_spec("mwa_hyperbeam") is not None


def check_one_pointing(paths: Iterable[str]) -> None:
    """Of the MSs that this machine can read."""
    found = {read_delays(path).tobytes(): path for path in paths if Path(path).exists()}
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(f"{first} and {second}: the tiles point differently. Run each pointing by itself.")


def _with_north(directions: Array, times: Array, positions: Array) -> Track:
    _, north, toward = np.moveaxis(sky_axes(directions), -2, 0)
    return track(radec_from_vectors(np.vstack([toward, toward + _NORTH_STEP * north])), times, positions)


def _projection(followed: Track, time: float, axes: Array) -> tuple[Array, Array]:
    """(dir, 3) east, north and up; and (dir, 2, 2) each dipole along the sky's north and east."""
    toward, beside = followed.at(time).reshape(2, -1, 3) @ axes.T
    east = np.cross(beside, toward)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    return toward, np.stack([np.cross(toward, east), east], axis=-1)[:, :2]


def dipole_beam(observation: Observation, directions: Array) -> BeamGrid:
    """The projection toward (dir, 2) J2000 directions. It has no spectrum."""
    positions, times = observation.antennas.positions, time_knots(observation.times)
    followed, axes = _with_north(directions, times, positions), local_frame(positions)[1]
    values = np.array([_projection(followed, time, axes)[1] for time in times], np.complex64)
    return BeamGrid(
        times, observation.channels.freq[:1], values[:, None, ..., None], np.zeros(len(positions), int)
    )


def _filled(delays: Array) -> list[int]:
    """Dead dipoles get the delays of the others' plane: hyperbeam refers its phase to the mean of all."""
    plane, alive = np.column_stack([np.ones(16), *np.divmod(np.arange(16), 4)]), delays.ravel() != DEAD
    fitted = plane @ np.linalg.lstsq(plane[alive], delays.ravel()[alive], rcond=None)[0]
    return np.where(alive, delays.ravel(), np.clip(fitted.round(), 0, DEAD - 1)).astype(int).tolist()


class TileFactor:
    """The array factor of 16 dipoles over a ground screen: 1 at the zenith, for a tile that points there.

    Where the data were corrected for it toward some direction, it is relative to its value there.
    """

    steerable = False

    def __init__(self, delays: Array, observation: Observation, directions: Array) -> None:
        if not has_hyperbeam():
            raise InputError(f"`beam: mwa` needs the hyperbeam library. Install it with  {HOW_TO_INSTALL}")
        applied, positions = observation.applied_beam, observation.antennas.positions
        self._dipoles, self._tiles = (
            (_filled(delays), (1.0 * (delays != DEAD)).ravel().tolist()),
            len(positions),
        )
        self._relative = applied is not None and applied.mode != "element"
        if applied is not None and self._relative:
            directions = np.vstack([directions, applied.direction])
        self._track, self._axes = (
            _with_north(directions, observation.times, positions),
            local_frame(positions)[1],
        )

    def gain(self, time: float, freq: Array, offset: Array | None = None) -> Array:
        """(ant, dir, 1, chan) real voltage gain; 0 under the horizon."""
        from mwa_hyperbeam import AnalyticBeam

        # The RTS's form takes the delays in the MS's order. The default one mirrors north and south.
        beam, latitude = AnalyticBeam(rts_behaviour=True), float(np.arcsin(self._axes[2, 2]))
        toward, projection = _projection(self._track, time, self._axes)
        above = toward[:, 2] > 0
        factor: Array = np.zeros((len(toward), 1, len(freq)), np.float32)
        east, north, up = toward[above].T
        angles = np.arctan2(east, north), np.arccos(np.minimum(up, 1))
        size = np.linalg.norm(projection[above], axis=(1, 2))
        sky = projection[above, ::-1].reshape(-1, 4)  # hyperbeam has the north-south dipole first
        for chan, nu in enumerate(freq if above.any() else ()):
            jones = beam.calc_jones_array(*angles, float(nu), *self._dipoles, latitude, True).real
            factor[above, 0, chan] = np.sign((jones * sky).sum(axis=1)) * np.linalg.norm(jones, axis=1) / size
        if self._relative:
            factor = factor[:-1] / np.where(factor[-1] == 0, 1, factor[-1])
        return np.broadcast_to(factor, (self._tiles, *factor.shape))
