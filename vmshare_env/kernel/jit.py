"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, update_wrapper, wraps
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event, types
from numba.core.types.misc import unliteral
from numba.extending import is_jitted, models, register_model, typeof_impl

from vmshare_env.kernel.disk_cache import cache_on_disk
from vmshare_env.kernel.notice import CompileNotice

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
