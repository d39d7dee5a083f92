"""Several sheets as one: their columns matched by name, and their rows read a block at a time."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Bools, Ints
from vmshare_env.readers.cells import UNREADABLE, clean, column_key, listing, plain_id
from vmshare_env.readers.sources.layout import SAMPLE_ROWS
from vmshare_env.readers.sources.origins import name_cells
from vmshare_env.readers.sources.sheets import Sheet
from vmshare_env.readers.table.coordinate_pairs import with_pairs_split
from vmshare_env.readers.table.names import is_summary

BLOCK_CELLS = 2**18
_ABSENT = -1  # rows are padded with blanks, so their last cell is one


class Rows(NamedTuple):
    """`cells[row, column]`, and for each row its sheet and its line there."""

    cells: Array
    sheets: Ints
    lines: Ints

    def where(self, keep: Bools) -> "Rows":
        return Rows(self.cells[keep], self.sheets[keep], self.lines[keep])


class JoinedSheets:
    """The table that the sheets would make one below the other. `names` are the column keys that the reader knows."""

    def __init__(self, sheets: list[Sheet], names: Collection[str]) -> None:
        self.sheets = with_pairs_split(sheets)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.header: list[str] | None = None
        self._names = names
        # For each sheet, where it has each of the table's columns; None where that is in the same place.
        self._places: list[dict[int, int] | None] = [None] * len(sheets)
        if sheets[0].header is not None:
            self._match_columns()
        elif named := [sheet.name for sheet in sheets if sheet.header is not None]:
            raise ValueError(f"{named[0]} has a header, but {sheets[0].name} has none: read them apart")
        else:
            self._compare_widths()
        for sheet in sheets:
            _refuse_unreadable(sheet, sheet.header or [])
        self.sample = list(islice(self._sample(), SAMPLE_ROWS))

    @cached_property
    def name_cells(self) -> dict[str, list[str]]:
        """For "<file>" and the like, each sheet's cell. Empty if one of them is a DataFrame."""
        origins = [sheet.origin for sheet in self.sheets if sheet.origin]
        return name_cells(origins) if len(origins) == len(self.sheets) else {}

    def sample_with(self, sample: list[list[str]], column: int, name: str) -> list[list[str]]:
        """The first rows, with the cells of "<file>" or the like as their last `column`."""
        cells = (cell for sheet, cell in zip(self.sheets, self.name_cells[name], strict=True) for _ in sheet.sample)
        return [[*(row + [""] * column)[:column], cell] for row, cell in zip(sample, cells, strict=False)]

    def _compare_widths(self) -> None:
        """With no header, only the number of columns shows that two tables differ."""
        first = self.sheets[0]
        widths = set(map(len, first.sample))
        unlike = [sheet for sheet in self.sheets if widths.isdisjoint(map(len, sheet.sample))]
        if unlike and len(widths) == 1:
            self.warnings.append(
                f"{unlike[0].name} has {len(unlike[0].sample[0])} columns and {first.name} has {min(widths)}, "
                "and they were matched from the left: give each table a header"
            )

    def _match_columns(self) -> None:
        columns: dict[tuple[str, int], int] = {}
        self.header = []
        for index, sheet in enumerate(self.sheets):
            if sheet.header is None:
                self.notes.append(f"{sheet.name} has no header, so it takes the columns of the table before it")
                self._places[index] = self._places[index - 1]
                continue
            own = dict(zip(self._keys(sheet.header), sheet.header, strict=True))
            if index:
                lacking = [self.header[column] for key, column in columns.items() if key not in own]
                self._require_alike(sheet, lacking, [name for key, name in own.items() if key not in columns])
            for key, name in own.items():
                if key not in columns:
                    columns[key] = len(self.header)
                    self.header.append(name)
            self._places[index] = {columns[key]: place for place, key in enumerate(own)}
        for sheet, places in zip(self.sheets, self._places, strict=True):
            if lacking := [name for column, name in enumerate(self.header) if name and column not in (places or ())]:
                self.notes.append(
                    f"a column that a table lacks is blank there, first {listing(lacking)} in {sheet.name}"
                )
                break

    def _keys(self, header: list[str]) -> list[tuple[str, int]]:
        """A usual name matches in any case, but not with another unit. A station's name must match exactly."""
        counts: Counter[str] = Counter()
        keys = []
        for name in header:
            key = re.sub(r"[\s_-]", "", name.casefold()) if self._is_known(name) else plain_id(name)
            keys.append((key, counts[key]))
            counts[key] += 1
        return keys

    def _is_known(self, name: str) -> bool:
        return column_key(name) in self._names

    def _require_alike(self, sheet: Sheet, lacking: list[str], added: list[str]) -> None:
        shares_nothing = len(added) == len(sheet.header or ())
        renames = any(map(self._is_known, lacking)) and any(map(self._is_known, added))
        if shares_nothing or renames:
            raise ValueError(
                f"{sheet.name} has the column(s) {listing(added)} where {self.sheets[0].name} has {listing(lacking)}: "
                "name them alike, or give only the tables that belong together, as in 'data/day*.csv' or "
                "'book.xlsx/Sheet1'"
            )
        if lacking and added and any(map(self._is_known, lacking + added)):
            self.warnings.append(
                f"{sheet.name} has {listing(added)} but not {listing(lacking)}, and each is blank where it is missing: "
                "name them alike if they are the same, or else give every table both"
            )

    def _sample(self) -> Iterator[list[str]]:
        for sheet, places in zip(self.sheets, self._places, strict=True):
            for cells in sheet.sample:
                if places is None or len(self.sheets) == 1:
                    yield cells
                else:
                    padded = cells + [""] * (len(places) + 1)
                    yield [padded[places.get(column, _ABSENT)] for column in range(len(self.header or ()))]

    def blocks(
        self, columns: Sequence[int], width: int, added: Mapping[int, str], refuse_totals: bool
    ) -> Iterator[Rows]:
        """The cells of `columns`, of which those in `added` are "<file>" or the like.

        `width` is the most fields that a row under no header may have.
        """
        for index, sheet in enumerate(self.sheets):
            places = self._places[index]
            if places is None:
                places = {column: column for column in range(width)}
            own_columns = [places.get(column, _ABSENT) for column in columns]
            try:
                for cells, lines in _read(sheet, own_columns, len(places), refuse_totals):
                    _refuse_unreadable(sheet, cells if sheet.origin and sheet.origin.sheet else [])
                    by_row = np.array(cells, object).reshape(len(lines), -1)
                    for place, column in enumerate(columns):
                        if column in added:
                            by_row[:, place] = self.name_cells[added[column]][index]
                    yield Rows(by_row, np.full(len(lines), index, np.int32), np.array(lines))
            except csv.Error as error:
                raise ValueError(f"{sheet.name}, {error}") from None


