"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Numba's cache misses a change to a callee in another file, so each cache entry is named after this folder.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile on first use, and cache on disk where some folder is writable."""
    function.__qualname__ += f"_{_VERSION}"
    try:
        return cast(_Function, numba.njit(function, cache=True, error_model="numpy", **options))
    except RuntimeError:
        return cast(_Function, numba.njit(function, error_model="numpy", **options))


def lean(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing. It skips reference counts, which cost more than its work."""
    return compiled(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """Compile a helper, which allocates nothing, into the kernels that call it."""
    return cast(_Function, numba.njit(function, error_model="numpy", forceinline=True, _nrt=False))
