"""Covariances that a file holds in blocks, and their expansion."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Blocks, Layout

IN_BLOCKS = "_blocks"  # after the name of the matrix


def layout_datasets(layout: Layout) -> dict[str, Array]:
    """What a file needs to expand its blocks."""
    return {
        "block_index": layout.index,
        "block_origin": layout.origin,
        "block_reference": np.array([layout.reference]),
    }


class Expanded:
    """(..., N, N), to be sliced as a dataset is. Only what is asked for is expanded."""

    def __init__(self, name: str, dataset: Callable[[str], Any]) -> None:
        index, origin, reference = (dataset(f"block_{part}")[()] for part in ("index", "origin", "reference"))
        self._blocks, self._layout = dataset(name + IN_BLOCKS), Layout(index, origin, int(reference[0]))
        self.shape = (*self._blocks.shape[:-3], self._layout.size, self._layout.size)
        self.ndim, self.size, self.dtype = len(self.shape), int(np.prod(self.shape)), np.dtype(float)

    def __len__(self) -> int:
        return int(self.shape[0])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[()], dtype)

    def __getitem__(self, key: Any) -> Array:
        key = list(key) if isinstance(key, tuple) else [key]
        gap = next((place for place, one in enumerate(key) if one is Ellipsis), len(key))
        key[gap : gap + 1] = [slice(None)] * (self.ndim - len(key) + (gap < len(key)))
        *times, rows, columns = key
        blocks, every = self._blocks[tuple(times)], np.arange(self._layout.size)
        chosen = 1.0 * (every[rows][..., None] == every)
        stack = [
            (chosen @ Blocks(self._layout, one))[..., columns]
            for one in blocks.reshape(-1, *blocks.shape[-3:])
        ]
        return np.reshape(stack, (*blocks.shape[:-3], *every[rows].shape, *every[columns].shape))[()]
