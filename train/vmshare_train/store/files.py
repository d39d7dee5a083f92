"""Files that a crash cannot damage, that one command writes at a time, and that name no folder of the user's.

The new files are written in a hidden folder, and one rename of that folder commits them. All the old files are then
moved out before any new one is moved in, so the two never mix. After a kill, `finish_replacing` does the rest.
"""

import itertools
import json
import math
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock

from vmshare_env import Demand
from vmshare_train.store.migration import migrate
from vmshare_train.store.plain_data import legible, map_texts, plain
from vmshare_train.store.process import uninterrupted

_ROOT = r"(?:[A-Za-z]:[/\\]+|\.\.[/\\]|/(?!/))"
_ABSOLUTE = re.compile(rf"(?<![\w.])(?={_ROOT}.)")
_ARGUMENT = re.compile(r"""(?:^|(?<=[=,"'\[]))(?=[^/\\]*[/\\].)""")
_FOLDER = re.compile(r"[/\\]*[^/\\\n]+[/\\]+(?=.)")
_REST = re.compile(r"""(?:[^\s/\\"',]+[/\\]+(?=.))*(?=([\w.-]*))""")


def is_private(demand: Demand) -> bool:
    """Whether a demand holds a user's rows, observed bids or code, and not only our own parameters."""
    if demand.is_user_code or demand.recorded_days:
        return True
    form = demand.to_json()
    return isinstance(form.get("base", form).get("bids"), dict)


def shareable(value: Any, *, arguments: bool = False) -> Any:
    """A text, or plain data that holds texts, `legible` and with each absolute path cut to its last part.

    Different paths stay different: the second model.zip becomes 2/model.zip. In the `arguments` of a command,
    relative paths are cut too.
    """
    folders: defaultdict[str, dict[str, int]] = defaultdict(dict)  # numbered, for each last part
    starts = _ARGUMENT if arguments else _ABSOLUTE
    return map_texts(lambda text: legible(_without_folders(text, starts, folders)), value)


def _without_folders(text: str, starts: re.Pattern[str], folders: defaultdict[str, dict[str, int]]) -> str:
    kept = ""
    done = 0
    for found in starts.finditer(text):
        start = end = found.start()
        # Only the disk can tell a folder, whose name may hold spaces, from a text such as "Europe/Rome".
        while (folder := _FOLDER.match(text, end)) and os.path.isdir(os.path.expanduser(text[start : folder.end()])):
            end = folder.end()
        if done <= start < end and (rest := _REST.match(text, end)):
            numbers = folders[rest[1]]
            number = numbers.setdefault(text[start : rest.end()], len(numbers) + 1)
            kept += text[done:start] + (f"{number}/" if number > 1 else "")
            done = rest.end()
    return kept + text[done:]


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


_DRAFT = ".vmshare-draft"
_NEW = ".vmshare-new"
_OLD = ".vmshare-old"


