"""Dense algebra on C-ordered arrays, without copies."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from kalcal_cli.arrays import Array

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
    out = np.empty((len(a), b.shape[1]))
    by_rows(lambda rows: np.matmul(a[rows], b, out=out[rows]), len(a), a.size * b.shape[1])
    return out


def diagonal_blocks(*matrices: Array) -> list[slice]:
    """The parts that no symmetric matrix among these links, such as amplitudes and phases."""
    size, edges = len(matrices[0]), [0]
    if size >= 3 * _WORTH_A_BLOCK:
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
        lifted = matrix + np.diag(lift * np.abs(np.diag(matrix))) if lift else matrix
        with _threads_for(matrix):
            factor, failed = lapack.dpotrf(lifted.T, lower=False)
        if not failed:
            return factor.T
    raise np.linalg.LinAlgError("a covariance is not positive definite")


def congruence(matrix: Array, lower: Array) -> Array:
    """lower' @ matrix @ lower."""
    with _threads_for(matrix):
        return blas.dtrmm(
            1.0, lower.T, blas.dtrmm(1.0, lower.T, matrix.T), side=1, trans_a=1, overwrite_b=1
        ).T


def over_upper(a: Array, lower: Array) -> Array:
    """a @ inverse(lower')."""
    with _threads_for(a):
        return blas.dtrsm(1.0, lower.T, a.T, trans_a=1).T if a.size else a


def over_lower(a: Array, lower: Array) -> Array:
    """a @ inverse(lower)."""
    return blas.dtrsm(1.0, lower.T, a.T).T


def cholesky_solve(lower: Array, vector: Array) -> Array:
    """inverse(lower @ lower') @ vector."""
    return lapack.dpotrs(lower.T, vector, lower=False)[0]


def square(a: Array) -> Array:
    """a @ a', which NumPy computes as one triangle."""
    with _threads_for(a):
        return a @ a.T
