"""Joining the scans of sub-bands and time chunks into one Observation."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.metadata import Setup
from kalcal_cli.io.ms.records import Scan, Window
from kalcal_cli.io.ms.timeline import group_times, mean_by_step
from kalcal_cli.observation import SUB_BAND, Antennas, AppliedBeam, Channels, Observation

_SAME_DIRECTION = np.radians(0.1 / 3600)
_SAME_POSITION = 10.0  # m
_NUDGE = 0.01  # Hz: it turns the phase of a 1 ms delay by 6e-5 rad, and a double resolves it at 1 THz


Holders = list[tuple[int, Window]]  # one window of the observation in each of its time chunks, by scan index
WindowKey = tuple[bytes, tuple[str, ...], int]  # channels, correlations, and how many such precede it


def keyed_windows(scan: Scan) -> dict[WindowKey, Window]:
    """Its windows, under keys that the same window has in every time chunk."""
    windows: dict[WindowKey, Window] = {}
    seen: Counter[tuple[bytes, tuple[str, ...]]] = Counter()
    for window in scan.windows:
        key = window.freq.tobytes(), tuple(sorted(window.setup.correlations))
        windows[*key, seen[key]] = window
        seen[key] += 1
    return windows


def ordered_windows(scans: Sequence[Scan]) -> list[Holders]:
    """The windows by ascending frequency: the order of the chan axis.

    Those of different scans that have the same channels are one window. Those of one scan never are.
    """
    windows: dict[WindowKey, Holders] = {}
    for index, scan in enumerate(scans):
        for key, window in keyed_windows(scan).items():
            windows.setdefault(key, []).append((index, window))
    for holders in windows.values():
        holders.sort(key=lambda holder: scans[holder[0]].timeline.times.min(initial=np.inf))
    return sorted(
        windows.values(), key=lambda w: (w[0][1].freq.min(), w[0][1].freq.max(), w[0][1].setup.hands)
    )


def band_groups(scans: Sequence[Scan]) -> list[list[int]]:
    """The scans' indices, in groups that share no window with one another. A reader takes whole groups."""
    group = np.arange(len(scans))
    for holders in ordered_windows(scans):
        linked = group[[index for index, _ in holders]]
        group[np.isin(group, linked)] = linked.min()
    return [np.flatnonzero(group == first).tolist() for first in np.unique(group)]


def channel_index(scans: Sequence[Scan], subset: Iterable[int]) -> Array:
    """The indices into `Observation.channels`, ascending, that a subset of the scans holds."""
    first = [holders[0] for holders in ordered_windows(scans)]
    owner = np.concatenate([np.full(len(window.channels), index) for index, window in first])
    return np.flatnonzero(np.isin(owner, list(subset)))


def step_indices(scans: Sequence[Scan]) -> list[Array]:
    """For each scan, the index into `Observation.times` of each of its steps."""
    times = [scan.timeline.times for scan in scans]
    if len(scans) == 1:
        return [np.arange(len(times[0]))]
    step = group_times(np.concatenate(times), min(scan.timeline.tolerance for scan in scans))
    return np.split(step, np.cumsum([len(part) for part in times])[:-1])


def combine(scans: Sequence[Scan]) -> Observation:
    """The shared axes. They do not depend on the order of the scans."""
    if not scans:
        raise InputError("No Measurement Set was given. Name at least one.")
    held = ordered_windows(scans)
    _check_distinct(scans, held)
    _check_overlap(scans)
    windows = [holders[0] for holders in held]
    owners = [scans[index] for index, _ in windows]
    labels = tuple(_label(scans, index, window) for index, window in windows)
    scans = [scans[index] for index in dict.fromkeys(index for holders in held for index, _ in holders)]
    longest = max(scans, key=lambda scan: len(scan.timeline.times))
    for scan in scans:
        check_alike(longest, scan)
    if all(scan.weighting.unusable for scan in scans):
        others = f" (the other {len(scans) - 1} hold no usable data either)" if len(scans) > 1 else ""
        raise InputError(f"{scans[0].path}{others}: {scans[0].weighting.unusable}.")

    everyone = all_antennas(scans)
    linked = np.zeros((len(everyone.names),) * 2, bool)
    for scan in scans:
        first, second = antenna_index(scan.antennas, everyone)[scan.timeline.baselines.T]
        linked[first, second] = linked[second, first] = True
    used = np.flatnonzero(linked.any(axis=0))
    ant1, ant2 = np.nonzero(np.triu(linked[np.ix_(used, used)]))
    angles = np.zeros((len(windows), len(everyone.names)))
    for own, owner, (_, window) in zip(angles, owners, windows, strict=True):
        own[antenna_index(owner.antennas, everyone)] = window.receptor_angles
    step = np.concatenate(step_indices(scans))
    xx, xy, yx, yy = (any(window.setup.hands[hand] >= 0 for _, window in windows) for hand in range(4))
    return Observation(
        telescope=scans[0].telescope,
        field=scans[0].field,
        phase_centre=scans[0].phase_centre,
        antennas=everyone.take(used),
        all_antennas=everyone,
        ant1=np.ascontiguousarray(ant1),
        ant2=np.ascontiguousarray(ant2),
        times=mean_by_step(step, np.concatenate([scan.timeline.times for scan in scans])),
        intervals=mean_by_step(step, np.concatenate([scan.timeline.intervals for scan in scans])),
        channels=Channels(
            freq=_distinct([window.freq for _, window in windows]),
            width=np.concatenate([window.width for _, window in windows]),
            window=np.repeat(np.arange(len(windows)), [len(window.channels) for _, window in windows]),
        ),
        windows=labels,
        feeds=windows[0][1].setup.feeds,
        hands=(xx, xy, yx, yy),
        pointing=scans[0].pointing,
        applied_beam=scans[0].applied_beam,
        receptor_angles=angles[:, used].T,
        sub_bands=tuple(window.setup.reference for _, window in windows if _is_sub_band(window.setup)),
        growing=scans[0].growing,
    )


