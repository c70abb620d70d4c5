"""What a run found unfit for use: how the file records it, and what the user is told."""

from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.run.output import Output
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.likelihood.band import Band
from kalcal_cli.solutions.interference import PERSISTENT, store_interference
from kalcal_cli.solve.lock.paths import unsupported
from kalcal_cli.solve.session import Session
from kalcal_cli.terms.base import Table

_STEPS = 64  # that are written at once
_NOTABLE = 5e-3  # of the samples: a bandpass that is still settling leaves fewer outliers


def write_flags(session: Session, output: Output) -> list[str]:
    """Returns the warnings."""
    return [*_paths(session, output), *_off_source(session), *_interference(session, output)]


def _paths(session: Session, output: Output) -> list[str]:
    """A soltab of ones with no value where a path failed, so that any tool that applies it flags those."""
    observation, name = session.model.observation, "flags"
    if not (bad := unsupported(observation, session.failed)).any():
        return []
    while name in session.model.setting.process:
        name += "_"
    freq, first = np.unique(observation.channels.freq, return_index=True)
    by_window, by_hand = bool((bad != bad[..., :1]).any()), bad.shape[2] > 1
    axes: dict[str, Any] = {"freq": freq} if by_window else {}
    axes |= {"ant": observation.antennas.names} | ({"pol": observation.polarizations} if by_hand else {})
    table = Table(f"{name}000", "amplitude", "", axes, {"direction_dependent": False, "flags": True})
    output.add(table, observation.times)
    for start in range(0, len(bad), _STEPS):
        part = np.moveaxis(bad[start : start + _STEPS], -1, 1)
        part = part[:, observation.channels.window[first] if by_window else 0]
        val = np.where(part, np.nan, 1.0).reshape(len(part), *map(len, axes.values()))
        output.write_table(table, start, val, 0 * val)
    share, labels = bad.mean(axis=(0, 3)), observation.antennas.labels
    paths = [
        labels[ant] + f" {observation.polarizations[hand]}" * by_hand + f" ({_percent(share[ant, hand])})"
        for ant, hand in sorted(np.argwhere(share).tolist(), key=lambda path: -share[tuple(path)])
    ]
    return [
        f"The data do not support the gains of {listing(paths)}: they show no signal, or not the model's. "
        f"The soltab {table.name} flags them, and other tools must apply it too."
    ]


def _percent(share: Array | float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _off_source(session: Session) -> list[str]:
    observation, off = session.model.observation, session.premises.off_source
    if not off.any():
        return []
    steps = np.flatnonzero(off.any(axis=1))
    longest = np.bincount(observation.scans[steps], observation.intervals[steps]).max()
    names = listing([observation.antennas.labels[ant] for ant in np.flatnonzero(off.any(axis=0))])
    return [
        f"Off source for up to {longest:.0f} s at the edges of calibrator scans, and flagged there: {names}. "
        "The targets' scans cannot be checked for this, so flag their edges too."
    ]


def _interference(session: Session, output: Output) -> list[str]:
    if not session.config.data.flag:
        return []
    seen, loud = session.bands.join(Band.interference)
    share = np.minimum(loud / np.maximum(seen, 1), 1)
    store_interference(output.file, session.model.observation, share)
    total = loud.sum(dtype=float) / max(seen.sum(dtype=float), 1)
    lasting = (share > PERSISTENT).sum() / max(np.count_nonzero(seen), 1)
    if total < _NOTABLE and not lasting:
        return []
    return [
        f"Interference spoils {_percent(total)} of the data that were solved on. It lasts in "
        f"{_percent(lasting)} of all baselines and channels, which `apply` flags in every field."
    ]
