"""The opening of a run: some data are filtered until the premises hold and the noise is the residuals'.

The data tried are the first step's, and then the last trial is that step of the run. If the first step is
poor, or a bandpass is needed, they are a rehearsal instead, after which the run starts anew.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import separation
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.first_noise import refine_thermal
from kalcal_cli.sky.patches import patch_centres
from kalcal_cli.solve.lock.jumps import night_starts
from kalcal_cli.solve.lock.state import UNLOCKED
from kalcal_cli.solve.opening.cross_hand import cross_hand_prior
from kalcal_cli.solve.opening.dead import without_dead_paths
from kalcal_cli.solve.opening.receptors import rehearse_receptors
from kalcal_cli.solve.opening.rehearsal import (
    at_rehearsed_amplitudes,
    carried_constants,
    rehearse,
    rough_log_fluxes,
)
from kalcal_cli.solve.opening.survey import first_noise, stretch
from kalcal_cli.solve.session import Premises, Session
from kalcal_cli.solve.step.inflation import may_jump
from kalcal_cli.solve.step.tracker import Outcome
from kalcal_cli.solve.workspace import Workspace

log = logging.getLogger(__name__)

_TRIALS = 10  # at most
_SAME_NOISE, _RESCALE = 0.2, 0.6  # in log variance
_NEAR_NOISE = 0.7  # the same for a rehearsal, whose fit is not kept
_OVERRATED = 2.0  # times the data's flux scale: a fringe then has a quarter of the power expected of it
_MOVED = np.radians(1 / 3600)  # a smaller move changes neither a screen nor a beam
_SIGNIFICANT = 9  # sigma^2: a smaller offset of a source may be noise
_LONG_RUN = 10  # steps, in which the running mean of the noise forgets its start
_SPARSE = 0.25  # of a band: windows that fill less give a delay sidelobes nearly as high as its peak
_MOST = 75  # the percentile of the channels whose noise must have settled; the rest may hold interference


@dataclass(frozen=True)
class Trial:
    """What came of filtering some data once."""

    outcome: Outcome
    noise_change: Array  # (chan,) the log of the residuals' variance over that assumed; NaN without data
    found_bandpass: bool  # its fit had none yet


def begin(premises: Premises, bands: Bands, workspace: Workspace, named: int | None) -> Session:
    """The session to go on with. `named` is the reference that the config names."""
    session = Session(premises, bands, workspace)
    trial, missed = _try(session, None), False
    for _ in range(_TRIALS - 1 if session.estimator.tracker.guided else 0):
        outcome = trial.outcome
        # Searches that are this hard may not succeed again, and a long run goes on learning its noise.
        whole = not (outcome.lock.status == UNLOCKED).any()
        long = session.model.observation.lasts(_LONG_RUN)
        hard_won = missed and whole and long and not session.premises.rehearsed
        missed |= not whole
        better = (
            _other_reference(session, outcome, named)
            or without_dead_paths(session, outcome, named)
            or _moved_sources(session, outcome)
            or _lower_scale(session, outcome)
        )
        if better:
            if better.model.bandpass:  # it starts anew, and would lose a window's edges in this trial's noise
                first_noise(bands, better.model.observation, better.survey.best)
            session = Session(better, bands, workspace)
        elif (factor := 1.0 if hard_won else _weight_factor(session, trial)) is None or trial.found_bandpass:
            session.rewind()
        else:
            session.estimator.reweigh(factor)
            break
        trial = _try(session, outcome if outcome.fit.model is session.model else None)
    if session.premises.rehearsed:
        _start_from(session, trial.outcome)
    rehearse_receptors(session, trial.outcome)
    if known := cross_hand_prior(session.estimator.dynamics, bands):
        session.rewind(known)
    return session


def _try(session: Session, previous: Outcome | None) -> Trial:
    """A rehearsal starts from a `previous` one."""
    model, bands, survey, solver = session.model, session.bands, session.premises.survey, session.bandpass
    assumed, lacked_bandpass = bands.join(Band.variance), solver is not None and not solver.solved
    bands.each(Band.forget_residuals)
    if session.premises.rehearsed:
        # Starting values belong to the beginning, unless that is too poor to try them on.
        started = survey.opens_well and any(term.options.start for term in model.terms)
        steps = stretch(model.observation, survey.first if started else survey.best)
        outcome = rehearse(session.estimator, steps, None if started or model.directional else previous)
    else:
        for _ in range(survey.first + 1):
            outcome = session.step()
    if solver:
        solver.restart_from_rehearsal(np.maximum(assumed / bands.join(Band.variance), 1))
    found_bandpass = solver is not None and lacked_bandpass == solver.solved
    return Trial(outcome, np.log(bands.join(Band.known_variance) / assumed), found_bandpass)


def _other_reference(session: Session, outcome: Outcome, named: int | None) -> Premises | None:
    """If the reference shows no fringes, and is not the user's own, merely flagged in the data tried."""
    premises, reference, locked = session.premises, session.model.setting.reference, outcome.lock.tracked
    survey, notes = premises.survey, premises.notes
    comes_later = reference == named and not outcome.lock.status[reference] and survey.heard[reference]
    if locked[reference] or not locked.any() or comes_later:
        return None
    better, names = int(survey.ranking[locked[survey.ranking]][0]), session.model.observation.antennas.names
    if reference == named:
        notes += (f"{names[reference]} shows no fringes, so {names[better]} is the reference.",)
        log.warning("%s", notes[-1])
    return replace(
        premises,
        model=premises.problem.model(better, survey.best_window, survey.paths),
        scale=None,
        notes=notes,
    )


