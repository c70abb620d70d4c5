"""Settings of the process for the commands that stream through data."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

from kalcal_cli import allocator

_YOUNG_OBJECTS = 30_000  # between collections: Numba's first call makes about as many, and no garbage


@contextmanager
def loading_library() -> Iterator[None]:
    """Around the imports, which make many objects that the garbage collector need never look at."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # or else idle BLAS threads spin
    allocator.keep_freed_memory()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(_YOUNG_OBJECTS)
        gc.enable()
