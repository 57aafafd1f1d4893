"""The machine: threads, interrupts, memory and progress bars."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that a thread limit finds it)
from threadpoolctl import ThreadpoolController

from glampen._base import T, cached_property, integer

Tick: TypeAlias = Callable[[], object]  # counts one step on a progress bar

_KEPT_BLOCK = 30 << 20  # bytes; glibc raises its threshold only for blocks below 32 MiB
_SURE_MEMORY = 1e8  # bytes that any machine has, so that it need not be asked


class _BlasLimit:
    """The limit of BLAS to one thread.

    It holds for the whole process, so the first call in sets it and the last one out restores it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.before = 1
        self.limiter: Any = None

    @cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def enter(self) -> int:
        """Set the limit, and return the number of threads that BLAS had before."""
        with self.lock:
            if self.users == 0:
                counts = [library.num_threads for library in self.controller.lib_controllers]
                self.before = min(counts, default=_cores())
                self.limiter = self.controller.limit(limits=1)
            self.users += 1
            return self.before

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limiter.restore_original_limits()

    def after_fork(self) -> None:
        self.lock = threading.Lock()


_blas = _BlasLimit()
_local = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.after_fork)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _keep_freed_memory() -> None:
    """Make glibc keep freed arrays of a few megabytes, by freeing one larger block.

    Otherwise it returns them to the system and faults them in again page by page, which doubles the
    time of a pass over the cells.
    """
    np.empty(_KEPT_BLOCK, np.uint8)


@contextlib.contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Let the enclosed work use `threads` threads; None keeps the limit that is in force.

    BLAS runs on one thread meanwhile: its products here are small, and the threads do more
    good on whole lambdas or folds.
    """
    if threads is not None:
        integer("threads", threads, 1)
    _keep_freed_memory()
    outer = getattr(_local, "threads", None)
    asked_before = threads_asked_for()
    _local.asked = threads or asked_before
    allowed = _blas.enter()
    _local.threads = threads or outer or min(allowed, _cores())
    outer_pool, _local.pool = getattr(_local, "pool", None), None
    try:
        yield
    finally:
        if _local.pool is not None:
            _local.pool.shutdown()
        _local.threads, _local.asked, _local.pool = outer, asked_before, outer_pool
        _blas.leave()


def thread_count() -> int:
    """How many threads the current call may use."""
    return getattr(_local, "threads", None) or 1


def threads_asked_for() -> int | None:
    """The limit that the user gave to the current call, if any."""
    return getattr(_local, "asked", None)


def checkpoint() -> None:
    """Stop a worker thread whose caller has failed or was interrupted."""
    if any(stop.is_set() for stop in getattr(_local, "stops", ())):
        raise CancelledError


def parallel(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Run tasks on the allowed threads, one thread each, and return their results in order."""
    workers = min(thread_count(), len(tasks))
    if workers <= 1:
        return [task() for task in tasks]
    stop = threading.Event()
    stops = (*getattr(_local, "stops", ()), stop)
    asked = threads_asked_for()

    def run(task: Callable[[], T]) -> T:
        _local.stops, _local.threads, _local.asked = stops, 1, asked
        checkpoint()
        return task()

    if _local.pool is None:  # it lasts as long as the thread limit, since threads are slow to start
        _local.pool = ThreadPoolExecutor(thread_count())
    futures = []
    try:
        futures += [_local.pool.submit(run, task) for task in tasks]
        while True:  # a timeout keeps Ctrl-C working on every platform
            done, waiting = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not waiting:
                return [future.result() for future in futures]
    finally:
        stop.set()
        wait(futures)


def total_memory() -> float:
    """Bytes that this process can hope for: the machine's, or its container's if less."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes if the machine does not have them."""
    if size > _SURE_MEMORY and size > (limit := total_memory()):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB; {remedy}"
        )


@contextlib.contextmanager
def progress_bar(total: int | None, label: str, show: bool | None) -> Iterator[Tick]:
    """Yield a function that counts one step.

    By default the bar appears after a second of work, and only at a terminal or in a notebook.
    """
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=0 if show else 1, leave=False, unit="fit") as bar:
        yield bar.update
