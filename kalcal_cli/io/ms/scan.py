"""From Measurement Sets to an Observation, reading little more than their metadata."""

import hashlib
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import frames, metadata, pointing, storage
from kalcal_cli.io.ms.feeds import read_receptor_angles
from kalcal_cli.io.ms.flags import Flagging
from kalcal_cli.io.ms.records import Scan, Window
from kalcal_cli.io.ms.selection import FieldSelection, SpwSelection, choose_channels, choose_fields, listing
from kalcal_cli.io.ms.subbands import channel_index, combine
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table, filled_column, open_table, parts, table_folder
from kalcal_cli.io.ms.timeline import Timeline, build_timeline
from kalcal_cli.io.ms.weights import Weighting, find_weighting, from_the_middle
from kalcal_cli.observation import Observation, scan_numbers

__all__ = ["Scan", "channel_index", "combine", "merged_notes", "observe", "scan"]

log = logging.getLogger(__name__)

_UV_LOOKS = 9  # steps: an hour apart in a long observation


def observe(paths: Iterable[PathLike], **selection: Any) -> tuple[Observation, list[Scan]]:
    """Scan and combine the sub-bands of an observation, and log what is worth knowing of them."""
    scans = [scan(path, **selection) for path in paths]
    observation = combine(scans)
    for note in merged_notes(scans):
        log.warning("%s", note)
    return observation, scans


def merged_notes(scans: Sequence[Scan]) -> list[str]:
    """The scans' notes, with one line for a note that many sub-bands share."""
    holders: dict[str, list[str]] = {}
    for one in scans:
        for note in one.notes:
            holders.setdefault(note.removeprefix(f"{one.path}: "), []).append(one.path)
    return [
        f"{paths[0]} and {len(paths) - 1} more: {text}" if len(paths) > 3 else f"{listing(paths)}: {text}"
        for text, paths in holders.items()
    ]


def scan(
    path: PathLike,
    *,
    column: str = "DATA",
    model_columns: Sequence[str] = (),
    field: FieldSelection = None,
    spw: SpwSelection = None,
    numbered: bool = False,
    rows: Mapping[str, range] | None = None,
) -> Scan:
    """Index one MS. `field` is a name or an id; `spw` is CASA-style text, an id or a list of ids.

    With `numbered`, each step's SCAN_NUMBER is read too. Of an MS that is being written only some `rows`
    are indexed, which are given by its absolute folder.
    """
    notes: list[str] = []
    among = None if rows is None else rows.get(str(table_folder(path)))
    with open_table(path, rows is not None) as main:
        metadata.check_main_table(path, main)
        _check_columns(path, main, [column, *model_columns])
        antennas, renamed = metadata.read_antennas(path, main)
        fields = choose_fields(path, main, metadata.read_fields(path, main), field)
        windows = _choose_windows(path, main, spw, notes)
        timeline = build_timeline(path, main, len(antennas.names), [one.id for one in fields], windows, among)
        if not timeline.baselines.size:
            raise InputError(f"{path}: the selection holds only autocorrelations. Give data with baselines.")
        windows = {key: windows[key] for key in timeline.setups}
        _check_windows(path, list(windows.values()))
        _check_cells(path, main, timeline, windows, [column, *model_columns])
        flagging = Flagging.of(main, column)
        weighting = find_weighting(main, timeline, flagging, {key: w.parallel for key, w in windows.items()})
        if not weighting.unusable:
            _check_models(path, main, timeline, model_columns)
        middle = len(timeline.times) // 2
        centre, north_angle = frames.j2000_centre(path, main, fields[0], timeline.times[middle])
        some = RowSet(main, timeline.rows(middle)[:2000])
        reversed_uvw = frames.uvw_oppose_positions(some, antennas.positions, centre, timeline.times[middle])
        axis = pointing.pointing_centre(path, main, fields[0], centre, timeline.times[middle])
        applied_beam = pointing.applied_beam(path, main, column)
        uv_extent = _uv_extent(main, timeline)
        numbers = timeline.of_steps(main, "SCAN_NUMBER") if numbered else None
        set_up = _set_up_steps(path, main, timeline)
        spws = [window.setup.spw for window in windows.values()]
        angles = read_receptor_angles(path, main, len(antennas.names), spws, timeline.times[middle])
        if new_names := [antennas.names[row] for row in np.unique(timeline.baselines) if renamed[row]]:
            notes.append(f"antennas with blank or repeated names are called {listing(new_names)}.")
        notes += _remarks(fields[0], timeline, weighting)
        telescope = metadata.read_telescope(path, main)
        content = (column, model_columns, centre, antennas.names, antennas.positions, timeline.times)
        bands = [part for w in windows.values() for part in (w.channels, w.freq, w.setup.correlations)]
        fingerprint = _fingerprint(main, [*content, *bands, [one.id for one in fields]], rows is not None)
    return Scan(
        path=os.fspath(path),
        folder=str(table_folder(path)),
        column=column,
        model_columns=tuple(model_columns),
        telescope=telescope,
        field=fields[0].name,
        phase_centre=centre,
        north_angle=north_angle,
        antennas=antennas,
        windows=tuple(
            replace(one, receptor_angles=own) for one, own in zip(windows.values(), angles, strict=True)
        ),
        timeline=timeline,
        weighting=weighting,
        flagging=flagging,
        notes=tuple(f"{os.fspath(path)}: {note}" for note in notes),
        fingerprint=fingerprint,
        pointing=axis,
        applied_beam=applied_beam,
        reversed_uvw=reversed_uvw,
        uv_extent=uv_extent,
        scan_numbers=numbers,
        set_up=set_up,
        growing=rows is not None,
    )


