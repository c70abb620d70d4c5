"""Telling whether another program has changed a column since `apply` wrote or read it.

Other programs leave a column's keywords as they are, so the keyword holds digests of the content.
"""

import hashlib
import json
from typing import Any

from kalcal_cli.io.ms.tables import Table, parts, spread_rows

MARK = "KALCAL_MARK"
_LOOKS = 200  # rows: enough to notice a change to one antenna in 64


def digest(table: Table, *candidates: str) -> str:
    """Of a sample of rows, each from the first of these columns that it fills."""
    present, hashed = [name for name in candidates if name in table.colnames()], hashlib.sha256()
    for row in spread_rows(table, _LOOKS):
        if name := next((name for name in present if table.iscelldefined(name, row)), None):
            hashed.update(table.getcell(name, row).tobytes())
    return hashed.hexdigest()[:32]


def mark_of(table: Table, column: str) -> dict[str, Any]:
    """What `apply` noted on a column that it wrote; empty for any other."""
    return json.loads(table.getcolkeywords(column).get(MARK, "{}")) if column in table.colnames() else {}


def matches(main: Table, column: str, key: str, *candidates: str) -> bool:
    """Whether a digest in a column's mark is still that of the candidates, or else of the column itself."""
    return key in mark_of(main, column) and all(
        mark_of(part, column).get(key) == digest(part, *(candidates or [column])) for part in parts(main)
    )
