"""Running statistics of solutions against their truth, for the report and for a simulation's score."""

import math
from dataclasses import dataclass, field

import numpy as np

from kalcal_cli.arrays import Array

PULL_EDGES = np.linspace(-6.125, 6.125, 50)  # error / sigma; the end bins take all that lies beyond


@dataclass
class Tally:
    """Counts over all values of a term, whether drawn or not."""

    values: int = 0
    solved: int = 0
    compared: int = 0
    square_error: float = 0.0
    square_pull: float = 0.0
    beyond_3_sigma: int = 0
    beyond_10_sigma: int = 0
    pulls: Array = field(default_factory=lambda: np.zeros(len(PULL_EDGES) - 1, int))

    def add_values(self, val: Array) -> None:
        self.values += val.size
        self.solved += int(np.isfinite(val).sum())

    def add_errors(self, error: Array) -> None:
        self.compared += int(np.isfinite(error).sum())
        self.square_error += float(np.nansum(error**2))

    def add_pulls(self, error: Array, sigma: Array) -> None:
        judged = np.isfinite(error) & (sigma > 0)  # a pinned value has no sigma to be judged by
        pull = error[judged] / sigma[judged]
        self.square_pull += float(np.sum(pull**2))
        self.beyond_3_sigma += int((np.abs(pull) > 3).sum())
        self.beyond_10_sigma += int((np.abs(pull) > 10).sum())
        self.pulls += np.histogram(pull.clip(-6, 6), len(self.pulls), (PULL_EDGES[0], PULL_EDGES[-1]))[0]

    @property
    def judged(self) -> int:
        """The number of values with both an error and a sigma."""
        return int(self.pulls.sum())

    @property
    def rms_error(self) -> float:
        return math.sqrt(share(self.square_error, self.compared))

    @property
    def error_over_sigma(self) -> float:
        return math.sqrt(share(self.square_pull, self.judged))

    @property
    def within_3_sigma(self) -> float:
        return 1 - share(self.beyond_3_sigma, self.judged)


def share(part: float, count: int) -> float:
    """NaN of nothing."""
    return part / count if count else math.nan
