"""A file as lines of text, whatever its compression and encoding."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

from vmshare_env.checks import MAX_FILE_BYTES
from vmshare_env.readers.sources.files import File
from vmshare_env.readers.sources.other_formats import refuse_binary, refuse_markup

_GZIP = b"\x1f\x8b"
_CHUNK_BYTES = 2**20


def check_size(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        limit = f"the limit of {MAX_FILE_BYTES / 2**30:g} GiB for one file"
        raise ValueError(f"{name} is over {limit}: split it into several, and give their folder")


class TextFile:
    """A text file, perhaps gzipped, whose `encoding` is detected on opening."""

    def __init__(self, file: File) -> None:
        self._file = file
        with file.open() as stream:
            self._is_gzip = stream.read(2) == _GZIP
        try:
            if self._is_gzip:
                # The size that gzip records wraps at 4 GiB and covers only the last member, so count.
                for size in accumulate(map(len, self._chunks())):
                    check_size(file.name, size)
            head = next(self._chunks(), b"")
            refuse_binary(file.name, head)
            self.encoding = self._encoding(head)
            refuse_markup(file.name, head.decode(self.encoding, "replace"))
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise ValueError(f"{file.name} is a damaged or incomplete gzip file") from None

    def lines(self) -> Iterator[str]:
        try:
            with self._open() as stream, io.TextIOWrapper(stream, self.encoding, newline="") as text:
                yield from text
        except UnicodeError:
            raise ValueError(f"{self._file.name} is in an unknown encoding: save it as UTF-8") from None

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self._file.open() as stream:
            yield gzip.GzipFile(fileobj=stream) if self._is_gzip else stream

    def _chunks(self) -> Iterator[bytes]:
        with self._open() as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk

    def _encoding(self, head: bytes) -> str:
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
