"""Made-up stations of LOFAR, SKA-Low and the MWA, and their true beams."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.beams.lofar import ArrayFactor
from kalcal_cli.beams.mwa import TileFactor
from kalcal_cli.commands.simulate.field import random_stream
from kalcal_cli.commands.simulate.layouts import GOLDEN_ANGLE
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.geometry import horizon_axes, lmn, local_frame
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.io.ms.lofar import AntennaField, StationLayout, phased_layout
from kalcal_cli.io.ms.lofar_create import add_phased_array, add_station_tables, add_tile_pointing
from kalcal_cli.io.ms.mwa import DEAD
from kalcal_cli.io.ms.phased_array import Station
from kalcal_cli.observation import Observation

TILE_SPACING = 5.15  # m
DIPOLE_SPACING = 1.25  # m
SKA_ELEMENTS, SKA_RADIUS = 256, 19.0  # m
MWA_SPACING, MWA_DELAY = 1.1, 435e-12  # m between a tile's dipoles, and s in a step of their delays
TILT_ERROR = 0.02  # rms of a station's log gain, per degree east and north of the centre of LOFAR's beam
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


def _ska_stations(observation: Observation) -> list[Station]:
    """Each has the same two opposite spirals of elements, on its own level ground."""
    rank = np.arange(SKA_ELEMENTS // 2)
    half = SKA_RADIUS * np.sqrt((rank + 0.5) / len(rank)) * np.exp(0.5j * GOLDEN_ANGLE * rank)
    flat, working = np.append(half, -half), np.ones((SKA_ELEMENTS, 2), bool)
    return [
        Station(axes, np.column_stack([flat.real, flat.imag]) @ axes[:2], working)
        for axes in horizon_axes(observation.antennas.positions)
    ]


def _tile_delays(observation: Observation) -> Array:
    """(4, 4) whole steps that point a tile near the field, as it stands in the middle of the observation."""
    positions, middle = observation.antennas.positions, observation.times.mean()
    east, north, _ = (
        local_frame(positions)[1] @ track(observation.phase_centre, middle, positions).at(middle)[0]
    )
    down, across = np.rint(np.array([-north, east]) * MWA_SPACING / (LIGHT_SPEED * MWA_DELAY))
    delays = np.add.outer(down * np.arange(4), across * np.arange(4))
    return np.minimum(delays - delays.min(), DEAD - 1).astype(int)


def _nominal_beam(scene: Scene, observation: Observation, radec: Array) -> Beam:
    if scene.beam == "mwa":
        return TileFactor(_tile_delays(observation), observation, radec)
    if scene.beam == "lofar":
        return ArrayFactor(station_layout(observation), observation, radec)
    layout = phased_layout(_ska_stations(observation), np.array(observation.phase_centre))
    return ArrayFactor(layout, observation, radec)


def describe_stations(path: Path, scene: Scene, observation: Observation) -> None:
    """Gives an MS the tables from which the scene's beam is computed."""
    if scene.beam == "mwa":
        add_tile_pointing(path, _tile_delays(observation))
    elif scene.beam == "lofar":
        add_station_tables(path, station_layout(observation), observation.antennas)
    else:
        axes, elements, _ = map(np.array, zip(*_ska_stations(observation), strict=True))
        add_phased_array(path, observation.antennas, axes, elements)


class TrueBeams:
    """The array factor toward (source, 2) directions, times an error that is each station's own."""

    def __init__(self, scene: Scene, observation: Observation, radec: Array) -> None:
        self._factor, rng = _nominal_beam(scene, observation, radec), random_stream(scene, "beams")
        low, high = observation.channels.freq[[0, -1]]
        self._freq = low + KNOT_BAND * np.arange((high - low) // KNOT_BAND + 2)
        l, m = np.degrees(lmn(radec, observation.phase_centre)[:, :2].T) * (
            Scene.beam_width / scene.beam_width
        )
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
