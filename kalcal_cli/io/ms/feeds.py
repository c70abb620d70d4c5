"""How the receptors are set in each antenna."""

from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.metadata import read_antennas
from kalcal_cli.io.ms.tables import PathLike, open_subtable, open_table, subtable_path


def read_receptor_angles(path: PathLike, names: Sequence[str]) -> Array:
    """(ant,) rad: FEED/RECEPTOR_ANGLE of each named antenna's first receptor; 0 where the MS has none."""
    angles: dict[str, float] = {}
    with open_table(path) as main:
        if subtable_path(path, main, "FEED") is not None:
            known = read_antennas(path, main)[0].names
            with open_subtable(path, main, "FEED") as feed:
                for row in range(feed.nrows() if "RECEPTOR_ANGLE" in feed.colnames() else 0):
                    antenna = feed.getcell("ANTENNA_ID", row)
                    if 0 <= antenna < len(known) and feed.iscelldefined("RECEPTOR_ANGLE", row):
                        angles.setdefault(known[antenna], feed.getcell("RECEPTOR_ANGLE", row)[0])
    return np.nan_to_num([angles.get(name, 0.0) for name in names])
