"""Whether solutions reach the antennas, times and frequencies of the data that they are used on."""

from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.h5parm.windows import covered, solved_channels
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.observation import Observation
from kalcal_cli.solutions.gains import mixes_hands
from kalcal_cli.solutions.stored import StoredRun


def spacing(axis: Array) -> float:
    """The usual step of an ascending axis; 0 for a single value."""
    return float(np.median(np.diff(axis))) if len(axis) > 1 else 0.0


def check_coverage(
    run: StoredRun, soltabs: Sequence[Soltab], observation: Observation, path: str
) -> list[str]:
    """Refuses solutions of another instrument, and returns a warning for each way they fall short."""
    names = observation.antennas.names
    missing = [name for name in names if any(name not in soltab.axes["ant"] for soltab in soltabs)]
    if len(missing) == len(names):
        raise InputError(
            f"{path}: none of its antennas ({listing(names[:3])}, ...) is in {run.path}"
            f" ({listing(run.solutions.antennas[:3])}, ...). Give solutions of the same array."
        )
    by_hand = any(len(tab.axes.get("pol", ())) > 1 for tab in soltabs)
    if by_hand and run.feeds not in (None, observation.feeds):
        raise InputError(
            f"{path}: has {observation.feeds} feeds, and {run.path} holds gains of {run.feeds} ones."
            " Convert the data back, or name the scalar terms with --soltab."
        )
    notes = (
        [f"{run.path} has no solutions for {listing(missing)}: their data get flagged."] if missing else []
    )
    if early_or_late := _overshoot(run.times, observation.times, observation.intervals):
        notes.append(
            f"The data reach {early_or_late:.0f} s beyond the times in {run.path}."
            " That is an extrapolation: the solutions at the nearer end are held."
        )
    if _overshoot(run.freq, observation.channels.freq, observation.channels.width):
        notes.append(
            f"The data reach beyond the {run.freq[0] / 1e6:g} to {run.freq[-1] / 1e6:g} MHz of {run.path}."
            " That is an extrapolation: delays and TEC follow their laws; other terms hold their end values."
        )
    if (unsolved := _holes(run, observation.channels.freq)).size:
        notes.append(
            f"{run.path} has no solutions for {unsolved.size} channels between {unsolved.min() / 1e6:g} and "
            f"{unsolved.max() / 1e6:g} MHz. Delays and TEC follow their laws there, but other terms take the "
            "nearest solved channel's values, which may not fit. Solve those channels too, or flag them. For "
            "a calibrator's line, use the bandpass's `bridge`."
        )
    return notes


def check_hands(soltabs: Sequence[Soltab], observation: Observation, path: str) -> None:
    """Refuses a correction that needs correlations which the data lack."""
    mixing = [soltab.name for soltab in soltabs if mixes_hands(soltab, observation.feeds)]
    if mixing and not all(observation.hands):
        raise InputError(
            f"{path}: undoing leakage, or Faraday rotation of linear feeds, takes all four correlations."
            f" Name the terms other than {listing(mixing)} with --soltab."
        )


def _holes(run: StoredRun, freq: Array) -> Array:
    """The frequencies within the solved band that lie in no solved channel."""
    if len(run.freq) < 2:
        return np.zeros(0)
    # A peer's samples stand for the channels around them, up to the next sample where they are uneven.
    solved = solved_channels(run.solutions) or (run.freq, np.full(len(run.freq), 2 * spacing(run.freq)))
    freq = freq[(freq > run.freq[0]) & (freq < run.freq[-1])]
    return freq[~covered(freq, *solved)]


def _overshoot(solved: Array, wanted: Array, widths: Array) -> float:
    """How far the wanted points lie outside the solved range; 0 if within half a step of either axis."""
    if not len(solved):
        return 0.0
    beyond = float(max(solved[0] - wanted.min(), wanted.max() - solved[-1]))
    return beyond if beyond > max(spacing(solved), widths.max()) / 2 else 0.0
