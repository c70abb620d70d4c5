"""A step's information in the representations that the factored fit does not give by itself."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.filter.update import Information
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.sigma_sums import sigma_sums
from kalcal_cli.rime.model import Point
from kalcal_cli.solve.step.fit import Fit

_NARROW = 0.1  # rad: sigma points that move the model by less than this serve as they are


def float_information(fit: Fit) -> Information:
    """The factored transform with each baseline's constant phase projected out."""
    size, baselines = fit.model.size, fit.baselines
    totals = fit.measure(baselines, slopes=True, turn=fit.measure(baselines).turn)
    share = fit.step.bands.sum(Band.free_phase_rows) / len(fit.step.bands.indices)
    gradient, matrix = fit.step.bands.sum(Band.inform, totals.weight(fit.chi2), share)
    return Information(fit.point.values, gradient[:size], matrix[:size, :size])


def full_information(
    fit: Fit, sigma: SigmaPoints, representation: str, free: Array, guided: bool
) -> Information:
    """All sigma points through the whole RIME. `free` (baseline,) bool marks free constant phases.

    They are the prior's, as in the paper. After a `guided` fit, a prior too wide for that gives way to the
    fit's posterior, about which the model is then linearised statistically.
    """
    mean, root, weight = fit.prior.values, fit.prior.root, fit.baselines * 1.0
    if guided:
        size, weight = fit.model.size, fit.weight
        energy = (fit.measure(fit.baselines).energy * weight).sum()
        matrix = fit.phases.whole.matrix[:size, :size]
        if np.einsum("ij,ij->", matrix, fit.prior.belief.covariance[:size, :size]) > _NARROW**2 * energy:
            mean, root = fit.posterior.values, linalg.cholesky(fit.posterior.covariance)
            # Along what a free phase hides, even the posterior is wide; the model is linear there.
            reach = np.sqrt(np.maximum(np.einsum("ij,ij->j", root, matrix @ root), 1e-300) / energy)
            root = root * np.minimum(1, _NARROW / 10 / reach)
    points = Point(
        sigma.points(mean, root), fit.phases.phase_at(mean) if guided else fit.point.phase, fit.point.level
    )
    sums = fit.step.bands.sum(sigma_sums, sigma, points, weight, free, representation, guided)
    return sigma.information(sums, mean, root)
