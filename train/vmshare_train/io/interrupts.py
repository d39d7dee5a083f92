"""Ctrl-C, and the SIGTERM with which a scheduler such as SLURM ends a job."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_ECHO_SECONDS = 2  # `timeout` and `srun` signal a process, and then its whole group


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """SIGTERM raises `KeyboardInterrupt` in the block, and the process then exits with status 143."""
    times: list[float] = []

    def interrupt(number: int, frame: Any) -> None:
        if not times or time.monotonic() - times[-1] > _ECHO_SECONDS:
            times.append(time.monotonic())
            raise KeyboardInterrupt

    try:
        with _handling([signal.SIGTERM], interrupt):
            yield
    finally:
        if times:
            raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait for the end of the block."""
    received: list[int] = []
    try:
        with _handling([signal.SIGINT, signal.SIGTERM], lambda number, frame: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    with ExitStack() as undo:
        for number in numbers:
            previous = signal.getsignal(number)
            # Only the main thread may set a handler, and one that was set outside Python cannot be put back.
            if threading.current_thread() is threading.main_thread() and previous not in (None, signal.SIG_IGN):
                undo.callback(signal.signal, number, previous)
                signal.signal(number, handler)
        yield
