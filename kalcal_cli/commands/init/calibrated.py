"""The config for self-calibration: of a target that has had its calibrators' gains."""

import logging
import os
from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.init.roles import GAINS, POLARIZATION
from kalcal_cli.commands.init.text import Line
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.fields import observed_fields
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.scan import combine, scan
from kalcal_cli.io.ms.tables import PathLike
from kalcal_cli.observation import Observation
from kalcal_cli.sky.standards import standard_at

log = logging.getLogger(__name__)

_CORRECTED = "CORRECTED_DATA"
_COPY = 1e-6  # relative: single precision
_STEPS = 8  # that are looked at
_AGREES = 0.6  # of the model: data that show so much of it on most stations have been calibrated
_SURE = 5.0  # sigma
_AMPLITUDES = (
    30.0  # a station's S/N in one step, below which amplitudes would add more noise than they remove
)


def self_calibration(
    ms: Sequence[PathLike], observation: Observation, column: str, field: str | int | None, imaged: bool
) -> tuple[str, list[Line]] | None:
    """The calibrated column and the `process` section. None for a calibrator, or if the data are raw.

    If it is `imaged`, its sky is in MODEL_DATA. A continuum model lacks the target's spectrum and lines, so
    no term here depends on frequency.
    """
    fields, paths = observed_fields(ms[:1]), [os.fspath(path) for path in ms]
    intents = (one.intents for one in fields if one.name == observation.field)
    if standard_at(observation.phase_centre) or any((GAINS | POLARIZATION) & one for one in intents):
        return None
    for name in dict.fromkeys((_CORRECTED, column)):
        if snr := _agreement(paths, name, field) if imaged else 0.0:
            log.info("%s agrees with the model, so this is self-calibration, at an S/N of %.0f.", name, snr)
        elif name == _CORRECTED and len(fields) > 1 and _is_corrected(paths[0], column, field):
            log.info("The calibrators' gains are in %s, so this is self-calibration.", name)
        else:
            continue
        return name, [
            Line("phase: {sigma: 1 rad}", "what the calibrators left of the atmosphere"),
            Line("amplitude: {sigma: 0.1}", "needs a bright field and a whole model", snr > _AMPLITUDES),
        ]
    return None


def _looks(observation: Observation) -> Array:
    return np.unique(np.linspace(0, len(observation.times) - 1, _STEPS).astype(int))


def _is_corrected(path: str, raw: str, field: str | int | None) -> bool:
    """Whether the field's CORRECTED_DATA is more than the copy of the raw data with which it is made."""
    try:
        scans = [scan(path, column=_CORRECTED, model_columns=[raw], field=field)]
        observation = combine(scans)
    except InputError:
        return False
    with StepReader(observation, scans, planes="diagonal") as reader:
        for step in map(reader.read, _looks(observation)):
            assert step.model is not None
            if (used := step.vis != 0).any():
                return not np.allclose(step.vis[used], step.model[0][used], rtol=_COPY, atol=0)
    return False


def _agreement(ms: list[str], column: str, field: str | int | None) -> float:
    """A typical station's S/N in one step, or 0 unless the data match the model with no gains at all."""
    try:
        scans = [scan(path, column=column, model_columns=["MODEL_DATA"], field=field) for path in ms]
        observation = combine(scans)
    except InputError:
        return 0.0
    steps = _looks(observation)
    sums = np.zeros((4, len(observation.ant1)))
    with StepReader(observation, scans, planes="scalar") as reader:
        for step in map(reader.read, steps):
            assert step.model is not None
            model, weight = step.model[0, 0], step.weight[0]
            cross, energy = weight * step.vis[0] * model.conj(), weight * np.abs(model) ** 2
            # A baseline's own gain is taken out, and what then remains is the noise.
            gain = cross.sum(axis=1, keepdims=True) / np.maximum(energy.sum(axis=1, keepdims=True), 1e-30)
            misfit = weight * np.abs(step.vis[0] - model * (gain if model.shape[1] > 1 else 1)) ** 2
            sums += [part.sum(axis=1) for part in (cross.real, energy, misfit, weight > 0)]
    ends = np.concatenate([observation.ant1, observation.ant2])
    seen, energy, misfit, count = (np.bincount(ends, np.tile(part, 2)) for part in sums)
    if not (heard := energy > 0).any():
        return 0.0
    variance = max(misfit.sum() / count.sum() / 2, 1e-12 * energy.sum() / count.sum())
    if not _AGREES < np.median(seen[heard] / energy[heard]) < 1 / _AGREES:
        return 0.0
    sure = seen.sum() > _SURE * np.sqrt(2 * variance * energy.sum())
    return float(sure * np.sqrt(np.median(energy[heard]) / len(steps) / variance))
