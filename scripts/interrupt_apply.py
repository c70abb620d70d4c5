"""Stops `kalcal apply` at each call that changes the file system, in turn, and checks what it leaves.

After each stop, casacore and DP3 must open the MS, which must hold either all or none of the changes, and a
second `apply` must leave it as an unbroken one does. It needs strace, and takes about a second for each call.
"""

import argparse
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import casacore
import h5py
import numpy as np
from casacore.tables import table

from kalcal_cli.api import simulate
from kalcal_cli.cli import main as kalcal

CHANGES = (
    "write,pwrite64,writev,ftruncate,openat,mkdir,symlink,sendfile,chmod,fsync,rename,unlink,unlinkat,rmdir"
)
NEED_ROOM = "write,pwrite64,writev,sendfile,fsync,mkdir,symlink"


def applied(solutions: Path, ms: Path, *tracing: str) -> int:
    """The exit status of an `apply` in a child, which spares the imports. strace joins it if asked."""
    hold, release = os.pipe()
    if not (child := os.fork()):
        os.dup2(os.open(ms.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
        sys.stderr = io.StringIO() if tracing else sys.stderr  # or a full disk would stop the message too
        os.read(hold, 1)
        try:
            kalcal(["apply", str(solutions), str(ms), "--overwrite", "--update-weights"])
        except SystemExit as stop:
            os._exit(int(stop.code or 0))
        finally:
            os._exit(1)
    if tracing:
        tracer = subprocess.Popen(["strace", "-p", str(child), *tracing], stderr=subprocess.PIPE)
        tracer.stderr.readline()  # it has attached
    os.write(release, b"!")
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if tracing:
        tracer.communicate()
    os.close(hold), os.close(release)
    return status


def calls(trace: Path, ms: Path) -> list[tuple[str, int]]:
    """Each traced call that changes something in the MS, with its number among those of its name."""
    counts, found = Counter(), []
    for line in trace.read_text().splitlines():
        counts[name := line.partition("(")[0]] += 1
        if f"{ms}/" in line or f"{ms}>" in line:
            found += [(name, counts[name])] * (name != "openat" or "O_CREAT" in line)
    return found


def content(ms: Path) -> dict[str, bytes]:
    with table(str(ms), ack=False) as main, table(str(ms / "HISTORY"), ack=False) as history:
        assert all(history.getcell("MESSAGE", row) for row in range(history.nrows()))
        filled = [name for name in main.colnames() if main.iscelldefined(name, 0)]
        return {name: np.asarray(main.getcol(name)).tobytes() for name in filled}


def listing(ms: Path) -> list[str]:
    """Storage managers are numbered anew by each `apply`."""
    return sorted(re.sub(r"table\.f\d+", "table.f", str(path.relative_to(ms))) for path in ms.rglob("*"))


def dp3_opens(ms: Path) -> bool:
    home = Path(casacore.__file__).parent
    env = os.environ | {
        "OPENBLAS_NUM_THREADS": "1",
        "AIPSPATH": str(home),
        "CASACORE_DATADIR": f"{home}/data",
    }
    command = [Path(sys.executable).with_name("DP3.py"), f"msin={ms}", f"msout={ms}.copy", "steps=[]"]
    return not subprocess.run([*command, "msout.overwrite=true"], env=env, capture_output=True).returncode


def prepare(folder: Path) -> tuple[Path, Path]:
    """Solutions, and an MS that has had others, so that data, flags and weights are all replaced."""
    files = simulate("lofar", folder, scene="lba", stations=5, steps=2, channels=4)
    earlier = Path(shutil.copy(files.truth, folder / "earlier.h5"))
    for station, path in enumerate((earlier, files.truth), 1):
        with h5py.File(path, "r+") as file:
            file["sol000/clock000/weight"][:, station] = 0
    kalcal(["apply", str(earlier), str(files.ms), "--update-weights"], standalone_mode=False)
    return files.truth, files.ms


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="Fill the disk at each call, and do not kill.")
    parser.add_argument("--only", default="", help="Stop only at these calls, such as rename,unlink.")
    options = parser.parse_args()
    traced = options.only or (NEED_ROOM if options.full else CHANGES)
    with tempfile.TemporaryDirectory() as scratch:
        solutions, start = prepare(Path(scratch).resolve())
        ms, trace = start.with_name("work.ms"), start.with_name("trace")
        before = content(shutil.copytree(start, ms))
        assert applied(solutions, ms, "-y", "-o", str(trace), "-e", f"trace={traced}") == 0
        after, files, stops, failures = content(ms), listing(ms), calls(trace, ms), 0
        statuses = Counter()
        for name, number in stops:
            shutil.rmtree(ms)
            shutil.copytree(start, ms)
            fault = f"error=ENOSPC:when={number}+" if options.full else f"signal=KILL:when={number}"
            status = applied(solutions, ms, "-o", os.devnull, "-e", f"inject={name}:{fault}")
            statuses[status] += 1
            try:
                assert options.full or status == -9, "it was not killed"
                assert content(ms) in (before, after), "it is half written"
                assert dp3_opens(ms), "DP3 cannot open it"
                assert applied(solutions, ms) == 0, ms.with_suffix(".log").read_text()
                assert content(ms) == after and listing(ms) == files, "a second apply gives another MS"
            except (AssertionError, RuntimeError) as error:
                print(f"{name} {number}: {error}", flush=True)
                failures += 1
    print(f"{failures} of {len(stops)} stops did harm: {dict(Counter(name for name, _ in stops))}")
    print(f"Exit statuses: {dict(statuses)}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
