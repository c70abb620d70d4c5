"""Where each station's values lie in the state, for a covariance in blocks."""

from collections.abc import Mapping

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Layout
from kalcal_cli.terms.base import Term


def station_layout(parts: Mapping[Term, slice], reference: int) -> Layout:
    """That of the values of terms that link no stations."""
    indices, origins = list[Array](), list[int]()
    for term, part in parts.items():
        solved, first = term.solved.tolist(), len(origins)
        slots = term.slots[:, solved]
        indices.append(np.where(slots < 0, -1, slots + part.start))
        for quantity, free in zip(solved, slots[reference] >= 0, strict=True):
            # A Y that is free at the reference counts from its X, the quantity before.
            counted = getattr(term, "relative", False) and quantity - free in solved
            origins.append(first + solved.index(quantity - free) if counted else -1)
    return Layout(np.hstack(indices), np.array(origins), reference)
