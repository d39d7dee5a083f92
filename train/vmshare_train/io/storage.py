"""Write files so that a crash loses nothing, and read them back by format version."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

FORMAT = 1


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


def json_text(data: Mapping[str, Any]) -> str:
    return json.dumps({"format": FORMAT, **data}, indent=1, allow_nan=False, ensure_ascii=False) + "\n"


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    write(path, json_text(data))


def read_json(path: Path) -> dict[str, Any]:
    """Read what `write_json` wrote. Refuse another format version, and numbers that are not finite."""
    try:
        data = json.loads(path.read_bytes(), parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    version = data.pop("format", None) if isinstance(data, dict) else None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, but this version of VMShare reads format {FORMAT}")
    return data


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def versions() -> dict[str, str]:
    """The installed versions of the packages that a result depends on."""
    found = {}
    for name in "vmshare", "gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib":
        for package in metadata.distributions(name=name):
            found[name] = package.version
    return found
