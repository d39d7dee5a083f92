"""The global generators of Python, NumPy and torch. All threads share them, so threads take turns."""

import os
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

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
