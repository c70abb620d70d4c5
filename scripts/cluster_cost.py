"""Measures the bytes and the latency of a locked step on two local Dask workers.

python scripts/cluster_cost.py            prints the tables
python scripts/cluster_cost.py --write    also puts them into docs/cluster.md
"""

import argparse
import os
import platform
import re
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from kalcal_cli.api import calibrate, simulate
from kalcal_cli.cluster.bands import ClusterBands
from kalcal_cli.simulate.run import BYTES_PER_SAMPLE

DOC = Path(__file__).resolve().parents[1] / "docs" / "cluster.md"
WORKERS, SUBBANDS = 2, 4
SETTLED = 20  # steps before the first that counts
CASES = {
    "calibrator": {"scene": "calibrator", "channels": 32},
    "smooth": {"scene": "smooth", "channels": 32},
    "smooth, 10x channels": {"scene": "smooth", "channels": 320},
    "smooth, 110 stations": {"scene": "smooth", "channels": 32, "stations": 110},
}
BASIS = "smooth, 110 stations"  # of the estimate
ARRAYS = {"All of LOFAR": (76, 200, 25), "SKA-Low": (512, 1000, 64)}  # stations, parameters, workers
LINK = 10e9 / 8  # bytes/s at the driver


class MeteredBands(ClusterBands):
    """Keeps running totals. Bytes are those of one worker, on average."""

    totals: Counter[str]

    def each(self, method: str, *arguments: Any) -> list[Any]:
        before, began = self._bytes(), time.perf_counter()
        results = super().each(method, *arguments)
        waited = time.perf_counter() - began - max(link.busy for link in self.links)
        sent, received = self._bytes() - before
        matrix = received if method == "inform" else 0
        self.totals.update(calls=1, sent=sent, received=received, matrix=matrix, latency=waited)
        return results

    def _bytes(self) -> np.ndarray:
        return np.mean([(link.sent, link.received) for link in self.links], axis=0)


@dataclass
class Cost:
    """`step` and `alone` have the means over locked steps, on the workers and in one process."""

    stations: int
    channels: int
    parameters: int
    step: dict[str, float]
    alone: dict[str, float]
    start: float  # bytes, both ways, before the second step


def baselines(stations: int) -> int:
    return stations * (stations - 1) // 2


def measure(options: dict[str, Any], steps: int) -> Cost:
    totals: Counter[str] = Counter()
    with tempfile.TemporaryDirectory(prefix="kalcal-cluster-") as folder:
        scene = simulate("lofar", folder, subbands=SUBBANDS, steps=steps, **options)

        def run(**how: int) -> tuple[dict[str, Any], dict[str, float], dict[str, float]]:
            marks: dict[int, dict[str, float]] = {}

            def mark(done: int, total: int) -> None:
                marks[done] = {**totals, "seconds": time.perf_counter()}

            summary = calibrate(
                scene.config,
                scene.subbands,
                Path(folder) / "solutions.h5",
                overrides=["output.checkpoint_every=1 h"],
                overwrite=True,
                progress=mark,
                **how,
            )
            if summary["unlocked"]:
                raise SystemExit(f"{options}: some stations did not lock, so these are no locked steps.")
            pairs = list(pairwise(marks[done] for done in range(SETTLED, steps + 1)))
            means = {key: float(np.mean([b[key] - a[key] for a, b in pairs])) for key in marks[steps]}
            return summary, means, marks[min(marks)]

        _, alone, _ = run()
        MeteredBands.totals = totals
        with patch("kalcal_cli.cluster.bands.ClusterBands", MeteredBands):
            summary, step, first = run(workers=WORKERS)
    start = first["sent"] + first["received"]
    return Cost(summary["stations"], options["channels"], summary["parameters"], step, alone, start)


def table(columns: list[str], rows: dict[str, list[str]]) -> str:
    lines = [["", *columns], ["---"] * (len(columns) + 1), *([name, *row] for name, row in rows.items())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def measured(costs: dict[str, Cost]) -> str:
    cells = {
        "stations, channels, parameters": lambda c: f"{c.stations}, {c.channels}, {c.parameters}",
        "read by each worker (kB)": lambda c: (
            f"{baselines(c.stations) * c.channels * BYTES_PER_SAMPLE / WORKERS / 1e3:,.0f}"
        ),
        "sent to each worker (kB)": lambda c: f"{c.step['sent'] / 1e3:,.0f}",
        "returned by each worker (kB)": lambda c: f"{c.step['received'] / 1e3:,.0f}",
        "of that, the normal equations (kB)": lambda c: f"{c.step['matrix'] / 1e3:,.0f}",
        "round trips": lambda c: f"{c.step['calls']:.1f}",
        "latency, all round trips (ms)": lambda c: f"{c.step['latency'] * 1e3:.1f}",
        "step on two workers (ms)": lambda c: f"{c.step['seconds'] * 1e3:.1f}",
        "step in one process (ms)": lambda c: f"{c.alone['seconds'] * 1e3:.1f}",
        "once: cold start, both ways, each worker (MB)": lambda c: f"{c.start / 1e6:.1f}",
    }
    return table(list(costs), {name: [cell(c) for c in costs.values()] for name, cell in cells.items()})


def estimated(basis: Cost) -> str:
    """The normal equations scale as (parameters + stations)^2, and all else as the baselines."""
    step, columns = basis.step, []
    rest = step["sent"] + step["received"] - step["matrix"]
    for stations, parameters, workers in ARRAYS.values():
        size = rest * baselines(stations) / baselines(basis.stations)
        size += step["matrix"] * ((parameters + stations) / (basis.parameters + basis.stations)) ** 2
        pace = step["latency"] / (WORKERS * (rest + step["matrix"]))
        columns.append(
            {
                "assumed stations, parameters, workers": f"{stations}, {parameters}, {workers}",
                "both ways, each worker (MB)": f"{size / 1e6:,.1f}",
                "through the driver (MB)": f"{size * workers / 1e6:,.0f}",
                f"that over {LINK * 8 / 1e9:g} Gbit/s (s)": f"{size * workers / LINK:.2f}",
                "that at the latency per byte measured above (s)": f"{size * workers * pace:.2f}",
            }
        )
    return table(list(ARRAYS), {name: [column[name] for column in columns] for name in columns[0]})


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f} "
        f"at the start. Python {platform.python_version()}, distributed {version('distributed')}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--steps", type=int, default=60, help=f"of each run; the first {SETTLED} do not count"
    )
    parser.add_argument("--write", action="store_true", help="replace the tables in docs/cluster.md")
    arguments = parser.parse_args()
    if arguments.steps <= SETTLED:
        parser.error(f"--steps must be above {SETTLED}")
    hardware = machine()
    costs = {name: measure(options, arguments.steps) for name, options in CASES.items()}
    sections = {"measured": f"{measured(costs)}\n\n{hardware}", "estimated": estimated(costs[BASIS])}
    print("\n\n".join(f"{name.capitalize()}:\n\n{text}" for name, text in sections.items()))
    if arguments.write:
        page = DOC.read_text("utf-8")
        for name, text in sections.items():
            start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
            page = f"{page[: page.index(start)]}{start}\n{text}\n{page[page.index(end) :]}"
        DOC.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
