"""What searches may cost. Work is counted in passes over one step's data, so that runs repeat exactly.

A run has a reserve of passes, which searches draw on and every step refills a little. So stations that a
model cannot hold are searched for ever more rarely, and the work grows no faster than the run.
"""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.rime.model import Model

RESERVE = 100.0  # enough to find a few stations of a wide field again
ALLOWANCE = 6.0  # for each step: about what tracking itself takes
LIMIT = 500  # of one step, after which a search keeps what it has found
_DEAR = 1e6  # baselines x channels x directions: a pass over fewer takes so little time that it counts less
_CHEAPEST = 0.05  # of a pass: what the calls alone cost
_RETRY = 3  # steps at which a station is searched for at once, and then between searches


@dataclass
class Effort:
    """The passes of one step so far."""

    passes: float = 0.0
    limit: float = LIMIT

    @property
    def exhausted(self) -> bool:
        return self.passes > self.limit

    def allow_last_resort(self) -> None:
        """The simplest way gets its try, whatever the others took."""
        self.limit = max(self.limit, self.passes + RESERVE)


def debt_after(model: Model, debt: Array, passes: float) -> Array:
    """After a step whose searches took so many passes. One costly failure does not bar them for long."""
    size = len(model.ends) * len(model.observation.channels.freq) * len(model.flux)
    return np.clip(debt + passes * np.clip(size / _DEAR, _CHEAPEST, 1) - ALLOWANCE, 0, 2 * RESERVE)


def due_for_search(failures: Array, debt: float) -> Array:
    """(ant,) bool, from the steps for which each station has failed, and the passes drawn from the reserve.

    Those that keep failing leave half of it to the others.
    """
    return np.where(failures <= _RETRY, debt < RESERVE, (failures % _RETRY == 0) & (debt < RESERVE / 2))