def _is_sub_band(setup: Setup) -> bool:
    """Whether its channels divide one of LOFAR's sub-bands. A raw first channel lies on the very edge."""
    return len(setup.freq) > 1 and np.abs(setup.freq - setup.reference).max() <= 0.51 * SUB_BAND


def _distinct(windows: list[Array]) -> Array:
    """The frequencies in a row. A window that repeats any is nudged, so that look-ups tell them apart."""
    seen: set[float] = set()
    nudged = []
    for freq in windows:
        while not seen.isdisjoint(freq.tolist()):
            freq = freq + _NUDGE
        seen.update(freq.tolist())
        nudged.append(freq)
    return np.concatenate(nudged)


def antenna_index(antennas: Antennas, among: Antennas) -> Array:
    """Where each antenna lies in another list, by name; -1 if it is absent."""
    index = {name: position for position, name in enumerate(among.names)}
    return np.array([index.get(name, -1) for name in antennas.names])


def _label(scans: Sequence[Scan], index: int, window: Window) -> str:
    spw = f"spw {window.setup.spw}"
    if len(scans) == 1:
        return spw
    name = Path(scans[index].path).name
    return name if len(scans[index].windows) == 1 else f"{name} {spw}"


def all_antennas(scans: Sequence[Scan]) -> Antennas:
    """The longest ANTENNA table, followed by the antennas that only others list."""
    tables = sorted((scan.antennas for scan in scans), key=lambda table: -len(table.names))
    joined = Antennas(
        tuple(name for table in tables for name in table.names),
        np.concatenate([table.positions for table in tables]),
        np.concatenate([table.diameters for table in tables]),
        tuple(mount for table in tables for mount in table.mounts),
        tuple(station for table in tables for station in table.stations),
    )
    first_row: dict[str, int] = {}
    for row, name in enumerate(joined.names):
        first_row.setdefault(name, row)
    return joined.take(list(first_row.values()))


def _check_distinct(scans: Sequence[Scan], windows: list[Holders]) -> None:
    """The same data twice would halve every variance without adding information."""
    holders: dict[tuple[bytes, tuple[str, ...]], set[int]] = {}
    for index, window in chain(*windows):
        key = np.sort(window.freq).tobytes(), tuple(sorted(window.setup.correlations))
        holders.setdefault(key, set()).add(index)
    shared = [sorted(indices) for indices in holders.values() if len(indices) > 1]
    steps = step_indices(scans) if shared else []
    for indices in shared:
        owner = np.full(sum(map(len, steps)), -1)
        for index in indices:
            if (other := owner[steps[index]].max(initial=-1)) < 0:
                owner[steps[index]] = index
                continue
            first, second = scans[other], scans[index]
            if first.folder == second.folder:
                raise InputError(f"{second.path}: this Measurement Set is given twice. Name each one once.")
            raise InputError(
                f"{first.path} and {second.path} hold the same channels at the same times, so they are "
                "neither sub-bands nor time chunks of one observation. Calibrate them in separate runs."
            )


def _check_overlap(scans: Sequence[Scan]) -> None:
    """Sub-bands that are never seen together have nothing to tell one another."""
    spans = []
    for group in band_groups(scans):
        times = np.concatenate([scans[index].timeline.times for index in group])
        if times.size:
            spans.append((times.min(), times.max(), scans[group[0]]))
    start, end, longest = max(spans, key=lambda span: span[1] - span[0])
    for first, last, scan in spans:
        if (gap := max(start - last, first - end)) > longest.timeline.tolerance:
            raise _apart(
                longest, scan, f"their channels differ, and one starts {gap:.0f} s after the other ends"
            )


def check_alike(first: Scan, second: Scan) -> None:
    """Refuses two scans that cannot be of one observation."""
    if first is not second and (difference := _difference(first, second)):
        raise _apart(first, second, difference)


def _apart(a: Scan, b: Scan, difference: str) -> InputError:
    return InputError(
        f"{a.path} and {b.path} are not sub-bands of one observation, nor its time chunks: {difference}. "
        "Calibrate them in separate runs."
    )


def _same_beam(a: AppliedBeam | None, b: AppliedBeam | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.mode == b.mode and bool(separation(a.direction, b.direction) <= _SAME_DIRECTION)


def _difference(a: Scan, b: Scan) -> str:
    """Why two scans cannot belong together; empty if they can."""
    if a.telescope and b.telescope and a.telescope.casefold() != b.telescope.casefold():
        return f"their telescopes are {a.telescope} and {b.telescope}"
    if a.windows[0].setup.feeds != b.windows[0].setup.feeds:
        return "one has linear feeds and the other circular"
    if (distance := separation(a.phase_centre, b.phase_centre)) > _SAME_DIRECTION:
        return f"their phase centres are {np.degrees(distance):.3g} degrees apart"
    if not _same_beam(a.applied_beam, b.applied_beam):
        return "different beams were applied to them"
    used = np.unique(b.timeline.baselines)
    match = antenna_index(b.antennas, a.antennas)[used]
    if used.size and (match < 0).all():
        return "they have no antenna name in common"
    shift = np.linalg.norm(a.antennas.positions[match] - b.antennas.positions[used], axis=1) * (match >= 0)
    if shift.max(initial=0) > _SAME_POSITION:
        return f"antenna {b.antennas.names[used[shift.argmax()]]} stands {shift.max():.0f} m apart in them"
    return ""
