"""How kernels are compiled and cached, and cut into calls short enough for Ctrl-C."""

import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper, wraps
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event, types
from numba.core.caching import FunctionCache
from numba.core.types.misc import unliteral
from numba.extending import is_jitted, models, register_model, typeof_impl


def cache_on_disk(kernel: Any) -> None:
    """Give a Numba dispatcher a cache, if some folder is writable."""
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(kernel.py_func)  # noqa: SLF001


class _OptionalCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle may raise anything
            with suppress(OSError):
                self.flush()  # so that the entry can be written anew
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # the disk may be full, or the index damaged
            super().save_overload(sig, data)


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


_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

IS_OFF = bool(numba.config.DISABLE_JIT)

# For an index, so that Numba spends nothing on the chance of a negative one.
unsigned: Callable[[int], int] = int if IS_OFF else np.uint32  # type: ignore[assignment]

event.register("numba:compile", CompileNotice())


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile on first use, and cache on disk where some folder is writable. Other threads may run meanwhile."""
    if IS_OFF:
        return _as_python(function)
    # Numba's cache watches only the function's own file, so each entry is named after all that is baked into it.
    function.__qualname__ += f"_{fingerprint(function.__module__)}"
    options = {**_OPTIONS, "nogil": True, **options}
    kernel = numba.njit(function, **options)
    cache_on_disk(kernel)
    return cast(_Function, kernel)


def compiled_no_alloc(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing. It skips reference counts, which cost more than its work."""
    return compiled(function, _nrt=False)


def entry_for(kernel: _Function, *example: Any) -> _Function:
    """A kernel without Numba's dispatch, for arguments of just the types of `example`. It checks none."""
    return kernel if IS_OFF else kernel.compile(tuple(map(numba.typeof, example)))  # type: ignore[attr-defined]


def record(fields: list[tuple[str, str]]) -> np.dtype[Any]:
    """A type of array entry whose fields a kernel reads as attributes, also as plain Python."""
    plain = np.dtype(fields, align=True)
    return np.dtype((np.record, plain)) if IS_OFF else plain


def inlined(function: _Function) -> _Function:
    """Compile a helper, which allocates nothing, into the kernels that call it."""
    return cast(_Function, _Helper(function, forceinline=True))


def shared(function: _Function) -> _Function:
    """Like `inlined`, for a long helper that a kernel calls from several places: it is compiled in only once."""
    return cast(_Function, _Helper(function, forceinline=False))


def _as_python(function: _Function) -> _Function:
    """Kernels count on integers that wrap around and floats that overflow, in silence."""

    @wraps(function)
    def quiet(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return cast(_Function, quiet)


class _Helper:
    """Has no compiled entry from Python, which takes longer to build than the helper. From there it runs as Python."""

    def __init__(self, function: Callable[..., Any], forceinline: bool) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self.dispatcher = numba.njit(function, **_OPTIONS, no_cpython_wrapper=True, forceinline=forceinline, _nrt=False)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.py_func(*arguments, **named)


class _HelperType(types.Dispatcher):
    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        # Numba would compile the helper anew for each constant that it is called with.
        return super().get_call_type(context, tuple(map(unliteral, args)), kws)


register_model(_HelperType)(models.OpaqueModel)
typeof_impl.register(_Helper, lambda helper, _: _HelperType(helper.dispatcher))


@cache
def fingerprint(module_name: str) -> str:
    """A hash of a module's source, of the constants that it imports, and likewise of the kernels that it imports."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(__file__).read_bytes() + Path(str(module.__file__)).read_bytes())
    for name, value in sorted(vars(module).items()):
        if (is_jitted(value) or isinstance(value, _Helper)) and value.__module__ != module_name:
            digest.update(fingerprint(value.__module__).encode())
        elif _is_constant(value):
            digest.update(f"{name}={value!r}".encode())
    return digest.hexdigest()[:8]


def _is_constant(value: Any) -> bool:
    return isinstance(value, Number) or (isinstance(value, tuple) and all(map(_is_constant, value)))


WORK = 2**27  # the passes of an innermost loop that one call may make: under a second


def chunks(count: int, work_each: float) -> list[slice]:
    """Cut `count` items into runs that take at most `WORK`, or are one item long."""
    stride = max(1, int(WORK / max(work_each, 1)))
    if count <= stride:
        return [slice(0, count)]
    return [slice(first, min(first + stride, count)) for first in range(0, count, stride)]
