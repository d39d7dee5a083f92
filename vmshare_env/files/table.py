"""The one table reader: a file or a DataFrame, as columns of text that know their lines."""

import csv
import os
import re
from array import array
from collections.abc import Collection, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn
from unicodedata import normalize

import numpy as np

from vmshare_env.arrays import Array, Bools, Ints
from vmshare_env.checks import whole
from vmshare_env.files.cells import clean, column_key, listing, natural_order
from vmshare_env.files.frames import frame_header, frame_records
from vmshare_env.files.layout import SAMPLE_ROWS, find_layout, records
from vmshare_env.files.text import TextFile

STATION_NAMES = tuple(
    stem + suffix
    for stem in ("station", "basestation", "bs", "site", "square", "cell", "grid", "tower", "node")
    for suffix in ("", "id", "name")
)
_TOTALS = ("total", "totals", "grandtotal", "sum")


class Table:
    """Opening reads only `header` and `sample`. `load` then reads the columns that a reader wants.

    Args:
        names: the keys of the columns that the reader knows, by which the header is found.
        header: the header's line, or 0 for none.
    """

    def __init__(self, source: Any, names: Collection[str], header: int | None) -> None:
        self.notes: list[str] = []
        self.delimiter = ""
        if isinstance(source, str | os.PathLike):
            self.name = Path(source).name
            self._row_word = "line"
            line = None if header is None else whole("header", header, 0, 10_000)
            found = self._open_file(Path(source).expanduser(), names, line)
        elif hasattr(source, "iloc") and hasattr(source, "columns"):
            self.name = "the DataFrame"
            self._row_word = "row"
            found = frame_header(source)
            self._records = frame_records(source)
            first_records = islice(frame_records(source), SAMPLE_ROWS)
            self.sample = [list(map(clean, cells)) for _, cells in first_records]
        else:
            raise ValueError(f"source must be a path or a DataFrame, not a {type(source).__name__}")
        if not self.sample:
            raise ValueError(f"{self.name} has a header but no rows" if found else f"{self.name} is empty")
        self.has_header = found is not None
        if found:
            # pandas calls a column without a name "Unnamed: 0", and saves that in turn.
            self.header = [re.sub(r"^Unnamed: \d+$", "", name) for name in found]
        else:
            self.header = [""] * max(map(len, self.sample))

    def _open_file(self, path: Path, names: Collection[str], header: int | None) -> list[str] | None:
        file = TextFile(path)
        try:
            layout = find_layout(file.lines(), names, header)
        except csv.Error as error:
            raise ValueError(f"{self.name}, {error}") from None
        self.delimiter = layout.delimiter
        self.sample = [row.cells for row in layout.sample]
        first_line = layout.sample[0].line if layout.sample else 1
        self._records = records(file.lines(), self.delimiter, first_line)
        if file.encoding == "windows-1252":
            self.notes.append("not UTF-8, so read as Windows-1252")
        if layout.titles:
            self.notes.append(f"skipped {layout.titles} row(s) above the table")
        return layout.header

    def find(self, keys: Sequence[str], option: str = "", given: str | int | None = None) -> int | None:
        """The column that `option` gives by name or number, or else the one with the first of `keys`."""
        if given is not None:
            if self.header.count(str(given)) == 1:
                return self.header.index(str(given))
            if isinstance(given, int):
                return whole(option, given, 1, len(self.header)) - 1
            keys = [column_key(str(given))]
        header_keys = [column_key(name) for name in self.header]
        for key in keys:
            if header_keys.count(key) > 1:
                fix = f"give {option}= the number of one" if option else "rename one"
                raise ValueError(f"{self.name} has several columns called {key!r}: {fix}")
            if key in header_keys:
                return header_keys.index(key)
        if given is not None:
            self.missing(f"{option}={given!r}")
        return None

    def missing(self, what: str, option: str = "") -> NoReturn:
        found = f"its columns are {listing(self.header)}" if self.has_header else "it has no header"
        fix = f"; set {option}= to a column's name or number" if option else ""
        raise ValueError(f"{self.name} has no column for {what}: {found}{fix}")

    def load(self, columns: Sequence[int | None]) -> None:
        wanted = [column for column in columns if column is not None]
        width = len(self.header)
        lines = array("q")
        kept: list[str] = []
        try:
            for line, cells in self._records:
                if len(cells) > width and any(map(str.strip, cells[width:])):
                    raise csv.Error(
                        f"line {line}: {len(cells)} fields in a table of {width} columns; "
                        f"quote any value that holds {self.delimiter!r}, or give the header's line as header="
                    )
                cells += [""] * (width - len(cells))
                kept += [clean(cells[column]) for column in wanted]
                lines.append(line)
        except csv.Error as error:
            raise ValueError(f"{self.name}, {error}") from None
        self.lines = np.array(lines)
        by_row = np.array(kept, object).reshape(len(lines), -1)
        self._columns = dict(zip(wanted, by_row.T, strict=True))
        self._refuse_totals(cells, kept)

    def _refuse_totals(self, last_row: list[str], kept: list[str]) -> None:
        first_word = clean(next(filter(None, last_row)))
        if column_key(first_word) in _TOTALS and kept.count(first_word) <= 1:
            raise ValueError(
                f"{self.name}, {self.place(-1)}: {first_word!r} looks like a row of totals; "
                "delete it, or move it up if it is a station"
            )

    def __getitem__(self, column: int) -> Array:
        return self._columns[column]

    def __len__(self) -> int:
        return len(self.lines)

    def labels(self, column: int, what: str) -> tuple[list[str], Ints]:
        """The column's distinct labels in natural order, and each row's index among them."""
        self.require(column, self[column] != "", f"is no name for {what}")
        labels = sorted(set(self[column]), key=natural_order)
        plainly_spelt = {normalize("NFKC", label).casefold().rstrip(".") for label in labels}
        if len(plainly_spelt) < len(labels):
            self.notes.append(f"some names in {self.title(column)} differ only in spelling, and are kept apart")
        index = {label: k for k, label in enumerate(labels)}
        label_of_row = np.fromiter(map(index.__getitem__, self[column]), np.int64, len(self))
        return labels, label_of_row

    def note_ignored(self, used: Collection[int | None]) -> None:
        ignored = [name for column, name in enumerate(self.header) if name and column not in used]
        if ignored:
            self.notes.append(f"ignored the column(s) {listing(ignored)}")

    def title(self, column: int) -> str:
        return f"column {self.header[column]!r:.40}" if self.header[column] else f"column {column + 1}"

    def place(self, row: int) -> str:
        return f"{self._row_word} {self.lines[row]}"

    def refuse(self, row: int, column: int, problem: str) -> NoReturn:
        cell = self[column][row]
        value = f"{cell!r:.60}" if cell else "an empty cell"
        raise ValueError(f"{self.name}, {self.place(row)}, {self.title(column)}: {value} {problem}") from None

    def require(self, column: int, valid: Bools, problem: str) -> None:
        if not valid.all():
            self.refuse(int(valid.argmin()), column, problem)
