"""Text files, Parquet files and DataFrames as sheets: tables whose rows pandas reads a block at a time."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import IO, Any
from urllib.parse import unquote

from vmshare_env.checks import needs_extra
from vmshare_env.readers.cells import text_of
from vmshare_env.readers.files import File
from vmshare_env.readers.layout import SAMPLE_ROWS, Layout, Row, split_lines

BLOCK_CELLS = 2**20
_HEAD_BYTES = 2**24  # from which the encoding is told
_FIRST_EPOCH_TIME = 10**8
_NO_TABLES = {
    "binary, or UTF-16 with no byte-order mark (encoding='utf-16-le')": r"%PDF|SQLite|([^\0-\x08]*+[\0-\x08]){2}.?\0",
    "binary": r"[\x80\x89\x93€‰“]|([^\x01-\x08]*+[\x01-\x08]){8}",
    "XML or HTML": r"<[?!]|<(?i:html|table)|<[\w:.-]+(\s+[\w:.-]+=|>\s*<[^>]*[=/])",
    # A line of JSON may be the title of a table, so the next line must be JSON too.
    "JSON": r"(\{\s*\"|\[\s*[\[{\"\d]).*(\s*\Z|\n\s*[\[\]{}]|\n\s*\"[^\"]*\"\s*:)|[\[{]\s*\n",
}

FindLayout = Callable[[list[Row]], Layout]


class Sheet:
    """One table of a source, of which only the `layout` is in memory."""

    name: str
    layout: Layout
    file: File | None = None
    worksheet = ""
    delimiter = ""
    encoding = ""

    def blocks(self, numeric: Collection[int]) -> Iterator[Any]:
        """The rows below the header, blank ones too, as DataFrames whose rows and columns count from 0.

        Only in the columns `numeric` may text be read as numbers.
        """
        raise NotImplementedError

    def place(self, row: int) -> str:
        """The row as a message names it."""
        return f"row {row}"


class TextSheet(Sheet):
    """A text file, perhaps gzipped."""

    file: File

    def __init__(self, file: File, names: Collection[str], find_layout: FindLayout, encoding: str | None) -> None:
        from bs4 import UnicodeDammit

        self.name = file.name
        self.file = file
        with self._bytes() as stream:
            head = stream.read(_HEAD_BYTES)
        while len(head) > _HEAD_BYTES - 1000 and head[-1] > 127:  # do not cut a character in two
            head = head[:-2]
        decoded = UnicodeDammit(head or b" ", [encoding] if encoding else [], user_encodings=["utf-8", "windows-1252"])
        self.encoding = encoding or decoded.original_encoding or "utf-8"
        top = (decoded.unicode_markup or "")[:4096].lstrip("\ufeff \t\r\n")
        for kind, start in _NO_TABLES.items():
            if re.match(start, top):
                raise ValueError(f"{file.name} is no text table, but {kind}: unpack or convert it, or pass a DataFrame")
        with self._text() as text:
            lines = [line.lstrip("\ufeff") for line in islice(text, 2 * SAMPLE_ROWS)]
        self.delimiter, rows = split_lines(lines, names)
        self.layout = find_layout(rows)

    def blocks(self, numeric: Collection[int]) -> Iterator[Any]:
        import pandas as pd

        # pandas may cut a long row short in silence, so one column is to spare.
        columns = range(1 + max(map(len, [self.layout.header or [], *self.layout.sample])))
        as_text = {column: object for column in columns if column not in numeric}
        exactly = {"keep_default_na": False, "na_values": [""], "skip_blank_lines": False, "low_memory": False}
        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
            exactly["float_precision"] = "round_trip"  # the default parser can get a float's last digit wrong
        dialect = {"sep": self.delimiter, "skipinitialspace": True, "names": columns, "index_col": False}
        with self._text(self.layout.skipped_lines) as text:
            try:
                rows = 1 + BLOCK_CELLS // len(columns)
                yield from pd.read_csv(text, dtype=as_text, chunksize=rows, **dialect, **exactly)
            except pd.errors.ParserError as error:
                if found := re.search(r"line (\d+), saw (\d+)", str(error)):
                    raise self.too_long(int(found[1]) - 1, int(found[2])) from None
                found = re.search(r"row (\d+)", str(error))
                place = self.place(int(found[1]) if found else 0)
                raise ValueError(f"{self.name}, {place}: the row cannot be split; check its quotes") from None

    def too_long(self, row: int, fields: int) -> ValueError:
        fix = f"quote any value that holds {self.delimiter!r}, or give the header's line as header="
        return ValueError(f"{self.name}, {self.place(row)}: {fields} fields are too many; {fix}")

    def place(self, row: int) -> str:
        with self._text(self.layout.skipped_lines) as text:
            reader = csv.reader(text, delimiter=self.delimiter, skipinitialspace=True)
            with suppress(csv.Error):
                next(islice(reader, row, row), None)  # a row may span several lines
        return f"line {self.layout.skipped_lines + reader.line_num + 1}"

    @contextmanager
    def _bytes(self) -> Iterator[Any]:
        with self.file.open() as stream:
            is_gzip = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            try:
                yield gzip.GzipFile(fileobj=stream) if is_gzip else stream
            except (EOFError, gzip.BadGzipFile, zlib.error):
                raise ValueError(f"{self.name} is a damaged or incomplete gzip file") from None

    @contextmanager
    def _text(self, skipped_lines: int = 0) -> Iterator[IO[str]]:
        try:
            with self._bytes() as stream, io.TextIOWrapper(stream, self.encoding) as text:
                next(islice(text, skipped_lines, skipped_lines), None)
                yield text
        except UnicodeError:
            raise ValueError(f"{self.name} is not in {self.encoding}: set encoding=, or save it as UTF-8") from None


class FrameSheet(Sheet):
    """A DataFrame, which `get` gives, with its types. Its index counts as columns, unless it merely numbers rows."""

    def __init__(self, name: str, get: Callable[[], Any], file: File | None = None) -> None:
        self.name = name
        self.file = file
        self._get = get
        header, frame = self._flat()
        top = frame.head(2 * SAMPLE_ROWS).dropna(how="all").astype(object)
        self.layout = Layout(header, [list(map(text_of, row)) for row in top.where(top.notna(), "").to_numpy()])

    def blocks(self, numeric: Collection[int]) -> Iterator[Any]:
        yield self._flat()[1]

    def _flat(self) -> tuple[list[str] | None, Any]:
        import pandas as pd

        frame = self._get()
        index = frame.index
        is_count = index.name is None and index.dtype.kind in "iu" and not index.min() >= _FIRST_EPOCH_TIME
        levels = [] if is_count else [index.get_level_values(level) for level in range(index.nlevels)]
        names = [level.name for level in levels] + list(frame.columns)
        columns = [_plain(pd.Series(values)) for values in (*levels, *(column.array for _, column in frame.items()))]
        # Of a name with several levels, the last that is not blank counts.
        last_levels = [[*filter(str, name)][-1] if isinstance(name, tuple) and any(name) else name for name in names]
        header = ["" if name is None else text_of(name) for name in last_levels]
        is_numbered = header == [str(column) for column in range(len(names))] and not isinstance(names[0], str)
        return None if is_numbered else header, pd.DataFrame(dict(enumerate(columns)))


def _plain(column: Any) -> Any:
    """The column without categories or periods, and with any lists as text."""
    kind = column.dtype.name
    if kind == "category":
        return _plain(column.astype(object).infer_objects())
    if kind.startswith("period"):
        return column.dt.to_timestamp()
    return column.map(str) if any(value.__hash__ is None for value in column.dropna()[:1]) else column


def read_parquet(file: File) -> Any:
    """The file as a DataFrame, with the columns that folders such as "episode=3/" give."""
    with needs_extra("files"):
        import pyarrow
        import pyarrow.parquet

    with file.open() as stream:
        try:
            parquet = pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
            frame = parquet.read().to_pandas()
        except (pyarrow.ArrowException, OSError) as error:
            raise file.damaged(error) from None
    saved = parquet.schema_arrow.pandas_metadata or {}
    for index in saved.get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *frame.index.names, *frame):
            raise ValueError(f"{file.name} has lost its index {index['name']!r}: save it after reset_index()")
    for column in parquet.schema:
        if column.physical_type == "INT96" and not saved and column.path in frame:  # which is UTC, but does not say so
            frame[column.path] = frame[column.path].dt.tz_localize("UTC")
    for key, value in re.findall(r"([^/=]+)=([^/]*)/", file.name):
        if key not in frame:
            frame[key] = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return frame
