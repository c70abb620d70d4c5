"""Gains that jumped between two calibrator scans. Nothing tells when, so no target between can use them."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.rime.model import Model, lines
from kalcal_cli.solve.lock.jumps import night_starts
from kalcal_cli.solve.lock.state import FLOATING
from kalcal_cli.solve.session import Session
from kalcal_cli.solve.step.inflation import RENEW

HARMFUL = 0.25  # rad, or as a share of the amplitude: a smaller change leaves a target within a quarter
_UNUSUAL = 5.0  # times the change that is usual for the station and for the array, or its sigma
_RENEWED = 2.0  # the same for a station that had to be found anew, which is a sign in itself
_HABIT = 4  # stretches, from which a station's own changes tell what is usual for it


@dataclass(frozen=True)
class Changes:
    """What each station's gains did over the stretches of targets that it has calibrators around."""

    jumped: Array  # (time, ant, hand) bool, on the targets
    usual: Array  # (ant,) the median change of the others, in rad or as a share of the amplitude


def changes(session: Session) -> Changes:
    """From the filter's surprise at each station's first step after targets."""
    model, schedule, status = session.model, session.model.observation.schedule, session.status
    jumped, hands = np.zeros((*status.shape, 2), bool), model.phase_table.shape[1]
    if schedule is None:
        return Changes(jumped[..., :hands], np.zeros(model.stations))
    target, nights = schedule.steps_of("target"), night_starts(model)
    tracked = (status >= FLOATING) & ~(session.failed > 0).all(axis=(2, 3))  # a burst shows no gain
    apart = [term for term in model.terms if term.traits.phase and term.mapped]
    # Each station's latest step on any calibrator, and on one that the targets take their phases from.
    latest, near = np.full((2, model.stations), -1)
    spans, sizes, floors, passed = [], [], [], np.cumsum(target)
    for step, time in enumerate(times := model.observation.times):
        if nights[step]:
            latest[:] = near[:] = -1
        far = any(term.rows(np.ones(len(term.supports)), time).any() for term in apart)
        since = np.array(latest) if far else np.choose(near < 0, [near, latest])
        back = tracked[step] & (since >= 0) & (passed[step] > passed[since])
        if back.any():
            size, sigma, usual = _change(session, step, far | (near < 0))
            # A station that skipped a scan has had longer to drift than those which set the usual change.
            waited = time - times[np.maximum(since, 0)]
            longer = np.maximum(waited / (time - np.median(times[since[tracked[step] & (since >= 0)]])), 1)
            spans.append((since, step))
            sizes.append(np.where(back[:, None], size, np.nan))
            renewed = session.estimator.journal.read(step)["inflation"] & RENEW > 0
            usual = usual * np.where(renewed, _RENEWED / _UNUSUAL, 1)
            floors.append(np.maximum(sigma, np.maximum(usual, HARMFUL / _UNUSUAL) * longer))
        latest[tracked[step]] = step
        near[tracked[step] & (not far)] = step
    if not spans:
        return Changes(jumped[..., :hands], np.zeros(model.stations))
    size = np.array(sizes)  # (span, ant, hand)
    own = _lower_median(size.max(axis=2), 0) * (np.isfinite(size[..., 0]).sum(axis=0) >= _HABIT)
    wild = size > np.maximum(HARMFUL, _UNUSUAL * np.maximum(own, floors))[..., None]
    for (since, step), paths in zip(spans, wild, strict=True):
        for ant, hand in np.argwhere(paths):
            jumped[since[ant] : step, ant, hand] |= target[since[ant] : step]
        # Phases count from the reference. A station that missed its jump has that spread over its absence.
        missed = ~tracked[model.observation.scans == model.observation.scans[step]].any(axis=0)
        for ant in np.flatnonzero(missed & (since >= 0) & paths[model.setting.reference].any()):
            absence = slice(since[ant], step + np.append(tracked[step:, ant], True).argmax())
            jumped[absence, ant] |= target[absence, None]
    return Changes(jumped[..., :hands], _lower_median(np.where(wild, np.nan, size).max(axis=2), 0))


