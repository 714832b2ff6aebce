"""Threads for the compiled kernels.

Kernels release the GIL and run on plain Python threads. Unlike numba's own threading
layers, these survive ``fork`` and may be entered from several threads at once. Work is
always cut into the same pieces, so a result does not depend on the number of threads.
"""

from __future__ import annotations

import atexit
import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# One evaluation takes milliseconds, and is cut into too few pieces to feed more.
_MOST_THREADS = 4


class _Local(threading.local):
    #: The thread count, if that is settled. It is one while a thread shares pieces with others,
    #: which leaves no core for smaller ones.
    count = 0


_local = _Local()


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """Return the number of threads that one evaluation may use here."""
    if _local.count:
        return _local.count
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


@contextmanager
def counted_threads() -> Iterator[None]:
    """Settle the `thread_count` for a while, since asking the system takes as long as a piece."""
    before, _local.count = _local.count, thread_count()
    try:
        yield
    finally:
        _local.count = before


class _Job:
    """Pieces of work, which any thread may claim."""

    def __init__(self, task: Callable[[int], Any], n_pieces: int) -> None:
        self._task, self._pieces = task, iter(range(n_pieces))
        self.results: list[Any] = [None] * n_pieces
        self.errors: list[BaseException] = []
        #: How many pieces are done.
        self.n_done = np.zeros(1, np.int64)

    def work(self) -> None:
        """Do pieces until none is left."""
        before, _local.count = _local.count, 1
        try:
            for piece in self._pieces:
                self.results[piece] = self._task(piece)
                self.n_done[0] += 1
        finally:
            _local.count = before

    def help(self, seat: threading.Lock) -> None:
        """Work while holding a seat, unless the job's owner has taken that back."""
        if seat.acquire(blocking=False):
            try:
                self.work()
            except BaseException as error:  # the owner raises it
                self.errors.append(error)
            finally:
                seat.release()


class _Helpers:
    """Threads that stay awake for a moment after each call, since another usually follows.

    A `~concurrent.futures.ThreadPoolExecutor` takes over ten times as long to hand work over.
    """

    def __init__(self, n_threads: int) -> None:
        from .waiting import watch

        self.watch, self._n_put = watch, np.zeros(1, np.int64)
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        watch(self._n_put, 0)  # so that no helper compiles it while its process forks
        self._threads = [
            threading.Thread(target=self._serve, name="semilinear", daemon=True)
            for _ in range(n_threads)
        ]
        for thread in self._threads:
            thread.start()
        atexit.register(self._stop)  # none may be in compiled code when that is unloaded
        self._core_now = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None
        self._avoided = -1

    def keep_apart(self) -> None:
        """Keep the threads off the caller's core.

        In a virtual machine, Linux often wakes a thread there, and leaves both on one core for
        longer than a whole evaluation takes.
        """
        if self._core_now and (core := self._core_now()) != self._avoided:
            self._avoided = core
            with suppress(OSError):  # there is no other core, or a sandbox forbids it
                for thread in self._threads:
                    os.sched_setaffinity(thread.native_id or -1, os.sched_getaffinity(0) - {core})

    def put(self, call: Callable[[], None] | None) -> None:
        """Have one of the threads make a call, or end."""
        self._calls.put(call)
        self._n_put[0] += 1

    def _serve(self) -> None:
        while call := self._calls.get():
            call()
            awaited, call = int(self._n_put[0]) + 1, None  # the call holds its job's arrays
            if self._calls.empty():
                self.watch(self._n_put, awaited)

    def _stop(self) -> None:
        for _ in self._threads:
            self.put(None)
        for thread in self._threads:
            thread.join()


@cache
def _helpers(process_id: int, n_threads: int) -> _Helpers:
    """Return this process's threads; a forked child has another id and gets its own."""
    return _Helpers(n_threads)


def run_pieces(task: Callable[[int], T], n_pieces: int, most: int = _MOST_THREADS) -> list[T]:
    """Return ``[task(0), task(1), ...]``, computed on no more than ``most`` threads."""
    if min(n_pieces, most) < 2 or (n_threads := thread_count()) == 1:
        return [task(piece) for piece in range(n_pieces)]
    job, helpers = _Job(task, n_pieces), _helpers(os.getpid(), n_threads - 1)
    seats = [threading.Lock() for _ in range(min(n_threads, n_pieces, most) - 1)]
    helpers.keep_apart()
    try:
        for seat in seats:
            helpers.put(partial(job.help, seat))
        job.work()
        if job.n_done[0] < n_pieces:
            helpers.watch(job.n_done, n_pieces)
    finally:
        for seat in seats:
            seat.acquire()
    if job.errors:
        raise job.errors[0]
    return job.results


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
        with counted_threads():
            yield
    finally:
        with state.lock:
            state.holders -= 1
            if state.holders == 0:
                state.limit.restore_original_limits()
