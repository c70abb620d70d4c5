"""Times one process on one core against two workers of one core each, and projects larger clusters.

python scripts/cluster_cost.py CONFIG SB*.ms            prints the tables
python scripts/cluster_cost.py CONFIG SB*.ms --write    also puts them into docs/cluster.md

It takes as long as the two runs and one more start. The driver shares the workers' two cores.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import astuple, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

DOC = Path(__file__).resolve().parents[1] / "docs" / "cluster.md"
PROJECTED = (24, 244)  # workers
LINK, PING = 10e9 / 8, 1e-4  # the projection's network: bytes/s, and s there and back
WARM_UP = 3  # steps, which fill the caches of the compiler


def meter(arguments: argparse.Namespace) -> None:
    """One run, in this process. Prints when each step ended, and what each call on the bands cost."""
    from kalcal_cli.commands.run.pipeline import calibrate
    from kalcal_cli.likelihood.bands import Bands

    workers = 2 if arguments.meter == "two" else None
    ends: list[float] = []
    calls: list[list[float]] = []  # step, round trips, bytes sent and received, s waited, s of work

    def progress(done: int, total: int) -> None:
        if workers and not ends:
            pin_workers()
        if arguments.meter == "warm" and done >= WARM_UP:
            raise SystemExit
        if done <= total // 2:
            ends.append(time.perf_counter())

    if workers:
        from kalcal_cli.cluster.crew import Crew

    owner, name = (Crew, "ask_all") if workers else (Bands, "each")
    plain = getattr(owner, name)

    def metered(self: Any, *args: Any, **kwargs: Any) -> Any:
        before = np.array(astuple(self.traffic)) if workers else time.perf_counter()
        result = plain(self, *args, **kwargs)
        if workers:
            calls.append([len(ends), *(astuple(self.traffic) - before)])
        else:
            calls.append([len(ends), 0, 0, 0, *[time.perf_counter() - before] * 2])
        return result

    with patch.object(owner, name, metered):
        options = {"overrides": arguments.set, "threads": 1, "workers": workers, "progress": progress}
        summary = calibrate(arguments.config, arguments.ms, arguments.output, **options)
    print(json.dumps({"ends": ends, "calls": calls, "summary": summary}))


def pin_workers() -> None:
    import psutil

    for worker, core in zip(psutil.Process().children(), sorted(os.sched_getaffinity(0)), strict=True):
        subprocess.run(["taskset", "-acp", str(core), str(worker.pid)], check=True, stdout=subprocess.DEVNULL)


@dataclass
class Run:
    """Times are in s. All but `whole` and `calls` are means for a step in the later half of the run."""

    whole: float
    step: float
    trips: float
    sent: float
    received: float
    waited: float  # for the bands
    busy: float  # of that, the slowest band's work
    calls: np.ndarray  # (call, 5): trips to busy, for each call in that half
    summary: dict[str, Any]


def timed(kind: str, cores: list[int], output: Path) -> Run | None:
    """A whole process, held to some cores."""
    command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, __file__, *sys.argv[1:]]
    began = time.perf_counter()
    done = subprocess.run(
        [*command, "--meter", kind, "--output", output], stdout=subprocess.PIPE, check=False
    )
    whole = time.perf_counter() - began
    if done.returncode:
        raise SystemExit(done.returncode)
    if kind == "warm":
        return None
    record = json.loads(done.stdout)
    ends, calls = record["ends"], np.array(record["calls"])
    first = len(ends) // 2
    steps, calls = len(ends) - first, calls[(calls[:, 0] >= first) & (calls[:, 0] < len(ends)), 1:]
    return Run(
        whole, (ends[-1] - ends[first - 1]) / steps, *calls.sum(axis=0) / steps, calls, record["summary"]
    )


def disagreement(found: Path, expected: Path) -> float:
    """The largest difference of any solution, in its sigma. It is infinite if one file alone has a value."""
    from kalcal_cli.io.h5parm.reader import open_solutions

    worst = 0.0
    with open_solutions(found) as ours, open_solutions(expected) as theirs:
        for name, soltab in theirs.soltabs.items():
            other, sigma = ours.soltabs[name], soltab.sigma[...]
            solved = soltab.weight[...] > 0
            if not np.array_equal(solved, other.weight[...] > 0):
                return np.inf
            difference = other.val[...] - soltab.val[...]
            if soltab.title == "phase":
                difference = np.angle(np.exp(1j * difference))
            judged = solved & (sigma > 0)
            worst = max(worst, float(np.max(np.abs(difference[judged]) / sigma[judged], initial=0)))
    return worst


@dataclass
class Model:
    """A step takes driver + fixed + per_ms x (MSs on a worker) + messages. Times are in s."""

    driver: float
    fixed: float  # a worker's work that does not shrink with its share
    per_ms: float
    per_trip: float  # for each worker that a process calls
    per_byte: float
    trips: float
    size: float  # bytes, both ways

    @classmethod
    def fit(cls, one: Run, two: Run, count: int) -> "Model":
        from scipy.optimize import nnls

        (fixed, per_ms), _ = nnls([[1, count], [1, -(-count // 2)]], [one.busy, two.busy])
        trips, sent, received, waited, busy = two.calls.T
        (per_trip, per_megabyte), _ = nnls(
            np.column_stack([trips, (sent + received) / 1e6]), (waited - busy) / 2
        )
        size = two.sent + two.received
        return cls(two.step - two.waited, fixed, per_ms, per_trip, per_megabyte / 1e6, two.trips, size)

    def messages(self, workers: int) -> float:
        """Along the tree's slowest path, on which each process serves those below it one by one."""
        from kalcal_cli.cluster.settings import Settings
        from kalcal_cli.cluster.tree import branches

        below = branches(workers, Settings.read().fanout)
        each = self.trips * self.per_trip + self.size * (self.per_byte + 1 / LINK)

        def slowest(parent: int | None) -> float:
            children = below[parent]
            return len(children) * each + self.trips * PING + max(map(slowest, children)) if children else 0

        return slowest(None)