def _read(sheet: Sheet, columns: list[int], width: int, refuse_totals: bool) -> Iterator[tuple[list[str], list[int]]]:
    """The sheet's cells in `columns`, a block at a time: a flat list of cells, and each row's line."""
    padding = [""] * (width + 1)
    kept: list[str] = []
    lines: list[int] = []
    for line, cells in sheet.records():
        if len(kept) >= BLOCK_CELLS:
            yield _cleaned(kept), lines
            kept = []
            lines = []
        if len(cells) > width and any(map(str.strip, cells[width:])):
            raise csv.Error(
                f"line {line}: {len(cells)} fields in a table of {width} columns; "
                f"quote any value that holds {sheet.delimiter!r}, or give the header's line as header="
            )
        cells += padding
        kept += map(cells.__getitem__, columns)
        lines.append(line)
    if refuse_totals:
        _refuse_totals(sheet, line, cells, columns)
    yield _cleaned(kept), lines


def _refuse_unreadable(sheet: Sheet, cells: list[str]) -> None:
    for cell in cells:
        if cell.startswith(UNREADABLE):
            problem = cell.removeprefix(UNREADABLE)
            raise ValueError(
                f"{sheet.name}, {problem}: give it a value in a spreadsheet program, and save the workbook"
            )


def _cleaned(cells: list[str]) -> list[str]:
    """`clean` for each cell, but far quicker on plain text. Repeats share one string, which large files need."""
    text = "".join(cells)
    if not text.isascii() or "\0" in text:
        return list(map(clean, cells))
    stripped = list(map(str.strip, cells))
    shared: dict[str, str] = {}
    return list(map(shared.setdefault, stripped, stripped))


def _refuse_totals(sheet: Sheet, last_line: int, last_row: list[str], columns: list[int]) -> None:
    """Refuse a last row that starts with a word such as "Total", unless other rows hold that word too."""
    first_word = clean(next(filter(None, last_row)))
    if not is_summary(first_word):
        return
    read = (cells[column] for _, cells in sheet.records() for column in columns if 0 <= column < len(cells))
    if sum(clean(cell) == first_word for cell in read) <= 1:
        raise csv.Error(
            f"{sheet.row_word} {last_line}: {first_word!r} looks like a row of totals; "
            "delete it, or move it up if it is a station"
        )
