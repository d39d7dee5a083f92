"""Long arrays as short texts, which JSON stores and hashes far sooner than lists."""

import base64
from typing import Any

import numpy as np

from vmshare_env.arrays import Array

_TYPES = ("u1", "u2", "u4", "f8")


def packed(numbers: Array) -> str:
    """As "TYPE:BASE64", little-endian. Whole numbers must not be negative."""
    kind = "f8" if numbers.dtype.kind == "f" else np.min_scalar_type(numbers.max(initial=0)).str[1:]
    return f"{kind}:{base64.b64encode(numbers.astype(f'<{kind}').tobytes()).decode()}"


def unpacked(name: str, given: Any) -> Any:
    """The array that a text holds. Anything else is returned as it is."""
    if not isinstance(given, str):
        return given
    kind, _, text = given.partition(":")
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), f"<{_TYPES[_TYPES.index(kind)]}")
    except ValueError:
        raise ValueError(f"{name} must be a list of numbers, or the text that to_json gave for them") from None
