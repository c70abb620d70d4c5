"""A soltab that varies smoothly across the field, evaluated between its directions."""

from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.h5parm.sampler import Interpolation, Sampler
from kalcal_cli.terms.modes import Separable, kriging_weights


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
        nodes, stations, sky, pairs = (
            solutions.dataset(f"{soltab.name}/{part}")[:]
            for part in ("nodes", "station_modes", "sky_modes", "pairs")
        )
        there = sky if np.array_equal(nodes, radec) else kriging_weights(nodes, radec) @ sky
        centres = kriging_weights(nodes, solutions.direction_radec) @ sky
        solved = np.array(solutions.antennas)[solutions.dataset("observed")[:] > 0]
        self._modes = Separable(
            (np.array(antennas)[:, None] == solved) @ stations, there - centres[direction], pairs
        )
        self._sampler = Sampler(soltab, antennas, solutions.directions, interpolation)
        self._direction, self._linear, self.is_amplitude = (
            direction,
            interpolation == "linear",
            soltab.title == "amplitude",
        )
        self._state, self._times = solutions.dataset("state"), soltab.axes["time"]
        self._own = slice(soltab.attrs["first_parameter"], soltab.attrs["first_parameter"] + len(pairs))

    def at(self, time: float) -> Array:
        """(ant, point) values, or the logarithms of amplitudes; NaN where unsolved."""
        place = np.interp(time, self._times, np.arange(len(self._times)))
        step, share = divmod(place if self._linear else np.rint(place), 1)
        pair = np.nan_to_num(self._state[int(step) : int(step) + 2, self._own])
        values = self._sampler.at(time, np.ones(1))[:, :, 0, 0]
        values = np.log(values) if self.is_amplitude else values
        values = np.broadcast_to(values, (len(values), max(values.shape[1], self._direction.max() + 1)))
        return values[:, self._direction] + self._modes.field(pair[0] + share * (pair[-1] - pair[0]))

    def values(self, times: Array) -> Array:
        """(time, ant, point), as a soltab would hold them."""
        values = np.array([self.at(time) for time in times])
        return np.exp(values) if self.is_amplitude else values
