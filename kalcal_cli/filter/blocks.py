"""A covariance as one block for each station, and one that all share.

Among many stations each is measured against all the others, so their errors are nearly independent. A block
holds one station's own *causes*, such as its clock. The state's values follow from those: each is its
station's cause plus the shared one, less the same at the reference where only differences can be seen.
"""

from typing import Any, Self

import numpy as np

from kalcal_cli.arrays import Array

Matrix = Any  # an array, or its form in blocks


class Layout:
    """How a state follows from (block, slot) causes. The last block is the shared one."""

    def __init__(self, index: Array, origin: Array, reference: int) -> None:
        """`index` (ant, slot) is each value's place in the state, or -1 where the reference has none.

        `origin` (slot,) is the reference's slot from which each counts, or -1.
        """
        self.index, self.origin, self.reference = index, origin, reference
        self.size, self.shape = int(index.max(initial=-1)) + 1, (len(index) + 1, index.shape[1])
        self.counted = 1.0 * (origin[:, None] == np.arange(len(origin)))  # (slot, slot)
        self._places = np.argsort(index, axis=None)[np.count_nonzero(index < 0) :]
        self._parts: dict[bytes, Layout] = {}

    def lifted(self, values: Array) -> Array:
        """(..., state) -> (..., ant, slot), with zeros where the reference has no value."""
        return np.where(self.index < 0, 0, values[..., self.index])

    def gathered(self, own: Array) -> Array:
        """(..., ant, slot) -> (..., state)."""
        return own.reshape(*own.shape[:-2], -1)[..., self._places]

    def to_state(self, causes: Array) -> Array:
        """(..., block, slot) -> (..., state)."""
        own = causes[..., :-1, :] + causes[..., -1:, :]
        return self.gathered(own - own[..., [self.reference], :] @ self.counted.T)

    def to_causes(self, gradient: Array) -> Array:
        """The transpose of `to_state`: a gradient over the state, as one over the causes."""
        own = self.lifted(gradient)
        own[..., self.reference, :] -= own.sum(axis=-2) @ self.counted
        return np.concatenate([own, own.sum(axis=-2, keepdims=True)], axis=-2)

    def slots_of(self, values: Any) -> Array:
        """The slots that hold any of the state's `values`: a slice, or indices."""
        chosen = np.zeros(self.size, bool)
        chosen[values] = True
        return np.flatnonzero(self.lifted(chosen).any(axis=0))

    def only(self, slots: Array) -> "Layout":
        """That of the values in some slots, in the same order."""
        if (key := slots.tobytes()) not in self._parts:
            index = self.index[:, slots]
            rank = np.where(index < 0, -1, np.searchsorted(np.sort(index[index >= 0]), index))
            origin = np.where(self.origin[slots] < 0, -1, np.searchsorted(slots, self.origin[slots]))
            self._parts[key] = Layout(rank, origin, self.reference)
        return self._parts[key]

    def extended(self, index: Array, origin: Array) -> "Layout":
        """With more slots, which are given as the first were."""
        return Layout(np.hstack([self.index, index]), np.append(self.origin, origin), self.reference)


class Stack:
    """A symmetric (state, state) matrix that is held as (block, slot, slot)."""

    __array_priority__ = 1.0  # so that array @ stack is the stack's to work out

    def __init__(self, layout: Layout, blocks: Array) -> None:
        self.layout, self.blocks = layout, blocks

    @classmethod
    def zeros(cls, layout: Layout) -> Self:
        return cls(layout, np.zeros((*layout.shape, layout.shape[1])))

    def like(self, blocks: Array) -> Self:
        """With other blocks, which may be of the first slots alone."""
        count = blocks.shape[-1]
        return type(self)(self.layout if count == self.layout.shape[1] else self._first(count), blocks)

    def _first(self, count: int) -> Layout:
        return self.layout.only(np.arange(count))

    def __len__(self) -> int:
        return self.layout.size

    def __getitem__(self, key: tuple[Any, Any]) -> Self:
        """The square part that belongs to some whole slots."""
        slots = self.layout.slots_of(key[0])
        return type(self)(self.layout.only(slots), self.blocks[:, slots[:, None], slots])

    def __rmatmul__(self, rows: Array) -> Array:
        raise TypeError("a Stack must define its product")

    def __matmul__(self, columns: Array) -> Array:
        return (columns.T @ self).T

    def __mul__(self, factor: float) -> Self:
        return self.like(self.blocks * factor)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(np.eye(len(self)) @ self, dtype)

    def copy(self) -> Self:
        return self.like(self.blocks.copy())

    def any(self) -> bool:
        return bool(self.blocks.any())


class Blocks(Stack):
    """The state's covariance, from those of the blocks' causes, which are independent."""

    def __rmatmul__(self, rows: Array) -> Array:
        causes = self.layout.to_causes(np.atleast_2d(rows)).swapaxes(0, 1) @ self.blocks
        return self.layout.to_state(causes.swapaxes(0, 1)).reshape(rows.shape)

    def diagonal(self) -> Array:
        layout, own, shared = self.layout, self.blocks[self.layout.reference], self.blocks[-1]
        rest = np.eye(len(own)) - layout.counted
        variance = diagonals(self.blocks[:-1]) + np.diag(layout.counted @ own @ layout.counted.T)
        variance[layout.reference] = np.diag(rest @ own @ rest.T)
        return layout.gathered(variance + np.diag(rest @ shared @ rest.T))

    def between(self, stations: Array, others: Array | int) -> Array:
        """(station, slot, slot) that of the differences from the `others`."""
        return (self.blocks[stations] + self.blocks[others]) * (stations != others)[:, None, None]

    def __setitem__(self, key: tuple[Any, Any], part: "Blocks") -> None:
        slots = self.layout.slots_of(key[0])
        self.blocks[:, slots[:, None], slots] = part.blocks

    def __add__(self, other: Matrix) -> "Blocks":
        """Of a (state, state) array, each station's own part counts."""
        if isinstance(other, Blocks):
            return self.like(self.blocks + other.blocks)
        index, blocks = self.layout.index, self.blocks.copy()
        blocks[:-1] += (
            other[index[:, :, None], index[:, None]] * (index[:, :, None] >= 0) * (index[:, None] >= 0)
        )
        return self.like(blocks)


def held(matrix: Matrix) -> Array:
    """The array that holds it: (block, slot, slot), or the (state, state) matrix itself."""
    return matrix.blocks if isinstance(matrix, Stack) else matrix


def held_as(matrix: Matrix, array: Array) -> Matrix:
    """The inverse of `held`, in the form of a given matrix."""
    return matrix.like(array) if isinstance(matrix, Stack) else array


def to_state(covariance: Matrix, causes: Array) -> Array:
    """A move of what the covariance holds, or of its first slots, as a move of the state."""
    if not isinstance(covariance, Blocks):
        return causes
    return covariance.layout.only(np.arange(causes.shape[-1])).to_state(causes)


def diagonals(matrices: Array) -> Array:
    """(..., n, n) -> a (..., n) view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def widened(covariance: Matrix, variance: Array) -> Matrix:
    """With more (state,) variance, independent from value to value."""
    wider = covariance.copy()
    if isinstance(wider, Blocks):
        diagonals(wider.blocks)[:-1] += wider.layout.lifted(variance)
    else:
        diagonals(wider)[:] += variance
    return wider
