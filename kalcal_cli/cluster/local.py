"""A cluster on this machine, on loopback only. Run as a module, this is one of its workers.

Dask's LocalCluster would import the user's script again in every worker.
"""

import asyncio
import gc
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

import dask
from distributed import Scheduler, Worker

from kalcal_cli.errors import InputError

_LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "dashboard": False,
    "dashboard_address": "127.0.0.1:0",
}
_PLAIN: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # the driver watches the workers
    "distributed.scheduler.idle-timeout": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1 s",
}
# Idle BLAS threads spin, and glibc would unmap the work thread's own heap between calls.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
_POLL = 0.02  # s


@asynccontextmanager
async def local_cluster(count: int, timeout: float) -> AsyncIterator[str]:
    """Yields the scheduler's address, once all its workers have joined."""
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="kalcal-workers-"))
        protocol = "tls" if dask.config.get("distributed.comm.require-encryption", None) else "tcp"
        with dask.config.set(_PLAIN):
            scheduler = Scheduler(port=0, protocol=protocol, **_LOOPBACK)
        scheduler.http_server.stop()  # Dask opens it even without a dashboard
        await stack.enter_async_context(scheduler)
        command = [sys.executable, "-P", "-m", __name__, scheduler.address, folder]
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        env = os.environ | _ENVIRONMENT | {"PYTHONPATH": path, "TMPDIR": folder}
        processes = []
        for _ in range(count):
            # In a session of its own, so that Ctrl-C reaches only the driver.
            process = subprocess.Popen(command, stdin=subprocess.PIPE, env=env, start_new_session=True)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        for _ in range(int(max(6 * timeout, 60) / _POLL)):
            if len(scheduler.workers) == count or any(one.poll() is not None for one in processes):
                break
            await asyncio.sleep(_POLL)
        if len(scheduler.workers) < count:
            raise InputError(
                "--workers: a worker died or stalled as it started. Ask for fewer, and check the free memory "
                "and Dask's configuration."
            )
        yield scheduler.address


def _leave_with_driver(folder: str) -> None:
    """The driver holds the other end of stdin, so its end is seen however it comes."""
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


async def _work(address: str, folder: str) -> None:
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    dask.config.set(_PLAIN)
    gc.disable()  # start-up makes many objects and no garbage
    import kalcal_cli.cluster.worker  # noqa: F401

    gc.freeze()
    gc.enable()
    worker = await Worker(address, nthreads=1, memory_limit=0, local_directory=folder, **_LOOPBACK)
    worker.http_server.stop()
    await asyncio.Event().wait()


if __name__ == "__main__":
    threading.Thread(target=_leave_with_driver, args=sys.argv[2:], daemon=True).start()
    asyncio.run(_work(*sys.argv[1:]))
