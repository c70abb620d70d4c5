"""A sample of the data beside the model that `apply --subtract` makes of a solution file."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.plan import make_plan
from kalcal_cli.commands.apply.subtraction import Subtraction, subtraction
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.windows import rival_frequencies, without
from kalcal_cli.io.ms.subbands import ordered_windows
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.likelihood.sample import Sample, take_sample
from kalcal_cli.solutions.stored import StoredRun
from kalcal_cli.solve.lock.state import FLOATING

_STEPS = 4  # each costs about as much as a step of `apply`
_MANY = 256  # stations, from which one step holds many times the samples that are needed, and half serve
_CELLS = 1 << 15  # baselines x channels of a step: they give a station's chi-square to a few percent
_CHANNELS = 4  # at least so many, to see a wrong slope across the band
_PLANE_OF_HAND = {"scalar": [0, -1, -1, 0], "diagonal": [0, -1, -1, 1], "full": [0, 1, 2, 3]}


@dataclass(frozen=True)
class Comparison:
    """One sampled step."""

    sample: Sample
    model: Array  # (plane, baseline, chan), not finite where the file has no solution


@dataclass(frozen=True)
class _Rows:
    """One window of a sample, as `apply` sees the rows of an MS."""

    time: float
    interval: float
    uvw: Array
    freq: Array
    width: Array
    models: Array | None


def sampled_steps(lock: Array) -> list[int]:
    """From (time, ant) lock states: in each part of the run, the step with the most unknown wraps.

    Those are the hardest to write. Among equals, the middle one is taken.
    """
    solved = np.flatnonzero((lock >= FLOATING).sum(axis=1) > 1)
    chosen = []
    for part in filter(len, np.array_split(solved, _STEPS if lock.shape[1] < _MANY else _STEPS // 2)):
        floating = (lock[part] == FLOATING).sum(axis=1)
        hardest = part[floating == floating.max()]
        chosen.append(int(hardest[len(hardest) // 2]))
    return chosen


def sampled_channels(usable: Array, baselines: int) -> Array:
    """Evenly spread ones of the (chan,) bool usable channels."""
    channels = np.flatnonzero(usable)
    stride = -(-len(channels) // max(_CELLS // baselines, _CHANNELS))
    return channels[(len(channels) - 1) % stride // 2 :: stride]


def compare(file: Solutions, source: Source, bands: Bands) -> Iterator[Comparison]:
    """The sampled steps of a run's own file. Only the bands need see the data."""
    observation, run = source.observation, StoredRun(file)
    steps = sampled_steps(file.dataset("lock")[:])
    if not steps:
        return
    channels = sampled_channels(np.isfinite(file.dataset("channel_noise")[:]), len(observation.ant1))
    by_field: dict[tuple[float, float], list[Subtraction]] = {}
    for step in steps:
        sample, centre = take_sample(bands, step, channels), observation.centre_at(observation.times[step])
        if centre not in by_field:
            by_field[centre] = window_subtractions(
                run, replace(source, observation=observation.of_step(step))
            )
        parts = [
            by_field[centre][window].model(rows, observation.ant1, observation.ant2)
            for window, rows in window_rows(sample, source)
        ]
        yield Comparison(sample, as_planes(np.concatenate(parts, axis=-1), source))


def window_subtractions(run: StoredRun, source: Source) -> list[Subtraction]:
    """One for each window. Only windows that overlap in frequency need different ones."""
    plan, first = make_plan(run, None, True, (), False, "linear"), source.scans[0]
    windows = [holders[0][1] for holders in ordered_windows(source.scans)]
    rivals, made = rival_frequencies(run.solutions, windows, first.path), {}
    for key, barred in {one.tobytes(): one for one in rivals}.items():
        own = copy(run)
        own.soltabs = [without(soltab, barred) for soltab in run.soltabs]
        made[key] = subtraction(own, plan, source.observation, first.folder)
    return [made[one.tobytes()] for one in rivals]


def window_rows(sample: Sample, source: Source) -> Iterator[tuple[int, Any]]:
    observation = source.observation
    channels, columns = observation.channels.select(sample.channels), sample.columns
    if columns is not None:
        plane = np.array(_PLANE_OF_HAND[source.planes])
        columns = columns[:, plane] * (plane >= 0)[:, None, None]
    time, interval = float(observation.times[sample.step]), float(observation.intervals[sample.step])
    uvw = -sample.uvw if source.flip_uvw else sample.uvw  # as the MS has them
    for window in np.unique(channels.window):
        own = channels.window == window
        models = None if columns is None else columns[..., own]
        yield window, _Rows(time, interval, uvw, channels.freq[own], channels.width[own], models)


def as_planes(hands: Array, source: Source) -> Array:
    """(4, baseline, chan) -> (plane, baseline, chan). A scalar run's hands are alike."""
    if source.planes == "scalar":
        return hands[[0 if source.observation.hands[0] else 3]]
    return hands if source.planes == "full" else hands[[0, 3]]
