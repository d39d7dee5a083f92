"""Replace several files of a folder together or not at all.

The new files are drafted in a hidden folder, and one rename of that folder decides for them. All the old files then
leave before any new one enters, so the two are never side by side. After a kill, `finish_replacing` does the rest.
"""

import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from vmshare_train.io.interrupts import uninterrupted
from vmshare_train.io.storage import write_in_place, writing

_DRAFT = ".vmshare-draft"
_NEW = ".vmshare-new"
_OLD = ".vmshare-old"


def write_all_or_none(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """`files` are by their paths within `folder`, which no one else may be writing in."""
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
    """Complete a replacement that was decided, and drop one that was not."""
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


def refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")


def _swap(folder: Path, names: list[str]) -> None:
    """If a file cannot be moved, as when Windows has it open, the moves so far are taken back."""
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
