"""The scaled unscented transform, reduced to sums over the data."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.update import Information


@dataclass(frozen=True)
class SigmaPoints:
    """2N + 1 points about a mean. Without `alpha` they lie at most sqrt(3) sigma out, whatever N is."""

    size: int
    w0: float = 0.0
    alpha: float | None = None
    beta: float = 2.0

    @property
    def scale(self) -> float:
        """Alpha."""
        return self.alpha or min(1.0, float(np.sqrt(3 * (1 - self.w0) / self.size)))

    @property
    def reach(self) -> float:
        """The points' distance from the mean, in sigma."""
        return self.scale * float(np.sqrt(self.size / (1 - self.w0)))

    def points(self, mean: Array, root: Array) -> Array:
        """(2N + 1, N), for a covariance root @ root'."""
        return mean + self.reach * np.vstack([np.zeros(self.size), root.T, -root.T])

    def sums(self, predictions: Array, data: Array) -> Array:
        """The Gram matrix (2N + 2, 2N + 2) of predictions (2N + 1, M) and data (M,) of unit noise.

        It adds over any split of the data. The weighted scatter of the predictions about their mean equals
        that of N odd parts, N even parts and the mean's shift, all with positive weights.
        """
        size, centre = self.size, predictions[0]
        ahead, behind = predictions[1 : size + 1], predictions[size + 1 :]
        rows = np.empty((2 * size + 2, len(data)))
        rows[:size] = ahead - behind
        rows[size:-2] = (ahead - centre) + (behind - centre)
        rows[:-2] *= 0.5 / self.reach
        shift = rows[size:-2].sum(axis=0) / self.reach
        rows[-2] = np.sqrt(self.beta - self.scale**2) * shift
        rows[-1] = data - centre - shift
        return linalg.square(rows)

    def information(self, sums: Array, mean: Array, root: Array) -> Information:
        """What the data say of the state. `root` is lower triangular.

        Only the odd parts correlate with the state; the rest acts as further noise.
        """
        kept = np.append(np.arange(self.size), -1)
        noise = slice(self.size, -1)
        factor = linalg.cholesky(np.eye(self.size + 1) + sums[noise, noise])
        reduced = sums[np.ix_(kept, kept)] - linalg.square(linalg.over_upper(sums[kept, noise], factor))
        half = linalg.over_lower(reduced[:, :-1], root)
        return Information(mean, half[-1], linalg.over_lower(half[:-1].T, root))