def table(columns: list[str], rows: dict[str, list[str]]) -> str:
    lines = [["", *columns], ["---"] * (len(columns) + 1), *([name, *row] for name, row in rows.items())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def measured(one: Run, two: Run, sigmas: float, count: int) -> str:
    cells = {
        "whole process (s)": lambda run: f"{run.whole:.1f}",
        "step (ms)": lambda run: f"{run.step * 1e3:.1f}",
        "of that, work on the sub-bands (ms)": lambda run: f"{run.busy * 1e3:.1f}",
        "of that, the driver's own work (ms)": lambda run: f"{(run.step - run.waited) * 1e3:.1f}",
        "of that, messages (ms)": lambda run: f"{(run.waited - run.busy) * 1e3:.1f}",
        "round trips in a step": lambda run: f"{run.trips:.1f}",
        "to and from a worker in a step (kB)": lambda run: (
            f"{run.sent / 1e3:,.0f}, {run.received / 1e3:,.0f}"
        ),
    }
    rows = {name: [cell(one), cell(two)] for name, cell in cells.items()}
    size = ", ".join(f"{one.summary[key]} {key}" for key in ("stations", "steps", "parameters"))
    return (
        f"{table(['one process on one core', 'two workers of one core each'], rows)}\n\n"
        f"Two workers are {one.whole / two.whole:.2f} times as fast over the whole process, and "
        f"{one.step / two.step:.2f} times in a step. No solution differs by more than {sigmas:.2g} sigma. "
        f"The run has {count} MSs, {size}."
    )


def projected(model: Model) -> str:
    work = model.fixed + model.per_ms
    cells = {
        "work on one sub-band (ms)": lambda n: work,
        "the driver's own work (ms)": lambda n: model.driver,
        "messages (ms)": model.messages,
        "step (ms)": lambda n: work + model.driver + model.messages(n),
        "step in one process on one core (ms)": lambda n: model.driver + model.fixed + n * model.per_ms,
    }
    rows = {name: [f"{cell(n) * 1e3:,.0f}" for n in PROJECTED] for name, cell in cells.items()}
    return (
        f"{table([f'{n} workers, projected' for n in PROJECTED], rows)}\n\n"
        f"In the fitted model a worker's step takes {model.fixed * 1e3:.1f} ms, and "
        f"{model.per_ms * 1e3:.1f} ms more for each MS. Calling a worker costs "
        f"{model.per_trip * 1e3:.2f} ms, and "
        f"{model.per_byte * 1e9:.1f} ms more for each MB. The network is taken to carry "
        f"{LINK * 8 / 1e9:g} Gbit/s, with a round trip of {PING * 1e3:g} ms."
    )


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f} "
        f"at the start. Python {platform.python_version()}, distributed {version('distributed')}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("config")
    parser.add_argument("ms", nargs="+", help="two or more sub-bands of the same size")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY.PATH=VALUE", help="as in kalcal run"
    )
    parser.add_argument("--write", action="store_true", help="replace the tables in docs/cluster.md")
    parser.add_argument("--meter", help=argparse.SUPPRESS)
    parser.add_argument("--output", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.meter:
        return meter(arguments)
    cores, count, hardware = sorted(os.sched_getaffinity(0))[:2], len(arguments.ms), machine()
    if min(len(cores), count) < 2:
        parser.error("two workers need two cores and two Measurement Sets")
    with tempfile.TemporaryDirectory(prefix="kalcal-cluster-") as name:
        folder = Path(name)
        timed("warm", cores, folder / "warm.h5")
        one, two = timed("one", cores[:1], folder / "one.h5"), timed("two", cores, folder / "two.h5")
        sigmas = disagreement(folder / "two.h5", folder / "one.h5")
    assert one and two
    sections = {
        "measured": f"{measured(one, two, sigmas, count)} {hardware}",
        "projected": projected(Model.fit(one, two, count)),
    }
    print("\n\n".join(f"{name.capitalize()}:\n\n{text}" for name, text in sections.items()))
    if arguments.write:
        page = DOC.read_text("utf-8")
        for name, text in sections.items():
            start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
            page = f"{page[: page.index(start)]}{start}\n{text}\n{page[page.index(end) :]}"
        DOC.write_text(page, "utf-8")
    return None


if __name__ == "__main__":
    main()
