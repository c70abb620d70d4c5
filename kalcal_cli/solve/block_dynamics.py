"""The dynamics of a state whose covariance is in blocks: each station moves by itself."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import EvolutionConfig
from kalcal_cli.filter.blocks import Blocks, Layout, Matrix, diagonals
from kalcal_cli.filter.evolution import Process
from kalcal_cli.filter.update import Belief
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.terms.base import Term

_UNSEEN = 1e-6  # of a term's sigma: the shared block's, where a move of all stations alike is no move at all
_NEAREST = 1e-3  # of a prior's mean variance: the least that a station has


def make_dynamics(
    model: Model, evolution: EvolutionConfig, start: Array, known: tuple[Array, Belief] | None = None
) -> Dynamics:
    """Those that suit the model's covariance."""
    return (BlockDynamics if model.layout else Dynamics)(model, evolution, start, known)


class BlockDynamics(Dynamics):
    """A block holds all of a station's values, and then their derivatives."""

    def _own(self, part: slice) -> Layout:
        assert self.layout is not None
        return self.layout.only(self.layout.slots_of(part))

    def _add_derivative(self, part: slice) -> slice:
        assert self.layout is not None
        own = self._own(part)
        index, origin = own.index + self.size, own.origin + self.layout.shape[1]
        self.layout = self.layout.extended(
            np.where(own.index < 0, -1, index), np.where(own.origin < 0, -1, origin)
        )
        return super()._add_derivative(part)

    def _in_blocks(self, parts: list[slice]) -> list[slice] | None:
        assert self.layout is not None
        return [slice(slots[0], slots[-1] + 1) for slots in map(self.layout.slots_of, parts)]

    def spread(self, term: Term) -> Array:
        """(block, slot, cause)."""
        layout = self._own(self.model.parts[term])
        at_reference, unit = layout.index[layout.reference], np.eye(layout.shape[1])
        free, spread = at_reference >= 0, np.tile(unit, (layout.shape[0], 1, 1))
        size = np.diag(term.spread())[at_reference] if free.any() else 1.0
        spread[layout.reference] = layout.counted + unit * free * size
        # A common amplitude is the mean of the stations' own. Between the hands, the reference's is common.
        mean = 1.0 if getattr(term, "relative", False) else self.model.stations**-0.5
        spread[-1] *= np.where(free, size * mean, _UNSEEN)
        return spread

    def drivers(self, term: Term, time: float) -> Array:
        return self.spread(term)

    def _blank(self) -> Matrix:
        assert self.layout is not None
        return Blocks.zeros(self.layout)

    def _formed(self, term: Term, array: Array) -> Matrix:
        return Blocks(self._own(self.model.parts[term]), array)

    def _prior_shapes(self, term: Term) -> list[Array]:
        """Of each shape, the variance that all stations have in common is the reference's."""
        layout, shapes = self._own(self.model.parts[term]), []
        for shape in term.prior_shapes():
            common = max(shape.min(), _NEAREST * shape.diagonal().mean())
            own = np.maximum(layout.lifted(shape.diagonal()) - common, common)
            shapes.append(
                np.vstack([own, np.full(layout.shape[1], _UNSEEN**2)])[..., None] * np.eye(own.shape[1])
            )
        return shapes

    def shown(self, term: Term, belief: Belief) -> tuple[list[Array], Belief]:
        """The stations' own causes, whose mean the prior sets to zero."""
        shapes = [shape[:-1] for shape in self.shapes[term]]
        own = belief.covariance.layout.lifted(belief.mean)
        weight = 1 / diagonals(np.tensordot(term.strengths, shapes, 1))
        return shapes, Belief(own - np.average(own, axis=0, weights=weight), belief.covariance.blocks[:-1])

    def blamed(self, process: Process, values: Array) -> Array:
        own = self._own(process.parts[0]).lifted(values)
        return np.vstack([own, np.zeros(own.shape[1])])
