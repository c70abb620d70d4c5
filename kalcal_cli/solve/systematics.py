"""The errors that the filter does not see, because they stay the same over many steps."""

from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.likelihood.noise.ripple import ripple_covariance
from kalcal_cli.solve.estimator import Estimator
from kalcal_cli.solve.session import Session


def _persistent(estimator: Estimator) -> Matrix:
    """What noise that is coherent over steps adds, judged at the last step with data."""
    persistence, count = estimator.lock.persistence, 0
    for _, record, belief in estimator.filtered() if persistence.matters else []:
        if record["matrix"].diagonal().any():
            if not count:
                posterior, total = belief.covariance.copy(), record["matrix"] * 0.0
            total, count = total + record["matrix"], count + 1
    return persistence.covariance(posterior, total * (1 / count), count) if count else estimator.model.zeros()


def systematic_covariance(session: Session) -> Matrix:
    """(value, value) to add to the covariance of every step."""
    # A held covariance counts only refreshes as data, and its smoother allows for the noise that they share.
    covariance = session.model.zeros() if session.estimator.holds else _persistent(session.estimator)
    if session.bandpass:
        covariance += ripple_covariance(session.model, *session.bandpass.estimate)
    return covariance
