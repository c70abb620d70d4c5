"""How the receptors are set in each antenna."""

import os
from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.tables import PathLike, Table, open_table, optional_subtable

_ALL_WINDOWS = -1


def read_receptor_angles(
    path: PathLike, main: Table, antennas: int, spws: Sequence[int], time: float
) -> Array:
    """(window, row of ANTENNA) rad: RECEPTOR_ANGLE of the first receptors; 0 where FEED has none.

    A window takes its own row, else one for all windows, else any. Among those it takes the nearest in time.
    """
    angles = np.zeros((len(spws), antennas))
    with optional_subtable(path, main, "FEED", "RECEPTOR_ANGLE") as feed:
        if feed is None:
            return angles
        antenna, window, when = map(feed.getcol, ("ANTENNA_ID", "SPECTRAL_WINDOW_ID", "TIME"))
        first = np.array([cell[0] if cell.size else np.nan for cell in _cells(feed, "RECEPTOR_ANGLE")])
    usable = np.isfinite(first) & (antenna >= 0) & (antenna < antennas)
    for own, spw in zip(angles, spws, strict=True):
        rows = np.lexsort((np.abs(when - time), window != _ALL_WINDOWS, window != spw))
        known, best = np.unique(antenna[rows := rows[usable[rows]]], return_index=True)
        own[known] = first[rows[best]]
    return angles


def largest_beam_offset(path: PathLike) -> float:
    """Rad: how far any feed looks away from its dish's axis; 0 for an MS on another machine."""
    if not os.path.exists(path):
        return 0.0
    with open_table(path) as main, optional_subtable(path, main, "FEED", "BEAM_OFFSET") as feed:
        cells = [] if feed is None else _cells(feed, "BEAM_OFFSET")
    return float(np.abs(np.nan_to_num(np.concatenate([[0.0], *cells]))).max())


def _cells(feed: Table, column: str) -> list[Array]:
    """Flat, and empty where undefined."""
    rows = range(feed.nrows())
    return [np.ravel(feed.getcell(column, row) if feed.iscelldefined(column, row) else []) for row in rows]
