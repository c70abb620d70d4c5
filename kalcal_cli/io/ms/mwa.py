"""Where the MWA's tiles point: the delays in the table that Birli, cotter and hyperdrive write."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.tables import PathLike, open_subtable, open_table, subtable_path

TABLE = "MWA_TILE_POINTING"
DEAD = 32  # the delay that switches a dipole off


def has_tiles(path: PathLike) -> bool:
    """Whether the MS has the table."""
    with open_table(path) as main:
        return subtable_path(path, main, TABLE) is not None


def read_delays(path: PathLike) -> Array:
    """(4, 4) steps of 435 ps, in rows from north to south and columns from west to east."""
    if not has_tiles(path):
        raise InputError(
            f"{path}: the MWA's beam needs the {TABLE} table, which is absent. Write the MS with Birli or "
            "cotter, or use `beam: none` with a model of apparent fluxes."
        )
    with open_table(path) as main, open_subtable(path, main, TABLE) as table:
        rows = range(table.nrows() if "DELAYS" in table.colnames() else 0)
        cells = {
            tuple(table.getcell("DELAYS", row).flat) for row in rows if table.iscelldefined("DELAYS", row)
        }
    if len(cells) > 1:
        raise InputError(f"{path}: its {TABLE} table holds several pointings. Split the MS by pointing.")
    delays = np.array([*cells], int)
    if delays.size != 16 or delays.min() < 0 or delays.max() > DEAD or delays.min() == DEAD:
        raise InputError(
            f"{path}: its {TABLE} table must hold 16 DELAYS from 0 to 31, and has "
            f"{delays.ravel()[:20].tolist()}. Copy them from the observation's metafits file."
        )
    return delays.reshape(4, 4)
