"""Threads for the compiled kernels.

Kernels release the GIL and run on plain Python threads. Unlike numba's own threading
layers, these survive ``fork`` and may be entered from several threads at once. Work is
always cut into the same pieces, so a result does not depend on the number of threads.
"""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# One evaluation takes milliseconds, and is cut into too few pieces to feed more.
_MOST_THREADS = 4
# A thread is ``busy`` while it shares pieces with others, which leaves no core for smaller ones.
_local = threading.local()


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """Return the number of threads that one evaluation may use here."""
    if getattr(_local, "busy", False):
        return 1
    setting = os.environ.get("SEMILINEAR_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"SEMILINEAR_THREADS must be 1 or more, not {setting!r}.")
        return int(setting)
    # A worker of somebody's pool shares the cores with its siblings.
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return 1
    limits = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]
    return max(1, min(available_cores(), _MOST_THREADS, *(int(n) for n in limits if n.isdecimal())))


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's threads; a forked child has another id and gets its own."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="semilinear")


def run_pieces(task: Callable[[int], T], n_pieces: int, most: int = _MOST_THREADS) -> list[T]:
    """Return ``[task(0), task(1), ...]``, computed on no more than ``most`` threads."""
    n_threads = min(thread_count(), n_pieces, most) if min(n_pieces, most) > 1 else 1
    if n_threads == 1:
        return [task(piece) for piece in range(n_pieces)]
    results: list[Any] = [None] * n_pieces
    pieces = iter(range(n_pieces))

    def work() -> None:
        _local.busy = True
        try:
            for piece in pieces:
                results[piece] = task(piece)
        finally:
            _local.busy = False

    helpers = [_pool(os.getpid()).submit(work) for _ in range(n_threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def each_of(task: Callable[..., T], *columns: Iterable[Any]) -> list[T]:
    """Return what ``map`` gives, with the tasks side by side. A single one keeps all threads."""
    rows = list(zip(*columns))
    return run_pieces(lambda index: task(*rows[index]), len(rows))


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """Return the result of each of some functions, which may run at the same time."""
    return run_pieces(lambda index: tasks[index](), len(tasks))


class _BlasLimit:
    """The process-wide limit on BLAS threads, held while any caller needs it."""

    def __init__(self) -> None:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

        self.controller = ThreadpoolController().select(user_api="blas")
        self.lock = threading.Lock()
        self.holders = 0
        self.limit: Any = None


@cache
def _blas_limit(process_id: int) -> _BlasLimit:
    return _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread: its idle threads spin, and would take the kernels' cores."""
    state = _blas_limit(os.getpid())
    with state.lock:
        if state.holders == 0:
            state.limit = state.controller.limit(limits=1)
        state.holders += 1
    try:
        yield
    finally:
        with state.lock:
            state.holders -= 1
            if state.holders == 0:
                state.limit.restore_original_limits()
