"""What a run found unfit for use: how the file records it, and what the user is told."""

from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.run.changes import HARMFUL, changes, one_sided, unbracketed
from kalcal_cli.commands.run.output import Output
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.likelihood.band import Band
from kalcal_cli.solutions.interference import PERSISTENT, store_interference
from kalcal_cli.solve.lock.jumps import NIGHT
from kalcal_cli.solve.lock.paths import unsupported
from kalcal_cli.solve.lock.state import FLOATING, UNLOCKED
from kalcal_cli.solve.session import Session
from kalcal_cli.terms.base import Table

_RESTLESS = 2 * HARMFUL  # half way between two scans, a random walk is off by half its change
_LOUD = 4.0  # times its window's usual variance: a channel with more is not merely noisy
_STEPS = 64  # that are written at once
_NOTABLE = 5e-3  # of the samples: a bandpass that is still settling leaves fewer outliers


def write_flags(session: Session, output: Output) -> list[str]:
    """Returns the warnings."""
    failed, changed = _failed(session), changes(session)
    jumped = changed.jumped[..., None] & ~failed
    bad = failed | (jumped & session.config.data.flag)
    name = write_paths(session, output, bad)
    warnings = [
        f"The data do not support the gains of {_paths(session, failed)}: they show no signal, or not the "
        f"model's. The soltab {name} flags them, and other tools must apply it too."
    ] * bool(failed.any())
    warnings += _changed(session, jumped, changed.usual, name)
    return [*warnings, *_off_source(session), *_interference(session, output)]


def _failed(session: Session) -> Array:
    """(time, ant, hand, window) bool."""
    observation = session.model.observation
    failed = unsupported(observation, session.failed)
    if observation.schedule and session.config.data.flag:
        # A station that shows no fringes in a whole scan may have been dead on the targets beside it too.
        tracked, starts = session.status >= FLOATING, np.flatnonzero(np.diff(observation.scans, prepend=-1))
        silent = (np.maximum.reduceat(session.status, starts) == UNLOCKED)[observation.scans] & tracked.any(
            axis=0
        )
        failed |= unsupported(observation, silent[..., None, None] * np.int8(1))
    station, hand, window = session.premises.survey.dead.T
    failed[:, station, hand, window] = True
    return failed


def write_paths(session: Session, output: Output, bad: Array | None = None) -> str:
    """A soltab of ones with no value on the `bad` paths, so that any tool that applies it flags those.

    They are (time, ant, hand, window) bool, by default those that failed. Returns its name, if it is needed.
    """
    observation, name = session.model.observation, "flags"
    bad = (_failed(session) if bad is None else bad)[output.span]
    if not bad.any():
        return ""
    while name in session.model.setting.process:
        name += "_"
    freq, first = np.unique(observation.channels.freq, return_index=True)
    by_window, by_hand = bool((bad != bad[..., :1]).any()), bad.shape[2] > 1
    axes: dict[str, Any] = {"freq": freq} if by_window else {}
    axes |= {"ant": observation.antennas.names} | ({"pol": observation.polarizations} if by_hand else {})
    table = Table(f"{name}000", "amplitude", "", axes, {"direction_dependent": False, "flags": True})
    output.add(table, output.times)
    for start in range(0, len(bad), _STEPS):
        part = np.moveaxis(bad[start : start + _STEPS], -1, 1)
        part = part[:, observation.channels.window[first] if by_window else 0]
        val = np.where(part, np.nan, 1.0).reshape(len(part), *map(len, axes.values()))
        output.write_table(table, start, val, 0 * val)
    return table.name


def _paths(session: Session, marked: Array) -> str:
    """The hands of the (time, ant, hand, window) bool, each with the share of its steps."""
    observation, share = session.model.observation, marked.mean(axis=(0, 3))
    hands = [f" {hand}" for hand in observation.polarizations] if share.shape[1] > 1 else [""]
    return listing(
        [
            f"{observation.antennas.labels[ant]}{hands[hand]} ({_percent(share[ant, hand])})"
            for ant, hand in sorted(np.argwhere(share).tolist(), key=lambda path: -share[tuple(path)])
        ]
    )


def _changed(session: Session, jumped: Array, usual: Array, soltab: str) -> list[str]:
    labels, warnings = session.model.observation.antennas.labels, []
    if jumped.any():
        done = f"They are flagged on the targets, by the soltab {soltab}."
        warnings.append(
            f"The gains of {_paths(session, jumped)} jumped between two calibrator scans, and nothing tells "
            "when. "
            + (done if session.config.data.flag else "The targets between may be wrong: set data.flag.")
        )
    if (restless := np.flatnonzero(usual > _RESTLESS)).size:
        warnings.append(
            f"The gains of {listing([labels[ant] for ant in restless])} change by up to "
            f"{usual.max():.1f} rad from one calibrator scan to the next, so those of the targets are rough. "
            "Self-calibrate them."
        )
    if session.config.data.flag and (alone := np.flatnonzero(one_sided(session))).size:
        warnings.append(
            f"The first or the last calibrator scan lacks {listing([labels[ant] for ant in alone])}. "
            "Those gains are extrapolated to the targets beside it, and a jump would go unseen."
        )
    if session.config.data.flag and (steps := np.flatnonzero(unbracketed(session.model))).size:
        times = session.model.observation.times - session.model.observation.times[0]
        stretches = np.split(
            steps, np.flatnonzero((np.diff(steps) > 1) | (np.diff(times[steps]) > NIGHT)) + 1
        )
        spans = listing([f"{times[one[0]] / 60:.0f} to {times[one[-1]] / 60:.0f}" for one in stretches])
        warnings.append(
            f"The targets at {spans} min from the start have a calibrator on one side only. Their gains are "
            "extrapolated, and a jump would go unseen."
        )
    return warnings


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


def _swamped(session: Session, seen: Array, share: Array) -> Array:
    """(chan,) bool: interference lasts on most baselines and has passed for noise, so no bandpass is sure."""
    variance, window = session.bands.join(Band.variance), session.model.observation.channels.window
    usual = np.array([np.median(variance[window == own]) for own in range(window.max() + 1)])[window]
    return (2 * (share > PERSISTENT).sum(axis=0) > np.count_nonzero(seen, axis=0)) & (
        variance > _LOUD * usual
    )


def _interference(session: Session, output: Output) -> list[str]:
    if not session.config.data.flag:
        return []
    seen, loud = session.bands.join(Band.interference)
    share = np.minimum(loud / np.maximum(seen, 1), 1)
    share[:, _swamped(session, seen, share)] = 1
    store_interference(output.file, session.model.observation, share)
    total = loud.sum(dtype=float) / max(seen.sum(dtype=float), 1)
    lasting = (share > PERSISTENT).sum() / max(np.count_nonzero(seen), 1)
    if total < _NOTABLE and not lasting:
        return []
    return [
        f"Interference spoils {_percent(total)} of the data that were solved on. It lasts in "
        f"{_percent(lasting)} of all baselines and channels, which `apply` flags in every field."
    ]
