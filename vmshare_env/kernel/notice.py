"""Tells a person who waits that Numba is compiling."""

import multiprocessing
import sys

from numba.core import event

_NOTICE = "VMShare is compiling for this machine, which takes some seconds. Later runs use the cache."


class CompileNotice(event.Listener):
    """Hears of each function that Numba compiles, and of none that it loads from its cache."""

    def __init__(self) -> None:
        self._has_spoken = False

    def on_start(self, compiling: event.Event) -> None:
        is_ours = str(compiling.data["dispatcher"].py_func.__module__).startswith("vmshare_")
        if is_ours and not self._has_spoken and _is_watched():
            self._has_spoken = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compiling: event.Event) -> None:
        pass


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook. Workers share their parent's, and would each repeat the line."""
    if sys.stderr is None or multiprocessing.parent_process() is not None:
        return False
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")
