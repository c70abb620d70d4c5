"""Free station phases where the information is in blocks, whose last slot they are."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.linalg import times
from kalcal_cli.filter.update import Information, Posterior
from kalcal_cli.fringe.wraps import RIDGE, WEAK_PRIOR, FreePhases


class BlockPhases(FreePhases):
    """Each station's phase is eliminated within its own block."""

    def _eliminated(self, gradient: Array) -> Information:
        matrix, fixed = self.whole.matrix, ~self.free
        pull, blocks = matrix.layout.to_causes(gradient)[:-1], matrix.blocks[:, :-1, :-1].copy()
        self._own = matrix.blocks[:-1, -1, -1] * (1 + RIDGE) + WEAK_PRIOR
        self._rows = matrix.blocks[:-1, :-1, -1] / self._own[:, None]  # (ant, slot) rad for a unit of each
        # A phase that is fixed against no other is as good as free.
        loose = self.free | (np.count_nonzero(fixed & (self._own > 2 * WEAK_PRIOR)) == 1)
        blocks[:-1] -= (loose * self._own)[:, None, None] * self._rows[:, :, None] * self._rows[:, None]
        taken = np.where(self.free, pull[:, -1], self._own * self._zero(pull[:, -1]))
        left = matrix.like(blocks)
        values = self._about[: len(left)]
        # No station's phase can stand in for a move of them all.
        own = left.gradient(pull[:, :-1] - self._rows * taken[:, None], pull[:, :-1].sum(axis=0))
        return Information(values, own, left)

    def _zero(self, pull: Array) -> float:
        """Rad by which the fixed stations would move together, under (ant,) gradients."""
        return float(pull[~self.free].sum() / max(self._own[~self.free].sum(), WEAK_PRIOR))

    def phase_at(self, values: Array) -> Array:
        phase = self._about[len(values) :]
        if not self.free.any():
            return self._phase.copy()
        pull = self.whole.gradient_at(np.concatenate([values, phase]))[len(values) :]
        return np.where(self.free, phase + pull / self._own - self._zero(pull), self._phase)

    def covariance(self, posterior: Posterior) -> Array:
        variance = 1 / self._own + (times(posterior.root[:-1].mT, self._rows) ** 2).sum(axis=1)
        return np.diag(variance[self.free]) + 1 / max((1 / variance[~self.free]).sum(), WEAK_PRIOR)


def free_phases(whole: Information, free: Array, phase: Array) -> FreePhases:
    """In the form that suits the information."""
    return (FreePhases if isinstance(whole.matrix, np.ndarray) else BlockPhases)(whole, free, phase)
