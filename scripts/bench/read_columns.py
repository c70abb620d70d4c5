"""The floor under every solver: reads a step at a time of the columns that they need, and does no more."""

import sys

import numpy as np
from casacore.tables import table

COLUMNS = ("UVW", "DATA", "FLAG", "WEIGHT_SPECTRUM")


def read(path: str) -> None:
    with table(path, ack=False, lockoptions="usernoread") as main:
        times, _, _ = (main.getcol(name) for name in ("TIME", "ANTENNA1", "ANTENNA2"))
        rows = int(np.count_nonzero(times == times[0]))
        buffers = {name: main.getcol(name, 0, rows) for name in COLUMNS}
        for start in range(rows, len(times), rows):
            for name, buffer in buffers.items():
                main.getcolnp(name, buffer, start, rows)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        read(path)
