"""Replace several files of a folder atomically: all of them or none.

The new files are written in a hidden folder, and one rename of that folder commits them. All the old files are then
moved out before any new one is moved in, so the two never mix. After a kill, `finish_replacing` does the rest.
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
