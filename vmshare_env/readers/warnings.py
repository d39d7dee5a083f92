"""The warning for a file that may mean something other than what was read."""

import inspect
import warnings

NOTE_PREFIX = "warning: "


class AmbiguousFileWarning(UserWarning):
    """Its text says what settles the doubt."""


def warn_caller(text: str) -> None:
    """Warn at the line that called the reader."""
    level = 1
    frame = inspect.currentframe()
    while frame and str(frame.f_globals.get("__package__")).startswith(str(__package__)):
        frame = frame.f_back
        level += 1
    warnings.warn(text, AmbiguousFileWarning, stacklevel=level)
