"""Joining a scheduler, and starting an actor on each of its workers."""

import asyncio
import operator
import pkgutil
from collections.abc import AsyncIterator, Awaitable, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distributed import Client
from distributed.comm import get_address_host_port

from kalcal_cli import __version__
from kalcal_cli.cluster.build import DIGEST
from kalcal_cli.cluster.placement import Sighting
from kalcal_cli.errors import InputError

T = TypeVar("T")

_TICKS = 10
_FIRST = 1000  # a priority above that of other users' tasks


@dataclass(eq=False)
class Member:
    """One worker, for one run."""

    address: str
    threads: int
    future: Any  # Dask keeps the actor while this lives, and says here if it is lost
    actor: Any
    sightings: list[Sighting | None] = field(default_factory=list)  # of every Measurement Set
    holds: dict[int, tuple[str, str]] = field(default_factory=dict)  # by index: the user's name, its own path


async def together(calls: Iterable[Awaitable[T]]) -> list[T]:
    """All results, or the first failure as soon as it comes."""
    tasks = [asyncio.ensure_future(call) for call in calls]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


async def within(seconds: float, call: Awaitable[T]) -> T:
    """Time is counted in ticks, so that a driver that was itself suspended blames nobody."""
    task = asyncio.ensure_future(call)
    try:
        for _ in range(_TICKS):
            if (await asyncio.wait([task], timeout=seconds / _TICKS))[0]:
                return task.result()
        raise TimeoutError
    finally:
        task.cancel()


@asynccontextmanager
async def joined(address: str, timeout: float) -> AsyncIterator[Any]:
    """A client whose calls on actors go straight to the workers."""
    try:
        get_address_host_port(address, strict=False)
        client = Client(
            address,
            asynchronous=True,
            set_as_default=False,
            direct_to_workers=True,
            timeout=timeout / 4,
            name="kalcal",
        )
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"--scheduler {address}: not an address ({error}). Give one like tcp://HOST:8786."
        ) from None
    except OSError as error:
        raise InputError(
            f"--scheduler {address}: a TLS file cannot be read ({error}). "
            "Check distributed.comm.tls in Dask's configuration."
        ) from None
    try:
        try:
            await within(timeout, client)
        except Exception as error:  # another kind of server can cause any
            cause = str(error.__cause__ or error).rpartition(">: ")[2] or "no reply"
            tls = ", and certificates that it trusts in distributed.comm.tls" * address.startswith("tls:")
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers there ({cause}). "
                f"Give the address that `dask scheduler` printed{tls}."
            ) from None
        yield client
    finally:
        with suppress(Exception):
            await within(timeout / 4, client.close())


async def enlist(client: Any, address: str, threads: int, timeout: float) -> Member | None:
    """A new actor on a worker, or None if that does not answer.

    Only functions of the standard library are sent, since the scheduler need not have kalcal.
    """
    here = {"workers": [address], "pure": False, "priority": _FIRST}

    async def theirs(name: str) -> Any:
        with suppress(ImportError, AttributeError):
            return (await within(timeout, client.run(pkgutil.resolve_name, name, workers=[address])))[address]

    try:
        if (version := await theirs("kalcal_cli:__version__")) != __version__:
            raise _unfit(address, f"kalcal {version}" if version else "no kalcal")
        if await theirs("kalcal_cli.cluster.build:DIGEST") != DIGEST:
            raise _unfit(address, f"other code under the name of kalcal {version}")
        kind = client.submit(pkgutil.resolve_name, "kalcal_cli.cluster.worker:Holder", **here)
        future = client.submit(operator.call, kind, actor=True, **here)
        # Importing kalcal from a cold network disk can take far longer than any answer.
        while not future.done():
            with suppress(TimeoutError):
                await within(timeout / 4, future.exception())
            if not future.done():
                await within(timeout, client.run(int, workers=[address]))
        return Member(address, threads, future, await within(timeout, future))
    except ImportError as error:
        raise _unfit(address, f"a kalcal that cannot be imported ({error})") from None
    except (OSError, KeyError, RuntimeError):
        return None


def _unfit(address: str, found: str) -> InputError:
    return InputError(
        f"The worker {address} has {found}, but this is kalcal {__version__}. "
        "Install the same version on every worker, and restart them."
    )
