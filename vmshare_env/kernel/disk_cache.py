"""Numba's cache on disk, made optional: where it cannot be read or written, kernels are compiled instead."""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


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
