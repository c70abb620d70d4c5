"""A faint station's fringe over many steps, where every station has a fringe rate of its own."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood import search_sums
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import Totals, direct_gains
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.solve.step.fit import Fit

_FINER = 4  # trial rates for each step, between which a fringe loses at most 5% of its power


def has_rates(model: Model) -> bool:
    """Whether the config gives the stations' phases a rate, as for VLBI."""
    plain = not model.directional and model.rotation is None
    return plain and any(term.traits.phase and term.options.order for term in model.terms)


def derotated_sums(fit: Fit, depth: int, baselines: Array, wanted: Array) -> tuple[Array, Array]:
    """`search_sums.correlate`'s sums over `depth` steps of this scan, at each station's best rate.

    Also returns (ant,) the log of the rates that were tried, if one of them won; else 0.
    """
    observation, bands = fit.model.observation, fit.step.bands
    whole = np.flatnonzero(observation.scans == observation.scans[fit.step.index])
    scan = whole[whole < fit.step.index + depth][-depth:].tolist()  # earlier ones too, near its end
    fit.step.effort.passes += 2 * len(scan)
    each = np.array(
        [
            bands.join(search_sums.correlate, [step], _followed(fit, step, wanted), baselines, wanted, False)[
                :, wanted
            ]
            for step in scan
        ]
    )
    bands.each(Band.load, fit.step.index)
    seconds, trials = observation.times[scan] - fit.step.time, np.log(len(scan))
    rates = 2 * np.pi * np.fft.fftfreq(_FINER * len(scan), observation.intervals[fit.step.index])
    turns = np.exp(-1j * np.outer(rates, seconds))
    sums, penalty = np.zeros((4, len(wanted), *each.shape[3:]), complex), np.zeros(len(wanted))
    sums[:, wanted] = each.sum(axis=0)
    for row, station in enumerate(np.flatnonzero(wanted)):
        cross = np.tensordot(turns, each[:, 0, row], 1)
        power = _best_power(cross, sums[1, station].real, observation.channels.window)
        if power.max() > power[0] + trials:
            sums[0, station], penalty[station] = cross[power.argmax()], trials
    return sums, penalty


def _followed(fit: Fit, step: int, wanted: Array) -> Point:
    """With the phases that the stations which are placed have at a step, to which the bands move."""
    model, bands = fit.model, fit.step.bands
    placed = (bands.sum(Band.load, step) > 0) & model.among(fit.active & ~wanted)
    if step == fit.step.index or not placed.any():
        return fit.point
    totals = Totals.of(bands.sum(Band.measure, fit.point, placed))
    phase, energy = direct_gains(model, totals)[0], model.of_stations(totals.energy)
    origin = fit.anchor if energy[fit.anchor] else energy.argmax()
    return replace(fit.point, phase=fit.point.phase + (phase - phase[origin]) * (energy > 0))


def _best_power(cross: Array, energy: Array, window: Array) -> Array:
    """(rate,) (S/N)^2 / 2 at the best delay, from (rate, pol, chan) sums and their (pol, chan) energy."""
    size, power = 2 * np.bincount(window).max(), 0.0
    for own in (window == index for index in np.unique(window)):
        weight = np.maximum(2 * energy[:, own].sum(axis=1, keepdims=True), 1e-300)
        power = power + (np.abs(np.fft.fft(cross[..., own], size)) ** 2 / weight).sum(axis=1)
    return np.max(power, axis=1)
