"""The one way that kalcal compiles a hot loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FASTMATH = {"reassoc", "contract", "nsz", "arcp"}


def inlined(function: F) -> F:
    """A part of a kernel, compiled into it so that passing arrays costs nothing."""
    return cast(F, numba.njit(inline="always")(function))


def kernel(function: F) -> F:
    """Compile on first use, cache on disk where possible, and release the GIL."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder, as in a container
        return cast(F, numba.njit(**options)(function))
