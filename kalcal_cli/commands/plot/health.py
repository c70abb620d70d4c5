"""The diagnostics of a run, boiled down in one pass."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot.names import labelled
from kalcal_cli.commands.plot.trace import finite_median
from kalcal_cli.commands.plot.values import BLOCK_VALUES, observed
from kalcal_cli.io.h5parm.reader import Solutions

NO_DATA, UNLOCKED, FLOATING, LOCKED = range(4)
STATUS = ("no data", "not locked", "locked, wrap unknown", "locked")
COLUMNS = 500  # of a map of stations and steps: each keeps a pixel or two
_SERIES = ("chi2_total", "data_rms", "residual_rms", "noise_rms", "kappa")


@dataclass(frozen=True)
class Health:
    """How the stations that took part fared. A column of the maps may stand for several steps."""

    stations: tuple[str, ...]
    times: Array  # (time,) MJD seconds
    lock: Array  # (column, ant) the worst status with data
    chi2: Array  # (column, ant) the mean
    counts: Array  # (status, ant) steps
    last: Array  # (ant,) the status at the last step with data
    series: dict[str, Array]  # (time,) each; NaN where the file has none

    @property
    def station_chi2(self) -> Array:
        """(ant,) medians."""
        return np.array([finite_median(station) for station in self.chi2.T])

    def named(self, chosen: Array) -> list[str]:
        """The stations of an (ant,) mask."""
        return [name for name, yes in zip(self.stations, chosen, strict=True) if yes]


def read_health(solutions: Solutions) -> Health | None:
    """None for a file without diagnostics: a peer's, a truth or an export."""
    stations = observed(solutions)
    if not (
        all(map(solutions.has, ("time", "lock", "chi2"))) and solutions.dataset("lock").size and stations
    ):
        return None
    times = solutions.dataset("time")[:]
    used = np.isin(solutions.antennas, stations)
    columns = min(len(times), COLUMNS)
    seen = np.zeros((len(STATUS), columns, len(stations)), int)
    total, count = np.zeros((2, columns, len(stations)))
    last = np.zeros(len(stations), int)
    rows = max(1, BLOCK_VALUES // len(used))
    for start in range(0, len(times), rows):
        lock, chi2 = (solutions.dataset(name)[start : start + rows][:, used] for name in ("lock", "chi2"))
        column = (start + np.arange(len(lock))) * columns // len(times)
        for status, steps in enumerate(seen):
            np.add.at(steps, column, (lock == status).astype(int))
        np.add.at(total, column, np.where(np.isfinite(chi2), chi2, 0))
        np.add.at(count, column, np.isfinite(chi2).astype(float))
        latest = lock[::-1][(lock[::-1] != NO_DATA).argmax(axis=0), np.arange(len(stations))]
        last = np.where(latest != NO_DATA, latest, last)
    worst = np.where(seen[UNLOCKED:].any(axis=0), UNLOCKED + (seen[UNLOCKED:] > 0).argmax(axis=0), NO_DATA)
    series = {
        name: np.asarray(solutions.dataset(name)[:], float) if solutions.has(name) else times * np.nan
        for name in _SERIES
    }
    mean = total / np.where(count > 0, count, np.nan)
    return Health(labelled(solutions, stations), times, worst, mean, seen.sum(axis=1), last, series)
