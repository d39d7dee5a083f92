"""Warnings about arguments that have no effect."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted: ContextVar[tuple[str, ...]] = ContextVar("muted", default=())


def warn_unused(name: str, message: str) -> None:
    """Warn that the argument `name` has no effect, at the user's own line."""
    if name not in _muted.get():
        level, _ = _first_caller_outside("vmshare_env", "vmshare_baselines", "vmshare_train", "gymnasium")
        warnings.warn(f"{name} {message}", stacklevel=level)


@contextmanager
def muted(*names: str) -> Iterator[None]:
    """In a `with` block, do not warn of these arguments."""
    token = _muted.set((*_muted.get(), *names))
    try:
        yield
    finally:
        _muted.reset(token)


def is_called_by_user() -> bool:
    """Whether the call came straight from a user. Our other packages pass on settings that no user gave."""
    _, package = _first_caller_outside("vmshare_env", "gymnasium")
    return not package.startswith("vmshare_")


def _first_caller_outside(*packages: str) -> tuple[int, str]:
    """Its stack level, as the function that asks would count it, and its package."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in packages:
            return level, package
        frame = frame.f_back
        level += 1
    return level, ""
