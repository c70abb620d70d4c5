"""Joining the scans of sub-band Measurement Sets into one Observation."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.ms.records import Scan, Window
from kalcal_cli.ms.timeline import group_times, mean_by_step
from kalcal_cli.observation import Antennas, Channels, Observation

_SAME_DIRECTION = np.radians(0.1 / 3600)
_SAME_POSITION = 10.0  # m


def ordered_windows(scans: Sequence[Scan]) -> list[tuple[int, Window]]:
    """Every window with the index of its scan, by ascending frequency: the order of the chan axis."""
    windows = [(index, window) for index, scan in enumerate(scans) for window in scan.windows]
    return sorted(windows, key=lambda item: (item[1].freq.min(), item[1].freq.max(), item[1].setup.hands))


def channel_index(scans: Sequence[Scan], subset: Iterable[int]) -> Array:
    """The indices into `Observation.channels`, ascending, that a subset of the scans holds."""
    owner = np.concatenate([np.full(len(window.channels), index) for index, window in ordered_windows(scans)])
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
    windows = ordered_windows(scans)
    _check_distinct(scans, windows)
    labels = tuple(_label(scans, index, window) for index, window in windows)
    scans = [scans[index] for index in dict.fromkeys(index for index, _ in windows)]
    longest = max(scans, key=lambda scan: np.ptp(scan.timeline.times))
    for scan in scans:
        if scan is not longest and (difference := _difference(longest, scan)):
            raise InputError(
                f"{longest.path} and {scan.path} are not sub-bands of one observation: {difference}. "
                "Calibrate them in separate runs."
            )
    if all(scan.weighting.unusable for scan in scans):
        others = f" (the other {len(scans) - 1} hold no usable data either)" if len(scans) > 1 else ""
        raise InputError(f"{scans[0].path}{others}: {scans[0].weighting.unusable}.")

    everyone = _all_antennas(scans)
    linked = np.zeros((len(everyone.names),) * 2, bool)
    for scan in scans:
        first, second = antenna_index(scan.antennas, everyone)[scan.timeline.baselines.T]
        linked[first, second] = linked[second, first] = True
    used = np.flatnonzero(linked.any(axis=0))
    ant1, ant2 = np.nonzero(np.triu(linked[np.ix_(used, used)]))
    step = np.concatenate(step_indices(scans))
    xx, xy, yx, yy = (any(window.setup.hands[hand] >= 0 for _, window in windows) for hand in range(4))
    return Observation(
        telescope=scans[0].telescope,
        field=scans[0].field,
        phase_centre=scans[0].phase_centre,
        antennas=_take(everyone, used),
        all_antennas=everyone,
        ant1=np.ascontiguousarray(ant1),
        ant2=np.ascontiguousarray(ant2),
        times=mean_by_step(step, np.concatenate([scan.timeline.times for scan in scans])),
        intervals=mean_by_step(step, np.concatenate([scan.timeline.intervals for scan in scans])),
        channels=Channels(
            freq=np.concatenate([window.freq for _, window in windows]),
            width=np.concatenate([window.width for _, window in windows]),
            window=np.repeat(np.arange(len(windows)), [len(window.channels) for _, window in windows]),
        ),
        windows=labels,
        feeds=windows[0][1].setup.feeds,
        hands=(xx, xy, yx, yy),
    )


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


def _take(antennas: Antennas, rows: Iterable[int]) -> Antennas:
    rows = list(rows)
    return Antennas(
        tuple(antennas.names[row] for row in rows),
        antennas.positions[rows],
        antennas.diameters[rows],
        tuple(antennas.mounts[row] for row in rows),
    )


def _all_antennas(scans: Sequence[Scan]) -> Antennas:
    """The longest ANTENNA table, followed by the antennas that only others list."""
    tables = sorted((scan.antennas for scan in scans), key=lambda table: -len(table.names))
    joined = Antennas(
        tuple(name for table in tables for name in table.names),
        np.concatenate([table.positions for table in tables]),
        np.concatenate([table.diameters for table in tables]),
        tuple(mount for table in tables for mount in table.mounts),
    )
    first_row: dict[str, int] = {}
    for row, name in enumerate(joined.names):
        first_row.setdefault(name, row)
    return _take(joined, first_row.values())


def _check_distinct(scans: Sequence[Scan], windows: list[tuple[int, Window]]) -> None:
    """The same data twice would halve every variance without adding information."""
    holder: dict[tuple[bytes, tuple[str, ...]], int] = {}
    for index, window in windows:
        other = holder.setdefault((np.sort(window.freq).tobytes(), window.setup.correlations), index)
        if other == index:
            continue
        first, second = scans[other], scans[index]
        if first.folder == second.folder:
            raise InputError(f"{second.path}: this Measurement Set is given twice. Name each one once.")
        raise InputError(
            f"{first.path} and {second.path} hold the same channels, so they are not sub-bands of one "
            "observation. Calibrate them in separate runs, or concatenate them if one follows the other."
        )


def _difference(a: Scan, b: Scan) -> str:
    """Why two scans cannot belong together; empty if they can."""
    if a.telescope and b.telescope and a.telescope.casefold() != b.telescope.casefold():
        return f"their telescopes are {a.telescope} and {b.telescope}"
    if a.windows[0].setup.feeds != b.windows[0].setup.feeds:
        return "one has linear feeds and the other circular"
    (ra_a, dec_a), (ra_b, dec_b) = a.phase_centre, b.phase_centre
    haversine = (
        np.sin((dec_a - dec_b) / 2) ** 2 + np.cos(dec_a) * np.cos(dec_b) * np.sin((ra_a - ra_b) / 2) ** 2
    )
    if (distance := 2 * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))) > _SAME_DIRECTION:
        return f"their phase centres are {np.degrees(distance):.3g} degrees apart"
    times_a, times_b = a.timeline.times, b.timeline.times
    if (gap := max(times_a[0] - times_b[-1], times_b[0] - times_a[-1])) > a.timeline.tolerance:
        return f"one starts {gap:.0f} s after the other ends"
    used = np.unique(b.timeline.baselines)
    match = antenna_index(b.antennas, a.antennas)[used]
    if (match < 0).all():
        return "they have no antenna name in common"
    shift = np.linalg.norm(a.antennas.positions[match] - b.antennas.positions[used], axis=1) * (match >= 0)
    if shift.max() > _SAME_POSITION:
        return f"antenna {b.antennas.names[used[shift.argmax()]]} stands {shift.max():.0f} m apart in them"
    return ""
