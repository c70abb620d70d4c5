"""Whether the data show the sky model, or its mirror image, as they do if their UVW have the wrong sign.

The antenna positions cannot tell. CASA's UVW run from ANTENNA2 to ANTENNA1 and DP3's the other way, and both
are right, since the visibilities are conjugated to match. Closure phases can tell, whatever the gains.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import separation
from kalcal_cli.ms.reader import StepReader
from kalcal_cli.ms.scan import Scan, combine
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor

_STEPS, _CHANNELS = 12, 4  # looked at
_SURE = 3.0  # standard errors
_AT_CENTRE = np.radians(1e-7)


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
    return float(fits[0] - fits[1])


def _agreements(scan: Scan, sky: Sky) -> Iterator[float]:
    observation = combine([scan])
    spread = (np.arange(_CHANNELS) + 0.5) / _CHANNELS
    chans = np.unique((spread * len(observation.channels.freq)).astype(int))
    channels, groups = observation.channels.select(chans), np.zeros(len(sky.names), int)
    predict = Predictor(
        sky, scan.phase_centre, channels, planes="scalar", feeds=observation.feeds, groups=groups
    )
    with StepReader(observation, [scan], planes="diagonal") as reader:
        for index in np.unique(np.linspace(0, len(observation.times) - 1, _STEPS).astype(int)):
            step = reader.read(index)
            for chan, model in zip(
                chans, predict(step.uvw, observation.intervals[index])[0, 0].T, strict=True
            ):
                for vis in step.vis[:, :, chan]:
                    if vis.any():
                        yield closure_agreement(vis, model, observation.ant1, observation.ant2)


def mirror_warning(scans: Sequence[Scan], sky: Sky | None) -> str | None:
    """Advice on `data.flip_uvw`, where the UVW oppose the positions and the data do not bear them out."""
    scan = next((one for one in scans if one.reversed_uvw and not one.weighting.unusable), None)
    if scan is None or sky is None or separation(sky.radec, scan.phase_centre).max() < _AT_CENTRE:
        return None
    # On a cluster the MS may lie on another machine.
    found = np.array(list(_agreements(scan, sky)) if Path(scan.folder).exists() else [])
    doubt = _SURE * found.std(ddof=1) * np.sqrt(len(found)) if len(found) > 2 else np.inf
    if found.sum() > doubt:
        return None
    if found.sum() < -doubt:
        return (
            f"{scan.path}: its closure phases fit the mirror image of the sky model, so its UVW have the "
            "wrong sign. Set `data.flip_uvw: true`."
        )
    return (
        f"{scan.path}: its UVW run from ANTENNA2 to ANTENNA1, which is normal for a file that CASA wrote. "
        "Only if an image of it shows the sky mirrored, set `data.flip_uvw: true`."
    )
