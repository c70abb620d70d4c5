"""The information on fields over (ant, island), gathered one station at a time.

Toward each island, a baseline *links* its two stations: it measures the field at one end plus `far` times
that at the other. All links together would be an array of stations x stations x islands. But each piece of a
field has few modes of the sky, or few modes of the stations, so a station's links shrink at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.terms.modes import Separable
from kalcal_cli.threads import Threads


@dataclass(frozen=True, eq=False)
class Piece:
    """Some values of one field."""

    index: Array  # (value,) their places in the matrix
    modes: Separable
    far: float  # phases subtract, and amplitudes add


def pieces(index: Array, modes: Separable, far: float) -> list[Piece]:
    """The values of the sky modes that most station modes have, and the rest, split for the least memory."""
    (station, mode), (stations, islands) = modes.pairs.T, (len(modes.stations), len(modes.sky))
    rank = np.argsort(np.argsort(-np.bincount(mode), kind="stable"))[mode]
    sizes = [
        count**2 * stations + len(np.unique(station[rank >= count])) * islands
        for count in range(rank.max() + 2)
    ]
    wide = rank < np.argmin(sizes)
    return [Piece(index[own], modes.subset(own), far) for own in (wide, ~wide) if own.any()]


def of_slots(slots: Array, islands: int) -> Piece:
    """The values in (ant,) slots, which act alike on all islands; -1 is no slot."""
    index = np.unique(slots[slots >= 0])
    pairs = np.column_stack([np.arange(len(index)), 0 * index])
    return Piece(index, Separable(1.0 * (slots[:, None] == index), np.ones((islands, 1)), pairs), 0.0)


class Links:
    """Between two pieces. `other` should have the fewer station modes, unless `one` is `of_slots`."""

    def __init__(self, one: Piece, other: Piece, energy: Array) -> None:
        """`energy` (baseline, end, group) weighs each baseline, as the station at either end sees it."""
        self.one, self.other, self.energy = one, other, energy
        (islands, modes), theirs = one.modes.sky.shape, other.modes.sky
        # Where the sum over the sky shrinks a station's links, it is made at once.
        self._products = (
            (one.modes.sky[:, :, None] * theirs[:, None]).reshape(islands, -1)
            if modes * theirs.shape[1] < islands
            else None
        )
        width = islands if self._products is None else self._products.shape[1]
        # And so is that over the other's stations.
        stations, kept = other.modes.stations.shape
        self._by_mode = self._products is None or 2 * kept < stations
        self._rows = np.zeros((stations, kept if self._by_mode else stations, width))

    def add(self, station: int, partners: Array, energy: Array, share: Array) -> None:
        """All of one station's baselines. Their (baseline, island) links are `energy` x `share`."""
        if energy.shape[1] > 1:
            energy, share = np.ones((len(share), 1)), share * energy
        sky, far = [] if self._products is None else [self._products], self.other.far
        if self._by_mode:
            measured = self.other.modes.stations[station] + far * self.other.modes.stations[partners]
            self._rows[station] = np.linalg.multi_dot([(measured * energy).T, share, *sky])
        else:
            links = share @ sky[0] * energy
            self._rows[station, partners], self._rows[station, station] = far * links, links.sum(axis=0)

    def matrix(self) -> Array:
        """(one's value, other's value)."""
        one, other = self.one.modes, self.other.modes
        (station, mode), (their_station, their_mode) = one.pairs.T, other.pairs.T
        if self._products is not None:
            inner = np.tensordot(one.stations, self._rows, (0, 0)).swapaxes(0, 1)
            inner = inner if self._by_mode else np.tensordot(other.stations, inner, (0, 0))
            return inner[their_station, station[:, None], mode[:, None] * other.sky.shape[1] + their_mode]
        left, result = one.sky.T[mode], np.empty((len(station), len(their_mode)))
        for index in range(other.stations.shape[1]):
            own, inner = np.flatnonzero(their_station == index), one.stations.T @ self._rows[:, index]
            result[:, own] = (inner[station] * left) @ other.sky[:, their_mode[own]]
        return result


def link_up(
    every: list[Links], ends: Array, group: Array, shares: Callable[[Array], Array], threads: Threads
) -> None:
    """Fills them all. For some baselines, `shares` gives each island's part in its (island,) `group`."""
    used = np.any([np.zeros(len(ends)), *(links.energy.any(axis=(1, 2)) for links in every)], axis=0)
    stations, columns = np.unique(ends[used]), group if group.any() else [0]
    places = np.flatnonzero(used.repeat(2))
    places = places[np.argsort(ends.flat[places], kind="stable")]
    by_station = np.split(places, np.searchsorted(ends.flat[places], stations[1:]))

    def add(k: int) -> None:
        baselines, end = np.divmod(by_station[k], 2)
        share, partners = shares(baselines), ends[baselines, 1 - end]
        for links in every:
            links.add(stations[k], partners, links.energy[baselines, end][:, columns], share)

    threads.map(add, len(stations))
