"""The errors that the filter does not see, because they stay the same over many steps."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.noise.ripple import ripple_covariance
from kalcal_cli.solve.estimator import Estimator
from kalcal_cli.solve.session import Session


def _persistent(estimator: Estimator) -> Array:
    """What noise that is coherent over steps adds, judged at the last step with data."""
    persistence, size = estimator.lock.persistence, estimator.model.size
    total, count, posterior = np.zeros((size, size)), 0, None
    for _, record, belief in estimator.filtered() if persistence.matters else []:
        if record["matrix"].diagonal().any():
            total, count = total + record["matrix"], count + 1
            posterior = belief.covariance.copy() if posterior is None else posterior
    return total if posterior is None else persistence.covariance(posterior, total / count, count)


def systematic_covariance(session: Session) -> Array:
    """(value, value) to add to the covariance of every step."""
    # A held covariance counts only refreshes as data, and its smoother allows for the noise that they share.
    covariance = (
        np.zeros((session.model.size,) * 2) if session.estimator.holds else _persistent(session.estimator)
    )
    if session.bandpass:
        covariance += ripple_covariance(session.model, *session.bandpass.estimate)
    return covariance
