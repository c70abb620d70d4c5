"""The Dask actor that holds one run's share on a worker.

Its methods are coroutines, and the work is done in a thread of its own. So it answers a `pulse` while it
works, and runs that share a worker do not wait for each other.
"""

import asyncio
import os
import pickle
import time
import traceback
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from distributed import get_worker

from kalcal_cli.arrays import Array
from kalcal_cli.cluster.share import Share
from kalcal_cli.cluster.tree import Reply, Route, merged
from kalcal_cli.errors import InputError


class _Call:
    """One call, which may pause for totals before it ends."""

    def __init__(self) -> None:
        self.replies: asyncio.Queue[Reply] = asyncio.Queue()
        self.totals: SimpleQueue[bytes | None] = SimpleQueue()  # None abandons the call
        self._loop, self._since = asyncio.get_running_loop(), time.perf_counter()
        self._address = get_worker().address

    def run(self, share: Share, message: bytes) -> None:
        try:
            function, args, kwargs = pickle.loads(message)
            self._reply(function(share, *args, **kwargs))
        except Exception as error:
            self._reply(None, error=_portable(error, self._address))

    def total(self, part: Array) -> Any:
        self._reply(part, waiting=True)
        if (message := self.totals.get()) is None:
            raise RuntimeError("The driver abandoned this call.")
        self._since = time.perf_counter()
        return pickle.loads(message)

    def _reply(self, value: Any, **state: Any) -> None:
        reply = Reply([value], time.perf_counter() - self._since, **state)
        self._loop.call_soon_threadsafe(self.replies.put_nowait, reply)


class _Desk:
    """The thread and all that it works on. It never refers to its Holder, which can thus be freed."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "kalcal")
        self._share = Share(lambda part: self._running.total(part))
        self._call: _Call | None = None

    def begin(self, message: bytes) -> _Call:
        self._abandon()
        self._call = _Call()
        self._thread.submit(self._run, self._call, message)
        return self._call

    def resume(self, total: bytes) -> _Call:
        assert self._call is not None
        self._call.totals.put(total)
        return self._call

    def _run(self, call: _Call, message: bytes) -> None:
        self._running = call
        call.run(self._share, message)

    def _abandon(self) -> None:
        if self._call is not None:
            self._call.totals.put(None)

    def close(self) -> None:
        self._abandon()
        with suppress(RuntimeError):  # the process is ending
            self._thread.submit(self._share.close)
        self._thread.shutdown(wait=False)


class Holder:
    """When Dask drops the actor, as it does if the driver is killed, the share is closed."""

    def __init__(self) -> None:
        self._desk = _Desk()
        self._below: list[Any] = []
        self._awaited: asyncio.Future[list[bytes]] | None = None
        self._close = weakref.finalize(self, self._desk.close)

    async def adopt(self, actors: bytes) -> None:
        """Takes the Holders to which this one relays. Unpickled here, they call through this worker."""
        self._below = pickle.loads(actors)

    async def pulse(self) -> None:
        """A sign of life."""

    async def dismiss(self) -> None:
        """Lets go of the run at once. A wait for a lost worker below would keep this actor for ever."""
        self._close()
        if self._awaited is not None:
            self._awaited.cancel()

    async def answer(self, message: bytes, route: int) -> bytes:
        """A pickled Reply."""
        way = Route(route)
        call = self._desk.resume(message) if Route.RESUMED in way else self._desk.begin(message)
        relayed = [actor.answer(message, route) for actor in self._below if Route.RELAYED in way]
        replies = [await call.replies.get()]
        if relayed:
            self._awaited = asyncio.gather(*relayed)
            await asyncio.wait([self._awaited])
            if self._awaited.cancelled():
                raise OSError("The run was dismissed.")
            replies += map(pickle.loads, self._awaited.result())
        return pickle.dumps(merged(replies, way), pickle.HIGHEST_PROTOCOL)


def _portable(error: Exception, address: str) -> Exception:
    """The error with its traceback as a note, or a stand-in if it does not survive pickling."""
    if isinstance(error, ImportError):
        return InputError(f"The worker {address} lacks a module ({error}). Install it there.")
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    if not isinstance(error, InputError):
        error.add_note(f"In the worker {address}, with process id {os.getpid()}:\n{trace}")
    return error
