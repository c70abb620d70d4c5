"""From the baselines' Gram matrices to one gradient and matrix over the values and the free phases."""

from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.rime.kernels import baselines as kernels
from kalcal_cli.rime.kernels.packing import aligned_zeros, padded
from kalcal_cli.rime.kernels.plan import Plan


class Assembly:
    """It holds the bases of all terms as one table, with a row for each slot that they map."""

    def __init__(self, plan: Plan) -> None:
        self.plan, model = plan, plan.model
        self._direct = model.size + model.stations
        parts = (np.arange(model.size)[model.parts[term]] for term in plan.mapped)
        self._values = np.concatenate([np.zeros(0, int), *parts])  # the one behind each column of the table
        width, columns = padded(len(self._values)), len(plan.slots)
        self._basis = aligned_zeros((plan.slot_count - self._direct, width), float)
        self._cross = aligned_zeros((plan.slot_count, width), float)
        self._scratch = (
            aligned_zeros((columns, width), float),
            aligned_zeros((1, width), float),
            np.zeros((4, 2 * columns), np.uint64),
            np.zeros((2, 2 * columns)),
        )

    def _bases(self, time: float) -> Array:
        direct, first = self._direct, 0
        for term, slots in self.plan.mapped.items():
            self._basis[slots.start - direct : slots.stop - direct, first : first + term.size] = term.basis(
                time
            )
            first += term.size
        return self._basis[:, :first]

    def __call__(self, gram: Array, baseline_weight: Array, time: float) -> tuple[Array, Array]:
        """gram is (baseline, column + 1, column + 1), and baseline_weight (baseline,)."""
        plan, direct, values, basis = self.plan, self._direct, self._values, self._bases(time)
        self._cross[:] = 0
        gradient, half = np.zeros(plan.slot_count), np.zeros((direct, direct))
        sums = gradient, half, self._cross
        kernels.scatter(
            gram, baseline_weight, plan.model.ends, plan.slots, plan.signs, self._basis, sums, self._scratch
        )
        if values.size:
            cross = self._cross[:, : len(values)]
            cross[values] = 0.5 * linalg.product(basis.T, cross[direct:])
            half[:, values] = cross[:direct]
            gradient[values] = gradient[direct:] @ basis
        return gradient[:direct], half + half.T

    @cached_property
    def _at_ends(self) -> tuple[Array, Array]:
        """(column, end, baseline) each slot plus one, and its sign."""
        ends = self.plan.model.ends
        return np.stack(
            [self.plan.slots[:, end, ends[:, end]] for end in range(2)], axis=1
        ) + 1, self.plan.signs[..., None]

    def gradient(self, gram: Array, baseline_weight: Array, time: float) -> Array:
        """The gradient alone."""
        (index, signs), plan = self._at_ends, self.plan
        pulls = signs * (gram[:, -1, :-1].T * baseline_weight)[:, None]
        gradient = np.bincount(index.ravel(), pulls.ravel(), plan.slot_count + 1)[1:]
        gradient[self._values] = gradient[self._direct :] @ self._bases(time)
        return gradient[: self._direct]
