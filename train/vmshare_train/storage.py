"""Write files so that a crash loses nothing, and read them back by format version."""

import json
import os
import tempfile
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

FORMAT = 1


def write(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step: a reader sees the old file or the new, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def json_text(data: Mapping[str, Any]) -> str:
    return json.dumps({"format": FORMAT, **data}, indent=1, allow_nan=False, ensure_ascii=False) + "\n"


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    write(path, json_text(data))


def read_json(path: Path, *required: str) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    version = data.pop("format", None) if isinstance(data, dict) else None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, but this version of VMShare reads format {FORMAT}")
    for key in required:
        if key not in data:
            raise ValueError(f"{path} has no {key!r}")
    return data


def claim(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Fail before any work if results in `folder` would be lost, or if it cannot be written."""
    for name in names:
        if not overwrite and (folder / name).exists():
            raise FileExistsError(f"{folder / name} exists: choose another folder, or ask to overwrite it")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write in {folder}: {error.strerror}") from None


def versions() -> dict[str, str]:
    """The installed versions of the packages that a result depends on."""
    found = {}
    for name in "vmshare", "gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib":
        for package in metadata.distributions(name=name):
            found[name] = package.version
    return found
