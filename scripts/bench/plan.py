"""What the sections of one benchmark share: the user's choices, and a place for files."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Plan:
    scenes: tuple[str, ...]
    solvers: tuple[str, ...]
    sizes: tuple[str, ...]
    weathers: tuple[str, ...]
    growths: tuple[str, ...]
    skips: tuple[str, ...]
    hours: float
    minutes: float
    night: Path | None
    band: Path | None
    kill: bool
    seed: int
    steps: int
    stations: int | None
    repeats: int
    quartical: str
    skymodel: Path | None
    scratch: Path | None

    def options(self, **changes: Any) -> dict[str, Any]:
        """For `simulate`."""
        return {"seed": self.seed, "steps": self.steps, "stations": self.stations} | changes


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="kalcal-bench-", dir=parent) as folder:
        yield Path(folder).resolve()
