"""Faults of real data, put into a simulated Measurement Set of one window. Stations are ANTENNA rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore.tables import table

from kalcal_cli.arrays import Array


@dataclass
class Rows:
    """A main table. The cubes are (row, chan, correlation)."""

    data: Array
    weight: Array
    flag: Array
    ant1: Array
    ant2: Array
    uvw: Array
    time: Array
    freq: Array

    @property
    def step(self) -> Array:
        return np.unique(self.time, return_inverse=True)[1]

    def of(self, station: int) -> Array:
        """(row,) bool: a station's baselines."""
        return (self.ant1 == station) | (self.ant2 == station)


_COLUMNS = {
    "data": "DATA",
    "weight": "WEIGHT_SPECTRUM",
    "flag": "FLAG",
    "ant1": "ANTENNA1",
    "ant2": "ANTENNA2",
    "uvw": "UVW",
    "time": "TIME",
}


@contextmanager
def editing(ms: Path) -> Iterator[Rows]:
    """Yields all rows, and writes them back."""
    with table(str(ms / "SPECTRAL_WINDOW"), ack=False) as windows:
        freq = windows.getcell("CHAN_FREQ", 0)
    with table(str(ms), readonly=False, ack=False) as main:
        rows = Rows(freq=freq, **{name: main.getcol(column) for name, column in _COLUMNS.items()})
        yield rows
        for name, column in _COLUMNS.items():
            main.putcol(column, getattr(rows, name))


def noise(rng: np.random.Generator, rms: float, shape: tuple[int, ...]) -> Array:
    """Complex, with this rms in each real component."""
    return rms * rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def add_bursts(rows: Rows, rng: np.random.Generator, rms: float, share: float = 0.02) -> None:
    """Unflagged interference, in all correlations of a share of the samples."""
    hit = rng.random(rows.data.shape[:2]) < share
    rows.data[hit] += noise(rng, rms, rows.data[hit].shape)


def scatter_nans(rows: Rows, rng: np.random.Generator, share: float = 0.01) -> None:
    """Unflagged NaNs."""
    rows.data[rng.random(rows.data.shape, np.float32) < share] = np.nan


def deaden(rows: Rows, rng: np.random.Generator, rms: float, chosen: Array) -> None:
    """Leaves unflagged noise alone in the (row,) chosen."""
    rows.data[chosen] = noise(rng, rms, rows.data[chosen].shape)


def jump_clock(rows: Rows, station: int, step: int, delay: float) -> None:
    """Adds a delay in s to a station's clock, from a step on."""
    turn = np.exp(2j * np.pi * rows.freq * delay)[:, None]
    later = rows.step >= step
    rows.data[later & (rows.ant1 == station)] *= turn
    rows.data[later & (rows.ant2 == station)] *= turn.conj()


def reverse(rows: Rows, chosen: Array) -> None:
    """Swaps the antennas of the (row,) chosen, which leaves their meaning as it was."""
    swapped = [0, 2, 1, 3]
    rows.ant1[chosen], rows.ant2[chosen] = rows.ant2[chosen], rows.ant1[chosen]
    rows.uvw[chosen] *= -1
    rows.data[chosen] = rows.data[chosen][..., swapped].conj()
    for cube in (rows.weight, rows.flag):
        cube[chosen] = cube[chosen][..., swapped]
