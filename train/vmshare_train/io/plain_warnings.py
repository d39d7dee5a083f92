"""Warnings as plain lines, for readers of a terminal."""

import sys
from typing import Any


def show_plainly(message: Any, category: type, filename: str, lineno: int, file: Any = None, line: Any = None) -> None:
    """Replaces `warnings.showwarning`. A warning about code, such as a division by zero, keeps its place."""
    place = "" if issubclass(category, UserWarning) else f" ({filename}:{lineno})"
    print(f"warning: {message}{place}", file=sys.stderr)
