"""The part of the residuals that no station's phase can mend."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.rime.model import Model

_RIDGE = 1e-8  # of a station's information: it sets the zero of phase in each linked part of the array


@dataclass(frozen=True)
class Closure:
    """(baseline,) errors of the band's mean phase, or of its slope, after a fit of one for each station.

    They do not depend on how far the filter has converged, nor on what its terms can follow.
    """

    error: Array  # in sigma
    freedom: Array  # its mean square if the weights are right: 1, less what the fit took
    information: Array  # rad^-2

    @classmethod
    def of(cls, model: Model, gradient: Array, energy: Array) -> "Closure":
        """From the (baseline,) slope and curvature of the log likelihood in each baseline's own phase."""
        first, second = model.ends.T.astype(np.intp, order="C")
        used = (energy > 0) & (first != second)
        energy, gradient = energy * used, gradient * used
        count, own = model.stations, model.of_stations(energy)
        normal = np.diag(own * (1 + _RIDGE) + (own == 0))
        normal[first, second] -= energy
        normal[second, first] -= energy
        covariance = linalg.square(lapack.dtrtri(linalg.cholesky(normal).T)[0])
        phase = covariance @ (np.bincount(first, gradient, count) - np.bincount(second, gradient, count))
        variance = np.diag(covariance)
        leverage = energy * (variance[first] + variance[second] - 2 * covariance[first, second])
        error = (gradient - energy * (phase[first] - phase[second])) / np.sqrt(np.where(used, energy, 1))
        return cls(error, used * np.clip(1 - leverage, 0, 1), energy)
