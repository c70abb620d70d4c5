"""Streaming the rows of a Measurement Set through a function into a new column."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.drafts import Drafts
from kalcal_cli.io.ms.editing import check_editable, editing
from kalcal_cli.io.ms.layout import dysco_settings
from kalcal_cli.io.ms.metadata import Setup, data_columns, read_setups
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.rows import Rows, Transform, selected, transformed
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table, chunks, open_table, table_folder
from kalcal_cli.io.ms.timeline import split_by_setup
from kalcal_cli.io.ms.weights import ORIGINAL
from kalcal_cli.io.room import check_room

log = logging.getLogger(__name__)

_CHUNK_SAMPLES = 1 << 20  # of one column, held at once


@dataclass(frozen=True)
class Rewritten:
    """What `rewrite` did."""

    samples: int  # that went through the transform
    flagged: int  # of those, newly flagged
    flag_backup: str | None  # the column with the flags as they were, if any changed
    weight_column: str | None  # the column with the new weights, if there is one
    stale_weights: bool = False  # those differ from WEIGHT_SPECTRUM, which imagers read


def check_correlations(scan: Scan) -> None:
    """Refuses data that no transform can take."""
    if any({"Q", "U", "V"} & set(window.setup.correlations) for window in scan.windows):
        raise InputError(
            f"{scan.path}: gains cannot be applied to Stokes Q, U and V. Convert them to correlations."
        )


def check_writable(
    path: PathLike, scan: Scan, column: str, *, overwrite: bool, update_weights: bool = False
) -> None:
    """Raise what `rewrite` would, without writing: for checking many MSs first."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", column):
        raise InputError(f"{path}: {column!r} cannot name a column. Use letters, digits and underscores.")
    check_correlations(scan)
    check_editable(path)
    with open_table(path) as main:
        # Plain columns take at least this much, and compressed ones with all their weights at most.
        samples = main.nrows() * min(math.prod(window.setup.shape) for window in scan.windows)
        check_room(path, table_folder(path), samples * 8 * (1 + update_weights), "Check the free space.")
        if update_weights and _shares_dysco(main, "WEIGHT_SPECTRUM"):
            raise InputError(
                f"{path}: WEIGHT_SPECTRUM shares its Dysco file with other columns, so it cannot be "
                "replaced. Copy the MS with DP3, or give --no-update-weights."
            )
        if column not in main.colnames():
            return
        if column not in data_columns(main):
            raise InputError(f"{path}: column {column} does not hold visibilities. Choose another name.")
    if not overwrite:
        role = "is the input" if column == scan.column else "exists already"
        raise InputError(
            f"{path}: column {column} {role}. Choose another with --column, or give --overwrite."
        )


def _shares_dysco(main: Table, column: str) -> bool:
    return bool(dysco_settings(main, column)) and any(
        column in manager["COLUMNS"] and len(manager["COLUMNS"]) > 1 for manager in main.getdminfo().values()
    )


