"""Whatever a reader is given, as sheets whose columns are matched by name."""

import codecs
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from vmshare_env.checks import MAX_FILE_BYTES
from vmshare_env.readers.cells import listing, natural_order, plain_id
from vmshare_env.readers.files import File, find_files
from vmshare_env.readers.layout import Layout, Row, find_layout
from vmshare_env.readers.names import column_key
from vmshare_env.readers.sheets import FrameSheet, Sheet, TextSheet, read_parquet
from vmshare_env.readers.workbooks import Worksheet, sheet_names

_POSITION = re.compile(r"(?i)lat|lon|lng|location|position")  # which files may write in one column or in two


class Source:
    """The sheets of a source that have rows.

    Attributes:
        name: of the whole.
        header: the names of all the sheets' columns, which are "" unless it `has_header`.
    """

    def __init__(self, source: Any, names: Collection[str], header: int | None, encoding: str | None) -> None:
        try:
            codecs.lookup(encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(f"encoding must be a name such as 'utf-8' or 'gbk', not {encoding!r}") from None
        self._names = names
        self._header_line = header
        self._encoding = encoding
        self._skipped: list[str] = []
        self.sheets: list[Sheet] = []
        self.notes: list[str] = []
        items = _items(source)
        empty: list[Sheet] = []
        for sheet in self._open(items):
            (self.sheets if sheet.layout.sample else empty).append(sheet)
        self.name = _whole_name(items, self.sheets or empty)
        if not self.sheets and not empty:
            only = f", only {listing(self._skipped)}" if self._skipped else ""
            raise FileNotFoundError(f"{self.name} holds no table{only}")
        if not self.sheets:
            raise ValueError(f"{self.name} {'has a header but no rows' if empty[0].layout.header else 'is empty'}")
        for sheet in *self.sheets, *empty:
            sheet.name = sheet.name.removeprefix(f"{self.name}/")
        self._note_sheets(empty)
        self.has_header = self.sheets[0].layout.header is not None
        self.header: list[str] = []
        self._keys: dict[tuple[str, int], int] = {}
        self._places: list[list[int]] = []  # for each sheet, the place in `header` of each of its own columns
        for sheet in self.sheets:
            self._places.append(self._match(sheet))
        self.header = self.header or [""] * max(map(len, self._places))
        for sheet, places in zip(self.sheets, map(set, self._places), strict=True):
            if lacking := [name for column, name in enumerate(self.header) if name and column not in places]:
                first = f"first {listing(lacking)} in {sheet.name}"
                self.notes.append(f"a column that a table lacks is blank there, {first}")
                break

    def _open(self, items: list[Any]) -> Iterator[Sheet]:
        for are_paths, group in groupby(enumerate(items, 1), lambda numbered: _is_path(numbered[1])):
            if are_paths:
                for file in find_files([Path(path) for _, path in group], self._skipped):
                    yield from self._open_file(file)
            else:
                for number, frame in group:
                    name = "the DataFrame" if len(items) == 1 else f"DataFrame {number}"
                    yield FrameSheet(name, partial(frame.copy, deep=False))

    def _open_file(self, file: File) -> Iterator[Sheet]:
        if file.size > MAX_FILE_BYTES:
            raise ValueError(f"{file.name} is over the limit of 1 GiB for one file: split it, and give the folder")
        kind = file.kind()
        if kind == "parquet":
            yield FrameSheet(file.name, partial(read_parquet, file), file)
        elif kind == "workbook":
            for name in sheet_names(file, self._skipped):
                yield Worksheet(file, name, partial(self._layout, f"{file.name}/{name}"))
        else:
            yield TextSheet(file, self._names, partial(self._layout, file.name), self._encoding)

    def _layout(self, name: str, rows: list[Row]) -> Layout:
        try:
            return find_layout(rows, self._names, self._header_line, self.sheets[0].layout if self.sheets else None)
        except ValueError as error:
            raise ValueError(f"{name}, {error}") from None

    def _note_sheets(self, empty: list[Sheet]) -> None:
        for sheet in self.sheets:
            if sheet.encoding == "windows-1252" and not self._encoding:
                self.notes.append("not UTF-8, so read as Windows-1252")
            if sheet.layout.titles:
                self.notes.append(f"skipped {sheet.layout.titles} row(s) above the table")
        self.notes = list(dict.fromkeys(self.notes))
        if len(self.sheets) > 1:
            self.notes.append(f"joined {len(self.sheets):,} tables: {listing([sheet.name for sheet in self.sheets])}")
        if self._skipped:
            self.notes.append(f"skipped what is hidden or no table: {listing(self._skipped)}")
        if empty:
            self.notes.append(f"skipped what has no rows: {listing([sheet.name for sheet in empty])}")

    def _match(self, sheet: Sheet) -> list[int]:
        """The places of the sheet's columns. A usual name matches in any case, but not with another unit."""
        first, own = self.sheets[0], sheet.layout.header
        if not self.has_header:
            widths, usual = ({len(row) for row in one.layout.sample} for one in (sheet, first))
            if own is not None or (len(usual) == 1 and usual.isdisjoint(widths)):
                raise ValueError(f"{sheet.name} has other columns than {first.name}: give every table a header")
            return list(range(max(widths | usual)))
        if own is None:
            self.notes.append(f"{sheet.name} has no header, so it takes the columns of the table before it")
            return self._places[-1]
        counts: Counter[str] = Counter()
        keyed = {}
        for name in own:
            key = re.sub(r"[\s_-]", "", name.casefold()) if column_key(name) in self._names else plain_id(name)
            counts[key] += 1
            keyed[key, counts[key]] = re.sub(r"^Unnamed: \d+$", "", name)  # as pandas calls a column with no name
        added = {key: name for key, name in keyed.items() if key not in self._keys}
        lacking = [self.header[column] for key, column in self._keys.items() if key not in keyed]
        lost = [name for name in lacking if name and not _POSITION.match(name)]
        new = [name for name in added.values() if name and not _POSITION.match(name)]
        is_renamed = lost and new and any(column_key(name) in self._names for name in lost + new)
        if is_renamed or (lacking and len(added) == len(own)):
            raise ValueError(
                f"{sheet.name} has the column(s) {listing([*added.values()])} where {first.name} has "
                f"{listing(lacking)}: name them alike, or give only the tables that belong together, as in "
                "'data/day*.csv' or 'book.xlsx/Sheet1'"
            )
        for new_key, name in added.items():
            self._keys[new_key] = len(self.header)
            self.header.append(name)
        return [self._keys[key] for key in keyed]


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _items(source: Any) -> list[Any]:
    items = list(source) if isinstance(source, list | tuple) else [source]
    if isinstance(source, Iterator | set) and not hasattr(source, "read"):
        # Such as `Path.glob` gives, in no order of its own.
        items = sorted(source, key=lambda item: natural_order(str(item) if _is_path(item) else ""))
    if not items:
        raise ValueError("source is an empty list: it names no file")
    for item in items:
        if not (_is_path(item) or (hasattr(item, "iloc") and hasattr(item, "columns"))):
            raise ValueError(f"source must be a path or a DataFrame, or a list of them, not a {type(item).__name__}")
        if isinstance(item, str) and not item:
            raise FileNotFoundError("source is an empty path")
    return items


def _whole_name(items: list[Any], sheets: list[Sheet]) -> str:
    if len(items) == 1 and _is_path(items[0]) and (Path(items[0]).expanduser().exists() or not sheets):
        return Path(os.path.abspath(Path(items[0]).expanduser())).name
    names = [sheet.name.rpartition("/")[2] for sheet in sheets] or ["the source"]
    return names[0] if names[0] == names[-1] else f"{names[0]} to {names[-1]}"
