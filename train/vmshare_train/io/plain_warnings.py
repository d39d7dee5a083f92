"""Warnings as plain lines, for readers of a terminal."""

import sys

from vmshare_env.readers.warnings import NOTE_PREFIX


def show_plainly(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: object = None,
    line: object = None,
) -> None:
    """Replaces `warnings.showwarning`. A warning about code, such as a division by zero, keeps its place."""
    place = "" if issubclass(category, UserWarning) else f" ({filename}:{lineno})"
    print(f"{NOTE_PREFIX}{message}{place}", file=sys.stderr)
