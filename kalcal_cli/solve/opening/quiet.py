"""A rehearsal needs steps without passing interference, which would become its noise and its bandpass."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Frame
from kalcal_cli.observation import Observation
from kalcal_cli.rime.kernels.packing import unpack

_SHIFTS = (2, -2, -4, 4, -3, 3, 1, -1)  # steps from the first choice, in the order in which they are tried
_LOUD = 3.0  # times the least that any pair of steps shows in a channel, which noise does not reach
_FULL = 0.9  # of the first choice's samples: a pair with so many is as good
_BASELINES = 100  # they give a channel's change to a tenth


def quiet_step(bands: Bands, observation: Observation, step: int) -> int:
    """That step or one near it in its scan, whose amplitudes and the next step's agree as well as any."""
    scan = np.flatnonzero(observation.scans == observation.scans[step])
    others = [step + shift for shift in _SHIFTS if scan[0] <= step + shift < scan[-1]]
    if step == scan[-1] or not others:
        return step
    count, total = bands.join(_change, step)
    changes, best = {step: total / np.maximum(count, 1)}, step
    for other in others:
        own, total = bands.join(_change, other)
        if own.sum() < _FULL * count.sum():
            continue
        changes[other] = np.where(own > 0, total / np.maximum(own, 1), np.inf)
        table = np.array([*changes.values()])
        loud = np.count_nonzero(
            np.isfinite(table) & (table > _LOUD * table.min(axis=0)) & (count > 0), axis=1
        )
        best = [*changes][loud.argmin()]
        # Two pairs that agree are quiet, unless one event spoils both; a third from the other side tells.
        if np.count_nonzero(loud == 0) > 1 and len(changes) > 2:
            break
    return best


def _change(band: Band, step: int) -> tuple[Array, Array]:
    """(chan,) the count and the sum of the amplitudes' changes to the next step, in one Band."""

    def amplitudes(frame: Frame) -> Array:
        rows, width = slice(None, None, 1 + len(frame.present) // _BASELINES), len(band.index)
        size = np.abs(unpack(frame.vis[:, rows], width))
        return np.where(frame.weight[:, rows, :width] > 0, size, np.nan)

    change = np.abs(amplitudes(band.frames.get(step + 1)) - amplitudes(band.frames.get(step)))
    return np.isfinite(change).sum(axis=(0, 1)), np.nansum(change, axis=(0, 1), dtype=float)
