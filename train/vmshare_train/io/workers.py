"""A worker process that never outlives its parent."""

import os
import signal
import threading
import time
import warnings
from typing import Any

import loky

from vmshare_train.io.plain_warnings import show_plainly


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
