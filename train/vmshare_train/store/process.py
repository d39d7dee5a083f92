"""The state of a process: environment variables, signals, the global generators, and a worker of its own."""

import os
import random
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import loky
import numpy as np

from vmshare_train.store.terminal import show_plainly


@contextmanager
def environment_variable(name: str, value: str) -> Iterator[None]:
    """Set the variable in the block, and restore it afterwards."""
    previous = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        if previous is None:
            del os.environ[name]
        else:
            os.environ[name] = previous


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


_PATIENCE = 5.0  # seconds


class _Turn:
    """A reentrant lock that knows its holder."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.lock = threading.RLock()
        self.holder = 0

    def take(self, undo: ExitStack) -> None:
        """Wait for the lock. A holder that stands waiting for a thread may wait for this one, which would never end."""
        last_frame = None
        while not self.lock.acquire(timeout=_PATIENCE):
            frame = sys._current_frames().get(self.holder)  # noqa: SLF001
            if frame and frame is last_frame and frame.f_globals is vars(threading):
                raise ValueError(
                    "an agent that is being played waits for another thread, and only one agent plays at a time: "
                    "call VMShare from the agent's own thread, or use processes"
                )
            last_frame = frame
        undo.callback(self.lock.release)
        undo.callback(setattr, self, "holder", self.holder)
        self.holder = threading.get_ident()


_TURN = _Turn()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_TURN.clear)


@contextmanager
def seeded_generators(seed: int) -> Iterator[None]:
    """Seed the global generators for a block, and restore them afterwards. Other threads' blocks wait for its end."""
    with ExitStack() as undo:
        _TURN.take(undo)
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            gpus = torch.cuda.default_generators  # none until CUDA is in use
            undo.enter_context(torch.random.fork_rng(range(len(gpus))))
            for generator in torch.default_generator, *gpus:
                generator.manual_seed(seed)
        yield


def holds_generators() -> bool:
    """Whether this thread is inside `seeded_generators`. It must then wait for no thread that needs them."""
    return _TURN.holder == threading.get_ident()


def single_worker() -> Any:
    """An executor with one process, which keeps its state between calls. End it with `shutdown(kill_workers=True)`.

    It is loky's, whose workers do not run the caller's script again.
    """
    variables = {
        "OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1"),
        "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # loky would take torch and the markets for a leak, and restart it
    }
    return loky.ProcessPoolExecutor(1, initializer=_start, initargs=(os.getpid(),), env=variables)


def _start(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    warnings.showwarning = show_plainly
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=end_with_parent, daemon=True).start()
