"""Made-up HBA stations, and their true beams."""

from functools import lru_cache

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.lofar import ArrayFactor
from kalcal_cli.commands.simulate.field import GOLDEN_ANGLE
from kalcal_cli.geometry import lmn, local_frame
from kalcal_cli.io.ms.lofar import AntennaField, StationLayout
from kalcal_cli.observation import Observation

TILE_SPACING = 5.15  # m
DIPOLE_SPACING = 1.25  # m
TILT_ERROR = 0.02  # rms of a station's log gain, per degree east and north of the centre
WIDTH_ERROR = 0.003  # the same per square degree of distance
# Linear interpolation between knots this far apart is good to 1e-3 of the peak.
KNOT_INTERVAL = 120.0  # s
KNOT_BAND = 3e6  # Hz


def station_layout(observation: Observation) -> StationLayout:
    """24 tiles of 16 dipoles at every station, as in LOFAR's inner mode, each field turned its own way."""
    tiles = _square(6)
    tiles = TILE_SPACING * tiles[np.abs(tiles.real) + np.abs(tiles.imag) <= 3]
    fields = []
    for station, position in enumerate(observation.antennas.positions):
        east, north, _ = local_frame(position[None])[1]
        turn = np.exp(1j * GOLDEN_ANGLE * station)
        elements, dipoles = (
            np.outer(flat.real, east) + np.outer(flat.imag, north)
            for flat in (turn * tiles, turn * DIPOLE_SPACING * _square(4))
        )
        fields.append(AntennaField(station, elements, np.ones((len(tiles), 2), bool), dipoles))
    centre = np.array(observation.phase_centre)
    return StationLayout(tuple(fields), centre, centre)


def _square(side: int) -> Array:
    """(side**2,) east + i north of a centred grid with a spacing of 1."""
    line = np.arange(side) - (side - 1) / 2
    return (line + 1j * line[:, None]).ravel()


class TrueBeams:
    """The array factor toward (source, 2) directions, times an error that is each station's own."""

    def __init__(self, observation: Observation, radec: Array, rng: np.random.Generator) -> None:
        self._factor = ArrayFactor(station_layout(observation), observation, radec)
        low, high = observation.channels.freq[[0, -1]]
        self._freq = low + KNOT_BAND * np.arange((high - low) // KNOT_BAND + 2)
        l, m = np.degrees(lmn(radec, observation.phase_centre)[:, :2].T)
        sizes = rng.normal(0, [TILT_ERROR, TILT_ERROR, WIDTH_ERROR], (len(observation.antennas.names), 3))
        self._error = np.exp(sizes @ [l, m, l**2 + m**2])
        self._knot = lru_cache(2)(self._exact)

    def _exact(self, knot: int) -> Array:
        """(frequency knot, ant, source). A field is symmetric about its centre, so its gain is real."""
        gain = self._factor.gain(knot * KNOT_INTERVAL, self._freq)[:, :, 0].real
        return np.ascontiguousarray(np.moveaxis(gain, -1, 0) * self._error, np.float32)

    def knots(self, time: float) -> Array:
        """(frequency knot, ant, source) at MJD seconds, for `at_frequency`."""
        knot, share = divmod(float(time) / KNOT_INTERVAL, 1)
        return (1 - share) * self._knot(int(knot)) + share * self._knot(int(knot) + 1)

    def at_frequency(self, knots: Array, freq: float) -> Array:
        """(ant, source) voltage gain."""
        knot, share = divmod(float(freq - self._freq[0]) / KNOT_BAND, 1)
        return (1 - share) * knots[int(knot)] + share * knots[int(knot) + 1]
