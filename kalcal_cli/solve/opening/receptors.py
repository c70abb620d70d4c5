"""A first leakage spectrum and cross-hand phase, from a few steps of each calibrator.

Until then the filter does without the cross hands, which its model could not describe.
"""

import numpy as np

from kalcal_cli.likelihood.band import Band
from kalcal_cli.solve.opening.rehearsal import rehearse
from kalcal_cli.solve.opening.survey import stretch
from kalcal_cli.solve.session import Session
from kalcal_cli.solve.step.tracker import Outcome
from kalcal_cli.terms.leakage_spectrum import Channelwise, leakage_spectrum

_OF_FIELD, _IN_ALL = 3, 9  # steps: three angles of the feeds part a leakage from the sky


def rehearse_receptors(session: Session, previous: Outcome) -> None:
    """Gives them to the bands, if the run solves them, and goes back before the first step."""
    model, bands = session.model, session.bands
    if (spectrum := leakage_spectrum(model.setting)) is None:
        return
    schedule, every = model.observation.schedule, np.arange(len(model.observation.times))
    fields = schedule.fields_of("standard", "given", "solved") if schedule else []
    tracks = [every[schedule.field == field] for field in fields] if schedule else [every]
    count = max(_OF_FIELD, _IN_ALL // len(tracks))
    steps = np.unique([own[((np.arange(count) + 0.5) / count * len(own)).astype(int)] for own in tracks])
    session.rewind(session.estimator.dynamics.known)
    bands.each(Band.set_receptors, None)
    rehearse(session.estimator, steps.tolist(), previous)
    free = Channelwise(*bands.join(Band.solve_receptors))
    receptors = spectrum.estimate(free).receptors
    if solver := session.bandpass:  # it has taken up what a polarised source leaks into the parallel hands
        bands.each(Band.set_receptors, receptors)
        solver.restart(solver.estimate)
        rehearse(session.estimator, stretch(model.observation, session.premises.survey.best), previous)
        solver.restart_from_rehearsal()
    bands.each(Band.set_receptors, receptors)
    bands.each(Band.forget_residuals)