def write_all_or_none(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write `files`, keyed by their paths within `folder`. No one else may be writing there."""
    with uninterrupted():
        finish_replacing(folder)
        try:
            for name, content in files.items():
                refuse_folder(folder / name)
                with writing(folder / name):
                    write_in_place(folder / _DRAFT / name, content)
            _swap(folder, list(files))
        finally:
            shutil.rmtree(folder / _DRAFT, ignore_errors=True)
        finish_replacing(folder)


def finish_replacing(folder: Path) -> None:
    """Complete an interrupted replacement if it was committed, and discard it if not."""
    for path in sorted((folder / _NEW).rglob("*")):
        if path.is_file():
            target = folder / path.relative_to(folder / _NEW)
            with writing(target):
                _move(path, target)
    for name in _NEW, _OLD, _DRAFT:
        if (folder / name).exists():
            shutil.rmtree(folder / name)


def latest(path: Path) -> Path:
    """Where to read `path`, also in a folder whose replacement was cut short."""
    waiting = path.parent / _NEW / path.name
    return waiting if waiting.exists() else path


def committed_files(folder: Path) -> list[Path]:
    """The `latest` of each file in the folder, by name."""
    names = {path.name for path in (*folder.iterdir(), *(folder / _NEW).glob("*")) if path.is_file()}
    return [latest(folder / name) for name in sorted(names)]


def refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")


def _swap(folder: Path, names: list[str]) -> None:
    """Commit the drafts and move them in. If a move fails, as when Windows has the file open, undo the others."""
    with ExitStack() as undo:

        def move(source: Path, target: Path, blamed: Path) -> None:
            with writing(blamed):
                _move(source, target)
            undo.callback(_move, target, source)

        move(folder / _DRAFT, folder / _NEW, folder)
        for name in names:
            if (folder / name).exists():
                move(folder / name, folder / _OLD / name, folder / name)
        for name in names:
            move(folder / _NEW / name, folder / name, folder / name)
        undo.pop_all()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


LOCK = ".vmshare.lock"


class InUseError(OSError):
    """Another command is writing there."""


@contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """Lock `folder` in the block, after completing any replacement of its files that was interrupted."""
    with _holding(folder / LOCK, folder):
        finish_replacing(folder)
        yield folder


def locked_beside(path: Path) -> AbstractContextManager[None]:
    """Lock one file, or a folder that is replaced as a whole, through a lock file next to it."""
    return _holding(path.parent / f".{path.name}{LOCK}", path)


@contextmanager
def claimed(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[None]:
    """Lock `folder`. Fail before any work if results in it would be lost, or if it cannot be written."""
    with locked(folder):
        refuse_overwrite(folder, names, overwrite)
        yield


@contextmanager
def claimed_file(path: Path, overwrite: bool) -> Iterator[None]:
    """`claimed`, for one file."""
    with locked_beside(path):
        refuse_overwrite(path.parent, [path.name], overwrite)
        yield


def refuse_overwrite(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    for name in names:
        refuse_folder(folder / name)
        if not overwrite and (folder / name).exists():
            raise FileExistsError(f"{folder / name} exists: choose another folder, or ask to overwrite it")


@contextmanager
def own_folder(stem: Path, can_go_on: Callable[[Path], bool] = lambda folder: False) -> Iterator[Path]:
    """Reserve one of STEM, STEM-2, …: one whose work this command can resume, or else the first empty one.

    It is reserved by a lock beside it, so that the code in the block can lock the folder itself.
    """
    earlier = filter(can_go_on, sorted(stem.parent.glob(f"{stem.name}*")))
    numbered = (stem.with_name(f"{stem.name}-{number}") for number in itertools.count(2))
    with ExitStack() as held:
        for folder in itertools.chain(earlier, filter(is_empty, itertools.chain([stem], numbered))):
            with suppress(InUseError):
                held.enter_context(locked_beside(folder))
                with locked(folder):
                    if is_empty(folder) or can_go_on(folder):  # checked again under the lock
                        break
            held.close()
        yield folder


def is_empty(folder: Path) -> bool:
    """Whether the folder is missing, or holds nothing but a lock file."""
    return not folder.exists() or (folder.is_dir() and not contents(folder))


def contents(folder: Path) -> list[Path]:
    """The folder's entries, sorted, without the lock file that a kill leaves behind."""
    return sorted(path for path in folder.iterdir() if path.name != LOCK)


@contextmanager
def _holding(lock_file: Path, output: Path) -> Iterator[None]:
    """Hold the lock in the block. Then remove its file, and any folder that was made only for it."""
    in_use = InUseError(
        f"{output} is in use by another command: wait for it to end, or write elsewhere. "
        f"If that command was killed, on a disk that has no locks, delete {lock_file}"
    )
    # On a disk that has no locks, filelock uses a marker file. Before 4.1, it could delete another process's.
    keeps_markers = not filelock.__version__.startswith(("3.", "4.0."))
    with ExitStack() as undo:
        for folder in reversed(lock_file.parents):
            if not folder.exists():
                undo.callback(_remove, folder.rmdir)
        try:
            lock_file.parent.mkdir(parents=True, exist_ok=True)
            undo.enter_context(filelock.FileLock(lock_file, timeout=0, fallback_to_soft=keeps_markers))
        except filelock.Timeout:
            raise in_use from None
        except OSError as error:
            raise OSError(f"cannot write in {lock_file.parent}: {error.strerror}") from None
        if not lock_file.exists():  # the last holder has just deleted it, and a lock on a deleted file excludes no one
            raise in_use
        undo.callback(_remove, lock_file.unlink)
        yield


def _remove(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()
