"""Work that is shared among threads. It must release Python's global lock to gain from them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


class Threads:
    """So many in all, the caller's own included. Several threads may call it at once."""

    def __init__(self, count: int) -> None:
        self.count, self._pool = count, ThreadPoolExecutor(max(count - 1, 1))

    def map(self, work: Callable[[int], T], jobs: int) -> list[T]:
        """The results for 0 to jobs - 1, from whichever thread is free."""
        waiting, results = iter(range(jobs)), dict[int, T]()

        def drain() -> None:
            for job in waiting:
                results[job] = work(job)

        others = [self._pool.submit(drain) for _ in range(min(self.count, jobs) - 1)]
        drain()
        for other in others:
            if not other.cancel():
                other.result()
        return [results[job] for job in range(jobs)]

    def close(self) -> None:
        self._pool.shutdown()
