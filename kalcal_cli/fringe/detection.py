"""One station's fringe, as phases that a model can be fitted to."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.fringe.search import by_cell
from kalcal_cli.fringe.wraps import unwrap

MAX_WEIGHT = 100.0  # a search is believed to 0.1 rad at best
_FREE = 100.0  # rad^2: the phase that all cells share
_LOST = 0.2  # of a fringe's power: to lose more to one common phase is worth a phase for each cell
_CLEARLY = 2  # times the power that noise may reach, which that loss must exceed too


@dataclass(frozen=True)
class Detection:
    """What the search saw of one station. Samples are the (dir, pol, chan) that have data."""

    station: int
    table: Array  # (quantity, sample) rad per unit
    cross: Array  # (sample,)
    energy: Array  # (sample,)
    cell: Array  # (sample,): each cell has a constant phase of its own
    phase: Array  # (sample,) rad: the best fringe
    rotation: float  # rad/m^2
    power: float
    threshold: float
    jumped: bool

    @property
    def found(self) -> bool:
        return self.power > self.threshold

    @property
    def offset(self) -> float:
        """The rms phase by which the fringe lies from the current point."""
        return float(np.sqrt(self.energy @ self.phase**2 / self.energy.sum()))

    @property
    def disagrees(self) -> bool:
        """Whether the cells' phases differ so much that one phase for all loses a good part of the fringe."""
        means, energy = by_cell(self.cross, self.cell), by_cell(self.energy, self.cell)
        together = abs(means.sum()) ** 2 / energy.sum() / (np.abs(means) ** 2 / energy).sum()
        return bool((1 - together) * self.power > max(_LOST * self.power, _CLEARLY * self.threshold))

    @property
    def weight(self) -> Array:
        """(sample,) 1 / rad^2."""
        return self.energy * (
            min(2 * self.power, MAX_WEIGHT * np.sqrt(self.cell.max() + 1)) / self.energy.sum()
        )

    def refined(self) -> Array:
        """(sample,) the fringe, with what it leaves within each cell to first order."""
        cross = self.cross * np.exp(-1j * self.phase)
        means = by_cell(cross, self.cell)
        amplitude = np.abs(means).sum() / self.energy.sum()
        left = (cross * np.exp(-1j * np.angle(means))[self.cell]).imag
        return self.phase + left / np.maximum(amplitude * self.energy, 1e-300)

    def whole(self, mean: Array, root: Array) -> Array:
        """(sample,) the phases with the cells' own, given the quantities' mean and covariance root."""
        phase, weight = mean @ self.table, by_cell(self.weight, self.cell)
        means = by_cell(self.cross * np.exp(-1j * phase), self.cell)
        causes = (by_cell(self.table * self.weight, self.cell) / weight).T @ root
        covariance = causes @ causes.T + np.diag(1 / weight) + _FREE
        return phase + unwrap(np.angle(means * means[np.argmax(weight)].conj()), covariance)[self.cell]
