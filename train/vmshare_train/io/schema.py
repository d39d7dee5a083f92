"""Check that stored JSON has the shape that its reader relies on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}


@dataclass(frozen=True)
class OrNull:
    shape: Any


def check_schema(value: Any, shape: Any, where: str = "") -> None:
    """Refuse `value`, naming the part that does not fit. Keys that `shape` does not name are let be.

    A shape is a type, `OrNull(shape)`, `[shape]` for a list, a tuple of shapes for a list of that length,
    `{str: shape}` for any keys, or a dict of shapes by key, where a key that ends in "?" may be missing.
    """
    if isinstance(shape, OrNull):
        if value is not None:
            check_schema(value, shape.shape, where)
    elif isinstance(shape, dict):
        check_schema(value, dict, where)
        _check_keys(value, shape, where)
    elif isinstance(shape, list | tuple):
        check_schema(value, list, where)
        shapes = shape * len(value) if isinstance(shape, list) else shape
        if len(value) != len(shapes):
            raise ValueError(f"{where} must have {len(shapes)} entries, not {len(value)}")
        for index, item in enumerate(value):
            check_schema(item, shapes[index], f"{where}[{index}]")
    elif type(value) is not shape and (type(value), shape) != (int, float):
        raise ValueError(f"{where} must be {_WORDS[shape]}, not {value!r:.60}")


@contextmanager
def reporting_damage_in(path: Path) -> Iterator[None]:
    """Around the checks of a file's content, so that a refusal names the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _check_keys(value: dict[str, Any], shape: dict[Any, Any], where: str) -> None:
    prefix = f"{where}." if where else ""
    if str in shape:
        for name, item in value.items():
            check_schema(item, shape[str], prefix + name)
        return
    for key, part in shape.items():
        name = key.removesuffix("?")
        if name in value:
            check_schema(value[name], part, prefix + name)
        elif name == key:
            raise ValueError(f"{prefix}{name} is missing")
