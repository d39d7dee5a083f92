"""Write files so that a crash loses nothing, and read them back as typed models."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar, cast

from vmshare_train.io.encoding import legible, plain
from vmshare_train.io.migration import migrate

FORMAT = 1

_Model = TypeVar("_Model")


def write(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step: a reader sees the old file or the new, never a part."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    with writing(path):
        try:
            write_in_place(draft, content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_in_place(path: Path, content: str | bytes) -> None:
    """Write `path` directly, not atomically, and flush it to the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        # A name that was not UTF-8 gets an escape, which JSON reads back as that name.
        file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make an `OSError` in the block name `path`. A full disk's own error names no file, and others name a draft."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"cannot write {path}: {error.strerror or error}")
        named.errno = error.errno
        raise named from None


@contextmanager
def reporting_damage_in(path: Path) -> Iterator[None]:
    """Turn a `ValueError` in the block into one that says that `path` is damaged."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def json_text(data: Any) -> str:
    """A mapping or a dataclass, as a stored file holds it."""
    fields = {"format": FORMAT, **(plain(data) if is_dataclass(data) else data)}
    return json.dumps(fields, indent=1, allow_nan=False, ensure_ascii=False, default=plain) + "\n"


def write_json(path: Path, data: Any) -> None:
    write(path, json_text(data))


def read_json(path: Path, model: type[_Model] | None = None) -> _Model:
    """Read what `write_json` of any release wrote, as a `model`, or else unchecked. Refuse another format."""
    try:
        data = json.loads(path.read_bytes(), parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    version = data.pop("format", None) if isinstance(data, dict) else None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, but this version of VMShare reads format {FORMAT}")
    with reporting_damage_in(path):
        migrate(path, data)
        return validated(model, data) if model else data


def validated(model: type[_Model], data: Any) -> _Model:
    """Plain `data` as a `model`: a dataclass or a `TypedDict`. A `ValueError` names the first part that is wrong."""
    from pydantic import ValidationError  # slow to import

    try:
        # As JSON, where a list may stand for a tuple and an object for a dataclass, but no text for a number.
        return _adapter(cast(Any, model)).validate_json(json.dumps(legible(data), default=plain), strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        raise ValueError(f"{'.'.join(map(str, first['loc']))}: {cause}".removeprefix(": ")) from None


@cache
def _adapter(model: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(model)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def versions() -> dict[str, str]:
    """The installed versions of the packages that a result depends on."""
    names = "vmshare", "gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib"
    return {name: package.version for name in names for package in metadata.distributions(name=name)}