def receivers(one: Scan) -> list[list[int]]:
    """Its spectral windows, in groups that are never observed together."""
    groups: list[set[int]] = []
    spw, timeline = {window.setup.id: window.setup.spw for window in one.windows}, one.timeline
    with open_table(one.path) as main:
        for step in np.unique(scan_numbers(timeline.times, timeline.intervals), return_index=True)[
            1
        ].tolist():
            own = {spw[setup] for setup, _ in timeline.blocks(main, step) if setup in spw}
            groups = [
                own.union(*(group for group in groups if group & own)),
                *(g for g in groups if not g & own),
            ]
    return sorted(sorted(group) for group in groups if group)


def _set_up_steps(path: PathLike, main: Table, timeline: Timeline) -> tuple[Array, Array] | None:
    states = [row for row, intents in metadata.read_intents(path, main).items() if intents & metadata.SET_UP]
    if not states:
        return None
    return np.isin(timeline.of_steps(main, "STATE_ID"), states), timeline.of_steps(main, "FIELD_ID")


def _uv_extent(main: Table, timeline: Timeline) -> tuple[float, float]:
    """The shortest and the longest uv distance in m, over a few steps across the observation."""
    steps = np.unique(np.linspace(0, len(timeline.times) - 1, _UV_LOOKS).astype(int))
    uvw = np.concatenate([RowSet(main, timeline.rows(step)).get("UVW") for step in steps])
    metres = np.hypot(uvw[:, 0], uvw[:, 1])
    metres = metres[np.isfinite(metres) & (metres > 0)]
    return (float(metres.min()), float(metres.max())) if metres.size else (0.0, 0.0)


def _check_columns(path: PathLike, main: Table, columns: list[str]) -> None:
    available = metadata.data_columns(main)
    for name in columns:
        if name not in available:
            raise InputError(
                f"{path}: no visibility column {name!r}. It has {listing(available) or 'none'}. "
                "Name one of those."
            )


