"""Whatever a reader is given, as sheets: a text file, a workbook's sheet, a Parquet file or a DataFrame."""

import csv
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from vmshare_env.readers.cells import clean, column_key, is_value, listing, natural_order
from vmshare_env.readers.sources.files import File, find_files
from vmshare_env.readers.sources.frames import frame_header, frame_records
from vmshare_env.readers.sources.layout import SAMPLE_ROWS, TextLayout, find_layout, records
from vmshare_env.readers.sources.origins import Origin
from vmshare_env.readers.sources.parquet import ParquetFile
from vmshare_env.readers.sources.text import TextFile, check_size
from vmshare_env.readers.sources.workbooks import Worksheet, sheet_names

Lines = Callable[[], Iterator[str]]
Records = Callable[[], Iterator[tuple[int, list[str]]]]


@dataclass
class Sheet:
    """One table of a source, of which only the header and the first rows are in memory.

    Each call of `records` reads all the rows that are not blank, each with its line.
    """

    name: str
    header: list[str] | None
    sample: list[list[str]]
    records: Records
    body: Callable[[], range]  # the lines below the header, blank ones too
    row_word: str = "row"
    delimiter: str = ""
    titles: int = 0
    origin: Origin | None = None  # a DataFrame has none

    def __post_init__(self) -> None:
        if self.header:
            # pandas calls a column without a name "Unnamed: 0", and saves that in turn.
            self.header = [re.sub(r"^Unnamed: \d+$", "", name) for name in self.header]


