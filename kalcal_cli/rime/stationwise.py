"""What the data say of each station by itself: its block of the information, and its free Jones matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.matrices import IDENTITY, inverse, multiply
from kalcal_cli.rime.chain import Chain
from kalcal_cli.rime.kernels.stations import BESIDE, MIXED, OTHER, PULL, SAME, SWAPPED
from kalcal_cli.rime.model import Point

_RIDGE = 1e-6  # of a station's energy, which keeps a hand without data from having an inverse


@dataclass(frozen=True)
class StationSums:
    """The kernel's (ant, hand, sum, chan), by name."""

    table: Array

    def real(self, place: int) -> Array:
        return self.table[:, :, place]

    def complex(self, place: int) -> Array:
        return self.table[:, :, place] + 1j * self.table[:, :, place + 1]

    @cached_property
    def energy(self) -> Array:
        """(ant, hand, chan)."""
        return self.real(SAME) + self.real(OTHER)

    def free_step(self) -> Array:
        """(ant, 2, 2, chan) the factor on each station's Jones matrices that fits best, given the others'."""
        own, beside, mixed = self.energy, self.real(BESIDE), self.complex(MIXED)
        ridge = _RIDGE * (own + beside) + 1e-30
        own, beside, pull, swapped = own + ridge, beside + ridge, self.complex(PULL), self.complex(SWAPPED)
        determinant = own * beside - np.abs(mixed) ** 2
        straight, across = (beside * pull - mixed * swapped), (own * swapped - mixed.conj() * pull)
        hands = np.arange(2) % self.table.shape[1]
        straight, across = (
            (1 + straight / determinant)[:, hands, None],
            (across / determinant)[:, hands, None],
        )
        return np.where(IDENTITY > 0, straight, across)


class Slopes:
    """The generators S of all slots of a block, and last that of the free phase."""

    def __init__(self, chain: Chain) -> None:
        self.chain, count = chain, len(chain.channels.freq)
        diagonal, self._matrices = list[Array](), {}
        for term in chain.model.terms:
            solved = term.solved
            if lines := chain.linear.get(term):
                diagonal += list(lines.pols[solved, : chain.pols, None] * lines.spectra[solved, None])
            else:
                self._matrices[term] = len(diagonal) + np.arange(len(solved))
                diagonal += [np.zeros((chain.pols, count))] * len(solved)
        self.diagonal = np.array([*diagonal, np.full((chain.pols, count), 1j)])  # (slot, hand, chan)

    def of_matrices(self, point: Point, time: float) -> tuple[Array, Array]:
        """The slots of the terms that are matrices, and their (slot, 2, 2, ant, chan) generators."""
        factors = self.chain.factors(point, time)
        slopes = [self.chain.matrix_slopes(t, factors, point, time)[t.solved] for t in self._matrices]
        return np.concatenate(list(self._matrices.values())), np.concatenate(slopes)

    def information(self, sums: StationSums, point: Point, time: float) -> tuple[Array, Array]:
        """The (ant, slot) gradient, and the (block, slot, slot) information as `Curvature` holds it."""
        slopes, stations, size = self.diagonal, len(sums.table), len(self.diagonal)
        flat = slopes.reshape(size, -1)
        gradient = (sums.complex(PULL).reshape(stations, -1) @ flat.conj().T).real
        blocks = np.empty((stations + 1, size, size))
        products = (flat.conj()[:, None] * flat).real.reshape(size**2, -1)
        blocks[:-1] = (sums.energy.reshape(stations, -1) @ products.T).reshape(-1, size, size)
        # A move of all stations changes a plane by its slopes at both ends. Each baseline is summed twice.
        both = np.stack([slopes + slopes.conj(), slopes + slopes[:, ::-1].conj()], axis=2).reshape(size, -1)
        energy = sums.table[:, :, [SAME, OTHER]].sum(axis=0).ravel()
        blocks[-1] = 0.5 * ((both.conj() * energy) @ both.T).real
        if self._matrices:
            slots, matrices = self.of_matrices(point, time)
            own, across = (np.moveaxis(matrices[:, [0, 1], hands], 2, 0) for hands in ([0, 1], [1, 0]))
            pull, swapped, mixed = (sums.complex(place)[:, None] for place in (PULL, SWAPPED, MIXED))
            gradient[:, slots] = (own.conj() * pull + across.conj() * swapped).real.sum(axis=(2, 3))
            first = (sums.energy[:, None] * own + mixed * across).reshape(stations, len(slots), -1)
            second = (mixed.conj() * own + sums.real(BESIDE)[:, None] * across).reshape(first.shape)
            rows = (first @ flat.conj().T).real
            mutual = (
                first @ own.reshape(first.shape).conj().mT + second @ across.reshape(first.shape).conj().mT
            )
            rows[:, :, slots] = mutual.real
            blocks[:-1, slots], blocks[:-1, :, slots] = rows, rows.mT
        return gradient, blocks


def against(jones: Array, anchor: int) -> Array:
    """(ant, 2, 2, chan) free matrices, less the unknown one that they share: as the anchor sees them."""
    own = jones[anchor]
    adjoint = own.swapaxes(0, 1).conj()
    square = multiply(own, adjoint)
    power = (square[0, 0] + square[1, 1]).real / 2
    return (
        multiply(jones, multiply(adjoint, inverse(square + (1e-3 * power + 1e-30) * IDENTITY))) * power**0.5
    )
