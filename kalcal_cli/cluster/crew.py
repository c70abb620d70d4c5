"""The driver's side: the workers of one run, calls on them, and noticing their loss."""

import asyncio
import contextvars
import logging
import pickle
import threading
import time
from collections.abc import Awaitable, Coroutine, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from kalcal_cli.cluster import Resources, own_cores
from kalcal_cli.cluster.local import local_cluster
from kalcal_cli.cluster.members import Member, enlist, joined, together, within
from kalcal_cli.cluster.overlap import SharedSetting
from kalcal_cli.cluster.placement import jointly, place, possible_paths
from kalcal_cli.cluster.recovery import WorkerLost
from kalcal_cli.cluster.settings import Settings
from kalcal_cli.cluster.share import Share
from kalcal_cli.cluster.tree import Reply, Route, branches, merged, request
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.selection import listing

T = TypeVar("T")

log = logging.getLogger(__name__)

_WATCH = 1.0  # s for which a call goes on before the workers are asked for a sign of life
_POLL = 0.25  # s between looks for new workers


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs each connection, and a traceback for each loss that is reported here in one line."""
    loggers = {
        logger: logger.level for logger in map(logging.getLogger, ("distributed", "tornado.application"))
    }
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


_QUIET_DASK = SharedSetting(_quiet_dask)


@dataclass
class Traffic:
    """Running totals of the calls on all workers. Bytes are those to and from one worker below the driver."""

    trips: int = 0
    sent: int = 0
    received: int = 0
    waited: float = 0.0  # s
    busy: float = 0.0  # s of that in which the slowest worker worked


class Crew:
    """Call `recruit`, `share_out` and `muster` before `ask_all`.

    After a loss a new Crew takes over, and is told what was `lost`.
    """

    def __init__(self, resources: Resources, lost: WorkerLost | None = None) -> None:
        self._resources, self._lost, self._settings = resources, lost, Settings.read()
        self.members: list[Member] = []
        self.traffic = Traffic()
        self._paths: Sequence[str] = ()
        self._heads: list[Member] = []  # those right below the driver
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
            await asyncio.gather(*map(self._dismiss, self.members))

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        except BaseException:
            self._sound = False
            future.cancel()
            raise

    def recruit(self, paths: Sequence[str]) -> None:
        """Starts or joins the cluster. Between them the `members` then see every Measurement Set."""
        self._paths = paths
        self._wait(self._join())

    def share_out(self, groups: Sequence[Sequence[int]]) -> None:
        """Gives each group of Measurement Sets to one member."""
        views = [[jointly([one.sightings[ms] for ms in group]) for group in groups] for one in self.members]
        for group, *seen in zip(groups, *views, strict=True):
            if not any(seen):
                raise InputError(
                    f"{listing([self._paths[ms] for ms in group])} are time chunks of the same channels, but "
                    "no worker sees them all. Put them on one machine, or on a shared disk."
                )
        holder = {
            ms: self.members[at] for group, at in zip(groups, place(views), strict=True) for ms in group
        }
        for member in self.members:
            member.holds = {
                ms: (self._paths[ms], sighting.path)
                for ms, sighting in enumerate(member.sightings)
                if sighting and holder[ms] is member
            }

    def muster(self) -> None:
        """Lets the members that hold nothing go, and links the others into a tree."""
        self._wait(self._muster())
        log.info("Cluster: %d Measurement Set(s) on %d worker(s).", len(self._paths), len(self.members))

    def threads(self, member: Member) -> int:
        """How many a member may work with."""
        local = self._resources.scheduler is None
        return self._resources.threads_on(own_cores() // len(self.members) if local else member.threads)

    def ask(self, messages: Sequence[bytes]) -> list[Any]:
        """The result of each member's own message."""
        calls = zip(self.members, messages, strict=True)
        return self._wait(self._round([*calls], Route.ALONE)).values

    def ask_apart(self, messages: Mapping[Member, bytes]) -> list[Any]:
        """Each one's result, or its error or loss. The others' calls are seen through whatever happens."""

        async def result(member: Member) -> Any:
            return (await self._round([(member, messages[member])], Route.ALONE)).values[0]

        async def outcomes() -> list[Any]:
            return await asyncio.gather(*map(result, messages), return_exceptions=True)

        found = self._wait(outcomes())
        self._sound &= not any(isinstance(one, WorkerLost) for one in found)
        return found

    def ask_all(self, message: bytes, summed: bool) -> list[Any]:
        """Every member's result of one message, or their sum alone."""
        return self._wait(self._ask_all(message, Route.RELAYED | (Route.SUMMED if summed else Route.ALONE)))

    def close(self) -> None:
        if not self._thread.is_alive():
            return
        try:
            if self._sound and self.members:  # then the files are closed by the time that the run returns
                with suppress(WorkerLost):
                    self.ask([request(Share.close)] * len(self.members))
        finally:
            self._loop.call_soon_threadsafe(self._done.set)
            self._thread.join()

    async def _join(self) -> None:
        paths = self._paths
        address, timeout = self._resources.scheduler, self._settings.timeout
        if address is None:
            count = min(self._resources.workers or 1, len(paths))
            address = await self._stack.enter_async_context(local_cluster(count, timeout))
        client = await self._stack.enter_async_context(joined(address, timeout))
        # An actor binds to the current client as it arrives. The context is left at once, since it also
        # changes Dask's configuration for the whole process.
        with client.as_current():
            context = contextvars.copy_context()
        await asyncio.create_task(self._recruit(client, address, paths), context=context)

    async def _muster(self) -> None:
        await asyncio.gather(*(self._dismiss(member) for member in self.members if not member.holds))
        self.members = [member for member in self.members if member.holds]
        below = branches(len(self.members), self._settings.fanout)
        self._heads = [self.members[index] for index in below.pop(None)]
        for parent, children in below.items():
            if parent is not None and children:
                actors = pickle.dumps([self.members[index].actor for index in children])
                adopter = self.members[parent]
                await self._watched(self._reach(adopter, "adopt", actors), [adopter])

    async def _recruit(self, client: Any, scheduler: str, paths: Sequence[str]) -> None:
        """Enlists workers until every MS is seen, or the time is up.

        A cluster that has only just been started gets a moment, and so does a nanny to restart its worker.
        """
        lost, timeout = self._lost if self._resources.scheduler else None, self._settings.timeout
        began, look = time.monotonic(), request(Share.look, [possible_paths(path) for path in paths])
        silent: set[str] = set()
        suspect = {lost.address} if lost else set()  # asked only if the others do not suffice
        while True:
            try:
                offered = await within(timeout, client.nthreads())
            except Exception:
                raise InputError(f"--scheduler {scheduler}: it no longer answers. Start it again.") from None
            new = sorted(set(offered) - suspect - {member.address for member in self.members})
            found = await together(enlist(client, one, offered[one], timeout) for one in new)
            silent = silent.union(new) - {member.address for member in found if member}
            suspect |= silent
            if fresh := [member for member in found if member]:
                self.members = sorted(self.members + fresh, key=lambda member: member.address)
                sightings = (await self._round([(member, look) for member in fresh], Route.ALONE)).values
                for member, seen in zip(fresh, sightings, strict=True):
                    member.sightings = seen
            unseen = [path for ms, path in enumerate(paths) if not any(m.sightings[ms] for m in self.members)]
            waited = time.monotonic() - began
            if len(self.members) >= (lost.workers if lost else 1) or waited > timeout / 4:
                if not unseen:
                    break
                if not lost or waited > self._settings.wait:
                    raise self._unserved(scheduler, unseen[0], silent)
                suspect.clear()
            await asyncio.sleep(_POLL)
        for address in silent:
            log.warning("The worker %s does not answer, so it is left out.", address)

    def _unserved(self, scheduler: str, path: str, silent: set[str]) -> InputError:
        if self._lost and self._resources.scheduler:
            return InputError(
                f"No worker that sees {path} has come within {self._settings.wait:g} s. "
                "Start one, or raise DASK_KALCAL__WAIT."
            )
        if silent:
            return InputError(
                f"The worker {min(silent)} does not answer, and no other sees {path}. Restart it, and check "
                "that this machine can reach its port."
            )
        if not self.members:
            return InputError(
                f"--scheduler {scheduler}: it has no workers. Start some: dask worker {scheduler}"
            )
        return InputError(f"{path}: no such Measurement Set on any worker. Check the path.")

    async def _ask_all(self, message: bytes, route: Route) -> list[Any]:
        while (reply := await self._round([(head, message) for head in self._heads], route)).waiting:
            message, route = pickle.dumps(reply.values[0], pickle.HIGHEST_PROTOCOL), route | Route.RESUMED
        return reply.values

    async def _round(self, calls: Sequence[tuple[Member, bytes]], route: Route) -> Reply:
        """One round trip. What it raised on a worker is raised here."""
        began, traffic = time.perf_counter(), self.traffic
        asked = together(self._reach(member, "answer", message, int(route)) for member, message in calls)
        answers = await self._watched(
            asked, self.members if Route.RELAYED in route else [m for m, _ in calls]
        )
        reply = merged([pickle.loads(answer) for answer in answers], route)
        if reply.error:
            raise reply.error
        traffic.trips += 1
        traffic.sent += len(calls[0][1])
        traffic.received += len(answers[0])
        traffic.waited += time.perf_counter() - began
        traffic.busy += reply.busy
        return reply

    async def _reach(self, member: Member, method: str, *arguments: Any) -> Any:
        try:
            return await getattr(member.actor, method)(*arguments)
        except (OSError, RuntimeError):
            raise self._loss(member, "has died or been cut off") from None

    async def _watched(self, call: Awaitable[T], members: Sequence[Member]) -> T:
        """A call may take any time, while the members that it needs show signs of life."""
        task = asyncio.ensure_future(call)
        try:
            while not (await asyncio.wait([task], timeout=_WATCH))[0]:
                await together(map(self._check, members))
            if task.exception() and len(members) > len(self._heads):
                await together(map(self._check, members))  # the fault may lie below the one that reports it
            return task.result()
        finally:
            task.cancel()

    async def _check(self, member: Member) -> None:
        async def pulse() -> None:
            # Dask tries a dead worker's port for long, but its scheduler knows at once.
            answer = asyncio.ensure_future(self._reach(member, "pulse"))
            try:
                while not (await asyncio.wait([answer], timeout=_POLL))[0]:
                    if member.future.status != "finished":
                        raise self._loss(member, "has died or been cut off")
                answer.result()
            finally:
                answer.cancel()

        try:
            await within(self._settings.timeout, pulse())
        except TimeoutError:
            raise self._loss(member, f"has been silent for {self._settings.timeout:g} s") from None

    def _loss(self, member: Member, cause: str) -> WorkerLost:
        names = [name for name, _ in member.holds.values()]
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        holding = f", which holds {names[0]}{more}," if names else ""
        return WorkerLost(f"The worker {member.address}{holding} {cause}", member.address, len(self.members))

    async def _dismiss(self, member: Member) -> None:
        with suppress(Exception):
            await within(_WATCH, member.actor.dismiss())
        member.future.release()