class Sheets:
    """The sheets of a source that have rows, as `found`, with `notes` and `warnings`, and a `name` for the whole."""

    def __init__(self, source: Any, names: Collection[str], header: int | None) -> None:
        self._names = names
        self._header = header
        self._skipped: list[str] = []
        self._empty: list[Sheet] = []
        self.found: list[Sheet] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        items = _items(source)
        self.has_files = any(map(_is_path, items))
        for are_paths, group in groupby(items, _is_path):
            if are_paths:
                for file in find_files(list(map(Path, group)), self._skipped):
                    self._open_file(file)
            else:
                for frame in group:
                    number = len(self.found) + len(self._empty) + 1
                    name = "the DataFrame" if len(items) == 1 else f"DataFrame {number}"
                    self._add_records(name, frame_header(frame), partial(frame_records, frame), len(frame))
        self.name = self._whole_name(items)
        self._require_rows()
        self._note_files()

    def _open_file(self, file: File) -> None:
        check_size(file.name, file.size)
        kind = file.kind()
        if kind == "parquet":
            parquet = ParquetFile(file)
            self.warnings += parquet.warnings
            self._add_records(file.name, parquet.header, parquet.records, parquet.rows, Origin(file.path))
        elif kind == "workbook":
            for name in sheet_names(file, self._skipped):
                sheet = Worksheet(file, name)
                if first_line := self._add_lines(f"{file.name}/{name}", sheet.lines, "row", Origin(file.path, name)):
                    self.warnings += [f"in {file.name}/{name}, {text}" for text in sheet.warnings(first_line)]
        else:
            text = TextFile(file)
            if text.encoding == "windows-1252":
                self.notes.append("not UTF-8, so read as Windows-1252")
            self._add_lines(file.name, text.lines, "line", Origin(file.path))

    def _add_records(
        self, name: str, header: list[str] | None, rows: Records, length: int, origin: Origin | None = None
    ) -> None:
        sample = [list(map(clean, cells)) for _, cells in islice(rows(), SAMPLE_ROWS)]
        self._add(Sheet(name, header, sample, rows, partial(range, length), origin=origin))

    def _add_lines(self, name: str, lines: Lines, row_word: str, origin: Origin) -> int | None:
        """Add the table in these lines, and return the line of its first row if it has one."""
        try:
            layout = self._layout(lines)
        except csv.Error as error:
            raise ValueError(f"{name}, {error}") from None
        first_line = layout.sample[0].line if layout.sample else 1
        titles = layout.titles
        if self.found and layout.header is None and not self.found[0].titles:
            # It goes on from the sheet before, so a short first row is no title.
            first_line = 1
            titles = 0
        if titles:
            self.notes.append(f"skipped {titles} row(s) above the table")

        def rows() -> Iterator[tuple[int, list[str]]]:
            return records(lines(), layout.delimiter, first_line)

        def body() -> range:
            above = islice(records(lines(), layout.delimiter, strict=False), titles + (layout.header is not None))
            last_above = max((line for line, _ in above), default=0)
            return range(last_above + 1, sum(1 for _ in lines()) + 1)

        sample = [row.cells for row in layout.sample]
        self._add(Sheet(name, layout.header, sample, rows, body, row_word, layout.delimiter, titles, origin))
        return first_line if sample else None

    def _layout(self, lines: Lines) -> TextLayout:
        """The first sheet helps to tell whether a later one starts with a header or with data."""
        if not self.found or self._header is not None:
            return find_layout(lines(), self._names, self._header)
        first_header = self.found[0].header
        bare = find_layout(lines(), self._names, 0)
        if first_header is None or not bare.sample:
            return bare
        if sorted(bare.sample[0].cells) == sorted(first_header):
            return find_layout(lines(), self._names, bare.sample[0].line)
        layout = find_layout(lines(), self._names, None)
        top = layout.header or []
        shares_a_name = (set(map(column_key, top)) - {""}) & set(map(column_key, first_header))
        return bare if any(map(is_value, top)) and not shares_a_name else layout

    def _add(self, sheet: Sheet) -> None:
        if self.found:
            del sheet.sample[max(1, SAMPLE_ROWS - len(self.found[0].sample)) :]
        (self.found if sheet.sample else self._empty).append(sheet)

    def _whole_name(self, items: Sequence[Any]) -> str:
        if len(items) == 1 and _is_path(items[0]):
            path = Path(items[0]).expanduser()
            if path.exists() or not self.found:
                return Path(os.path.abspath(path)).name
        names = [sheet.name.rpartition("/")[2] for sheet in self.found or self._empty] or ["the source"]
        return names[0] if names[0] == names[-1] else f"{names[0]} to {names[-1]}"

    def _require_rows(self) -> None:
        if self.found:
            return
        if not self._empty:
            only = f", only {listing(self._skipped)}" if self._skipped else ""
            raise FileNotFoundError(f"{self.name} holds no table{only}")
        has_header = any(sheet.header for sheet in self._empty)
        raise ValueError(f"{self.name} has a header but no rows" if has_header else f"{self.name} is empty")

    def _note_files(self) -> None:
        for sheet in *self.found, *self._empty:
            sheet.name = sheet.name.removeprefix(f"{self.name}/")
        self.notes = list(dict.fromkeys(self.notes))
        if len(self.found) > 1:
            self.notes.append(f"joined {len(self.found):,} tables: {listing([sheet.name for sheet in self.found])}")
        if self._skipped:
            self.notes.append(f"skipped what is hidden or no table: {listing(self._skipped)}")
        if self._empty:
            self.notes.append(f"skipped what has no rows: {listing([sheet.name for sheet in self._empty])}")


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _items(source: Any) -> list[Any]:
    if isinstance(source, list | tuple):
        items = list(source)
    elif isinstance(source, Iterator | set) and not hasattr(source, "read"):
        # Such as `Path.glob` gives, in no order of its own.
        items = list(source)
        if all(map(_is_path, items)):
            items.sort(key=lambda path: natural_order(str(path)))
    else:
        items = [source]
    if not items:
        raise ValueError("source is an empty list: it names no file")
    for item in items:
        if not (_is_path(item) or (hasattr(item, "iloc") and hasattr(item, "columns"))):
            raise ValueError(f"source must be a path or a DataFrame, or a list of them, not a {type(item).__name__}")
        if isinstance(item, str) and not item:
            raise FileNotFoundError("source is an empty path")
    return items
