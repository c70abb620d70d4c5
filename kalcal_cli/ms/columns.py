"""Streaming the rows of a Measurement Set through a function into a new column."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.ms.editing import draft_name, editing, free_name, publish
from kalcal_cli.ms.frames import turn_uvw
from kalcal_cli.ms.layout import add_cube_column
from kalcal_cli.ms.metadata import Setup, data_columns, read_setups
from kalcal_cli.ms.records import Scan, Window
from kalcal_cli.ms.tables import PathLike, RowSet, Table, chunks, open_table
from kalcal_cli.ms.timeline import split_by_setup
from kalcal_cli.ms.weights import filled_column, own_weight_column, read_weights

log = logging.getLogger(__name__)

_CHUNK_SAMPLES = 1 << 20  # of one column, held at once


@dataclass(frozen=True)
class Rows:
    """Rows of one window and one time step as the file has them: autocorrelations and reversed ones too."""

    time: float  # MJD s, of the step
    interval: float  # s
    antenna_names: tuple[str, ...]  # every row of ANTENNA
    ant1: Array  # (row,) index into antenna_names
    ant2: Array  # (row,)
    uvw: Array  # (row, 3) m, J2000
    freq: Array  # (chan,) Hz, the selected channels
    width: Array  # (chan,) Hz, positive
    vis: Array  # (4, row, chan) complex64: XX, XY, YX, YY (RR, RL, LR, LL); 0 for an absent hand
    models: Array | None  # (dir, 4, row, chan) complex64, from the scan's model columns


Transform = Callable[[Rows], tuple[Array | None, ...]]


@dataclass(frozen=True)
class Rewritten:
    """What `rewrite` did."""

    samples: int  # that went through the transform
    flagged: int  # of those, newly flagged
    flag_backup: str | None  # the column with the flags as they were, if any changed
    weight_column: str | None  # the column with the new weights, if there is one


def check_writable(path: PathLike, scan: Scan, column: str, *, overwrite: bool) -> None:
    """Raise what `rewrite` would, about the column, without writing: for checking many MSs first."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", column):
        raise InputError(f"{path}: {column!r} cannot name a column. Use letters, digits and underscores.")
    if any({"Q", "U", "V"} & set(window.setup.correlations) for window in scan.windows):
        raise InputError(
            f"{path}: gains cannot be applied to Stokes Q, U and V. Convert them to correlations."
        )
    with open_table(path) as main:
        if column not in main.colnames():
            return
        if column not in data_columns(main):
            raise InputError(f"{path}: column {column} does not hold visibilities. Choose another name.")
    if not overwrite:
        role = "is the input" if column == scan.column else "exists already"
        raise InputError(
            f"{path}: column {column} {role}. Choose another with --column, or give --overwrite."
        )


def rewrite(
    path: PathLike, scan: Scan, column: str, transform: Transform, *, overwrite: bool = False
) -> Rewritten:
    """Write `column` from the scan's column, passing the selected rows through `transform` in time order.

    `transform(rows)` returns `(vis, bad)` or `(vis, bad, weight_factor)`. Each broadcasts to
    (4, row, chan); `bad` and `weight_factor` may be None.

    - Samples that are `bad` (they have no solution), or that the transform made non-finite, keep their input
      value and are flagged. The flags as they were stay in `FLAG_BEFORE_<column>`.
    - With a `weight_factor`, the input's weights times that factor go to `<column>_WEIGHT_SPECTRUM`, which
      `scan` prefers when it reads `column`. The other weight columns never change.
    - Rows and channels outside the selection keep what `column` held, or else get the input's values.
    - An existing column, the input included, is refused unless `overwrite`. Nothing changes, flags
      included, until everything is written.
    - This process must not hold the MS open meanwhile: casacore would go on showing it the old columns.
    """
    check_writable(path, scan, column, overwrite=overwrite)
    with open_table(path) as main:
        setups = {setup.id: setup for setup in read_setups(path, main)}
    with editing(path) as main:
        job = _Rewrite(main, scan, column, setups)
        windows = {window.setup.id: window for window in scan.windows}
        for step in range(len(scan.timeline.times)):
            for setup, block in scan.timeline.blocks(main, step):
                for rows in _pieces(block, setups[setup], 1 + len(scan.model_columns)):
                    job.transform(rows, windows[setup], step, transform)
        done = job.finish()
    if done.flag_backup:
        log.warning(
            "%s: %d samples without a solution are now flagged; %s holds the earlier flags.",
            *(path, done.flagged, done.flag_backup),
        )
    return done


