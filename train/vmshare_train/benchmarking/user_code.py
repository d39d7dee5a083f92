"""Tell a user's errors from ours, and pack their code for workers that cannot import it."""

import io
import linecache
import marshal
import multiprocessing
import pickle
import sys
import traceback
from multiprocessing.reduction import ForkingPickler
from types import CodeType, FrameType, FunctionType
from typing import Any

import cloudpickle

from vmshare_train.adapters.loading import NAMED_PACKAGES
from vmshare_train.io.fingerprint import OUR_PACKAGES, is_users_file, is_users_module


def is_bad_input(error: BaseException) -> bool:
    """Whether the error's message is enough to show. One that came through the user's code needs its traceback."""
    return isinstance(error, ValueError | OSError | ModuleNotFoundError | MemoryError) and not _is_users_error(error)


def _is_users_error(error: BaseException) -> bool:
    if any(_is_users_frame(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
        return True
    return error.__cause__ is not None and _is_users_error(error.__cause__)


def _is_users_frame(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    if package in OUR_PACKAGES:
        return False
    # A script's or a notebook's code may have come in a pickle, without its file.
    return package in ("__main__", "<run_path>", *NAMED_PACKAGES) or is_users_file(frame.f_code.co_filename)


def pickled(value: Any) -> bytes:
    """`value` with the user's code that it needs, as that code is in memory now."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = []
    for name, module in sys.modules.copy().items():  # another thread may be importing
        if is_users_module(name) and name not in registered and getattr(module, "__name__", None) == name:
            modules.append(module)
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _dumps(value)
    except (TypeError, pickle.PicklingError):
        pass  # a module holds a lock or the like, so workers must import it themselves
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return _dumps(value)


def _dumps(value: Any) -> bytes:
    file = io.BytesIO()
    _SourcePickler(file).dump(value)
    return file.getvalue()


class _SourcePickler(cloudpickle.Pickler):
    """Pickles code with its source text, so that a worker's traceback can show it, even for a notebook."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return _code_with_source, (marshal.dumps(value), linecache.getlines(value.co_filename))
        return super().reducer_override(value)


def _code_with_source(marshalled: bytes, lines: list[str]) -> CodeType:
    code = marshal.loads(marshalled)
    if lines and linecache.getlines(code.co_filename) != lines:
        linecache.cache[code.co_filename] = (0, None, lines, code.co_filename)
    return code


def allow_subprocesses() -> None:
    """Let this worker's next job start processes of its own, as it could outside a worker."""
    multiprocessing.set_start_method(None, force=True)  # loky, Dask or the last job has set its own
    multiprocessing.current_process().daemon = False  # Dask's workers are daemons, which may have no children
    ForkingPickler.reducer_override = _users_code_by_value  # type: ignore[method-assign, assignment]


def _users_code_by_value(pickler: ForkingPickler, value: Any) -> Any:
    """A user's function or class came with the job, so no process can find it by its name."""
    if isinstance(value, FunctionType | type) and is_users_module(value.__module__):
        return pickle.loads, (pickled(value),)
    return NotImplemented
