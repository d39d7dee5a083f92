"""Where jobs run: in local processes, or on a Dask cluster."""

import os
import queue
import signal
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import loky

from vmshare_env.checks import needs_extra
from vmshare_train.benchmarking.subprocesses import allow_subprocesses
from vmshare_train.io.plain_warnings import show_plainly

_GRACE_SECONDS = 5  # in which Dask starts a worker, or replaces one that died


@contextmanager
def executor_for(scheduler: str | None, workers: int | None) -> Iterator[Executor]:
    """Local processes, or the Dask cluster at the address `scheduler`."""
    if scheduler is not None:
        with needs_extra("cluster"):
            from distributed import Client

        with Client(scheduler, timeout=10, set_as_default=False) as client:
            yield DaskCluster(client, scheduler)
        return
    with _IsolatedProcesses(workers or loky.cpu_count()) as executor:
        yield executor


class DaskCluster(Executor):
    """The workers of a Dask scheduler, who may come and go."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._executor: Executor = client.get_executor(pure=False)
        self._warn_at = time.monotonic() + _GRACE_SECONDS

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return self._executor.submit(_in_worker, _process_id(), function, *arguments, **keywords)

    def warn_if_no_worker(self, waiting: int) -> None:
        """Warn once each time that the cluster is left without workers. More may come, as from a SLURM queue."""
        with suppress(OSError):  # a lost scheduler cancels the jobs, which reports it
            if self._client.status != "running" or self._client.nthreads():
                self._warn_at = time.monotonic() + _GRACE_SECONDS
            elif time.monotonic() >= self._warn_at:
                self._warn_at = float("inf")
                warnings.warn(
                    f"the Dask cluster at {self._address} has no worker, and {waiting} job(s) wait for one. "
                    f"Start one with `dask worker {self._address}`, or stop with Ctrl-C: finished jobs are stored, "
                    "and the rest can run without the scheduler",
                    stacklevel=2,
                )


class _IsolatedProcesses(Executor):
    """Local workers, each in a pool of its own, since a worker that crashes fails all the jobs of its pool.

    The pools are loky's, whose workers do not run the caller's script again.
    """

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._pools: list[Any] = []
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return self._threads.submit(self._run, function, *arguments, **keywords)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Jobs that still run are ended: no one is left to store their results."""
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            pool.shutdown(kill_workers=True)

    def _run(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        with self._lock:
            if self._closed:
                raise BrokenExecutor("the benchmark was stopped")
            pool = self._new_pool() if self._idle.empty() else self._idle.get()
            future = pool.submit(_in_worker, _process_id(), function, *arguments, **keywords)
        if not isinstance(future.exception(), BrokenExecutor):
            self._idle.put(pool)
        return future.result()

    def _new_pool(self) -> Any:
        variables = {
            "OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1"),
            "LOKY_MAX_MEMORY_LEAK_SIZE": "2e9",  # by default, loading torch counts as a leak, and is warned of
        }
        pool = loky.ProcessPoolExecutor(1, initializer=_start_worker, initargs=(os.getpid(),), env=variables)
        self._pools.append(pool)
        return pool


def _in_worker(caller: tuple[str, int], function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    if _process_id() != caller:  # a Dask worker may be a thread of the user's own process
        allow_subprocesses()
    return function(*arguments, **keywords)


def _process_id() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _start_worker(parent: int) -> None:
    warnings.showwarning = show_plainly
    _end_with_parent(parent)


def _end_with_parent(parent: int) -> None:
    """Make this worker exit when its parent dies. It would otherwise wait for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=watch, daemon=True).start()
