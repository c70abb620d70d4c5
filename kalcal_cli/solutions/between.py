"""A soltab that varies smoothly across the field, evaluated between its directions."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.h5parm.sampler import Interpolation, Sampler
from kalcal_cli.terms.modes import Separable, stored_modes
from kalcal_cli.terms.registry import soltab_traits, titled
from kalcal_cli.terms.station import StationTerm


def has_modes(solutions: Solutions, soltab: Soltab) -> bool:
    """Whether the file tells how a soltab varies between its directions."""
    return solutions.has(f"{soltab.name}/pairs")


class Between:
    """Towards (point, 2) directions, each of which belongs to one of the soltab's: `direction` (point,).

    A value is the soltab's, plus the modes' change from there. So flags and edits of the soltab carry over.
    """

    def __init__(
        self,
        solutions: Solutions,
        soltab: Soltab,
        antennas: Sequence[str],
        radec: Array,
        direction: Array,
        interpolation: Interpolation = "linear",
    ) -> None:
        there, centres = (
            stored_modes(lambda part: solutions.dataset(f"{soltab.name}/{part}")[:], places)
            for places in (radec, solutions.direction_radec)
        )
        solved, pairs = np.array(solutions.antennas)[solutions.dataset("observed")[:] > 0], there.pairs
        stations = (np.array(antennas)[:, None] == solved) @ there.stations
        self._modes = Separable(stations, there.sky - centres.sky[direction], pairs)
        self._sampler = Sampler(soltab, antennas, solutions.directions, interpolation)
        self._direction, self._linear, self._title = direction, interpolation == "linear", soltab.title
        self._logarithmic = soltab_traits(soltab.title).logarithmic
        self._state, self._times = solutions.dataset("state"), soltab.axes["time"]
        self._own = slice(soltab.attrs["first_parameter"], soltab.attrs["first_parameter"] + len(pairs))

    def at(self, time: float) -> Array:
        """(ant, point) values, or the logarithms of amplitudes; NaN where unsolved."""
        place = np.interp(time, self._times, np.arange(len(self._times)))
        step, share = divmod(place if self._linear else np.rint(place), 1)
        pair = np.nan_to_num(self._state[int(step) : int(step) + 2, self._own])
        values = self._sampler.at(time, np.ones(1))[:, :, 0, 0]
        values = np.log(values) if self._logarithmic else values
        values = np.broadcast_to(values, (len(values), max(values.shape[1], self._direction.max() + 1)))
        return values[:, self._direction] + self._modes.field(pair[0] + share * (pair[-1] - pair[0]))

    def log_gain(self, time: float, freq: Array) -> tuple[Array, Array]:
        """Those values, and their (chan,) spectrum."""
        return self.at(time), cast(type[StationTerm], titled(self._title)).spectrum(freq)

    def values(self, times: Array) -> Array:
        """(time, ant, point), as a soltab would hold them."""
        values = np.array([self.at(time) for time in times])
        return np.exp(values) if self._logarithmic else values
