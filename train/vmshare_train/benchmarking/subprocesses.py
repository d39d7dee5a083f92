"""Let a job start processes of its own, as it could outside a worker."""

import multiprocessing
import pickle
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

from vmshare_train.benchmarking.user_code import is_users_module, pickled


def allow_subprocesses() -> None:
    """Prepare this worker process for its next job."""
    multiprocessing.set_start_method(None, force=True)  # loky, Dask or the last job has set its own
    multiprocessing.current_process().daemon = False  # Dask's workers are daemons, which may have no children
    ForkingPickler.reducer_override = _users_code_by_value  # type: ignore[method-assign, assignment]


def _users_code_by_value(pickler: ForkingPickler, value: Any) -> Any:
    """A user's function or class came with the job, so no process can find it by its name."""
    if isinstance(value, FunctionType | type) and is_users_module(value.__module__):
        return pickle.loads, (pickled(value),)
    return NotImplemented
