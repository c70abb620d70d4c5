"""The driver's connections to the workers: making them, calling over them, and noticing their loss."""

import asyncio
import pickle
import pkgutil
import uuid
from collections.abc import Awaitable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle
import dask
from dask.utils import parse_timedelta
from distributed import Client
from distributed.comm import connect, get_address_host_port

from kalcal_cli import __version__
from kalcal_cli.cluster.worker import invite
from kalcal_cli.errors import InputError

T = TypeVar("T")

_TIMEOUT = "20 s"
_SETTING = "DASK_KALCAL__TIMEOUT"
_TICKS = 10


def patience() -> float:
    """The seconds for which a worker may be silent."""
    setting = dask.config.get("kalcal.timeout", _TIMEOUT)
    with suppress(ValueError, KeyError, TypeError, IndexError, AttributeError):
        if 0 < (seconds := float(parse_timedelta(setting))) < 1e9:
            return seconds
    raise InputError(f"{_SETTING} is `{setting}`. Give a positive time, such as 60s.")


def request(method: str, *arguments: Any) -> bytes:
    """A call of a `Holder`'s method. Terms that a script defines travel with it."""
    return bytes(cloudpickle.dumps((method, arguments), pickle.HIGHEST_PROTOCOL))


async def together(calls: Iterable[Awaitable[T]]) -> list[T]:
    """All results, or the first failure as soon as it comes."""
    tasks = [asyncio.ensure_future(call) for call in calls]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


async def _within(seconds: float, call: Awaitable[T]) -> T:
    """Time is counted in ticks, so that a driver that was itself suspended blames nobody."""
    task = asyncio.ensure_future(call)
    try:
        for _ in range(_TICKS):
            if (await asyncio.wait([task], timeout=seconds / _TICKS))[0]:
                return task.result()
        raise TimeoutError
    finally:
        task.cancel()


class Link:
    """One worker, for one run."""

    def __init__(self, address: str, threads: int, comm: Any, timeout: float) -> None:
        self.address, self.threads, self._comm, self._timeout = address, threads, comm, timeout
        self.holds: list[str] = []  # Measurement Sets, for messages
        self.sent = self.received = 0  # bytes
        self.busy = 0.0  # s of work on the latest call
        comm.allow_offload = False

    async def call(self, message: bytes) -> Any:
        """The result of a `request`. What it raised on the worker is raised here."""
        try:
            await self._comm.write(message)
            while (reply := await _within(self._timeout, self._comm.read())) is None:
                pass
        except TimeoutError:
            raise self._lost(
                f"has been silent for {self._timeout:g} s", f"If it was merely slow, raise {_SETTING}."
            ) from None
        except OSError:
            raise self._lost("has died or been cut off", "It may have run out of memory.") from None
        self.sent, self.received = self.sent + len(message), self.received + len(reply)
        result, error, self.busy = pickle.loads(reply)
        if isinstance(error, ImportError):
            raise InputError(f"The worker {self.address} lacks a module ({error}). Install it there.")
        if error is not None:
            raise error
        return result

    def _lost(self, cause: str, hint: str) -> InputError:
        more = f" and {len(self.holds) - 1} more" if len(self.holds) > 1 else ""
        holding = f", which holds {self.holds[0]}{more}," if self.holds else ""
        return InputError(
            f"The worker {self.address}{holding} {cause}, so the run stops. {hint} "
            "Add --resume to the same command to go on from the last checkpoint."
        )

    def drop(self) -> None:
        """Ends the connection, at which the worker lets go of the run."""
        self._comm.abort()


async def join(address: str, timeout: float) -> list[Link]:
    """Links to all workers of a scheduler, which plays no part after that."""
    try:
        get_address_host_port(address, strict=False)
        client = Client(address, asynchronous=True, set_as_default=False, timeout=timeout / 4, name="kalcal")
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"--scheduler {address}: not an address ({error}). Give one like tcp://HOST:8786."
        ) from None
    try:
        try:
            await _within(timeout, client)
            threads = await _within(timeout, _workers(client, timeout / 4))
        except Exception as error:  # another kind of server can cause any
            cause = str(error.__cause__ or error).rpartition(">: ")[2] or "no reply"
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers there ({cause}). "
                "Give the address that `dask scheduler` printed."
            ) from None
        if not threads:
            raise InputError(f"--scheduler {address}: it has no workers. Start some: dask worker {address}")
        links: list[Link] = []

        async def add(worker: str) -> None:
            links.append(Link(worker, threads[worker], await _connect(client, worker, timeout), timeout))

        try:
            await together(map(add, threads))
        except BaseException:
            for link in links:
                link.drop()
            raise
        return sorted(links, key=lambda link: link.address)
    finally:
        with suppress(Exception):
            await _within(timeout / 4, client.close())


async def _workers(client: Any, grace: float) -> dict[str, int]:
    """Each worker's threads. A cluster that has only just been started gets a moment."""
    for _ in range(_TICKS):
        if threads := await client.nthreads():
            return dict(threads)
        await asyncio.sleep(grace / _TICKS)
    return {}


async def _connect(client: Any, worker: str, timeout: float) -> Any:
    async def run(*call: Any) -> Any:
        return (await _within(timeout, client.run(*call, workers=[worker])))[worker]

    token = f"kalcal-{uuid.uuid4().hex}"
    try:
        try:
            # A function of the standard library, since nothing of kalcal may be there to run.
            version = await run(pkgutil.resolve_name, "kalcal_cli:__version__")
        except (ImportError, AttributeError):
            version = None
        if version != __version__:
            raise InputError(
                f"The worker {worker} has {f'kalcal {version}' if version else 'no kalcal'}, but this is "
                f"kalcal {__version__}. Install the same version on every worker, and restart them."
            )
        await run(invite, token, timeout)
        options = client.security.get_connection_args("client")
        comm = await _within(timeout, connect(worker, timeout / 4, **options))
        await comm.write({"op": token, "reply": False})
    except OSError:
        raise InputError(
            f"The worker {worker} does not answer. Restart or retire it, and check that this machine can "
            "reach its port."
        ) from None
    return comm
