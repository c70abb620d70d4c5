"""The gains that follow the elevation: their soltabs, and what they leave unknown of each field's flux."""

import logging
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.elevation import airmass, elevations, typical_opacity
from kalcal_cli.commands.run.output import Output
from kalcal_cli.errors import InputError
from kalcal_cli.filter.update import Belief
from kalcal_cli.rime.model import Model
from kalcal_cli.terms.base import Table
from kalcal_cli.terms.elevation import elevation_gains, has_opacity, opacities_among

log = logging.getLogger(__name__)

_STEPS = 256  # that are written at once


def write_elevation_gains(model: Model, belief: Belief, output: Output) -> list[str]:
    """An amplitude soltab for each, which any tool can apply. Returns the warnings."""
    observation, warnings = model.observation, []
    channels, parts = observation.channels, {term.name: part for term, part in model.parts.items()}
    # A window's two outer channels are nearer to all of its others than any other window's are.
    members = [np.flatnonzero(channels.window == window) for window in range(len(observation.windows))]
    outer = [own[pick(channels.freq[own])] for own in members for pick in (np.argmin, np.argmax)]
    freq, first = np.unique(channels.freq[outer], return_index=True)
    for gain in elevation_gains(model.setting, model.terms):
        (times, field), part = gain.schedule.timetable, parts.get(gain.name, slice(0))
        elevation = elevations(gain.schedule.radec, times, field, observation.antennas.positions)
        solved = belief.mean[part], belief.covariance.diagonal()[part]
        windows, hands = gain.amplitude(elevation[0], *solved)[0].shape[1:]
        axes: dict[str, Any] = {"freq": freq} if windows > 1 else {}
        axes |= {"ant": observation.antennas.names} | (
            {"pol": observation.polarizations} if hands > 1 else {}
        )
        table = Table(f"{gain.name}000", "amplitude", "", axes, {"direction_dependent": False})
        output.add(table, times)
        for start in range(0, len(times), _STEPS):
            both = np.array(np.broadcast_arrays(*gain.amplitude(elevation[start : start + _STEPS], *solved)))
            both = both.swapaxes(2, 3)[:, :, channels.window[outer][first] if windows > 1 else 0]
            output.write_table(table, start, *both.reshape(2, -1, *map(len, axes.values())))
        warnings += gain.warnings()
    for term in opacities_among(model.terms):
        part = model.parts[term]
        zenith, variance = term.zenith(belief.mean[part]), belief.covariance.diagonal()[part]
        log.info("Zenith opacity: %.3f +- %.3f.", zenith.mean(), term.error(variance).mean())
    return warnings


def absorption_errors(model: Model, belief: Belief, reference: float) -> Array:
    """(2, field) the share by which each flux may be off, behind more or less air than the known fields.

    The second row has the part that the state lacks. Without an `opacity` term, both are all that a typical
    atmosphere takes at the `reference` Hz.
    """
    schedule, positions = model.observation.schedule, model.observation.antennas.positions
    assert schedule is not None
    (times, field), count = schedule.timetable, len(schedule.names)
    try:
        path = np.median(airmass(elevations(schedule.radec, times, field, positions)), axis=1)
    except InputError:  # the MS has no true positions
        return np.zeros((2, count))
    known = np.isin(field, schedule.fields_of("standard", "given"))
    excess = np.bincount(field, path - path[known].mean(), count) / np.bincount(field, None, count).clip(1)
    if not has_opacity(model.setting):
        return np.outer([typical_opacity(reference)] * 2, np.abs(excess))
    variance, errors = belief.covariance.diagonal(), np.zeros(2)
    for term in opacities_among(model.terms):
        errors = np.hypot(errors, [term.error(variance[model.parts[term]]).mean(), term.drift_error])
    return np.outer(errors, np.abs(excess))
