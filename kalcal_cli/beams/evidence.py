"""Whether uncalibrated data hold a known response, told from ratios in which the gains cancel.

Two ratios serve. YY / XX is constant in time on each baseline, unless the response changes it. And
XY YX / (XX YY) is free of all diagonal gains. Each baseline votes for the model that its ratios follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.response import Response
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor, is_polarised

# Fractional. Leakage, and the drift of one hand against the other, can mimic a smaller change.
VISIBLE = 0.03
_COHERENT = 0.5  # squared coherence of the parallel hands: below it, noise outweighs the source
_DECISIVE = 2.5  # sigma of the count of votes
_FEWEST_VOTES = 3  # the baselines of three stations
_NEAREST = 30  # baselines: in LOFAR's core they span under 500 m
_STEPS, _BASELINES, _CHANNELS = 12, 200, 64  # of the sample, which then takes 5 MB


@dataclass(frozen=True)
class Correlations:
    """A small part of the data, spread over the observation."""

    times: Array  # (time,)
    freq: Array  # (chan,)
    ends: Array  # (baseline, 2)
    vis: Array  # (time, 2, 2, baseline, chan), 0 where flagged
    sky: Array  # the same axes; an unpolarised sky is the identity, since only ratios count
    circular: bool

    @property
    def polarised(self) -> bool:
        """Whether the model has any Q, U or V."""
        return bool(self.sky[:, 0, 1].any() or (self.sky[:, 0, 0] != self.sky[:, 1, 1]).any())

    def least_rotated(self) -> "Correlations":
        """Of the `shortest` baselines: the first few, in the upper half of the band."""
        upper = self.freq >= np.median(self.freq)
        vis, sky = (part[..., :_NEAREST, upper] for part in (self.vis, self.sky))
        return replace(self, freq=self.freq[upper], ends=self.ends[:_NEAREST], vis=vis, sky=sky)

    def through(self, response: Response) -> Array:
        """The sky as the response passes it on, in its first direction."""
        jones = np.array([response.jones(time, self.freq)[:, 0] for time in self.times])
        left, right = (np.moveaxis(jones[:, end], 1, 3) for end in self.ends.T)
        half = np.einsum("tik...,tkl...->til...", left, self.sky)
        return np.einsum("til...,tjl...->tij...", half, right.conj())


def spread(count: int, most: int) -> Array:
    """At most so many indices below `count`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _steps_of(observation: Observation, sky: Sky | None) -> Array:
    """The steps that look at this sky."""
    if observation.schedule is None or sky is None:
        return np.arange(len(observation.times))
    schedule = observation.schedule
    return np.flatnonzero(schedule.field == separation(schedule.radec, sky.radec[0]).argmin())


