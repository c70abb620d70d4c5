"""Passes over a band's residuals for a round. Each gives sums that add up over the bands."""

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.commands.image.residuals import Task, residuals
from kalcal_cli.commands.image.sightlines import BeamVoltages, Sightlines
from kalcal_cli.geometry import EARTH_ROTATION, lmn, sky_axes
from kalcal_cli.imaging import cells
from kalcal_cli.likelihood.band import Band
from kalcal_cli.rime.coherency import station_uvw


def audit(band: Band, task: Task) -> tuple[Array, Array]:
    """The sums of `Residuals.held_out`; and (4, baseline) those of the residuals' and the model's weighted
    power, of the length in m, and of 1, over the other samples."""
    judged, sums = np.zeros(3), np.zeros((4, len(task.source.observation.ant1)))
    with task.opened() as run:
        for step in residuals(band, task, run):
            power, count = step.power()
            sums += [power, step.model_power, count * np.hypot(*step.uvw[:, :2].T), count]
            judged += step.held_out
    return judged, sums


def toward_sources(
    band: Band, task: Task, layout: cells.Layout, radec: Array, trust: Array, smearing: bool
) -> tuple[Array, Array]:
    """What `cells.averaged` takes, for (source, 2) directions and the (baseline,) bool ones in `trust`."""
    observation, freq = task.source.observation, band.channels.freq
    ends, stations = np.column_stack([observation.ant1, observation.ant2]), len(observation.antennas.names)
    offset = lmn(radec, observation.phase_centre) - [0, 0, 1]
    drift = np.cross(EARTH_ROTATION * sky_axes(observation.phase_centre)[:, 2], offset)
    offset32, drift32 = (np.float32(1 / LIGHT_SPEED) * part.T.astype(np.float32) for part in (offset, drift))
    sums, placed = np.zeros((cells.COUNT, 3, len(radec)), np.float32), np.zeros((5, cells.COUNT))
    parts = [np.flatnonzero(layout.part(freq) == part) for part in np.unique(layout.part(freq))]
    with task.opened() as run:
        sightlines = Sightlines(
            run, task.source, freq, radec, BeamVoltages(run, task.source, radec, task.config)
        )
        for step in residuals(band, task, run):
            positions = station_uvw(step.uvw, ends, stations)[0]
            used = np.flatnonzero(step.weight.any(axis=1) & trust)
            uvw, weight = step.uvw[used], step.weight[used]
            cell, sign = layout.locate(uvw, freq)
            placed += cells.moments(cell, uvw * sign[:, None], freq, weight, layout.reference_freq)
            unshared = uvw - (positions[ends[used, 1]] - positions[ends[used, 0]])
            spans = smearing * band.channels.width.mean(), smearing * step.interval * freq.mean(), freq.mean()
            turns = np.array([uvw * spans[0], uvw * spans[1], unshared * spans[2]], np.float32) @ np.array(
                [offset32, drift32, offset32]
            )
            given = sightlines.at(step.time, -positions @ offset.T), ends[used], turns
            samples = step.vis[used], weight, cell, sign
            # The parts of the band have cells of their own, so no two threads write to the same.
            band.threads.map(lambda k: cells.add_samples(*given, samples, parts[k], sums), len(parts))  # noqa: B023
    return sums, placed
