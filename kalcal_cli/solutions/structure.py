"""A screen's structure function: the variance of the phase between two stations, against their distance."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import TEC_PHASE, Array
from kalcal_cli.geometry import flat_pierce_points
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.h5parm.sampler import Sampler
from kalcal_cli.io.ms.ephemeris import track

FREQ = 150e6  # Hz, at which LOFAR's diffractive scales are quoted
_TIMES, _DIRECTIONS = 24, 32  # that are sampled, at most
_BINS = 14
_SPAN = (
    100.0  # the longest distance over the shortest that counts: below, a screen's modes show no turbulence
)


@dataclass(frozen=True)
class Structure:
    """Of vertical TEC, as a phase at FREQ."""

    distance: Array  # (bin,) m
    variance: Array  # (bin,) rad^2
    slope: float  # of the power law through them; 5/3 for Kolmogorov's turbulence
    scale: float  # m, the diffractive one: that law gives 1 rad^2 there


def has_screen(solutions: Solutions, soltab: Soltab) -> bool:
    """Whether it is TEC in a layer, along known lines of sight."""
    tables = {"ant": solutions.antennas, "dir": solutions.directions}
    placed = all(set(soltab.axes.get(axis, [None])) <= set(names) for axis, names in tables.items())
    return "height" in soltab.attrs and "time" in soltab.axes and placed


def _spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def structure_function(solutions: Solutions, soltab: Soltab) -> Structure | None:
    """None if too few stations are solved to give a slope."""
    names, toward = (
        soltab.axes["ant"],
        [soltab.axes["dir"][k] for k in _spread(len(soltab.axes["dir"]), _DIRECTIONS)],
    )
    times, sampler = (
        soltab.axes["time"][_spread(len(soltab.axes["time"]), _TIMES)],
        Sampler(soltab, names, toward),
    )
    slant = np.array([sampler.at(time, np.ones(1))[:, :, 0, 0] for time in times])
    if (solved := np.isfinite(slant).any(axis=(0, 2))).sum() < 3:
        return None
    positions = solutions.positions[[solutions.antennas.index(name) for name in names]][solved]
    sights = track(
        solutions.direction_radec[[solutions.directions.index(name) for name in toward]], times, positions
    )
    first, second = np.triu_indices(len(positions), 1)
    sums = np.zeros((2, len(first)))
    for time, tec in zip(times, slant[:, solved], strict=True):
        points, factor = flat_pierce_points(positions, sights.at(time), soltab.attrs["height"])
        squares = ((tec[first] - tec[second]) / factor * TEC_PHASE / FREQ) ** 2
        sums += np.array([np.nansum(squares, axis=1), np.isfinite(squares).sum(axis=1)])
    distance = np.linalg.norm(points[first, 0] - points[second, 0], axis=1)
    edges = np.geomspace(1 / _SPAN, 1 + 1e-9, _BINS + 1) * distance.max()
    total, count, length = (
        np.histogram(distance, edges, weights=one)[0] for one in (*sums, sums[1] * distance)
    )
    if (used := total > 0).sum() < 2:
        return None
    length, variance = length[used] / count[used], total[used] / count[used]
    slope, level = np.polyfit(np.log(length), np.log(variance), 1)
    with np.errstate(over="ignore"):
        return Structure(
            length, variance, float(slope), float(np.exp(-level / slope)) if slope > 0 else np.nan
        )


def summarise_screens(solutions: Solutions) -> dict[str, dict[str, float]]:
    """By soltab, ready for JSON."""
    screens = (one for one in solutions.soltabs.values() if has_screen(solutions, one))
    found = {one.name: structure_function(solutions, one) for one in screens}
    return {
        name: {"slope": one.slope, "diffractive_scale_m": one.scale, "freq_hz": FREQ}
        for name, one in found.items()
        if one
    }
