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

_RANK = 1e-12  # of a matrix with a unit diagonal: what lies below is rounding


def _scale(matrix: Array) -> Array:
    root = np.sqrt(np.abs(np.diag(matrix)))
    return np.divide(1, root, out=np.zeros_like(root), where=root > 0)


def _inverse(matrix: Array) -> Array:
    """Of a symmetric matrix, as far as it has one."""
    scale = _scale(matrix)
    return scale[:, None] * np.linalg.pinv(scale[:, None] * matrix * scale, _RANK, hermitian=True) * scale


class Curvature(Stack):
    """The information matrix of the state. Its last block is that of moving all the others alike."""

    @cached_property
    def _total(self) -> Array:
        return self.blocks[:-1].sum(axis=0)

    @cached_property
    def _mean(self) -> Array:
        """(slot, slot): it makes the blocks' summed information x move their mean move."""
        return _inverse(self._total)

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

    def gradient(self, own: Array) -> Array:
        """(ant, slot) -> (state,). All blocks share any pull along the modes that the state leaves out."""
        gauge = self.layout.counted
        mean = gauge @ _inverse(gauge.T @ self._total @ gauge) @ (own.sum(axis=0) @ gauge)
        return self.layout.gathered(own - self.blocks[:-1] @ mean)

    def apart(self, gradient: Array, kept: Array, shared: Array) -> Array:
        """(block, slot) gradients from which each block, updated by itself, reaches the joint posterior.

        `gradient` (state,) is at the prior's mean. `kept` (block, slot, slot) is inverse(1 + information x
        prior covariance), and `shared` the last block's prior covariance.
        """
        causes, own, together = self.layout.to_causes(gradient), self.blocks[:-1], self.blocks[-1]
        total, unit, scale = causes[-1], np.eye(len(shared)), _scale(self._total)
        weight, pull = (kept[:-1] @ own).sum(axis=0), times(kept[:-1], causes[:-1]).sum(axis=0)
        system = together + weight @ (shared @ together + unit - self._common)
        sought = scale * (total + weight @ shared @ total - pull)
        mean = scale * np.linalg.lstsq(scale[:, None] * system * scale, sought, rcond=_RANK**1.25)[0]
        left = total - together @ mean
        causes[:-1] -= own @ (shared @ left + self._common @ mean - mean)
        causes[-1] = left + together @ shared @ left
        return causes
