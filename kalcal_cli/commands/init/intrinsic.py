"""Whether a sky model's fluxes are intrinsic, told from amplitudes of data that need not be calibrated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.evidence import spread
from kalcal_cli.beams.load import Beam
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor

_STEPS, _CHANNELS, _BASELINES = 4, 6, 600  # enough for a field with an S/N under 1 in each sample
_DECISIVE = 3.0  # sigma


def _closing(amplitudes: Array, ends: Array) -> Array:
    """What no gains of the stations explain of (baseline, kind) amplitudes: residuals of their logarithm."""
    logs = np.log(amplitudes + amplitudes.mean(axis=0) / 4)  # a null must not outweigh all the rest
    design = (ends[..., None] == np.unique(ends)).sum(axis=1).astype(float)
    return logs - design @ np.linalg.lstsq(design, logs, rcond=None)[0]


def follows_beam(observation: Observation, scans: Sequence[Scan], sky: Sky, beam: Beam) -> bool | None:
    """Whether the data resemble the model more through a beam toward its sources, or bare; None if alike."""
    ends, whole = np.column_stack([observation.ant1, observation.ant2]), np.zeros(len(sky.names), int)
    found = [np.zeros((0, 3))]
    with StepReader(observation, scans, planes="diagonal") as reader:
        for step in map(reader.read, spread(len(observation.times), _STEPS)):
            usable = np.flatnonzero(step.weight.any(axis=(0, 1)))
            for chan in usable[spread(len(usable), _CHANNELS)] if usable.size else ():
                rows = np.flatnonzero(step.weight[..., chan].any(axis=0))
                rows, one = rows[spread(len(rows), _BASELINES)], observation.channels.select(np.array([chan]))
                gain = beam.gain(observation.times[step.index], one.freq)
                amplitudes = [np.abs(step.vis[:, rows, chan]).max(axis=0)]
                for power in (np.mean(np.abs(gain) ** 2, axis=(0, 2)), 1.0):
                    seen, centre = replace(sky, stokes=sky.stokes * power), observation.phase_centre
                    predict = Predictor(seen, centre, one, planes="scalar", feeds="linear", groups=whole)
                    amplitudes.append(np.abs(predict(step.uvw[rows], 0.0)).ravel())
                if np.any(amplitudes, axis=1).all():
                    found.append(_closing(np.transpose(amplitudes), ends[rows]))
    residuals = np.concatenate(found)
    data, beamed, bare = (residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-30)).T
    lead = data * (beamed - bare)  # each sample's part in the difference of the two correlations
    return bool(lead.sum() > 0) if abs(lead.sum()) > _DECISIVE * np.linalg.norm(lead) else None