def _pieces(rows: RowSet, setup: Setup, copies: int = 1) -> Iterator[RowSet]:
    """The rows in parts of bounded size."""
    size = max(_CHUNK_SAMPLES // (copies * 4 * len(setup.freq)), 1)
    for start, count in chunks(len(rows), size):
        yield rows if count == len(rows) else RowSet(rows.main, rows.rows[start : start + count])


def _to_hands(cells: Array, window: Window) -> Array:
    """(row, all chan, correlation) to (4, row, chan)."""
    hands = np.zeros((4, len(cells), len(window.channels)), np.complex64)
    for hand, correlation in enumerate(window.setup.hands):
        if correlation >= 0:
            hands[hand] = cells[:, _channels(window), correlation]
    return hands


def _into_cells(cells: Array, hands: Array, window: Window) -> Array:
    """Put what broadcasts to (4, row, chan) into its places in (row, all chan, correlation)."""
    hands = np.broadcast_to(hands, (4, len(cells), len(window.channels)))
    for hand, correlation in enumerate(window.setup.hands):
        if correlation >= 0:
            cells[:, _channels(window), correlation] = hands[hand]
    return cells


def _channels(window: Window) -> Array | slice:
    return window.channels if _partial(window) else slice(None)


def _partial(window: Window) -> bool:
    return len(window.channels) < len(window.setup.freq)


class _Rewrite:
    """The drafts of one `rewrite`. Those of the flags and the weights are made only when needed."""

    def __init__(self, main: Table, scan: Scan, column: str, setups: dict[int, Setup]) -> None:
        self.main, self.scan, self.column, self.setups = main, scan, column, setups
        self.weight_column = own_weight_column(column)
        self.drafts: list[str] = []
        self.samples = self.flagged = 0
        self.prefilled = scan.timeline.run_length.sum() < main.nrows() or any(map(_partial, scan.windows))
        self._draft(column, "complex", self._old_vis if self.prefilled else None)
        # Weights of an earlier rewrite must not outlive their data, and an input's own must follow it.
        if {self.weight_column, own_weight_column(scan.column)} & set(main.colnames()):
            self._draft(self.weight_column, "float", self._old_weights)

    def _old_vis(self, rows: RowSet) -> Array:
        existing = tuple(name for name in (self.column, self.scan.column) if name in self.main.colnames())
        source = filled_column(rows, existing)
        return rows.get(source) if source else np.zeros(1, np.complex64)

    def _old_weights(self, rows: RowSet) -> Array:
        own = (self.weight_column,) if self.weight_column in self.main.colnames() else ()
        return read_weights(rows, own + self.scan.weighting.columns)

    def _old_flags(self, rows: RowSet) -> Array:
        filled = "FLAG" in self.main.colnames() and filled_column(rows, ("FLAG",))
        return rows.get("FLAG") if filled else np.zeros(1, bool)

    def _draft(self, column: str, value_type: str, content: Callable[[RowSet], Array] | None) -> str:
        """The name of a column's draft, which at first use is made and filled with `content`."""
        name = draft_name(column)
        if column in self.drafts:
            return name
        fixed = len({setup.shape for setup in self.setups.values()}) == 1
        add_cube_column(self.main, name, value_type, self.scan.windows[0].setup.shape, fixed=fixed)
        self.drafts.append(column)
        if content is not None:
            for start, count in chunks(self.main.nrows()):
                for key, block in split_by_setup(RowSet(self.main, range(start, start + count))):
                    if setup := self.setups.get(key):
                        for rows in _pieces(block, setup):
                            rows.put(name, np.broadcast_to(content(rows), (len(rows), *setup.shape)))
        return name

    def transform(self, rows: RowSet, window: Window, step: int, transform: Transform) -> None:
        """Pass some rows through the transform and into the drafts."""
        scan, cells = self.scan, rows.get(self.scan.column).astype(np.complex64, copy=False)
        models = [_to_hands(rows.get(name), window) for name in scan.model_columns]
        given = Rows(
            time=float(scan.timeline.times[step]),
            interval=float(scan.timeline.intervals[step]),
            antenna_names=scan.antennas.names,
            ant1=rows.get("ANTENNA1"),
            ant2=rows.get("ANTENNA2"),
            uvw=turn_uvw(rows.get("UVW"), scan.north_angle),
            freq=window.freq,
            width=window.width,
            vis=_to_hands(cells, window),
            models=np.stack(models) if models else None,
        )
        vis, no_solution, factor = (*transform(given), None)[:3]
        chosen = _into_cells(np.zeros(cells.shape, bool), np.ones(1, bool), window)
        new = _into_cells(cells.copy(), np.asarray(vis), window)
        bad = np.isfinite(cells) & ~np.isfinite(new)
        if no_solution is not None:
            bad |= _into_cells(np.zeros(cells.shape, bool), no_solution, window)
        np.copyto(new, cells, where=bad)
        self._put(rows, draft_name(self.column), new, chosen)
        self.samples += int(np.count_nonzero(chosen))

        if bad.any():
            old = self._old_flags(rows)
            if newly := int(np.count_nonzero(bad & ~old)):
                self._put(rows, self._draft("FLAG", "boolean", self._old_flags), old | bad, chosen)
                self.flagged += newly
        if factor is not None or self.weight_column in self.drafts:
            scale = _into_cells(
                np.ones(cells.shape, np.float32), np.asarray(1 if factor is None else factor), window
            )
            scale[bad] = 1
            with np.errstate(invalid="ignore", over="ignore"):
                weight = read_weights(rows, scan.weighting.columns) * scale
            self._put(rows, self._draft(self.weight_column, "float", self._old_weights), weight, chosen)

    def _put(self, rows: RowSet, name: str, values: Array, chosen: Array) -> None:
        rows = RowSet(self.main, rows.rows)  # an older selection of rows would not know a new draft
        keep_rest = self.prefilled and not chosen.all()
        rows.put(name, np.where(chosen, values, rows.get(name)) if keep_rest else values)

    def finish(self) -> Rewritten:
        """Give the drafts their names."""
        backups = {}
        if "FLAG" in self.drafts and "FLAG" in self.main.colnames():
            backups["FLAG"] = free_name(self.main, f"FLAG_BEFORE_{self.column}")
        publish(self.main, self.drafts, backups)
        weights = self.weight_column if self.weight_column in self.drafts else None
        return Rewritten(self.samples, self.flagged, backups.get("FLAG"), weights)
