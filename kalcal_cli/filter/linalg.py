"""Dense algebra on C-ordered arrays through SciPy's BLAS, without copies.

NumPy and SciPy each bring a BLAS with a thread pool of its own, and two pools that take turns slow each
other down. All large products therefore go through these functions.
"""

import sys
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from threadpoolctl import ThreadpoolController

from kalcal_cli.arrays import Array


def _wrappers(name: str) -> Any:
    """What scipy.linalg.blas or .lapack offers, without the tenth of a second that importing them takes."""
    spec = PathFinder.find_spec(f"scipy.linalg._f{name}", [str(Path(scipy.__file__).with_name("linalg"))])
    if spec is None or spec.loader is None or "scipy.linalg" in sys.modules:
        return import_module(f"scipy.linalg.{name}")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(spec.name, None)  # a later import of the package loads it as usual
    return module


blas, lapack = _wrappers("blas"), _wrappers("lapack")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def use_threads(threads: int) -> AbstractContextManager[Any]:
    """Gives SciPy's BLAS so many threads, and any other one a single thread."""
    stack, every = ExitStack(), _libraries()
    own = [one["filepath"] for one in every.info() if "numpy" not in one["filepath"]]
    stack.enter_context(every.limit(limits=1))
    stack.enter_context(every.select(filepath=own).limit(limits=threads))
    return stack


def product(a: Array, b: Array) -> Array:
    """a @ b."""
    if not (a.size and b.size):
        return a @ b
    turn_a, turn_b = not a.flags.c_contiguous and a.flags.f_contiguous, not b.flags.c_contiguous
    turn_b = turn_b and b.flags.f_contiguous
    return blas.dgemm(1.0, b if turn_b else b.T, a if turn_a else a.T, trans_a=turn_b, trans_b=turn_a).T


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix. Rounding may make one indefinite: it is then lifted."""
    for lift in (0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2):
        lifted = matrix + np.diag(lift * np.abs(np.diag(matrix))) if lift else matrix
        factor, failed = lapack.dpotrf(lifted.T, lower=False)
        if not failed:
            return factor.T
    raise np.linalg.LinAlgError("a covariance is not positive definite")


def times_lower(a: Array, lower: Array) -> Array:
    """a @ lower."""
    return blas.dtrmm(1.0, lower.T, a.T).T


def congruence(matrix: Array, lower: Array) -> Array:
    """lower' @ matrix @ lower."""
    return blas.dtrmm(1.0, lower.T, times_lower(matrix, lower).T, side=1, trans_a=1, overwrite_b=1).T


def over_upper(a: Array, lower: Array) -> Array:
    """a @ inverse(lower')."""
    return blas.dtrsm(1.0, lower.T, a.T, trans_a=1).T if a.size else a


def over_lower(a: Array, lower: Array) -> Array:
    """a @ inverse(lower)."""
    return blas.dtrsm(1.0, lower.T, a.T).T


def cholesky_solve(lower: Array, vector: Array) -> Array:
    """inverse(lower @ lower') @ vector."""
    return lapack.dpotrs(lower.T, vector, lower=False)[0]


def square(a: Array) -> Array:
    """a @ a'."""
    if not a.size:
        return a @ a.T
    half = blas.dsyrk(1.0, a.T, trans=1)
    whole = np.add(half, half.T, order="C")
    whole.flat[:: len(whole) + 1] *= 0.5
    return whole
