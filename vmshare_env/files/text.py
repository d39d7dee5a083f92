"""A file as lines of text, whatever its compression and encoding."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from vmshare_env.checks import MAX_FILE_BYTES

_GZIP = b"\x1f\x8b"
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"%PDF", b"\x93NUMPY", b"\x89", b"\xfd7zXZ", b"BZh9")
_CHUNK_BYTES = 2**20


class TextFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.exists():
            raise FileNotFoundError(f"{path}: no such file")
        if not path.is_file():
            raise OSError(f"{path} is not a regular file")
        self._check_size(path.stat().st_size)
        with path.open("rb") as stream:
            self._is_gzip = stream.read(2) == _GZIP
        try:
            if self._is_gzip:
                self._check_unpacked_size()
            self.encoding = self._encoding()
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise ValueError(f"{path.name} is a damaged or incomplete gzip file") from None

    def lines(self) -> Iterator[str]:
        try:
            with io.TextIOWrapper(self._open(), self.encoding, newline="") as stream:
                yield from stream
        except UnicodeError:
            raise ValueError(f"{self._path.name} is in an unknown encoding: save it as UTF-8") from None

    def _open(self) -> gzip.GzipFile | io.BufferedReader:
        return gzip.GzipFile(self._path) if self._is_gzip else self._path.open("rb")

    def _chunks(self) -> Iterator[bytes]:
        with self._open() as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk

    def _check_size(self, size: int) -> None:
        if size > MAX_FILE_BYTES:
            limit = f"the limit of {MAX_FILE_BYTES / 2**30:g} GiB of text"
            raise ValueError(f"{self._path.name} is over {limit}: keep fewer stations or days in it")

    def _check_unpacked_size(self) -> None:
        # The size that gzip records wraps at 4 GiB and covers only the last member, so count.
        size = 0
        for chunk in self._chunks():
            size += len(chunk)
            self._check_size(size)

    def _encoding(self) -> str:
        head = next(self._chunks(), b"")
        if head.startswith(_NOT_TEXT):
            raise ValueError(f"{self._path.name} is not a text table: save it as CSV, or pass a DataFrame")
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        # Without a byte-order mark, UTF-16 shows in the zero byte beside every digit.
        if head.count(0) > len(head) / 4:
            zeros_come_second = head[1::2].count(0) > head[::2].count(0)
            return "utf-16-le" if zeros_come_second else "utf-16-be"
        try:
            for _ in codecs.iterdecode(self._chunks(), "utf-8"):
                pass
        except UnicodeDecodeError:
            return "windows-1252"
        return "utf-8-sig"