def unbracketed(model: Model) -> Array:
    """(time,) bool: the targets that have no calibrator before them in their night, or none after."""
    if (schedule := model.observation.schedule) is None:
        return np.zeros(len(model.observation.times), bool)
    nights = np.split(~schedule.steps_of("target"), np.flatnonzero(night_starts(model)))
    return np.concatenate([(np.cumsum(one) == 0) | (np.cumsum(one[::-1])[::-1] == 0) for one in nights])


def one_sided(session: Session) -> Array:
    """(ant,) bool: it has gains on targets, but missed all the array's calibrators before or after them."""
    schedule, carried = session.model.observation.schedule, session.bridged()
    if schedule is None or carried is None:
        return np.zeros(session.model.stations, bool)
    tracked, between = session.status >= FLOATING, schedule.steps_of("target") & ~unbracketed(session.model)
    held = (np.cumsum(tracked, axis=0) > 0) & (np.cumsum(tracked[::-1], axis=0)[::-1] > 0)
    return np.count_nonzero((carried & ~held)[between], axis=0) > 0


def _change(session: Session, step: int, slopes_only: Array) -> tuple[Array, Array, Array]:
    """(ant, hand) the rms over the band of what a step's data moved, against the array.

    Also returns its (ant,) sigma, and the array's median. Of some (ant,) bool, the mean phase does not count.
    """
    model, times, journal = session.model, session.estimator.times, session.estimator.journal
    steps = [max(step - 2, 0), step - 1, step]
    earlier, before, mean = (journal.read(index)["mean"].copy() for index in steps)
    record = journal.read(step)
    # Steps without data hold the filter's prediction, and so its rates.
    rate = (before - earlier) / max(times[step - 1] - times[steps[0]], 1e-9)
    rate *= not session.status[step - 1].any()
    moved = _log_gains(model, mean - before - rate * (times[step] - times[step - 1]), times[step])
    used = model.paths & (session.failed[step] <= 0) & (record["lock"] >= FLOATING)[:, None, None]
    used = used[..., model.observation.channels.window]
    # A station that was searched for anew has made any number of turns, and so have all with the reference.
    anew = (record["inflation"] > 0) | (record["inflation"][model.setting.reference] > 0)
    level = moved.real - _lower_median(np.where(used, moved.real, np.nan), 0)
    phase = moved.imag - np.where(
        anew.all(),
        np.angle(np.sum(used * np.exp(1j * moved.imag), axis=0)),
        _lower_median(np.where(used & ~anew[:, None, None], moved.imag, np.nan), 0),
    )
    mean_phase = np.angle(np.sum(used * np.exp(1j * phase), axis=2, keepdims=True))
    phase -= mean_phase * slopes_only[:, None, None]
    phase = np.where((anew | slopes_only)[:, None, None], wrap(phase), phase)
    size = np.sqrt(np.sum(used * (level**2 + phase**2), axis=2) / np.maximum(used.sum(axis=2), 1))
    rows = model.mean_phase_rows(times[step])
    rows = rows - rows[record["anchor"]]
    variance = np.einsum("av,av->a", rows @ record["rows"][: model.size, : model.size], rows)
    usual = _lower_median(np.where(used.any(axis=(1, 2)), size.max(axis=1), np.nan), 0)
    return size, np.sqrt(np.abs(variance)), usual


def _log_gains(model: Model, values: Array, time: float) -> Array:
    """(ant, hand, chan) complex, from the terms that are the stations' own in all fields."""
    channels, hands = model.observation.channels, model.phase_table.shape[1]
    total = np.zeros((model.stations, hands, len(channels.freq)), complex)
    for term, part in model.parts.items():
        if term.traits.per_station and not term.mapped and (own := lines(term, channels)):
            quantities = term.quantities(values[part], time)
            total += np.einsum("aq,qp,qc->apc", quantities, own.pols[:, :hands], own.spectra, optimize=True)
    return total


def _lower_median(values: Array, axis: int) -> Array:
    """Over those that are not NaN; 0 if none is."""
    middle = np.maximum(np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis), middle, axis).squeeze(axis))
