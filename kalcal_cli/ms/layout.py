"""How new (chan, correlation) columns are stored."""

import numpy as np
from casacore.tables import makearrcoldesc, maketabdesc

from kalcal_cli.ms.tables import Table

_TILE_SAMPLES = 1 << 15


def add_cube_column(main: Table, name: str, value_type: str, shape: tuple[int, int], *, fixed: bool) -> None:
    """Add a tiled column with a storage manager of its own, so that it can be removed again.

    `shape` is that of every cell if `fixed`, and otherwise of a typical one.
    """
    groups = {manager["NAME"] for manager in main.getdminfo().values()}
    group = next(label for n in range(len(groups) + 1) if (label := f"Tiled{n}") not in groups)
    description = makearrcoldesc(name, None, ndim=2, shape=list(shape) if fixed else [], valuetype=value_type)
    rows = min(max(_TILE_SAMPLES // (shape[0] * shape[1]), 1), 1024)
    manager = {
        "TYPE": "TiledColumnStMan" if fixed else "TiledShapeStMan",
        "NAME": group,
        "SPEC": {"DEFAULTTILESHAPE": np.array([shape[1], shape[0], rows], np.int32)},
    }
    main.addcols(maketabdesc(description), manager)
