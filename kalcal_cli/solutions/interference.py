"""A run's record of interference: for each baseline and channel, the share of the steps that it spoilt."""

from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.sampler import nearest
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.observation import Observation

PERSISTENT = 0.3  # of the steps: a transmitter that is on for so many is on for the targets too
_NOW_AND_THEN = 0.03  # of the steps, beyond those in which bursts spoil the whole band


def store_interference(file: SolutionWriter, observation: Observation, share: Array) -> None:
    """`share` is (baseline, chan)."""
    rows = np.array([observation.all_antennas.names.index(name) for name in observation.antennas.names])
    file.put("interference", np.rint(100 * share).astype(np.uint8))
    file.put("interference_baseline", rows[np.column_stack([observation.ant1, observation.ant2])])


def persistent(file: Solutions, antennas: Sequence[str], freq: Array) -> tuple[Array, Array]:
    """(ant, ant) each baseline's row, and (row, chan) bool at these Hz. The last row is blank."""
    solved, width = (file.dataset(name)[:] for name in ("frequency", "channel_width"))
    channel = nearest(solved, freq)
    lasting = file.dataset("interference")[:][:, channel] > 100 * PERSISTENT
    lasting &= np.abs(solved[channel] - freq) <= width[channel] / 2
    first, second = file.dataset("interference_baseline")[:].T
    row = np.full((len(file.antennas) + 1,) * 2, -1)
    row[first, second] = row[second, first] = np.arange(len(first))
    index = [file.antennas.index(name) if name in file.antennas else -1 for name in antennas]
    return row[np.ix_(index, index)], np.pad(lasting, ((0, 1), (0, 0)))


def occupied(file: Solutions, freq: Array) -> Array:
    """(chan,) bool at these Hz: a transmitter was on there now and then, on a good part of the baselines."""
    solved, width = (file.dataset(name)[:] for name in ("frequency", "channel_width"))
    channel, share = nearest(solved, freq), file.dataset("interference")[:].mean(axis=0) / 100
    return (share[channel] > np.median(share) + _NOW_AND_THEN) & (
        np.abs(solved[channel] - freq) <= width[channel] / 2
    )