def read_sample(
    observation: Observation,
    scans: Sequence[Scan],
    sky: Sky | None,
    *,
    shortest: bool = False,
    steps: int = _STEPS,
) -> Correlations:
    """Of one sub-band. `sky` is None for model columns, or for no model. Baselines may be the `shortest`."""
    ends = np.stack([observation.ant1, observation.ant2], axis=1)
    length = np.linalg.norm(np.diff(observation.antennas.positions[ends], axis=1)[:, 0], axis=1)
    rows = np.argsort(length)[slice(_BASELINES) if shortest else spread(len(ends), _BASELINES)]
    starts = [one.windows[0].freq[0] for one in scans]
    subset = [index for index, start in enumerate(starts) if start == sorted(starts)[len(starts) // 2]]
    indices, vis, models = _steps_of(observation, sky), [], []
    indices = indices[spread(len(indices), steps)]
    with StepReader(observation, scans, planes="full", subset=subset) as reader:
        chosen = spread(len(reader.channel_index), _CHANNELS)
        channels = observation.channels.select(reader.channel_index[chosen])
        predict = None
        if sky is not None and is_polarised(sky):
            whole = np.zeros(len(sky.names), int)
            centre = observation.centre_at(observation.times[indices[0]])
            predict = Predictor(sky, centre, channels, planes="full", feeds=observation.feeds, groups=whole)
        for index in indices:
            step = reader.read(index)
            vis.append(step.vis[:, rows][..., chosen])
            if step.model is not None:
                models.append(step.model[:, :, rows][..., chosen].sum(axis=0))
            elif predict is not None:
                models.append(predict(step.uvw[rows], observation.intervals[index])[0])
            else:
                models.append(np.eye(2, dtype=np.float32).reshape(4, 1, 1) * np.ones(vis[-1].shape[1:]))
    data, model = (
        np.reshape(part, (len(indices), 2, 2, len(rows), -1)).astype(complex) for part in (vis, models)
    )
    return Correlations(
        observation.times[indices], channels.freq, ends[rows], data, model, observation.feeds == "circular"
    )


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below == 0, np.inf, below)


def _coherence(vis: Array, model: Array) -> Array:
    """(baseline, chan) from 0 to 1: how well YY / XX of the data follows that of a model through time."""
    model = _ratio(model, np.hypot(abs(model[:, 0, 0]), abs(model[:, 1, 1]))[:, None, None])
    first, second = vis[:, 1, 1] * model[:, 0, 0], vis[:, 0, 0] * model[:, 1, 1]
    powers = (abs(first) ** 2).sum(axis=0) * (abs(second) ** 2).sum(axis=0)
    return _ratio(abs((first * second.conj()).sum(axis=0)) ** 2, powers)


def _cross_ratio(vis: Array, circular: bool) -> tuple[Array, Array]:
    """(time, baseline, chan) XY YX and XX YY.

    On circular feeds a rotation leaves RL LR as it is. There each cross hand first loses the part that
    stays in step with a parallel hand, which includes the leakage; what is left is due to rotation.
    """
    parallel, cross = vis[:, [0, 1], [0, 1]], vis[:, [0, 1], [1, 0]]
    if circular:
        steady = _ratio((cross * parallel.conj()).sum(axis=0), (abs(parallel) ** 2).sum(axis=0))
        cross = cross - steady * parallel
    return cross.prod(axis=1), parallel.prod(axis=1)


def _votes(sample: Correlations, response: Response) -> Array:
    """For each baseline and ratio that can tell: 1 for the response, and -1 against it."""
    present = (sample.vis[:, 0, 0] != 0) & (sample.vis[:, 1, 1] != 0)
    vis, bare, held = (
        part * present[:, None, None] for part in (sample.vis, sample.sky, sample.through(response))
    )
    fit_bare, fit_held = _coherence(vis, bare), _coherence(vis, held)
    coherence = np.maximum(fit_bare, fit_held)
    coherent = coherence > _COHERENT
    by_hands = (fit_held - fit_bare) * (coherent & (1 - _coherence(held, bare) > VISIBLE**2))

    whole = (vis != 0).all(axis=(1, 2))[:, None, None]
    cross, parallel = _cross_ratio(vis * whole, sample.circular)
    without, within = (_ratio(*_cross_ratio(model * whole, sample.circular)) for model in (bare, held))
    change = (within - without) * (coherent & (abs(within - without) > VISIBLE**2))
    # The coherence is the share of |XX YY|^2 that is not noise.
    beyond_midway = cross * parallel.conj() - (within + without) / 2 * coherence * abs(parallel) ** 2
    by_cross = (beyond_midway * change.conj()).real.sum(axis=0)
    return np.sign([by_hands.sum(axis=1), by_cross.sum(axis=1)])


def data_hold(sample: Correlations, response: Response) -> bool | None:
    """Whether the data follow the sky through this response, or the bare sky; None if they cannot tell."""
    votes = _votes(sample, response)
    count, lead = np.count_nonzero(votes), votes.sum()
    if count < _FEWEST_VOTES or abs(lead) < min(count, _DECISIVE * np.sqrt(count)):
        return None
    return bool(lead > 0)
