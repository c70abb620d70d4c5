"""A small sample of the visibilities, brought together from all parts of the band."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands


@dataclass(frozen=True)
class Sample:
    """Some channels of one time step, in the planes of the run. A flagged sample has no weight."""

    step: int
    channels: Array  # (chan,) ascending index into the observation's
    uvw: Array  # (baseline, 3) m
    vis: Array  # (plane, baseline, chan)
    weight: Array  # (plane, baseline, chan) 1 / variance of each real component
    columns: Array | None  # (dir, plane, baseline, chan), from model columns
    whole: Array  # the summed weight, and the number of samples, over all channels of the step


def _own_part(band: Band, step: int, channels: Array) -> Sample:
    """Runs where the data are."""
    own, read = np.flatnonzero(np.isin(band.index, channels)), band.frames.read(step)
    weight = read.weight.take(own, axis=-1) / band.variance()[own].astype(np.float32)
    columns = None if read.model is None else read.model.take(own, axis=-1)
    whole = np.array([read.weight.sum(axis=(0, 1)) @ (1 / band.variance()), np.count_nonzero(read.weight)])
    return Sample(step, band.index[own], read.uvw, read.vis.take(own, axis=-1), weight, columns, whole)


def take_sample(bands: Bands, step: int, channels: Array) -> Sample:
    """The same, however the band is shared out."""
    parts = bands.each(_own_part, step, channels)
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([part.channels for part in parts]))

    def joined(name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in parts], axis=-1)[..., order]

    uvw = parts[0].uvw
    for part in parts[1:]:  # a baseline may have rows in some sub-bands only
        uvw = np.where(uvw.any(axis=1, keepdims=True), uvw, part.uvw)
    columns = None if parts[0].columns is None else joined("columns")
    whole = np.sum([part.whole for part in parts], axis=0)
    return Sample(step, joined("channels"), uvw, joined("vis"), joined("weight"), columns, whole)
