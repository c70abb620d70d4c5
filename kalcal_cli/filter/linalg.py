"""Dense algebra on C-ordered arrays, without copies. A stack of small matrices may stand for one."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel

T = TypeVar("T")

_HUGE = 600  # values from which BLAS's own threads repay their waiting
_WORTH_A_BLOCK = 128  # values: a smaller part saves less than its copies cost
_WORTH_A_THREAD = 6_000_000  # multiplications
_HELPERS: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("helpers", default=(None, 1))

_LIFTS = (0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # of the diagonal; the least that works is taken


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def use_threads(threads: int) -> Iterator[None]:
    """Shares the algebra among threads.

    BLAS's own threads wait for each other by spinning, which on a busy machine is many times slower than
    one thread. They get only huge factorisations; other products are split over Python's threads.
    """
    with ExitStack() as stack:
        stack.enter_context(_libraries().limit(limits=1))
        if threads > 1:
            token = _HELPERS.set((stack.enter_context(ThreadPoolExecutor(threads - 1)), threads))
            stack.callback(_HELPERS.reset, token)
        yield


def _threads_for(matrix: Array) -> AbstractContextManager[Any]:
    threads = _HELPERS.get()[1]
    return _libraries().limit(limits=threads) if threads > 1 and min(matrix.shape) >= _HUGE else nullcontext()


def by_rows(work: Callable[[slice], T], rows: int, cost: int) -> list[T]:
    """Results for consecutive parts of the rows, on as many threads as `cost` multiplications warrant."""
    pool, threads = _HELPERS.get()
    parts = max(1, min(threads, cost // _WORTH_A_THREAD))
    first, *rest = (slice(rows * k // parts, rows * (k + 1) // parts) for k in range(parts))
    others = [pool.submit(work, part) for part in rest] if pool else []
    return [work(first), *(other.result() for other in others)]


def product(a: Array, b: Array) -> Array:
    """a @ b."""
    if a.ndim > 2:
        return a @ b
    out = np.empty((len(a), b.shape[1]))
    by_rows(lambda rows: np.matmul(a[rows], b, out=out[rows]), len(a), a.size * b.shape[1])
    return out


def times(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, of which either may be a stack."""
    return (matrix @ vector[..., None])[..., 0]


def diagonal_blocks(*matrices: Array) -> list[slice]:
    """The parts that no symmetric matrix among these links, such as amplitudes and phases."""
    size, edges = len(matrices[0]), [0]
    if size >= 3 * _WORTH_A_BLOCK and matrices[0].ndim == 2:
        linked = np.logical_or.reduce([matrix != 0 for matrix in matrices])
        last = np.where(linked.any(axis=1), size - 1 - linked[:, ::-1].argmax(axis=1), 0)
        for edge in np.flatnonzero(np.maximum.accumulate(last) <= np.arange(size)) + 1:
            if min(edge - edges[-1], size - edge) >= _WORTH_A_BLOCK:
                edges.append(int(edge))
    return [slice(*pair) for pair in pairwise([*edges, size])]


def by_blocks(work: Callable[..., Array], blocks: list[slice], *matrices: Array) -> Array:
    """The block-diagonal matrix of the results for each diagonal block of the matrices."""
    if len(blocks) == 1:
        return work(*matrices)
    result = np.zeros(matrices[0].shape)
    for own in blocks:
        result[own, own] = work(*(matrix[own, own] for matrix in matrices))
    return result


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix. Rounding may make one indefinite: it is then lifted."""
    for lift in _LIFTS:
        lifted = matrix + lift * np.abs(matrix) * np.eye(matrix.shape[-1]) if lift else matrix
        if matrix.ndim > 2:
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(lifted)
            continue
        with _threads_for(matrix):
            factor, failed = lapack.dpotrf(lifted.T, lower=False)
        if not failed:
            return factor.T
    raise np.linalg.LinAlgError("a covariance is not positive definite")


def congruence(matrix: Array, lower: Array) -> Array:
    """lower' @ matrix @ lower."""
    if lower.ndim > 2:
        return lower.mT @ matrix @ lower
    with _threads_for(matrix):
        return blas.dtrmm(
            1.0, lower.T, blas.dtrmm(1.0, lower.T, matrix.T), side=1, trans_a=1, overwrite_b=1
        ).T


@kernel
def _substitute(rows: Array, lower: Array, backward: bool) -> None:
    """Solves each of a stack's (block, row, n) in place, with its triangle or else with the transpose."""
    size = rows.shape[2]
    for block in range(len(rows)):
        for row in range(rows.shape[1]):
            for step in range(size):
                i = size - 1 - step if backward else step
                value = rows[block, row, i]
                for j in range(i + 1 if backward else 0, size if backward else i):
                    value -= (lower[block, j, i] if backward else lower[block, i, j]) * rows[block, row, j]
                rows[block, row, i] = value / lower[block, i, i]


def _substituted(a: Array, lower: Array, backward: bool) -> Array:
    rows = np.array(a, float, order="C")
    _substitute(rows, np.ascontiguousarray(lower), backward)
    return rows


def over_upper(a: Array, lower: Array) -> Array:
    """a @ inverse(lower')."""
    if lower.ndim > 2:
        return _substituted(a, lower, False)
    with _threads_for(a):
        return blas.dtrsm(1.0, lower.T, a.T, trans_a=1).T if a.size else a


def over_lower(a: Array, lower: Array) -> Array:
    """a @ inverse(lower)."""
    return _substituted(a, lower, True) if lower.ndim > 2 else blas.dtrsm(1.0, lower.T, a.T).T


def cholesky_solve(lower: Array, vector: Array) -> Array:
    """inverse(lower @ lower') @ vector."""
    if lower.ndim > 2:
        return over_lower(over_upper(vector[:, None], lower), lower)[:, 0]
    return lapack.dpotrs(lower.T, vector, lower=False)[0]


def square(a: Array) -> Array:
    """a @ a', which NumPy computes as one triangle."""
    with _threads_for(a):
        return a @ a.mT
