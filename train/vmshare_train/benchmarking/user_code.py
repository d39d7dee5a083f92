"""Tell a user's code from a library's, and pack it for workers that cannot import it."""

import io
import linecache
import marshal
import pickle
import site
import sys
import sysconfig
import traceback
from functools import cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import cloudpickle

from vmshare_train.adapters.loading import NAMED_PACKAGES

_OUR_PACKAGES = ("vmshare_env", "vmshare_baselines", "vmshare_train")


def is_users_module(name: str | None) -> bool:
    """True of a script, a notebook, and any module outside Python's own folders."""
    name = name or ""
    package = name.partition(".")[0]
    if package in _OUR_PACKAGES or package in sys.builtin_module_names:
        return False
    if name == "__main__" or name not in sys.modules:
        return True
    names = getattr(sys.modules[name], "__dict__", {})
    return is_users_file(names.get("__file__"))


@cache
def is_users_file(file: str | None) -> bool:
    if not file or not file.endswith(".py"):
        return False
    path = Path(file).resolve()
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    is_installed = any(path.is_relative_to(Path(folder).resolve()) for folder in libraries)
    return not is_installed and path.is_file() and not any(map(_holds_packages, path.parents))


@cache
def _holds_packages(folder: Path) -> bool:
    """True of another environment's site-packages, and of what `pip install --target` fills."""
    return any(folder.glob("*.dist-info"))


def is_bad_input(error: BaseException) -> bool:
    """Whether the error's message is enough to show. One that came through the user's code needs its traceback."""
    return isinstance(error, ValueError | OSError | ModuleNotFoundError | MemoryError) and not _is_users_error(error)


def _is_users_error(error: BaseException) -> bool:
    if any(_is_users_frame(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
        return True
    return error.__cause__ is not None and _is_users_error(error.__cause__)


def _is_users_frame(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    if package in _OUR_PACKAGES:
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
