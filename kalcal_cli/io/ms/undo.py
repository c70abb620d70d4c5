"""Taking out of a Measurement Set what `apply` put in, and leaving what other programs did since."""

import logging
from collections.abc import Callable

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import flags
from kalcal_cli.io.ms.columns import rest_of
from kalcal_cli.io.ms.editing import complete, draft_name, editing, publish
from kalcal_cli.io.ms.history import RECORD, add_history
from kalcal_cli.io.ms.layout import add_cube_column
from kalcal_cli.io.ms.marks import mark_of, matches
from kalcal_cli.io.ms.metadata import Setup, check_main_table, data_columns, read_setups
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table, open_table, parts
from kalcal_cli.io.ms.weights import ORIGINAL, SPECTRUM, UPDATED, Weighting, own_weight_column

log = logging.getLogger(__name__)


def undo(ms: PathLike) -> list[str]:
    """Removes the columns that `apply` wrote, and takes back its flags and its change of WEIGHT_SPECTRUM.

    Returns the names of the removed columns. One that holds another program's work stays, with a warning.
    """
    complete(ms)
    with open_table(ms) as main:
        check_main_table(ms, main)
        setups = {setup.id: setup for setup in read_setups(ms, main)}
    with editing(ms) as main:
        present, data, masks = main.colnames(), data_columns(main), flags.masks(main)
        written = [name for name in data if RECORD in main.getcolkeywords(name)]
        if "DATA" in written and {flags.mask_name("DATA"), own_weight_column("DATA")} & set(present):
            raise InputError(
                f"{ms}: `apply` has replaced DATA, and the flags and weights now belong to the corrected "
                "data. That cannot be undone; go back to a copy of the MS."
            )
        staying = [
            n for n in written if not (mark_of(main, n).get("derived") and matches(main, n, "content"))
        ]
        for name in staying:
            log.warning("%s: %s stays, without our flags: it may hold another program's data.", ms, name)
        backups = {name for mask in masks for name in mark_of(main, mask).get("backups", ())}
        for name in present:
            if name.startswith(flags.BACKUP) and name not in backups:
                log.warning(flags.UNKNOWN, ms, name)
        ours = {*written, *masks, *backups, ORIGINAL, UPDATED, *map(own_weight_column, written)}
        ours |= {name for name in present if name not in data and mark_of(main, name)}
        removed = [name for name in present if name in ours and name not in staying]
        names: dict[str, str] = {}
        if masks:
            earliest = next((name for name in present if name in backups), "")
            names |= _restored(
                main, setups, "FLAG", earliest, lambda r: r.get("FLAG") > flags.union(r, masks)
            )
        if ORIGINAL in present:
            names |= _restored(main, setups, SPECTRUM, ORIGINAL, _earlier_weights(main, bool(staying)))
        publish(main, names, [name for name in removed if name not in names])
    if removed:
        add_history(ms, "kalcal undo removed " + ", ".join(removed), [])
    return removed


def _earlier_weights(main: Table, refilled: bool) -> Callable[[RowSet], Array]:
    """With the others' changes. If one of them has `refilled` our column, its weights belong to that."""
    shared = Weighting.of(main, None)
    if not (refilled and (copy := shared.copy)):
        return shared.read
    return lambda rows: np.where(rows.get(SPECTRUM) == rows.get(copy), shared.read(rows), rows.get(SPECTRUM))


def _restored(
    main: Table, setups: dict[int, Setup], column: str, backup: str, content: Callable[[RowSet], Array]
) -> dict[str, str]:
    """The renaming that gives a column this content: of its backup if that holds it, or else of a draft."""
    everything = np.array([[0, main.nrows()]])
    if backup and all(
        main.iscelldefined(backup, int(rows.rows[0])) and np.array_equal(rows.get(backup), content(rows))
        for rows, _ in rest_of(main, everything, setups)
    ):
        return {backup: column}
    draft, shapes = draft_name(column), {setup.shape for setup in setups.values()}
    add_cube_column(main, draft, main.coldatatype(backup or column), max(shapes), fixed=len(shapes) == 1)
    for rows, setup in rest_of(main, everything, setups):
        rows.put(draft, np.broadcast_to(content(rows), (len(rows), *setup.shape)))
    for part in parts(main):
        part.putcolkeywords(draft, part.getcolkeywords(backup or column))
    return {draft: column}
