"""What JSON or an encoding cannot hold: arrays, file names that are not UTF-8, and our signs under ASCII."""

import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import is_dataclass
from typing import Any


def plain(value: Any) -> Any:
    """A dataclass or an array, in types that JSON has."""
    return vars(value) if is_dataclass(value) else value.tolist()


def map_texts(change: Callable[[str], str], value: Any) -> Any:
    """Plain data with `change` applied to each of its texts."""
    if isinstance(value, dict):
        return {map_texts(change, key): map_texts(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_texts(change, item) for item in value]
    return change(value) if isinstance(value, str) else value


def legible(value: Any) -> Any:
    r"""A text, or plain data that holds texts, with each byte that was not UTF-8 written out, such as \xe9."""
    return map_texts(lambda text: text.encode(errors="surrogateescape").decode(errors="backslashreplace"), value)


def short_repr(value: Any) -> str:
    """The value as a call would give it, or "..." where that cannot be written out or would name a folder."""
    text = repr(value)
    return "..." if len(text) > 60 or re.search(r"[</\\]", text) else text


@contextmanager
def tolerant_output() -> Iterator[None]:
    """In the block, standard output escapes what its encoding lacks."""
    with ExitStack() as undo:
        if isinstance(sys.stdout, io.TextIOWrapper):
            undo.callback(sys.stdout.reconfigure, errors=sys.stdout.errors)
            sys.stdout.reconfigure(errors="backslashreplace")
        yield
