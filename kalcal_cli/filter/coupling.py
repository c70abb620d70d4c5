"""Information in blocks, and the modes that all blocks have in common.

A block's own information says how well it is measured while the others stand still. If all move alike, the
data may see nothing of that, or twice as much. Those few modes are solved exactly, and all else is taken as
independent. That is exact for equal weights, up to one part in the number of blocks.
"""

from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Stack, diagonals
from kalcal_cli.filter.linalg import times

_RANK = 1e-10  # of a matrix with a unit diagonal: what lies below is rounding, or a ridge against it


def _inverse_root(matrix: Array) -> Array:
    """(slot, rank) R, with R R' the inverse of a symmetric matrix as far as it has one."""
    root = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
    power, modes = np.linalg.eigh(scale[:, None] * matrix * scale)
    return scale[:, None] * modes[:, power > _RANK] / np.sqrt(power[power > _RANK])


class Curvature(Stack):
    """The information matrix of the state. Its last block is that of moving all the others alike."""

    @cached_property
    def _total(self) -> Array:
        return self.blocks[:-1].sum(axis=0)

    @cached_property
    def _seen(self) -> Array:
        """(slot, mode) the moves that a block can see, each of unit information in their sum."""
        return _inverse_root(self._total)

    @cached_property
    def _mean(self) -> Array:
        """(slot, slot): it makes the blocks' summed information x move their mean move."""
        return self._seen @ self._seen.T

    @cached_property
    def _common(self) -> Array:
        """(slot, slot) the information of a common move, over what independent blocks would have."""
        return self._mean @ self.blocks[-1]

    def __rmatmul__(self, rows: Array) -> Array:
        own = self.blocks[:-1]
        pull = times(own, self.layout.lifted(rows))
        mean = pull.sum(axis=-2, keepdims=True) @ self._mean
        return self.layout.gathered(pull + times(own, mean @ self._common.T - mean))

    def __add__(self, other: "Curvature") -> "Curvature":
        return self.like(self.blocks + other.blocks)

    def diagonal(self) -> Array:
        """To one part in the number of blocks."""
        return self.layout.gathered(diagonals(self.blocks[:-1]))

    def gradient(self, own: Array, total: Array | None = None) -> Array:
        """(ant, slot) -> (state,), with any (slot,) `total` that they are known to have.

        All blocks share what they miss of that, and any pull along the modes that the state leaves out.
        """
        if total is not None:
            own = own - self.blocks[:-1] @ (self._mean @ (own.sum(axis=0) - total))
        unseen = self.layout.counted @ _inverse_root(
            self.layout.counted.T @ self._total @ self.layout.counted
        )
        return self.layout.gathered(own - self.blocks[:-1] @ (unseen @ (own.sum(axis=0) @ unseen)))

    def apart(self, gradient: Array, kept: Array, shared: Array) -> Array:
        """(block, slot) gradients from which each block, updated by itself, reaches the joint posterior.

        `gradient` (state,) is at the prior's mean. `kept` (block, slot, slot) is inverse(1 + information x
        prior covariance), and `shared` the last block's prior covariance.
        """
        causes, own, together = self.layout.to_causes(gradient), self.blocks[:-1], self.blocks[-1]
        total, unit, seen = causes[-1], np.eye(len(shared)), self._seen
        weight, pull = (kept[:-1] @ own).sum(axis=0), times(kept[:-1], causes[:-1]).sum(axis=0)
        system = together + weight @ (shared @ together + unit - self._common)
        sought = total + weight @ shared @ total - pull
        mean = seen @ np.linalg.lstsq(seen.T @ system @ seen, sought @ seen)[0]
        left = total - together @ mean
        causes[:-1] -= own @ (shared @ left + self._common @ mean - mean)
        causes[-1] = left + together @ shared @ left
        return causes
