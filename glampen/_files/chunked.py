"""Computing lazy results for a file."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from glampen._base import CellValues, is_lazy, optional
from glampen._results.replacing import hidden_beside, naming_a_full_disk, remove


@contextlib.contextmanager
def own_threads() -> Iterator[None]:
    """Give Dask a pool of threads that ends with the block.

    Dask's own threads go on after Ctrl-C, and would make a file again that has been removed.
    """
    dask = sys.modules.get("dask")
    if dask is None or dask.config.get("scheduler", None) is not None:
        yield
        return
    pool = ThreadPoolExecutor(optional("dask.system", "dask").CPU_COUNT)
    try:
        with dask.config.set(pool=pool):
            yield
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Let the first Ctrl-C take effect only between Dask's tasks, or at the end.

    Within xarray it can leave the lock on a NetCDF file held, and closing the file then waits for
    ever.
    """
    dask = sys.modules.get("dask")
    is_remote = dask is not None and dask.config.get("scheduler", None) is not None
    if is_remote or threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def stop_if_asked(*_: object) -> None:
        if received:
            raise KeyboardInterrupt

    def note(number: int, _: object) -> None:
        stop_if_asked()
        received.append(number)

    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is signal.default_int_handler:
                stack.callback(signal.signal, number, signal.signal(number, note))
        if dask is not None:
            stack.enter_context(optional("dask.callbacks", "dask").Callback(pretask=stop_if_asked))
        yield
    stop_if_asked()


@contextlib.contextmanager
def computed(values: CellValues, near: Path) -> Iterator[CellValues]:
    """A lazy array that is cheap to read block by block, from a store beside the path."""
    if not is_lazy(values):
        yield values
        return
    optional("zarr", "dask")
    store = hidden_beside(near.with_name("scratch.zarr"))
    try:
        with naming_a_full_disk(near, store), own_threads():
            values.rechunk(tuple(map(max, values.chunks))).to_zarr(str(store))
        yield optional("dask.array", "dask").from_zarr(str(store))
    finally:
        remove(store)
