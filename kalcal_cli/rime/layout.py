"""Where each station's values lie in the state, for a covariance in blocks."""

from collections.abc import Mapping

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.blocks import Layout
from kalcal_cli.terms.base import Term
from kalcal_cli.terms.station import StationTerm


def quantities_of(term: Term) -> Array:
    """Those of a term's quantities that are solved. Each takes a slot in every block."""
    return np.flatnonzero((term.slots >= 0).any(axis=0))


def links_stations(term: Term) -> bool:
    """Whether a term is anything but the same few values for each station by itself."""
    if not isinstance(term, StationTerm) or term.mapped or term.options.tie or term.options.prior:
        return True
    others = np.delete(term.slots[:, quantities_of(term)], term.setting.reference, axis=0)
    return bool("direction" in term.options.per or term.options.directions or (others < 0).any())


def station_layout(parts: Mapping[Term, slice], reference: int) -> Layout:
    """That of the values of terms that link no stations."""
    indices, origins = list[Array](), list[int]()
    for term, part in parts.items():
        solved, first = quantities_of(term).tolist(), len(origins)
        slots = term.slots[:, solved]
        indices.append(np.where(slots < 0, -1, slots + part.start))
        for quantity, free in zip(solved, slots[reference] >= 0, strict=True):
            # A Y that is free at the reference counts from its X, the quantity before.
            counted = getattr(term, "relative", False) and quantity - free in solved
            origins.append(first + solved.index(quantity - free) if counted else -1)
    return Layout(np.hstack(indices), np.array(origins), reference)
