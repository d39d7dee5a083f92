"""Copies of settings, so that neither a caller nor we can change the other's."""

import copy
from collections.abc import Mapping, MutableSequence
from typing import Any

_PLAIN = (int, float, str)


def copy_of(value: Any) -> Any:
    """`value` with its containers, arrays and DataFrames copied at every depth. Functions and demands are shared."""
    if isinstance(value, Mapping):
        return {name: copy_of(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)([item if type(item) in _PLAIN else copy_of(item) for item in value])
    if isinstance(value, MutableSequence | tuple) or hasattr(type(value), "__array__"):
        return copy.deepcopy(value)
    return value
