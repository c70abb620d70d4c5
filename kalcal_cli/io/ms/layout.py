"""How new (chan, correlation) columns are stored."""

from typing import Any

import numpy as np
from casacore.tables import makearrcoldesc, maketabdesc

from kalcal_cli.io.ms.tables import Table, parts

_TILE_SAMPLES = 1 << 15


def _free_group(main: Table, kind: str) -> str:
    groups = {manager["NAME"] for part in parts(main) for manager in part.getdminfo().values()}
    return next(label for n in range(len(groups) + 1) if (label := f"{kind}{n}") not in groups)


def dysco_settings(main: Table, column: str) -> dict[str, Any] | None:
    """How a column is compressed; None if it is absent or plain."""
    manager = main.getdminfo(column) if column in main.colnames() else {}
    return manager["SPEC"] if manager.get("TYPE") == "DyscoStMan" else None


def add_dysco_column(main: Table, name: str, shape: tuple[int, int], settings: dict[str, Any]) -> None:
    """Add a compressed column of visibilities, whose rows must then be written in order."""
    direct_and_fixed = 5  # casacore's column options
    description = makearrcoldesc(name, None, shape=list(shape), options=direct_and_fixed, valuetype="complex")
    main.addcols(
        maketabdesc(description), {"TYPE": "DyscoStMan", "NAME": _free_group(main, "Dysco"), "SPEC": settings}
    )


def add_cube_column(main: Table, name: str, value_type: str, shape: tuple[int, int], *, fixed: bool) -> None:
    """Add a tiled column with a storage manager of its own, so that it can be removed again.

    `shape` is that of every cell if `fixed`, and otherwise of a typical one.
    """
    description = makearrcoldesc(name, None, ndim=2, shape=list(shape) if fixed else [], valuetype=value_type)
    rows = min(max(_TILE_SAMPLES // (shape[0] * shape[1]), 1), 1024)
    manager = {
        "TYPE": "TiledColumnStMan" if fixed else "TiledShapeStMan",
        "NAME": _free_group(main, "Tiled"),
        "SPEC": {"DEFAULTTILESHAPE": np.array([shape[1], shape[0], rows], np.int32)},
    }
    main.addcols(maketabdesc(description), manager)
