"""Numba's cache on disk, made optional: where it cannot be read or written, kernels are compiled instead."""

import logging
from contextlib import suppress
from functools import cache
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
        try:
            super().save_overload(sig, data)
        except Exception as error:  # it also reads the index, which may be damaged
            _report_once(getattr(error, "strerror", None) or type(error).__name__)


@cache
def _report_once(cause: str) -> None:
    # Not by `warnings`, which a filter could turn into an error.
    logging.getLogger(__name__).warning(
        "VMShare cannot write Numba's cache (%s), so each run compiles anew: set NUMBA_CACHE_DIR to a folder with room",
        cause,
    )
