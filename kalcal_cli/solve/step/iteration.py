"""The iterated update: linearise, update from the same prior, and move, until the step is short."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.filter.coupling import Curvature
from kalcal_cli.filter.update import Information
from kalcal_cli.fringe.block_phases import free_phases
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import Totals, coupling, direct_gains, far_off, lost_stations
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.relaxation import LOG_STEP, farthest_gain, regraded, relax
from kalcal_cli.solve.step.weighting import baseline_weights

_ITERATIONS, _ALIGNMENTS = 12, 3  # these bound the cost of a step whose model cannot describe the data
_LINEAR = 0.25  # rad: the longest step after which the linearisation still serves
_FINEST = 0.01  # rad: a step so short is linear to single precision
_STALE = 0.35  # a log gain that moves so far has twice or half the information that a kept matrix gives it
_MEASURED = 10.0  # information on a log gain below which its change is noise, and need not settle
_UNSETTLED = 0.3  # of the phase noise: the error that a step may leave because blocks are not independent
_RELEASE, _SURE = 0.7, 4.0  # rad and sigma: a fixed phase that is further off in both is set free


def converge(fit: Fit, admitted: Array | None = None, *, watch: bool = False, loose: bool = False) -> Fit:
    """Iterates on the active baselines, or those `admitted`.

    With `watch`, lost stations are dropped first. A `loose` fit need only be near enough to search from.
    """
    alignments = 0
    for iteration in range(_ITERATIONS):
        baselines = fit.baselines if admitted is None else fit.baselines & admitted
        totals = fit.measure(baselines, slopes=True)
        whole = np.array_equal(baselines, fit.step.present)
        fit = replace(fit, latest=(fit.point, totals) if whole else None)
        if far_off(fit.model, totals):
            if watch and not iteration and (lost := lost_stations(fit.model, totals)).any():
                fit = fit.without(lost)
                totals = totals.only(fit.baselines)
            if alignments < _ALIGNMENTS:
                fit, distance = _aligned(fit, totals)
                if distance > 0.6 * _LINEAR:
                    alignments += 1
                    continue
        fit = _informed(fit, totals, far=loose and not fit.model.keeps_matrix)
        if fit.model.keeps_matrix:
            before, fit = fit, relax(fit, baselines, totals, _LINEAR if loose else None)[0]
            if loose:  # phases that are still wrong pass for low gains, which would weaken the next matrix
                return fit.moved(values=np.where(fit.model.logarithms, before.point.values, fit.point.values))
            if farthest_gain(fit, totals, fit.point.values - before.point.values) < _STALE:
                break
            continue
        before, fit = fit, advanced(fit)
        if is_short(before, fit, totals, loose):
            break
    return _restrained(fit)


def refit(fit: Fit, limit: float | None = None) -> Fit:
    """From another point, with the same matrix where that is kept."""
    if not fit.model.keeps_matrix:
        return converge(fit)
    totals = fit.measure(fit.baselines, slopes=True)
    return relax(regraded(fit, fit.step.bands.sum(Band.gradient, fit.weight)), fit.baselines, totals, limit)[
        0
    ]


def _restrained(fit: Fit) -> Fit:
    """With a posterior whose gains go no further than the iterations went.

    Where the model has next to no power, a linear step in its logarithm has no bound.
    """
    if not fit.model.logarithms.any():
        return fit
    posterior, whole = fit.posterior, fit.phases.whole
    step = (posterior.values - fit.point.values) * fit.model.logarithms
    back = np.clip(step, -LOG_STEP, LOG_STEP) - step
    if not back.any():
        return fit
    gradient = whole.gradient.copy()
    gradient[: len(back)] += posterior.gradient_for(back)
    phases = free_phases(replace(whole, gradient=gradient), fit.floating, fit.point.phase)
    return fit.with_phases(phases)


def _informed(fit: Fit, totals: Totals, far: bool) -> Fit:
    """With the information of the bands' latest slopes."""
    weight = baseline_weights(fit.step, totals, fit.chi2, far)
    matrix: Matrix
    gradient, matrix = fit.step.bands.sum(Band.inform, weight)
    if layout := fit.model.with_free_phases:
        matrix = Curvature(layout, matrix)
        gradient = matrix.gradient(gradient)
    whole = Information(np.concatenate([fit.point.values, fit.point.phase]), gradient, matrix)
    return replace(fit, weight=weight).with_phases(free_phases(whole, fit.floating, fit.point.phase))


def advanced(fit: Fit) -> Fit:
    """Moved to the posterior."""
    values = fit.posterior.values
    step = values - fit.point.values
    step = np.where(fit.model.logarithms, np.clip(step, -LOG_STEP, LOG_STEP), step)
    return fit.moved(values=fit.point.values + step, phase=fit.phases.phase_at(values))


def is_short(before: Fit, after: Fit, totals: Totals, loose: bool) -> bool:
    """Whether a step was short enough for its linearisation."""
    model, phases = after.model, after.phases
    energy = model.of_stations(totals.energy * after.weight)
    used = energy > 0
    if not used.any():
        return True
    # A step's error must stay under the phase noise. It goes as the step's square, or where all terms
    # are phases of one direction, as its cube.
    noise = energy[used] ** -0.5
    cubic = len(model.flux) == 1 and len(model.phase_terms) == len(model.terms)
    tolerance = np.clip(
        np.cbrt(2 * noise) if cubic else 2 * np.sqrt(noise), _LINEAR if loose else _FINEST, _LINEAR
    )
    step, turned = after.point.values - before.point.values, after.point.phase - before.point.phase
    whole = np.concatenate([step, turned])
    overall = np.sqrt(max(whole @ phases.whole.matrix @ whole, 0) / energy.sum())
    gains = np.abs(step[model.logarithms & (phases.information.matrix.diagonal() > _MEASURED)]).max(initial=0)
    if model.layout and overall * coupling(model, totals.energy * after.weight) > _UNSETTLED * np.median(
        noise
    ):
        return False
    if max(overall, gains / 2) > tolerance.mean() / 2:
        return False
    return bool((model.phase_change(step, turned, after.step.time, used)[used] < tolerance).all())


def _aligned(fit: Fit, totals: Totals) -> tuple[Fit, float]:
    """Moved straight to each station's best gain; and the longest move, in rad or in log amplitude."""
    model, energy = fit.model, fit.model.of_stations(totals.energy)
    used = energy > 0
    if not used.any():
        return fit, 0.0
    phase, level = direct_gains(model, totals)
    # Phases count from the fixed station with which most others agree.
    voters = fit.fixed & used if (fit.fixed & used).any() else used
    agreement = np.cos(phase[voters][:, None] - phase[voters]).sum(axis=1)
    phase = wrap(phase - phase[voters][np.argmax(agreement)]) * used
    fixed = fit.fixed & ~((np.abs(phase) > _RELEASE) & (np.abs(phase) * np.sqrt(energy) > _SURE))
    phase[fixed] = 0
    fit = fit.moved(phase=fit.point.phase + phase).anchored(fixed=fixed)
    if model.free_level:
        fit = fit.moved(level=fit.point.level + level)
    elif (term := model.amplitude) is not None:
        values, own = fit.point.values.copy(), term.rows(np.ones(len(term.supports)), fit.step.time)[used] > 0
        values[model.parts[term]] += (
            level[used] @ own / np.maximum(own.sum(axis=0), 1) / term.traits.amplitude
        )
        fit = fit.moved(values=values)
    else:
        level = 0 * level
    return fit, float(max(np.abs(phase).max(), np.abs(level).max()))
