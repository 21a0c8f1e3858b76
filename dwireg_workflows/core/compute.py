"""Compiling kernels and spreading them over threads.

A kernel takes ``(start, stop, ...)`` and releases the GIL, and a plain thread pool hands out the ranges. Unlike
numba's ``parallel=True`` this survives a fork, compiles several times faster and does not spin on a busy machine.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

from dwireg_workflows.core.kernel_cache import KernelCache

T = TypeVar("T")
R = TypeVar("R")

# Everything but the assumption that there is no NaN or infinity: kernels test for those.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
}
_jit: Any = partial(cast(Any, numba.njit), no_cfunc_wrapper=True, **_OPTIONS)
_CHUNKS_PER_THREAD = 4
_local = threading.local()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop on first use and keep it on disk. Each new mix of argument types compiles it again."""
    compiled = _jit()(function)
    compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    return _jit(forceinline=True, no_cpython_wrapper=True)(function)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    return getattr(_local, "threads", None) or available_cores()


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Run kernels on this many threads, and BLAS on one so that the two do not compete."""
    before = getattr(_local, "threads", None)
    _local.threads = count
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _local.threads = before


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``function`` of each item, in order. Parallel work started inside it stays on its own thread."""
    jobs = list(items)
    threads = min(thread_count(), len(jobs))
    if threads <= 1:
        return [function(job) for job in jobs]
    results: list[Any] = [None] * len(jobs)
    queue = iter(range(len(jobs)))

    def drain() -> None:
        before = getattr(_local, "threads", None)
        _local.threads = 1
        try:
            for index in queue:
                results[index] = function(jobs[index])
        finally:
            _local.threads = before

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results


def run_parallel(loop: Callable[..., R], count: int, *arguments: Any, grain: int = 2048) -> list[R]:
    """Call ``loop(start, stop, *arguments)`` over ``range(count)``, in pieces of at least ``grain`` items."""
    threads = thread_count()
    pieces = 1 if threads == 1 else max(1, min(threads * _CHUNKS_PER_THREAD, count // grain))
    return parallel_map(lambda i: loop(count * i // pieces, count * (i + 1) // pieces, *arguments), range(pieces))


def in_blocks(function: Callable[[slice], R], count: int, size: int) -> list[R]:
    """``function`` of each run of ``size`` items: for numpy work whose temporaries should stay in the cache."""
    return parallel_map(function, [slice(start, min(start + size, count)) for start in range(0, count, size)])


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="dwireg")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
