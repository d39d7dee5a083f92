"""Warnings as plain lines, for readers of a terminal."""

import sys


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
    print(f"warning: {message}{place}", file=sys.stderr)
