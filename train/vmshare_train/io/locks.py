"""Keep an output to one command at a time. The locks are the operating system's, so a kill releases them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from vmshare_train.io.atomic import finish_replacing, refuse_folder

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
    with ExitStack() as undo:
        for folder in reversed(lock_file.parents):
            if not folder.exists():
                undo.callback(_remove, folder.rmdir)
        try:
            lock_file.parent.mkdir(parents=True, exist_ok=True)
            undo.enter_context(filelock.FileLock(lock_file, timeout=0))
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
