"""The time and memory of whole processes."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent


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


def measure(*command: object, env: Mapping[str, str] | None = None, cwd: Path | None = None) -> Cost:
    """Runs a command to its end. `env` adds to the environment."""
    words = [str(word) for word in command]
    with tempfile.NamedTemporaryFile("r") as report:
        done = subprocess.run(
            [sys.executable, "-I", "-S", HERE / "launch.py", report.name, *words],
            env={**os.environ, **(env or {})},
            cwd=cwd,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            print(" ".join(words)[:2000], done.stdout[-2000:], done.stderr[-2000:], sep="\n", file=sys.stderr)
            lines = (done.stdout + done.stderr).strip().splitlines()
            raise Failed(lines[-1][:120] if lines else "no message")
        seconds, kilobytes = map(float, report.read().split())
    return Cost(seconds, kilobytes * 1024 / 1e6, done.stdout)


def fastest(run: Callable[[], Cost], repeats: int) -> Cost:
    """The fastest of some runs: whatever else the machine does can only add time."""
    return min((run() for _ in range(repeats)), key=lambda cost: cost.seconds)


def installed(name: str) -> Path:
    """A command of this Python environment."""
    return Path(sys.executable).with_name(name)


def cores() -> int:
    """How many every solver is given."""
    return len(os.sched_getaffinity(0))
