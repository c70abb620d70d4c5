"""A second process that prepares the next steps in shared memory.

A thread would not do: casacore holds Python's global lock while it reads.
"""

import gc
import mmap
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from kalcal_cli.arrays import Array

_SLOTS = 3  # the step in use, and those ahead of it


def can_fork() -> bool:
    """Whether a forked copy of this process is sure to hold no other thread's lock."""
    return sys.platform == "linux" and threading.active_count() == 1


def _shared_like(array: Array) -> Array:
    return np.frombuffer(mmap.mmap(-1, max(array.nbytes, 8)), array.dtype, array.size).reshape(array.shape)


class ReadAhead:
    """Runs prepare(index, arrays) for first, first + 1, ... end - 1. The arrays are shaped as `like`.

    If that fails or the process dies, `take` gives None, and the caller meets the error by itself.
    """

    def __init__(
        self, prepare: Callable[[int, Sequence[Array]], object], like: Sequence[Array], first: int, end: int
    ) -> None:
        self._slots = [[_shared_like(array) for array in like] for _ in range(_SLOTS)]
        self._next, self._child, self._owed = first, 0, False
        # One byte down a pipe frees a slot; one byte up says that a step is ready.
        (wait, self._free), (self._ready, tell) = os.pipe(), os.pipe()
        os.write(self._free, bytes(_SLOTS - 1))
        with suppress(OSError), warnings.catch_warnings(action="ignore"):  # BLAS's idle threads do no harm
            self._child = os.fork() or self._serve(prepare, range(first, end), wait, tell)
        os.close(wait)
        os.close(tell)

    def _serve(
        self, prepare: Callable[[int, Sequence[Array]], object], steps: range, wait: int, tell: int
    ) -> int:
        try:
            gc.freeze()  # what the parent left is not this process's to finalise
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)
            # The parent's locks and pipes must end with the parent.
            for descriptor in map(int, os.listdir("/proc/self/fd")):
                if descriptor > 2 and descriptor not in (wait, tell):
                    with suppress(OSError):
                        os.close(descriptor)
            for index in steps:
                if not os.read(wait, 1):
                    break
                prepare(index, self._slots[index % _SLOTS])
                os.write(tell, bytes(1))
            while os.read(wait, 1):
                pass
        finally:
            os._exit(0)

    def take(self, index: int) -> list[Array] | None:
        """The arrays of the next step, which last until the one after is taken. None for any other step."""
        self.proceed()
        if index != self._next or not os.read(self._ready, 1):
            return None
        self._next, self._owed = index + 1, True
        return self._slots[index % _SLOTS]

    def proceed(self) -> None:
        """Hands back the slot of the step before the latest one taken."""
        if self._owed:
            with suppress(BrokenPipeError):
                os.write(self._free, bytes(1))
        self._owed = False

    def close(self) -> None:
        if self._free < 0:
            return
        os.close(self._free)
        os.close(self._ready)
        self._free = -1
        if self._child:
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(self._child, signal.SIGKILL)
                os.waitpid(self._child, 0)
