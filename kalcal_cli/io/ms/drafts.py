"""The columns that one `rewrite` makes: the data, and the flags and weights that go with them."""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.editing import draft_name, free_name, parts, publish
from kalcal_cli.io.ms.layout import add_cube_column, add_dysco_column, dysco_settings
from kalcal_cli.io.ms.metadata import Setup
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.tables import RowSet, Table
from kalcal_cli.io.ms.weights import (
    CASA_KEYWORD,
    ORIGINAL,
    filled_column,
    own_weight_column,
    read_weights,
    weight_is_corrected,
)

log = logging.getLogger(__name__)

_Content = Callable[[RowSet], Array]


class Drafts:
    """Every row passes through `keep` or `write` once. The drafts of flags and weights are made when needed.

    `done` gives the rows that have passed so far, which a late draft must catch up on.
    """

    def __init__(
        self,
        main: Table,
        scan: Scan,
        column: str,
        setups: Mapping[int, Setup],
        done: Callable[[], Iterable[tuple[RowSet, Setup]]],
        *,
        in_file_order: bool,
        update_weights: bool,
    ) -> None:
        self.main, self.scan, self.column, self._done = main, scan, column, done
        self.weight_column = own_weight_column(column)
        self.flagged = 0
        self.reweighted = False
        self._present = set(main.colnames())
        self._fixed = len({setup.shape for setup in setups.values()}) == 1
        self._casa = weight_is_corrected(main)
        self._old: dict[str, _Content] = {}  # by drafted column: its content outside the selection
        self._dysco = dysco_settings(parts(main)[0], scan.column)
        if self._dysco and not (in_file_order and self._fixed and len(parts(main)) == 1):
            log.warning(
                "%s: %s is not compressed, since Dysco takes only all rows in order.", scan.path, column
            )
            self._dysco = None
        self._draft(column, "complex", self._old_vis)
        # Weights of an earlier rewrite must not outlive their data, and an input's own must follow it.
        if (
            update_weights
            or self._casa
            or {self.weight_column, own_weight_column(scan.column)} & self._present
        ):
            self._draft(self.weight_column, "float", self._old_weights)
            self.reweighted = self._casa or own_weight_column(scan.column) in self._present
        self._backups: dict[str, str] = {}
        if update_weights:
            self._draft("WEIGHT_SPECTRUM", "float", self._old_weights)
            self._keep_original_weights()

    def _keep_original_weights(self) -> None:
        if ORIGINAL in self._present:
            return
        # Dysco knows its weights by their column's name, so those are copied and not renamed.
        if "WEIGHT_SPECTRUM" in self._present and not dysco_settings(parts(self.main)[0], "WEIGHT_SPECTRUM"):
            self._backups["WEIGHT_SPECTRUM"] = ORIGINAL
        else:
            shared = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "WEIGHT", "SIGMA")
            present = tuple(name for name in shared if name in self._present)
            self._draft(ORIGINAL, "float", lambda rows: read_weights(rows, present))

    def _old_vis(self, rows: RowSet) -> Array:
        source = filled_column(rows, tuple(n for n in (self.column, self.scan.column) if n in self._present))
        return rows.get(source) if source else np.zeros(1, np.complex64)

    def _old_weights(self, rows: RowSet) -> Array:
        if self.weight_column in self._present:
            own: tuple[str, ...] = (self.weight_column,)
        elif self._casa and self.column == "CORRECTED_DATA":
            own = tuple(name for name in (ORIGINAL, "WEIGHT_SPECTRUM", "WEIGHT") if name in self._present)
        else:
            own = ()
        return read_weights(rows, own + self.scan.weighting.columns)

    def _old_flags(self, rows: RowSet) -> Array:
        filled = "FLAG" in self._present and filled_column(rows, ("FLAG",))
        return rows.get("FLAG") if filled else np.zeros(1, bool)

    def _draft(self, column: str, value_type: str, old: _Content) -> None:
        name, shape = draft_name(column), self.scan.windows[0].setup.shape
        if column == self.column and self._dysco:
            add_dysco_column(self.main, name, shape, self._dysco)
        else:
            add_cube_column(self.main, name, value_type, shape, fixed=self._fixed)
        self._old[column] = old
        for rows, setup in self._done():
            self._put(rows, setup, column, old(rows))

    def _put(self, rows: RowSet, setup: Setup, column: str, values: Array) -> None:
        rows = RowSet(self.main, rows.rows)  # an older selection of rows would not know a new draft
        rows.put(draft_name(column), np.broadcast_to(values, (len(rows), *setup.shape)))

    def keep(self, rows: RowSet, setup: Setup) -> None:
        """Rows outside the selection."""
        for column, old in self._old.items():
            self._put(rows, setup, column, old(rows))

    def write(
        self, rows: RowSet, setup: Setup, chosen: Array, vis: Array, bad: Array | None, scale: Array | None
    ) -> None:
        """Rows whose `chosen` (chan, correlation) samples were transformed. See `rows.transformed`."""
        new = {self.column: vis}
        if bad is not None:
            flags = self._old_flags(rows)
            if newly := int(np.count_nonzero(bad > flags)):
                if not self.flagged:
                    self._draft("FLAG", "boolean", self._old_flags)
                self.flagged += newly
            new["FLAG"] = flags | bad
            if self._dysco and self.column != self.scan.column:
                vis[bad] = np.nan  # as DP3 does: values on another scale would cost the others their bits
        if scale is not None:
            self.reweighted = True
            if self.weight_column not in self._old:
                self._draft(self.weight_column, "float", self._old_weights)
        if self.weight_column in self._old:
            weight = read_weights(rows, self.scan.weighting.columns)
            with np.errstate(invalid="ignore", over="ignore"):
                weight = weight if scale is None else np.multiply(weight, scale, out=scale)
            new[self.weight_column] = new["WEIGHT_SPECTRUM"] = weight
        for column, old in self._old.items():
            if column in new and chosen.all():
                values = new[column]
            else:
                values = np.where(chosen, new[column], old(rows)) if column in new else old(rows)
            self._put(rows, setup, column, values)

    def finish(self, keywords: Mapping[str, Any]) -> tuple[str | None, str | None]:
        """Gives the drafts their names. Returns those of the earlier flags and of the new weights, if any."""
        if self.flagged and "FLAG" in self._present:
            self._backups["FLAG"] = free_name(self.main, f"FLAG_BEFORE_{self.column}")
        keywords = {**self.main.getcolkeywords(self.scan.column), **keywords, CASA_KEYWORD: self._casa}
        for part in parts(self.main):
            part.putcolkeywords(draft_name(self.column), keywords)
            if "FLAG" in self._backups:
                part.putcolkeywords(draft_name("FLAG"), part.getcolkeywords("FLAG"))
        publish(self.main, list(self._old), self._backups)
        return self._backups.get("FLAG"), self.weight_column if self.weight_column in self._old else None
