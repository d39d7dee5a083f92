"""Work spread over the processor's cores."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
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
