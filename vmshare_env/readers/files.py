"""The files that a path, a pattern, a folder or a zip archive stands for, and their names as a column."""

import glob
import lzma
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from fnmatch import fnmatchcase
from functools import partial
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from vmshare_env.readers.cells import listing, natural_order

NAME_COLUMNS = ("<folder>", "<file>", "<sheet>", "<path>")
# Only known endings go, as "10.0.0.1" and "edge.north" are names.
_ENDINGS = re.compile(r"(?<=.)(\.([ct]sv|tab|txt|dat|log|plt|gz|zip|parquet|pq|snappy|xls[xmb]?|ods))+$", re.IGNORECASE)
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_PARQUET = b"PAR1"
_DEEPEST_ARCHIVE = 3
_HIDDEN = re.compile(r"\.(?!\.$).*|~\$.*|__MACOSX")
_NO_TABLE = re.compile(
    r"(read[ _-]?me|licen[cs]e|manifest|changelog)([\W_].*)?|_success|_(common_)?metadata|thumbs\.db|desktop\.ini"
    r"|.*\.(md|rst|pdf|html?|docx?|png|jpe?g)",
    re.IGNORECASE,
)


class File(NamedTuple):
    """A file on disk or in an archive. `inner` is a pattern for the members or sheets that are wanted of it."""

    name: str
    path: tuple[str, ...]
    size: int
    open: Callable[[], AbstractContextManager[Any]]
    inner: str = ""

    def kind(self) -> str:
        """ "zip", "workbook", "parquet" or "text". The content decides, as extensions are often wrong."""
        with self.open() as stream:
            magic = stream.read(4)
        if magic in _ZIP:
            with _archive(self) as archive:
                return "zip" if _WORKBOOK_PARTS.isdisjoint(archive.namelist()) else "workbook"
        return {_OLD_WORKBOOK: "workbook", _PARQUET: "parquet"}.get(magic, "text")

    def damaged(self, error: Exception) -> ValueError:
        return ValueError(f"{self.name} cannot be read ({error!s:.100}): fetch it again, or save it as CSV")

    def choose(self, names: Sequence[str], skipped: list[str]) -> list[str]:
        """Those of its members or sheets that are to be read."""
        if self.inner in names:
            return [self.inner]
        patterns = (self.inner or "*", f"{self.inner}/*")
        matches = [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]
        if self.inner and not matches:
            raise FileNotFoundError(f"{self.name} has no {self.inner!r}: it has {listing(list(names))}")
        return _without_clutter(matches, skipped)


def find_files(paths: Sequence[Path], skipped: list[str]) -> list[File]:
    """The files in the order given, and those of one folder or pattern in natural order. Adds to `skipped`."""
    found = [match for path in paths for match in _matches(path.expanduser(), skipped)]
    for (path, _), count in Counter((path.resolve(), inner) for path, inner in found).items():
        if count > 1:
            raise ValueError(f"{path} is given twice")
    # A name starts below the folders that all the files share.
    shared_folders = _shared_parts([path.absolute().parent.parts for path, _ in found])
    files: list[File] = []
    for path, inner in found:
        if not path.is_file():
            raise OSError(f"{path} is not a regular file")
        name = "/".join(path.absolute().parts[shared_folders:])
        file = File(name, Path(os.path.abspath(path)).parts, path.stat().st_size, partial(path.open, "rb"), inner)
        files += _unpacked(file, skipped)
    return files


def name_cells(paths: Sequence[tuple[str, ...]], sheets: list[str]) -> dict[str, list[str]]:
    """For each of `NAME_COLUMNS`, the name of each table. Each lies in a file's path and perhaps in a sheet."""
    plain = [[_ENDINGS.sub("", part) for part in path] for path in paths]
    is_one_workbook = len(set(paths)) == 1 and len(paths) > 1
    with_sheets = [[*path, sheet] if sheet else path for path, sheet in zip(plain, sheets, strict=True)]
    return {
        "<folder>": _differing_parts([path[:-1] for path in plain]),
        "<file>": sheets if is_one_workbook else [path[-1] for path in plain],
        "<sheet>": sheets,
        "<path>": _differing_parts(with_sheets),
    }


def _shared_parts(paths: Sequence[Sequence[str]]) -> int:
    """How many parts at their start all the paths share."""
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))


def _differing_parts(paths: list[list[str]]) -> list[str]:
    """Each path without the start and the end that all share, or else its last part."""
    start = _shared_parts(paths)
    end = _shared_parts([path[start:][::-1] for path in paths])
    return ["/".join(path[start : len(path) - end]) or path[start - 1] for path in paths]


def _matches(path: Path, skipped: list[str]) -> list[tuple[Path, str]]:
    """Each path on disk, with the rest of a path that leads into it."""
    if path.is_dir():
        inside = [file.relative_to(path).as_posix() for file in path.rglob("*") if not file.is_dir()]
        return [(path / name, "") for name in _without_clutter(sorted(inside, key=natural_order), skipped)]
    if path.exists():
        return [(path, "")]
    root = next((parent for parent in path.parents if parent.exists()), Path())
    rest = path.relative_to(root).as_posix()
    if root.is_file():
        return [(root, rest)]
    names = [Path(name).as_posix() for name in glob.glob(rest, root_dir=root, recursive=True, include_hidden=True)]
    if not names:
        raise FileNotFoundError(f"{path}: no such file")
    kept = _without_clutter(sorted(names, key=natural_order), skipped)
    # "**" matches both a folder and its files.
    return list(dict.fromkeys(match for name in kept for match in _matches(root / name, skipped)))


def _without_clutter(names: Sequence[str], skipped: list[str]) -> list[str]:
    """The names but those of hidden files, READMEs and the like, which are added to `skipped`."""
    kept: list[str] = []
    for name in names:
        path = PurePosixPath(name)
        is_clutter = any(map(_HIDDEN.fullmatch, path.parts)) or _NO_TABLE.fullmatch(path.name)
        (skipped if is_clutter else kept).append(name)
    return kept


def _unpacked(file: File, skipped: list[str], depth: int = 0) -> Iterator[File]:
    """The file itself or, if it is a zip archive, its members."""
    kind = file.kind()
    if file.inner and kind not in ("zip", "workbook"):
        raise FileNotFoundError(f"{file.name}/{file.inner}: no such file")
    if kind != "zip":
        yield file
        return
    if depth == _DEEPEST_ARCHIVE:
        raise ValueError(f"{file.name} lies too deep in archives: unpack it")
    with _archive(file) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}
    for name in file.choose(sorted(sizes, key=natural_order), skipped):
        path = (*file.path, *name.split("/"))
        member = File(f"{file.name}/{name}", path, sizes[name], partial(_open_member, file, name))
        yield from _unpacked(member, skipped, depth + 1)


@contextmanager
def _archive(file: File) -> Iterator[zipfile.ZipFile]:
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise file.damaged(error) from None


@contextmanager
def _open_member(file: File, name: str) -> Iterator[IO[bytes]]:
    with _archive(file) as archive:
        try:
            stream = archive.open(name)
        except RuntimeError:
            raise ValueError(f"{file.name} has a password or an unusual compression: unpack it first") from None
        with stream:
            yield stream
