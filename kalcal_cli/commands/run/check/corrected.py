"""A small sample of the corrected calibrators, kept in the solution file for the report."""

from collections.abc import Iterator, Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.run.check.comparison import sampled_channels
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.windows import rival_frequencies, without
from kalcal_cli.io.ms.subbands import ordered_windows
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.likelihood.sample import Sample, take_sample
from kalcal_cli.rime.jones import HANDS
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.response import correcting_response
from kalcal_cli.solutions.stored import StoredRun
from kalcal_cli.solve.lock.state import FLOATING

_FIELDS = 8  # calibrators, as many as the report draws
_STEPS = 2  # of each that the file's check has not sampled; every one is read once more
_PLANE_OF_HAND = {1: [0, 0, 0, 0], 2: [0, 0, 1, 1], 4: [0, 1, 2, 3]}


def corrected_sample(
    file: Solutions, source: Source, bands: Bands, taken: Sequence[Sample]
) -> dict[str, Array]:
    """The datasets `corrected_*` of dishes in one direction, from the samples at hand and any more it needs.

    All but `corrected_step` are (step, baseline), and NaN without data or solutions.
    """
    if len(file.directions) != 1 or not source.observation.dishes:
        return {}
    samples = sorted([*taken, *_further_samples(file, source, bands, taken)], key=lambda sample: sample.step)
    if not samples:
        return {}
    run, observation = StoredRun(file), source.observation
    windows = [holders[0][1] for holders in ordered_windows(source.scans)]
    response = correcting_response(run, observation, file.direction_radec, source.scans[0].folder)
    gains = [
        Gains(
            [without(tab, rivals) for tab in run.soltabs],
            observation.antennas.names,
            file.directions,
            observation.feeds,
            response=response,
        )
        for rivals in rival_frequencies(file, windows, source.scans[0].path)
    ]
    mean = np.array([_mean(sample, source, gains) for sample in samples])
    distance = np.array([np.hypot(*sample.uvw[:, :2].T) for sample in samples])
    return {
        "corrected_step": np.array([sample.step for sample in samples]),
        "corrected_uv_distance": np.where(np.isfinite(mean), distance, np.nan).astype("f4"),
        "corrected_amplitude": np.abs(mean).astype("f4"),
        "corrected_phase": np.angle(mean).astype("f4"),
    }


def _further_samples(
    file: Solutions, source: Source, bands: Bands, taken: Sequence[Sample]
) -> Iterator[Sample]:
    """Of the calibrators that those `taken` leave out: the middle step of each part of their time."""
    observation = source.observation
    if observation.schedule is None:
        return
    field, solved = observation.schedule.field, (file.dataset("lock")[:] >= FLOATING).sum(axis=1) > 1
    usable = np.isfinite(file.dataset("channel_noise")[:])
    for one in np.setdiff1d(np.unique(field[solved])[:_FIELDS], [field[sample.step] for sample in taken]):
        for part in filter(len, np.array_split(np.flatnonzero(solved & (field == one)), _STEPS)):
            yield take_sample(
                bands, int(part[len(part) // 2]), sampled_channels(usable, len(observation.ant1))
            )


def _mean(sample: Sample, source: Source, gains: Sequence[Gains]) -> Array:
    """(baseline,) the corrected visibility, weighted over channels and parallel hands."""
    observation, channels = source.observation, source.observation.channels.select(sample.channels)
    ends, planes = (observation.ant1, observation.ant2), _PLANE_OF_HAND[len(sample.vis)]
    vis, weight = sample.vis[planes], sample.weight[planes]
    if len(sample.vis) < 4:
        vis[1:3] = 0
    for window in np.unique(channels.window):
        own = channels.window == window
        jones = gains[window].at(observation.times[sample.step], channels.freq[own])
        vis[..., own] = jones.correct(vis[..., own], *ends)
        if (factor := jones.weight_factor(*ends)) is not None:
            weight[..., own] *= factor
    usable = np.isfinite(vis[HANDS])
    vis, weight = (np.where(usable, part[HANDS], 0) for part in (vis, weight))
    total = weight.sum(axis=(0, 2))
    with np.errstate(invalid="ignore"):
        return (vis * weight).sum(axis=(0, 2)) / total
