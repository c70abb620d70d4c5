"""The time and memory of whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
POLL = 0.2  # s between two looks at a running command
PATIENCE = 7200.0  # s, after which a command is taken to hang
Watch = Callable[[float], bool]  # is told the seconds so far, and says whether to kill the command


class Failed(Exception):
    """A measured program could not do its job. The text is the cause, in one line."""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # peak resident memory of the largest process
    output: str = ""

    def then(self, other: "Cost") -> "Cost":
        """The cost of one program after the other."""
        return Cost(self.seconds + other.seconds, max(self.megabytes, other.megabytes))


def measure(
    *command: object,
    env: Mapping[str, str] | None = None,
    cwd: Path | None = None,
    watch: Watch | None = None,
) -> Cost:
    """Runs a command to its end, or until `watch` has it killed. `env` adds to the environment."""
    words = [str(word) for word in command]
    with tempfile.NamedTemporaryFile("r") as report:
        with subprocess.Popen(
            [sys.executable, "-I", "-S", HERE / "launch.py", report.name, *words],
            env={**os.environ, **(env or {})},
            cwd=cwd,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        ) as process:
            output, errors, killed = _wait(process, watch)
        if process.returncode and not killed:
            print(" ".join(words)[:2000], output[-2000:], errors[-2000:], sep="\n", file=sys.stderr)
            lines = (output + errors).strip().splitlines()
            raise Failed(lines[-1][:120] if lines else "no message")
        seconds, kilobytes = map(float, report.read().split())
    return Cost(seconds, kilobytes * 1024 / 1e6, output)


def _wait(process: "subprocess.Popen[str]", watch: Watch | None) -> tuple[str, str, bool]:
    """What it wrote to its two streams, and whether `watch` had it killed."""
    start = time.monotonic()
    while True:
        with suppress(subprocess.TimeoutExpired):
            return *process.communicate(timeout=POLL), False
        elapsed = time.monotonic() - start
        if elapsed > PATIENCE:
            process.terminate()
            raise Failed(f"no end after {PATIENCE:g} s")
        if watch and watch(elapsed):
            process.terminate()
            return *process.communicate(), True


def fastest(run: Callable[[], Cost], repeats: int) -> Cost:
    """The fastest of some runs: whatever else the machine does can only add time."""
    return min((run() for _ in range(repeats)), key=lambda cost: cost.seconds)


def installed(name: str) -> Path:
    """A command of this Python environment."""
    return Path(sys.executable).with_name(name)


def cores() -> int:
    """How many every solver is given."""
    return len(os.sched_getaffinity(0))
