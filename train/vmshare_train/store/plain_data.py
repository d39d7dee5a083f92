"""Plain data, which has only the types of JSON: making it, and changing the texts in it."""

from collections.abc import Callable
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