def _moved_sources(session: Session, outcome: Outcome) -> Premises | None:
    """With the patches' screens and beams taken toward where their sources turn out to be."""
    premises, model, belief = session.premises, session.model, outcome.posterior.belief
    sky, terms = model.setting.sky, [term for term in model.terms if term.traits.moves_sources]
    if (
        sky is None
        or not terms
        or not (model.directional or model.setting.beam)
        or not premises.problem.by_patches
    ):
        return None
    for term in terms:
        mean, variance = belief.mean[model.parts[term]], np.diag(belief.covariance)[model.parts[term]]
        sky = term.refined(sky, np.where(mean**2 > _SIGNIFICANT * variance, mean, 0))
    radec = np.vstack([patch_centres(sky), model.setting.direction_radec[len(sky.patch_names) :]])
    if separation(radec, model.setting.direction_radec).max() < _MOVED:
        return None
    problem = premises.problem.towards(premises.config, radec)
    return replace(
        premises,
        problem=problem,
        model=problem.model(model.setting.reference, model.setting.best_window, model.setting.paths),
        scale=None,
    )


def _lower_scale(session: Session, outcome: Outcome) -> Premises | None:
    """On the flux scale of the stations that locked, if the others were sought with far too bright a model.

    The first guess counts the power of unmodelled sources too. A faint fringe then passes for a dead one.
    """
    model, lock = session.model, outcome.lock
    if session.scale <= 1 or model.bandpass or not (lock.tracked.any() and (lock.status == UNLOCKED).any()):
        return None
    level = (lock.level - 0.5 * np.log(session.scale)) * model.free_level
    if term := model.amplitude:
        moved = (outcome.posterior.values - np.nan_to_num(session.start))[model.parts[term]]
        level = term.traits.amplitude * term.quantities(moved, outcome.fit.step.time).mean(axis=1)
    factor = float(np.exp(2 * np.median(level[lock.tracked])))
    return replace(session.premises, scale=session.scale * factor) if factor < 1 / _OVERRATED else None


def _weight_factor(session: Session, trial: Trial) -> float | None:
    """The factor on its information with which a trial can stand; None if its noise was too wrong."""
    change, estimator, rehearsed = (
        trial.noise_change[np.isfinite(trial.noise_change)],
        session.estimator,
        session.premises.rehearsed,
    )
    # Where covariances are worth holding, a trial is dear. Its baselines' weights have made up for the noise.
    if not change.size or estimator.holds:
        return 1.0
    # A change that all channels share needs no new search.
    common = float(np.median(change))
    common *= abs(common) < _RESCALE and not (rehearsed or estimator.tracker.tikhonov[1].any())
    # A long run goes on learning; a short one has only these trials.
    length = 1 if session.model.observation.lasts(_LONG_RUN) else len(estimator.times) / _LONG_RUN
    tolerance = (_NEAR_NOISE if rehearsed else _SAME_NOISE) * length
    return None if np.percentile(np.abs(change - common), _MOST) > tolerance else float(np.exp(-common))


def _carries_constants(session: Session) -> bool:
    """Whether a poor start needs the rehearsal's, and they can serve it.

    Known phases of windows that lie far apart would give the first search for a delay many equal peaks.
    """
    model, survey = session.model, session.premises.survey
    freq, window = model.observation.channels.freq, model.observation.channels.window
    spans = sum(np.ptp(freq[window == own]) for own in np.unique(window))
    sparse = 0 < spans < _SPARSE * np.ptp(freq) and may_jump(model)
    return not (survey.opens_well or sparse or night_starts(model)[survey.first + 1 : survey.best + 1].any())


def _start_from(session: Session, rehearsal: Outcome) -> None:
    """Goes to the first step, with what the rehearsal found of the constants if they need it."""
    model, belief = session.model, rehearsal.posterior.belief
    if rehearsal.baselines.any():
        session.bands.each(refine_thermal, rehearsal.baselines)
    known = carried_constants(session.estimator.dynamics, belief) if _carries_constants(session) else None
    session.start = at_rehearsed_amplitudes(model, session.start, belief)
    if term := model.field_spectra:
        fluxes = rough_log_fluxes(model, session.bands, rehearsal.fit.point)
        session.start[model.parts[term]][:: len(term.components)] = fluxes
    session.rewind(known)
