"""A dish's hands and windows that show no signal in the opening trial.

Such a path can neither hold a station's terms nor be the others' reference. Nor does it get a bandpass, so
whatever it shows at other times would count as noise.
"""

from dataclasses import replace

import numpy as np

from kalcal_cli.likelihood.band import Band
from kalcal_cli.solve.lock.paths import silent_paths
from kalcal_cli.solve.session import Premises, Session
from kalcal_cli.solve.step.tracker import Outcome

_DEAD = 0.1  # of the model: even under a first guess of its bandpass, a live path shows more


def without_dead_paths(session: Session, outcome: Outcome, named: int | None) -> Premises | None:
    """None if the trial shows no further ones. `named` is the reference that the config names."""
    premises, model, tracked = session.premises, session.model, outcome.lock.tracked
    survey, reference = premises.survey, model.setting.reference
    if not (model.observation.dishes and len(model.flux) == 1 and outcome.baselines.any()):
        return None
    own = model.paths & tracked[:, None, None]
    dead = own & silent_paths(session.bands.sum(Band.by_hand, outcome.baselines), _DEAD)
    # A station without any live path is the lock's business, and a window that few stations see the noise's.
    dead &= (own & ~dead).any(axis=(1, 2), keepdims=True) & (2 * dead.sum(axis=0) < own.sum(axis=0))
    if not (dead & (survey.paths[:, : dead.shape[1]] > 0)).any():
        return None
    paths = survey.paths * ~dead
    ranking = survey.ranking[np.argsort(-np.count_nonzero(paths, axis=(1, 2))[survey.ranking], kind="stable")]
    if reference != named and dead[reference].any():
        reference = int(ranking[tracked[ranking]][0])
    left_out = np.vstack([survey.dead, np.argwhere(dead & bool(model.bandpass))])
    return replace(
        premises,
        model=premises.problem.model(reference, survey.best_window, paths),
        survey=replace(survey, ranking=ranking, paths=paths, dead=left_out),
    )
