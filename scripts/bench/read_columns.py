"""The floor under every solver: reads a step at a time of the columns that they need, and does no more.

Prints the seconds that a step takes once the files are open.
"""

import sys
import time

import numpy as np
from casacore.tables import table

COLUMNS = ("UVW", "DATA", "FLAG", "WEIGHT_SPECTRUM")


def read(path: str) -> float:
    with table(path, ack=False, lockoptions="usernoread") as main:
        times, _, _ = (main.getcol(name) for name in ("TIME", "ANTENNA1", "ANTENNA2"))
        rows = int(np.count_nonzero(times == times[0]))
        buffers = {name: main.getcol(name, 0, rows) for name in COLUMNS}
        starts, begun = range(rows, len(times), rows), time.perf_counter()
        for start in starts:
            for name, buffer in buffers.items():
                main.getcolnp(name, buffer, start, rows)
        return (time.perf_counter() - begun) / len(starts)


if __name__ == "__main__":
    print(sum(read(path) for path in sys.argv[1:]))
