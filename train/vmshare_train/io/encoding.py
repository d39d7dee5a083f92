"""What JSON or an encoding cannot hold: arrays, file names that are not UTF-8, and our signs under ASCII."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from typing import Any


def plain(value: Any) -> Any:
    """A dataclass or an array, in types that JSON has."""
    return vars(value) if is_dataclass(value) else value.tolist()


def legible(value: Any) -> Any:
    r"""A text, or plain data that holds texts, with each byte that was not UTF-8 written out, such as \xe9."""
    if isinstance(value, str):
        return value.encode(errors="surrogateescape").decode(errors="backslashreplace")
    if isinstance(value, dict):
        return {legible(key): legible(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [legible(item) for item in value]
    return value


def short_repr(value: Any) -> str:
    """The value as a call would give it, or "..." where that cannot be written out or would name a folder."""
    text = repr(value)
    return "..." if len(text) > 60 or re.search(r"[</\\]", text) else text


@contextmanager
def tolerant_output() -> Iterator[None]:
    """In the block, standard output escapes what its encoding lacks."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    previous = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(errors=previous)
