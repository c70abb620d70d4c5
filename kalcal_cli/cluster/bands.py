"""The whole band as one, with its sub-bands on Dask workers."""

import asyncio
import logging
import os
import threading
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager, suppress
from typing import Any, Concatenate, ParamSpec, TypeVar

from kalcal_cli.cluster.link import Link, join, patience, request, together
from kalcal_cli.cluster.local import local_cluster
from kalcal_cli.cluster.overlap import SharedSetting
from kalcal_cli.cluster.placement import place
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.likelihood.representations import WHOLE_BAND
from kalcal_cli.ms.records import Scan

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger(__name__)

_MOST_THREADS = 8


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs each connection, and a traceback for each loss that a link reports in one line."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


_QUIET_DASK = SharedSetting(_quiet_dask)


class ClusterBands(Bands):
    """One Band on each worker that holds a Measurement Set. The cluster is started or joined by `scan`."""

    def __init__(
        self, config: Config, workers: int | None, scheduler: str | None, threads: int | None, cores: int
    ) -> None:
        super().__init__(threads or 0)
        self._config, self._workers, self._scheduler, self._cores = config, workers, scheduler, cores
        self._timeout = patience()
        self.links: list[Link] = []
        self._subsets: list[list[int]] = []
        self._sound = True  # no call was broken off
        self._stack = AsyncExitStack()
        # A loop of its own, since the caller's thread may run one already, as in a notebook.
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._live(started)), daemon=True)
        self._thread.start()
        self._loop, self._done = started.result()

    async def _live(self, started: "Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]]") -> None:
        self._stack.enter_context(_QUIET_DASK.held())
        async with self._stack:
            done = asyncio.Event()
            started.set_result((asyncio.get_running_loop(), done))
            await done.wait()
            for link in self.links:
                link.drop()

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        except BaseException:
            self._sound = False
            future.cancel()
            raise

    def _ask(self, requests: Sequence[bytes]) -> list[Any]:
        """One request for each link, all at once."""
        return self._wait(together(link.call(one) for link, one in zip(self.links, requests, strict=True)))

    async def _connect(self, local_workers: int) -> None:
        address = self._scheduler
        if address is None:
            address = await self._stack.enter_async_context(local_cluster(local_workers, self._timeout))
        self.links = await join(address, self._timeout)

    def _check_divisible(self, workers: int) -> None:
        name = self._config.representation
        if workers > 1 and name in WHOLE_BAND and not self._config.factored:
            raise InputError(
                f"representation: `{name}` with the full transform needs the whole band at once, but the "
                f"sub-bands lie on {workers} workers. Use `complex`, `real` or `phase`, or `auto` or `float` "
                "with `transform: factored`, or run in one process."
            )

    def scan(self, paths: Sequence[str], **selection: Any) -> list[Scan]:
        """Shares out the Measurement Sets, and has each indexed where it will be read."""
        if not paths:
            return []
        local_workers = min(self._workers or 0, len(paths))
        self._check_divisible(local_workers)
        self._wait(self._connect(local_workers))
        sightings = self._ask([request("look", [_candidates(path) for path in paths])] * len(self.links))
        for path, *seen in zip(paths, *sightings, strict=True):
            if not any(seen):
                raise InputError(f"{path}: no such Measurement Set on any worker. Check the path.")
        holders = place(sightings)
        used, everyone = sorted(set(holders)), self.links
        self._check_divisible(len(used))
        self.links = [everyone[worker] for worker in used]
        for idle in set(everyone) - set(self.links):
            self._loop.call_soon_threadsafe(idle.drop)
        self._subsets = [[ms for ms, holder in enumerate(holders) if holder == worker] for worker in used]
        requests = []
        for worker, link, subset in zip(used, self.links, self._subsets, strict=True):
            link.holds = [paths[ms] for ms in subset]
            requests.append(
                request("scan", [(paths[ms], sightings[worker][ms].path) for ms in subset], selection)
            )
        scans: dict[int, Scan] = {}
        for subset, found in zip(self._subsets, self._ask(requests), strict=True):
            scans.update(zip(subset, found, strict=True))
        log.info("Cluster: %d Measurement Set(s) on %d worker(s).", len(paths), len(used))
        return [scans[ms] for ms in range(len(paths))]

    def open(self, source: Source) -> None:
        def threads(link: Link) -> int:
            offered = self._cores // len(self.links) if self._scheduler is None else link.threads
            return self.threads or max(1, min(offered, _MOST_THREADS))

        shares = zip(self.links, self._subsets, strict=True)
        self.indices = self._ask([request("open", source, subset, threads(link)) for link, subset in shares])

    def each(self, method: Callable[Concatenate[Band, P], T], *args: P.args, **kwargs: P.kwargs) -> list[T]:
        return self._ask([request("call", method, args, kwargs)] * len(self.links))

    def close(self) -> None:
        if not self._thread.is_alive():
            return
        try:
            if self._sound:  # then the files are closed by the time that the run returns
                with suppress(InputError):
                    self._ask([request("close")] * len(self.links))
        finally:
            self._loop.call_soon_threadsafe(self._done.set)
            self._thread.join()


def _candidates(path: str) -> list[str]:
    """Where a worker looks. Its own working folder counts only if the path means nothing to the driver."""
    here = os.path.join(os.getcwd(), os.path.expanduser(path))
    return [here] if os.path.exists(here) else [here, path]
