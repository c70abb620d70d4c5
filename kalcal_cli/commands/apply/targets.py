"""Which fields and channels of a Measurement Set the solutions are for. A split renumbers both."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.io.h5parm.windows import covered, solved_channels
from kalcal_cli.io.ms.editing import complete
from kalcal_cli.io.ms.metadata import Field, Setup, check_main_table, read_fields, read_setups
from kalcal_cli.io.ms.scan import Scan, scan
from kalcal_cli.io.ms.selection import SpwSelection, choose_channels, fields_with_rows, listing
from kalcal_cli.io.ms.tables import open_table
from kalcal_cli.io.ms.timeline import NoRows
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)

SAME_FIELD = np.radians(1 / 60)


def target_scans(
    run: StoredRun,
    path: str | Path,
    subtract: bool,
    column: str | None,
    field: str | int | None,
    spw: SpwSelection,
    rows: Mapping[str, range] | None = None,
) -> list[Scan]:
    """One scan for each field to correct. What is not given is the run's. `rows` is as for `scan`."""
    complete(path)
    with open_table(path, rows is not None) as main:
        check_main_table(path, main)
        fields = fields_with_rows(main, read_fields(path, main)) if field is None else []
        spw = _solved_windows(run, path, read_setups(path, main)) if spw is None else spw

    def of_field(wanted: str | int | None) -> Scan:
        own, models = column or run.setting("data", "column", "DATA"), run.model_columns if subtract else ()
        one = scan(path, column=own, model_columns=models, field=wanted, spw=spw, rows=rows)
        names = tuple(map(partial(_solved_name, run), one.antennas.names, one.antennas.stations))
        return replace(one, antennas=replace(one.antennas, names=names))

    if len(fields) <= 1:
        return [of_field(field)]
    if not run.solutions.has("field_name"):
        return [of_field(_solved_field(run, path, fields))]
    scans, failures = [], {}
    for one in fields:
        try:
            scans.append(of_field(one.id))
        except InputError as error:  # such as a pointing scan in other windows
            failures[one.name] = error
    if not scans:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        if rows is None or not isinstance(failure, NoRows):  # new rows are seldom of every field
            log.warning("The field %s is left as it is. %s", name, failure)
    return scans


def _solved_name(run: StoredRun, name: str, station: str) -> str:
    """An antenna that moved has its pad in its name, but only in a table that lists it twice."""
    known, antennas = run.solutions.antennas, run.antennas
    if name not in known and f"{name}@{station}" in known:
        return f"{name}@{station}"
    bare = name.removesuffix(f"@{station}")
    return (
        bare if name not in known and (bare, station) in zip(known, antennas.stations, strict=False) else name
    )


def _solved_field(run: StoredRun, path: str | Path, fields: list[Field]) -> str | int:
    """The field that has the solved one's name, or else its position."""
    name, centre = (run.solutions.attrs.get(key) for key in ("field", "phase_centre"))
    if name is None and run.setting("data", "field") is not None:
        return run.setting("data", "field")
    named = [one for one in fields if one.name == name]
    if len({one.direction for one in named}) == 1:
        return named[0].name
    if centre is not None:
        nearest = min(named or fields, key=lambda one: float(separation(one.direction, centre)))
        if separation(nearest.direction, centre) < SAME_FIELD:
            return nearest.id
    solved = "" if name is None else f", and none is the solved one ({name})"
    raise InputError(
        f"{path}: it holds several fields{solved}: {listing([f'{one.id} ({one.name})' for one in fields])}. "
        "Choose one with --field."
    )


def _solved_windows(run: StoredRun, path: str | Path, setups: list[Setup]) -> SpwSelection:
    """The run's selection if it names the solved channels here too, and else those channels by frequency."""
    spw, solved = run.setting("data", "spw", "*"), solved_channels(run.solutions)
    if spw == "*" or solved is None:
        return spw
    inside = {setup.id: np.flatnonzero(covered(setup.freq, *solved)) for setup in setups}
    try:
        chosen = choose_channels(path, setups, spw)
    except InputError:
        chosen = {}
    freq = {setup.id: setup.freq for setup in setups}
    named, wanted = (
        {f for key, chans in by_id.items() for f in freq[key][chans]} for by_id in (chosen, inside)
    )
    if not wanted or named == wanted:
        return spw
    return [f"{one.spw}:{';'.join(map(str, inside[one.id]))}" for one in setups if inside[one.id].size]
