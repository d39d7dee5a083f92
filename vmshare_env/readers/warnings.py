"""The warning for a file that may mean something other than what was read."""

import inspect
import warnings

NOTE_PREFIX = "warning: "


class AmbiguousFileWarning(UserWarning):
    """A file could be read in more than one way. The message says how to make it unambiguous."""


def warn_caller(text: str) -> None:
    """Issue an `AmbiguousFileWarning` at the line that called the reader."""
    level = 1
    frame = inspect.currentframe()
    while frame and str(frame.f_globals.get("__package__")).startswith(str(__package__)):
        frame = frame.f_back
        level += 1
    warnings.warn(text, AmbiguousFileWarning, stacklevel=level)
