"""From the baselines' Gram matrices to one gradient and matrix over the values and the free phases."""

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

    def __call__(self, gram: Array, baseline_weight: Array, time: float) -> tuple[Array, Array]:
        """gram is (baseline, column + 1, column + 1), and baseline_weight (baseline,)."""
        plan, direct, values, first = self.plan, self._direct, self._values, 0
        for term, slots in plan.mapped.items():
            rows = slice(slots.start - direct, slots.stop - direct)
            self._basis[rows, first : first + term.size] = term.basis(time)
            first += term.size
        self._cross[:] = 0
        gradient, half = np.zeros(plan.slot_count), np.zeros((direct, direct))
        sums = gradient, half, self._cross
        kernels.scatter(
            gram, baseline_weight, plan.model.ends, plan.slots, plan.signs, self._basis, sums, self._scratch
        )
        if values.size:
            basis, cross = self._basis[:, :first], self._cross[:, :first]
            cross[values] = 0.5 * linalg.product(basis.T, cross[direct:])
            half[:, values] = cross[:direct]
            gradient[values] = gradient[direct:] @ basis
        return gradient[:direct], half + half.T
