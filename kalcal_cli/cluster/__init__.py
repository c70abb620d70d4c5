"""Sub-bands on the workers of a Dask cluster. Every run imports this, so Dask is imported only on demand."""

import os
from dataclasses import dataclass

from kalcal_cli.errors import InputError

MOST_THREADS = 8  # in a process, unless the user asks for more


@dataclass(frozen=True)
class Resources:
    """What `--threads`, `--workers` and `--scheduler` ask for."""

    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if any(count is not None and count < 1 for count in (self.threads, self.workers)):
            raise InputError(
                "--threads and --workers count from 1. Give a positive number, or leave them out."
            )
        if self.workers is not None and self.scheduler is not None:
            raise InputError("--workers starts a cluster, and --scheduler joins one. Give only one of them.")
        if self.distributed:
            try:
                import distributed  # noqa: F401
            except ImportError as error:
                raise InputError(
                    f"--workers and --scheduler need Dask ({error}). "
                    "Install it: pip install 'dask[distributed]'"
                ) from None

    @property
    def distributed(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    def threads_on(self, cores: int) -> int:
        """The threads of a process that has so many cores."""
        return self.threads or max(1, min(cores, MOST_THREADS))


def own_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
