"""Settings of the process for the commands that stream through data."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import LazyLoader, find_spec, module_from_spec

_YOUNG_OBJECTS = 30_000  # between collections: Numba's first call makes about as many, and no garbage
_UNUSED = ("f2py", "testing")  # parts of NumPy that SciPy imports along with all the others, in 0.1 s


def _defer_unused_numpy() -> None:
    """They are then loaded when something in them is first used."""
    import numpy

    for name in _UNUSED:
        spec = None if f"numpy.{name}" in sys.modules else find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            module = sys.modules[spec.name] = module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)


@contextmanager
def loading_library() -> Iterator[None]:
    """Around the imports, which make many objects that the garbage collector need never look at."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # or else idle BLAS threads spin
    gc.disable()
    try:
        _defer_unused_numpy()
        yield
    finally:
        gc.freeze()
        gc.set_threshold(_YOUNG_OBJECTS)
        gc.enable()
