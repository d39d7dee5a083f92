"""Work spread over the processor's cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_in_worker = threading.local()


def core_count() -> int:
    """The cores that this process may use. `OMP_NUM_THREADS` lowers it, as it does for NumPy and torch."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(available, int(limit)) if limit.isdecimal() and int(limit) else available


def in_parallel(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`function` of each item, in order. Threads do it, so it gains only while compiled kernels run.

    Ctrl-C and errors wait for the items that have begun, so keep each short.
    """
    items = list(items)
    workers = min(core_count(), len(items))
    if workers < 2 or getattr(_in_worker, "is_set", False):
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers, initializer=setattr, initargs=(_in_worker, "is_set", True))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_background(work: Callable[[Callable[[], None]], _Result]) -> Iterator[Callable[[], _Result]]:
    """Do `work` beside the block, which gets a function that waits for its result.

    `work` is handed a function to call between its parts, which stops it once the block has been left.
    """
    future: Future[_Result] = Future()
    is_unwanted = threading.Event()

    def check() -> None:
        if is_unwanted.is_set():
            raise CancelledError

    def run() -> None:
        try:
            future.set_result(work(check))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        yield future.result
    finally:
        is_unwanted.set()
