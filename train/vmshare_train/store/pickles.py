"""Pickles that carry a user's code: jobs for a worker, and the agents that learners return."""

import io
import linecache
import marshal
import pickle
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from vmshare_train.store.fingerprint import is_users_module

# Follows a stored pickle, where `pickle.load` ignores it. Bytecode crashes any other version of Python.
_TRAILER = b"\nPython "
_PYTHON = "{}.{}".format(*sys.version_info)

_REGISTRY_LOCK = threading.RLock()  # cloudpickle has one registry, and a Dask worker may be a thread


def stored_pickle(value: Any) -> bytes:
    """`value` with the user's code that it needs, as a file that `load_trusted` or `pickle.load` reads."""
    return _by_value(cloudpickle.dumps, value) + _TRAILER + _PYTHON.encode()


def load_trusted(path: Path, is_trusted: bool) -> Any:
    """The value of a pickle file, which runs any code that the file holds."""
    data = path.read_bytes()
    if not is_trusted:
        raise ValueError(f"{path} may run any code: if you trust the file, give Wrapped(path, trusted=True) or --trust")
    _, has_trailer, version = data[-20:].rpartition(_TRAILER)
    if has_trailer and version != _PYTHON.encode():
        raise ValueError(f"{path} was stored by Python {version.decode(errors='replace')}: play it under that version")
    try:
        return pickle.loads(data)
    except Exception as error:  # bytes that are no pickle fail in any way
        raise ValueError(f"{path} cannot be loaded: {error!r}") from error


def pickled(value: Any) -> bytes:
    """`value` for a worker, with the user's code that it needs, as that code is in memory now."""
    return _by_value(_with_source, value)


def _by_value(dumps: Callable[[Any], bytes], value: Any) -> bytes:
    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = []
        for name, module in sys.modules.copy().items():  # another thread may be importing
            if is_users_module(name) and name not in registered and getattr(module, "__name__", None) == name:
                modules.append(module)
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return dumps(value)
        except (TypeError, pickle.PicklingError):
            pass  # a module holds a lock or the like, so the reader must import it
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return dumps(value)


def _with_source(value: Any) -> bytes:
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
