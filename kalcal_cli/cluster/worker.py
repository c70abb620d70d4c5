"""A worker's side of a run.

A run's state lives in the handler of one connection, not in Dask's tasks. So calls bypass the scheduler,
runs cannot meet, and the state goes when the connection does, even if the driver was killed.
"""

import asyncio
import os
import pickle
import time
import traceback
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from kalcal_cli.cluster.overlap import SharedSetting
from kalcal_cli.cluster.placement import Sighting, look
from kalcal_cli.errors import InputError

if TYPE_CHECKING:
    from kalcal_cli.arrays import Array
    from kalcal_cli.likelihood.frames import Source
    from kalcal_cli.ms.records import Scan

_SERIAL_BLAS = SharedSetting(lambda: threadpool_limits(1))


class Holder:
    """One run's sub-bands on one worker. Its methods run one at a time, outside the event loop."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def answer(self, request: bytes) -> bytes:
        """From a pickled (method, arguments) to a pickled (result, error, seconds of work)."""
        began, result = time.perf_counter(), None
        failure: Exception | None = None
        try:
            method, arguments = pickle.loads(request)
            result = getattr(self, method)(*arguments)
        except Exception as error:
            failure = _portable(error)
        return pickle.dumps((result, failure, time.perf_counter() - began), pickle.HIGHEST_PROTOCOL)

    def look(self, candidates: Sequence[Sequence[str]]) -> list[Sighting | None]:
        return look(candidates)

    def scan(self, paths: Sequence[tuple[str, str]], selection: dict[str, Any]) -> list["Scan"]:
        """Each MS has the name that the user gave it, which messages keep, and its path here."""
        from kalcal_cli.ms.scan import scan

        scans = []
        for name, path in paths:
            try:
                found = scan(path, **selection)
            except InputError as error:
                raise InputError(_renamed(str(error), path, name)) from None
            notes = tuple(_renamed(note, path, name) for note in found.notes)
            scans.append(replace(found, path=name, notes=notes))
        return scans

    def open(self, source: "Source", subset: Sequence[int], threads: int) -> "Array":
        """Makes the Band, and returns its channels."""
        from kalcal_cli.likelihood.band import Band

        self._stack.enter_context(_SERIAL_BLAS.held())
        self._band = self._stack.enter_context(closing(Band(source, subset, threads)))
        return self._band.index

    def call(self, method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return method(self._band, *args, **kwargs)

    def close(self) -> None:
        self._stack.close()


def _renamed(message: str, path: str, name: str) -> str:
    return name + message.removeprefix(path) if message.startswith(path) else message


def _portable(error: Exception) -> Exception:
    """The error with its traceback as a note, or a stand-in if it does not survive pickling."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    if not isinstance(error, InputError):
        error.add_note(f"In the worker with process id {os.getpid()}:\n{trace}")
    return error


async def invite(token: str, patience: float, dask_worker: Any) -> None:
    """Lets one connection name `token` as its operation, if it comes soon enough."""
    loop = asyncio.get_running_loop()

    async def accept(comm: Any) -> None:
        expiry.cancel()
        del dask_worker.handlers[token]
        await _serve(comm, patience / 4)

    dask_worker.handlers[token] = accept
    expiry = loop.call_later(4 * patience, dask_worker.handlers.pop, token)


async def _serve(comm: Any, pulse: float) -> None:
    """Answers requests until the connection ends. While at work, it sends None every `pulse` seconds."""
    loop, holder = asyncio.get_running_loop(), Holder()
    thread = ThreadPoolExecutor(1, "kalcal")
    comm.allow_offload = False  # the messages are bytes already
    try:
        with suppress(OSError):
            while True:
                job = loop.run_in_executor(thread, holder.answer, await comm.read())
                while not (await asyncio.wait([job], timeout=pulse))[0]:
                    await comm.write(None)
                await comm.write(job.result())
    finally:
        comm.abort()
        thread.submit(holder.close)
        thread.shutdown(wait=False)
