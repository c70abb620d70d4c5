"""Whether the data show the sky model, or its mirror image, as they do if their UVW have the wrong sign.

The antenna positions cannot tell. CASA's UVW run from ANTENNA2 to ANTENNA1 and DP3's the other way, and both
are right, since the visibilities are conjugated to match. Closure phases can tell, whatever the gains.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.scan import Scan, combine
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor

_MOST_STEPS, _MOST_SAMPLES, _CHANNELS = 100, 2e7, 16  # looked at, unless the answer comes sooner
_LEAST_LOOKS = 12  # for a scatter to be believed
_SURE = 4.0  # standard errors
_AT_CENTRE = np.radians(1e-7)  # a sky so near the phase centre is its own mirror image


def closure_agreement(vis: Array, model: Array, ant1: Array, ant2: Array) -> float:
    """How much better the closure phases of (baseline,) visibilities fit the model than its mirror image."""
    count = max(ant1.max(), ant2.max()) + 1
    phasor = np.where(vis != 0, np.exp(1j * np.angle(vis)), 0)
    fits = []
    for sky in (model, model.conj()):
        matrix = np.zeros((count, count), complex)
        matrix[ant1, ant2] = phasor * sky.conj() / (np.abs(model).mean() or 1)
        matrix += matrix.conj().T
        fits.append(np.sum(matrix @ matrix * matrix.T).real)  # the sum over all triangles
    return float(np.round(fits[0] - fits[1], 2))  # a single source closes alike both ways, but for rounding


def _agreements(scan: Scan, sky: Sky) -> Iterator[list[float]]:
    """For each of some steps, the agreement in each of some channels and hands."""
    observation = combine([scan])
    spread = (np.arange(_CHANNELS) + 0.5) / _CHANNELS
    chans = np.unique((spread * len(observation.channels.freq)).astype(int))
    channels, groups = observation.channels.select(chans), np.zeros(len(sky.names), int)
    predict = Predictor(
        sky, scan.phase_centre, channels, planes="scalar", feeds=observation.feeds, groups=groups
    )
    with StepReader(observation, [scan], planes="diagonal") as reader:
        size = 2 * len(observation.ant1) * len(observation.channels.freq)
        count = int(np.clip(_MOST_SAMPLES // size, 1, _MOST_STEPS))
        steps = ((np.arange(count) + 0.5) / count * len(observation.times)).astype(int)
        for index in np.unique(steps).tolist():
            step = reader.read(index)
            models = predict(step.uvw, observation.intervals[index])[0, 0].T
            yield [
                closure_agreement(vis, model, observation.ant1, observation.ant2)
                for chan, model in zip(chans, models, strict=True)
                for vis in step.vis[:, :, chan]
                if vis.any()
            ]


def _verdict(scan: Scan, sky: Sky) -> int:
    """1 if the data show the model, -1 if they show its mirror image, and 0 if they cannot tell."""
    found: list[float] = []
    for more in _agreements(scan, sky):
        found += more
        if len(found) >= _LEAST_LOOKS and abs(sum(found)) > _SURE * np.std(found) * np.sqrt(len(found)):
            return int(np.sign(sum(found)))
    return 0


def mirror_warning(scans: Sequence[Scan], sky: Sky | None) -> str | None:
    """Advice on `data.flip_uvw`, where the UVW oppose the positions and the data do not bear them out."""
    scan = next((one for one in scans if one.reversed_uvw and not one.weighting.unusable), None)
    if scan is None or sky is None or separation(sky.radec, scan.phase_centre).max() < _AT_CENTRE:
        return None
    # On a cluster the MS may lie on another machine.
    verdict = _verdict(scan, sky) if Path(scan.folder).exists() else 0
    if verdict > 0:
        return None
    if verdict < 0:
        return (
            f"{scan.path}: its closure phases fit the mirror image of the sky model, so its UVW have the "
            "wrong sign. Set `data.flip_uvw: true`."
        )
    return (
        f"{scan.path}: its UVW run from ANTENNA2 to ANTENNA1, which is normal for a file that CASA wrote. "
        "Only if an image of it shows the sky mirrored, set `data.flip_uvw: true`."
    )