def rewrite(
    path: PathLike,
    scans: Scan | Sequence[Scan],
    column: str,
    transform: Transform,
    *,
    overwrite: bool = False,
    update_weights: bool = False,
    keywords: Mapping[str, Any] | None = None,
) -> Rewritten:
    """Write `column` from the scans' column, passing the selected rows through `transform` in time order.

    Several scans are different fields of this MS.

    - Samples that are `bad` (they have no solution), or that the transform made non-finite, keep their input
      value and are flagged. The flags as they were stay in `FLAG_BEFORE_<column>`. Those that only the
      replaced samples needed are taken back.
    - The input's weights times the transform's factor go to `<column>_WEIGHT_SPECTRUM`, which `scan` prefers
      when it reads `column`. With `update_weights` they go to WEIGHT_SPECTRUM too, whose first content stays.
    - The column gets the input's keywords and compression, and then `keywords`.
    - Rows and channels outside the selection keep what `column` held, or else get the input's values.
    - An existing column, the input included, is refused unless `overwrite`. Nothing changes, flags
      included, until everything is written.
    - This process must not hold the MS open meanwhile: casacore would go on showing it the old columns.
    """
    scans = [scans] if isinstance(scans, Scan) else scans
    check_writable(path, scans[0], column, overwrite=overwrite, update_weights=update_weights)
    with open_table(path) as main:
        setups = {setup.id: setup for setup in read_setups(path, main)}
        updated_before = ORIGINAL in main.colnames()
    with editing(path) as main:
        walk, passed, samples = _Walk(main, scans, setups), 0, 0
        drafts = Drafts(
            main,
            scans[0],
            column,
            setups,
            lambda: ((rows, setup) for rows, setup, _ in islice(walk, passed)),
            in_file_order=walk.in_file_order,
            update_weights=update_weights,
        )
        windows = [{one.setup.id: (one, selected(one)) for one in scan.windows} for scan in scans]
        for rows, setup, place in walk:
            if place is None:
                drafts.keep(rows, setup)
            else:
                scan, (window, chosen) = scans[place[0]], windows[place[0]][setup.id]
                given = Rows(rows, scan, window, place[1])
                drafts.write(rows, setup, chosen, given.cells, *transformed(given, transform(given)))
                samples += len(rows) * int(np.count_nonzero(chosen))
            passed += 1
        backup, weights = drafts.finish(keywords or {})
    if backup:
        log.warning(
            "%s: %d samples without a solution, or with interference, are now flagged; "
            "%s holds the earlier flags, and `kalcal undo` takes ours back.",
            *(path, drafts.flagged, backup),
        )
    stale = (drafts.reweighted or updated_before) and not update_weights
    return Rewritten(samples, drafts.flagged, backup, weights, stale)


class _Walk:
    """Every row once, in pieces of one setup and bounded size: the scans' steps by time, then the rest."""

    def __init__(self, main: Table, scans: Sequence[Scan], setups: dict[int, Setup]) -> None:
        self._main, self._scans, self._setups = main, scans, setups
        timelines = [scan.timeline for scan in scans]
        steps = np.concatenate(
            [np.c_[np.full(len(t.times), k), range(len(t.times))] for k, t in enumerate(timelines)]
        )
        self._steps = steps[np.argsort(np.concatenate([t.times for t in timelines]), stable=True)]
        start = np.concatenate([t.run_start for t in timelines])
        end = np.sort(start + np.concatenate([t.run_length for t in timelines]))
        between = np.c_[np.append(0, end), np.append(np.sort(start), main.nrows())]
        self._rest = between[between[:, 0] < between[:, 1]]  # (stretch, 2) first row and end
        self.in_file_order = (
            not self._rest.size
            and all(len(t.setups) == 1 for t in timelines)
            and bool((np.diff(np.concatenate([self._starts(*step) for step in self._steps])) > 0).all())
        )

    def _starts(self, scan: int, step: int) -> Array:
        timeline = self._scans[scan].timeline
        return timeline.run_start[timeline.first_run[step] : timeline.first_run[step + 1]]

    def __iter__(self) -> Iterator[tuple[RowSet, Setup, tuple[int, int] | None]]:
        """The rows, their setup, and their scan and step if they have one."""
        for index, step in self._steps.tolist():
            scan = self._scans[index]
            for key, block in scan.timeline.blocks(self._main, step):
                for rows in pieces(block, self._setups[key], 1 + len(scan.model_columns)):
                    yield rows, self._setups[key], (index, step)
        yield from ((rows, setup, None) for rows, setup in rest_of(self._main, self._rest, self._setups))


def rest_of(main: Table, stretches: Array, setups: dict[int, Setup]) -> Iterator[tuple[RowSet, Setup]]:
    """The rows of (stretch, 2) first rows and ends, in pieces of one setup and bounded size."""
    for start, count in chunks(main.nrows() if stretches.size else 0):
        within = np.clip(stretches, start, start + count)
        left = [np.arange(first, end) for first, end in within[within[:, 0] < within[:, 1]]]
        for key, block in split_by_setup(RowSet(main, np.concatenate(left))) if left else ():
            if setup := setups.get(key):
                yield from ((rows, setup) for rows in pieces(block, setup))


def pieces(rows: RowSet, setup: Setup, copies: int = 1) -> Iterator[RowSet]:
    """The rows in parts of bounded size."""
    size = max(_CHUNK_SAMPLES // (copies * 4 * len(setup.freq)), 1)
    for start, count in chunks(len(rows), size):
        yield rows if count == len(rows) else RowSet(rows.main, rows.rows[start : start + count])
