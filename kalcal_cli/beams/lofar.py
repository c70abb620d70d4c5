"""The array factor of the stations of LOFAR and SKA-Low. The dipoles' own response is left out."""

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.io.h5parm.sampler import nearest
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.io.ms.lofar import StationLayout
from kalcal_cli.observation import SUB_BAND, Observation
from kalcal_cli.sky.predict_kernel import Emitters, FringeSum


def _summands(offsets: list[Array], weights: list[Array]) -> Emitters:
    """One sum an antenna field. Its elements play the part of sources, and directions that of baselines."""
    group = np.repeat(np.arange(len(offsets)), [len(offset) for offset in offsets])
    weight = np.concatenate(weights)
    return Emitters(np.where(weight.any(axis=1), group, -1), np.concatenate(offsets), weight)


class ArrayFactor:
    """The mean fringe of each station's working elements, times that of a tile's dipoles in the HBA.

    Where the data were corrected for it toward some direction, it is relative to its value there.
    """

    steerable = False

    def __init__(self, layout: StationLayout, observation: Observation, directions: Array) -> None:
        fields, positions = layout.fields, observation.antennas.positions
        self._station, self._kinds = np.array([field.station for field in fields]), layout.kinds
        working = np.zeros((self._station[-1] + 1, 2))
        np.add.at(working, self._station, [field.working.sum(axis=0) for field in fields])
        self._elements = _summands(
            [field.elements for field in fields],
            [field.working / np.maximum(working[field.station], 1) for field in fields],
        )
        self._dipoles = _summands(
            [field.dipoles for field in fields],
            [np.full((len(field.dipoles), 1), 1 / len(field.dipoles)) for field in fields],
        )
        applied = observation.applied_beam
        self._relative = applied is not None and applied.mode != "element"
        if applied is not None and self._relative:
            directions = np.vstack([directions, applied.direction])
        followed = np.vstack([directions, layout.station_centre, layout.tile_centre])
        self._track = track(followed, observation.times, positions)
        self._sub_bands = np.array(observation.sub_bands)
        self._sums: tuple[Array, FringeSum, FringeSum] | None = None

    def _formed_at(self, freq: Array) -> Array:
        """(chan,) Hz. A station turns a whole sub-band by one phase. As in EveryBeam, so do its tiles."""
        if not self._sub_bands.size:
            return freq
        centre = self._sub_bands[nearest(self._sub_bands, freq)]
        return np.where(np.abs(freq - centre) <= SUB_BAND, centre, freq)

    def gain(self, time: float, freq: Array, offset: Array | None = None) -> Array:
        """(ant, dir, 2, chan) complex64 voltage gain. A station has no pointing error to heed."""
        seen, formed, fields = self._track.at(time), self._formed_at(freq), len(self._station)
        alike = bool((formed == freq).all())
        # Otherwise each direction and channel is a baseline of its own, in wavelengths.
        band, sums = freq if alike else np.array([LIGHT_SPEED]), self._sums
        if sums is None or not np.array_equal(sums[0], band):
            elements, dipoles = (FringeSum(part, fields, band) for part in (self._elements, self._dipoles))
            sums = self._sums = band.copy(), elements, dipoles
        station, tile = (
            seen[:-2] - centre
            if alike
            else (seen[:-2, None] * freq[:, None] - centre * formed[:, None]).reshape(-1, 3) / LIGHT_SPEED
            for centre in seen[-2:]
        )
        factor = sums[1](station)
        factor *= sums[2](tile)
        factor = factor.reshape(fields, -1, len(seen) - 2, len(freq))
        if fields > self._station[-1] + 1:  # some station joins several fields
            factor = np.add.reduceat(factor, np.flatnonzero(np.diff(self._station, prepend=-1)))
        factor = factor.swapaxes(1, 2)
        if self._relative:  # a station without working elements has no gain, and no data
            there = factor[:, -1:]
            factor = factor[:, :-1] / np.where(there == 0, 1, there)
        return np.ascontiguousarray(factor if self._kinds is None else factor[self._kinds])
