"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile on first use, and cache on disk where some folder is writable. Other threads may run meanwhile."""
    options = {"nogil": True, **options}
    # Numba's cache watches only the function's own file, so each entry is named after all that is baked into it.
    function.__qualname__ += f"_{fingerprint(function.__module__)}"
    try:
        return cast(_Function, numba.njit(function, cache=True, error_model="numpy", **options))
    except RuntimeError:
        return cast(_Function, numba.njit(function, error_model="numpy", **options))


def lean(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing. It skips reference counts, which cost more than its work."""
    return compiled(function, _nrt=False, nogil=False)


def inlined(function: _Function) -> _Function:
    """Compile a helper, which allocates nothing, into the kernels that call it."""
    return cast(_Function, numba.njit(function, error_model="numpy", forceinline=True, _nrt=False))


@cache
def fingerprint(module_name: str) -> str:
    """A hash of a module's source, of the constants that it imports, and likewise of the kernels that it imports."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(__file__).read_bytes() + Path(str(module.__file__)).read_bytes())
    for name, value in sorted(vars(module).items()):
        if is_jitted(value) and value.__module__ != module_name:
            digest.update(fingerprint(value.__module__).encode())
        elif _is_constant(value):
            digest.update(f"{name}={value!r}".encode())
    return digest.hexdigest()[:8]


def _is_constant(value: Any) -> bool:
    return isinstance(value, Number) or (isinstance(value, tuple) and all(map(_is_constant, value)))