def _choose_windows(path: PathLike, main: Table, spw: SpwSelection, notes: list[str]) -> dict[int, Window]:
    """The chosen windows that hold a parallel hand, by DATA_DESC_ID."""
    setups = metadata.read_setups(path, main)
    channels = choose_channels(path, setups, spw)
    chosen = [Window(setup, channels[setup.id]) for setup in setups if setup.id in channels]
    usable = {window.setup.id: window for window in chosen if window.parallel.any()}
    if not usable:
        raise InputError(
            f"{path}: it holds only {', '.join(chosen[0].setup.correlations)}, and cross hands alone cannot "
            "be calibrated. Use data with a parallel hand (XX, YY, RR or LL) or Stokes I."
        )
    if crossed := [window.setup.spw for window in chosen if window.setup.id not in usable]:
        notes.append(f"rows without a parallel hand are left out (windows {listing(crossed)}).")
    if any("I" in window.setup.correlations for window in usable.values()):
        notes.append("it holds Stokes parameters; I is used, as a single parallel hand.")
    return usable


def _check_windows(path: PathLike, windows: list[Window]) -> None:
    for window in windows:
        if not (np.isfinite(window.freq) & (window.freq > 0)).all():
            raise InputError(
                f"{path}: window {window.setup.spw} has frequencies that are not positive. "
                "Mend CHAN_FREQ, or leave those channels out with data.spw."
            )
    if len({window.setup.feeds for window in windows}) > 1:
        raise InputError(f"{path}: its windows mix linear and circular feeds. Choose one kind with data.spw.")


def _check_cells(
    path: PathLike, main: Table, timeline: Timeline, windows: dict[int, Window], columns: list[str]
) -> None:
    """Read the last selected row, so that an empty column or a truncated file shows before the run."""
    row = int((timeline.run_start + timeline.run_length).max()) - 1
    last = RowSet(main, range(row, row + 1))
    setup = windows[int(last.get("DATA_DESC_ID")[0])].setup
    for name in columns:
        if not filled_column(last, (name,)):
            raise InputError(f"{path}: column {name} is declared but empty. Fill it, or name another.")
        if (shape := last.get(name).shape[1:]) != setup.shape:
            raise InputError(
                f"{path}: the cells of {name} have shape {shape}, but window {setup.spw} has "
                f"{setup.shape[0]} channels and {setup.shape[1]} correlations. Split the data out afresh."
            )
    for name in {"UVW", "FLAG", "FLAG_ROW", "WEIGHT", "WEIGHT_SPECTRUM"}.intersection(main.colnames()):
        if filled_column(last, (name,)):
            last.get(name)


def _check_models(path: PathLike, main: Table, timeline: Timeline, columns: Sequence[str]) -> None:
    """Read until each model column shows a value: one that a prediction never filled reads as zeros."""
    for name in columns:
        cells = (
            rows.get(name) for _, rows in from_the_middle(timeline, main) if filled_column(rows, (name,))
        )
        if not any(np.any(np.isfinite(vis) & (vis != 0)) for vis in cells):
            raise InputError(
                f"{path}: the model column {name} is zero or not finite in all the selected rows. "
                "Predict the model into it (setjy, WSClean or DP3), or use sky.model or sky.flux."
            )


def _remarks(field: metadata.Field, timeline: Timeline, weighting: Weighting) -> list[str]:
    remarks = []
    if field.moving:
        remarks.append("the phase centre moves; a sky model is placed relative to its tabulated position.")
    if timeline.uneven_averaging:
        remarks.append(
            "it has baseline-dependent averaging; each row is used once, at its own time, "
            "so a time step holds only some of the baselines."
        )
    if weighting.ignored:
        cause = "holds no weights, or older ones than the MS"
        remarks.append(f"{listing(weighting.ignored)} {cause}; {weighting.columns[0]} is used.")
    if weighting.unusable:
        remarks.append(f"{weighting.unusable}.")
    return remarks


def _fingerprint(main: Table, content: list[Any], growing: bool) -> str:
    """A digest of the selection, and of the size and age of the columns' files unless they are growing."""
    digest = hashlib.sha256()
    for item in content:
        digest.update(
            item.tobytes() if isinstance(item, np.ndarray) else repr(np.asarray(item).tolist()).encode()
        )
    for part in () if growing else parts(main):
        for file in storage.storage_files(Path(part.name())):
            status = file.stat()
            digest.update(f"{file.name} {status.st_size} {status.st_mtime_ns}".encode())
    return digest.hexdigest()[:32]
