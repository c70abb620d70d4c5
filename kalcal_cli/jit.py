"""The one way that kalcal compiles a hot loop."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FASTMATH = {"reassoc", "contract", "nsz", "arcp"}


def _load_quickly(dispatcher: Any) -> None:
    """Before it reads its cache Numba imports its whole compiler, which cached code has no use for."""
    cache = dispatcher._cache
    usual = cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        with suppress(Exception):  # these are Numba's internals: if they change, the usual way remains
            if (compiled := cache._load_overload(signature, context)) is not None:
                return compiled
        return usual(signature, context)

    cache.load_overload = load


def kernel(function: F) -> F:
    """Compile on first use, cache on disk where possible, and release the GIL.

    A kernel cannot allocate arrays: it goes without Numba's runtime, which is slow to start and counts the
    references to every view.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy", "_nrt": False}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, as in a container
        return cast(F, numba.njit(**options)(function))
    with suppress(AttributeError):
        _load_quickly(dispatcher)
    return cast(F, dispatcher)
