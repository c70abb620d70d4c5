"""The columns that one `rewrite` makes: the data, and the flags and weights that go with them."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms import flags, weights
from kalcal_cli.io.ms.editing import draft_name, free_name, publish
from kalcal_cli.io.ms.layout import add_cube_column, add_dysco_column, dysco_settings
from kalcal_cli.io.ms.marks import MARK, digest, mark_of, matches
from kalcal_cli.io.ms.metadata import Setup, data_columns
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.tables import RowSet, Table, filled_column, parts
from kalcal_cli.io.ms.weights import ORIGINAL, SHARED, SPECTRUM, UPDATED, Weighting, own_weight_column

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
        self.weight_column, self._mask = own_weight_column(column), flags.mask_name(column)
        self.flagged = 0
        self._present, self._masks = set(main.colnames()), flags.masks(main)
        self._fixed = len({setup.shape for setup in setups.values()}) == 1
        self._casa, self._updating = weights.weight_is_corrected(main), update_weights
        self._whole = column != scan.column  # no sample of the old column lives on, so far
        self._old: dict[str, _Content] = {}  # by drafted column: its content outside the selection
        self._backups: dict[str, str] = {}
        self._dysco = dysco_settings(parts(main)[0], scan.column)
        if self._dysco and not (in_file_order and self._fixed and len(parts(main)) == 1):
            log.warning(
                "%s: %s is not compressed, since Dysco takes only all rows in order.", scan.path, column
            )
            self._dysco = None
        self._draft(column, "complex", self._old_vis)
        if self._masks:
            self._draft_flags()
        own = self.weight_column in self._present or (self._casa and column == "CORRECTED_DATA")
        self._old_weights = (Weighting.of(main, column) if own else scan.weighting).read
        self.reweighted = self._casa or own_weight_column(scan.column) in self._present
        # Weights of an earlier rewrite must not outlive their data, and an input's own must follow it.
        if update_weights or self.reweighted or own:
            self._draft_weights()

    def _draft_weights(self) -> None:
        """All stored weights take up what others did to WEIGHT_SPECTRUM, since the copy may now go."""
        self._draft(self.weight_column, "float", self._old_weights)
        shared = Weighting.of(self.main, None)
        if self._updating:
            self._draft(SPECTRUM, "float", self._old_weights)
        elif shared.copy:
            self._draft(UPDATED, "float", Weighting((SPECTRUM,)).read)
        else:
            return
        # Dysco knows its weights by their column's name, so those are copied and not renamed.
        if shared.columns[:1] == (SPECTRUM,) and not dysco_settings(parts(self.main)[0], SPECTRUM):
            self._backups[SPECTRUM] = ORIGINAL
        else:
            self._draft(ORIGINAL, "float", shared.read)
        for column in data_columns(self.main):
            own = own_weight_column(column)
            by_sigma = self._casa and column == "DATA" and ORIGINAL in self._present
            if (own in self._present or by_sigma) and own not in self._old and column in self._present:
                self._draft(own, "float", Weighting.of(self.main, column).read)

    def _old_vis(self, rows: RowSet) -> Array:
        source = filled_column(rows, tuple(n for n in (self.column, self.scan.column) if n in self._present))
        self._whole &= source != self.column
        return rows.get(source) if source else np.zeros(1, np.complex64)

    def _draft_flags(self) -> None:
        sources = [self._mask] + [flags.mask_name(self.scan.column)] * (self.column not in self._present)
        self._draft("FLAG", "boolean", lambda rows: flags.union(rows, ["FLAG"]))
        self._draft(self._mask, "boolean", lambda rows: flags.union(rows, sources))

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
        if bad is not None or self._masks:
            new |= self._new_flags(rows, np.zeros(1, bool) if bad is None else bad)
        if bad is not None and self._dysco and self.column != self.scan.column:
            vis[bad] = np.nan  # as DP3 does: values on another scale would cost the others their bits
        if scale is not None:
            self.reweighted = True
            if self.weight_column not in self._old:
                self._draft_weights()
        if self.weight_column in self._old:
            weight = self.scan.weighting.read(rows)
            with np.errstate(invalid="ignore", over="ignore"):
                weight = weight if scale is None else np.multiply(weight, scale, out=scale)
            new[self.weight_column] = new[SPECTRUM] = weight
        for column, old in self._old.items():
            if column in new and chosen.all():
                values = new[column]
            else:
                values = np.where(chosen, new[column], old(rows)) if column in new else old(rows)
            self._put(rows, setup, column, values)

    def _new_flags(self, rows: RowSet, bad: Array) -> dict[str, Array]:
        """Flags that only the replaced column needed are taken back."""
        old = flags.union(rows, ["FLAG"])
        self.flagged += int(np.count_nonzero(bad > old))
        if self.flagged and "FLAG" not in self._old:
            self._draft_flags()
        needed = self.scan.flagging.sift(rows, old) | bad
        of_others = flags.union(rows, set(self._masks) - {self._mask})
        foreign = old & ~(of_others | flags.union(rows, [self._mask]))
        return {"FLAG": needed | (old & of_others), self._mask: needed & ~foreign}

    def finish(self, keywords: Mapping[str, Any]) -> tuple[str | None, str | None]:
        """Gives the drafts their names. Returns those of the earlier flags and of the new weights, if any."""
        main, column, source = self.main, self.column, self.scan.column
        backups = mark_of(main, self._mask).get("backups", [])
        if flags.BACKUP + column in self._present - set(backups):
            log.warning(flags.UNKNOWN, self.scan.path, flags.BACKUP + column)
        if self.flagged and "FLAG" in self._present:
            self._backups["FLAG"] = free_name(main, flags.BACKUP + column)
            backups.append(self._backups["FLAG"])
        ours = mark_of(main, column).get("derived") and matches(main, column, "content")
        derived = column != "DATA" and bool(ours or self._whole or column not in self._present)
        chained = matches(main, source, "content")
        keywords = {**main.getcolkeywords(source), **keywords, weights.CASA_KEYWORD: self._casa}
        for part in parts(main):
            mark = {
                "content": digest(part, draft_name(column)),
                "origin": mark_of(part, source)["origin"] if chained else digest(part, source),
                "weights": digest(part, draft_name(SPECTRUM), *SHARED),
                "derived": derived,  # it holds nothing that `apply` cannot make again
                "backups": backups,
            }
            part.putcolkeywords(draft_name(column), keywords)
            for name in self._old.keys() & {column, self._mask, self.weight_column}:
                part.putcolkeyword(draft_name(name), MARK, json.dumps(mark))
            if "FLAG" in self._old.keys() & self._present:
                part.putcolkeywords(draft_name("FLAG"), part.getcolkeywords("FLAG"))
            if self._updating:
                part.putcolkeyword(draft_name(SPECTRUM), weights.COPY_KEYWORD, self.weight_column)
        names = {draft_name(name): name for name in self._old}
        publish(main, self._backups | names, [UPDATED] * self._updating)
        return self._backups.get("FLAG"), self.weight_column if self.weight_column in self._old else None
