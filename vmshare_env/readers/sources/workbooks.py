"""The sheets of a workbook, as the lines of text that a spreadsheet would export."""

import inspect
import io
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import cache
from itertools import chain, repeat
from typing import Any
from zipfile import BadZipFile

from vmshare_env.checks import needs_extra
from vmshare_env.readers.cells import UNREADABLE
from vmshare_env.readers.sources.files import File
from vmshare_env.readers.sources.frames import cell_text
from vmshare_env.readers.sources.markup import Cell, Markup, column_letters, read_markup

_MISSING = "#N/A"  # the one error that is written on purpose
_DAY_ZERO = {1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}
_ODS_TIME = re.compile(r"PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S")


def sheet_names(file: File, skipped: list[str]) -> list[str]:
    """The sheets to read, in the workbook's order. A hidden one is read only if it is asked for by name."""
    names = []
    with _workbook(file) as workbook:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        for sheet in workbook.sheets_metadata:
            is_shown = sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
            if is_shown or sheet.name == file.inner:
                names.append(sheet.name)
            elif not file.inner:
                skipped.append(sheet.name)
    return file.choose(names, skipped)


class Worksheet:
    """One sheet. A cell that has no value is marked `UNREADABLE`, and cells merged down a column share their value."""

    def __init__(self, file: File, name: str) -> None:
        self._file = file
        self._name = name
        try:
            markup = read_markup(_content(file), name)
        except (SyntaxError, KeyError, StopIteration, BadZipFile, zlib.error) as error:
            raise file.damaged(error) from None
        self._shows_errors = markup is not None
        self._markup = markup or Markup()

    def _load(self) -> Any:
        with _workbook(self._file) as workbook:
            load = workbook.get_sheet_by_name
            if "load_merged_cells" not in inspect.signature(load).parameters:  # python-calamine before 0.12
                return load(self._name)
            return load(self._name, load_merged_cells=not self._markup.is_ods)

    def lines(self) -> Iterator[str]:
        """One line for each row from the first, with tabs between the cells."""
        sheet = self._load()
        left = self._left(sheet)
        for row in self._rows(sheet):
            yield "\t".join(map(_field, row[left:]))

    def warnings(self, first_line: int) -> Iterator[str]:
        """What may have been misread in the table whose rows start at `first_line`."""
        markup = self._markup
        top = first_line - 1
        sheet = self._load()
        left = self._left(sheet)
        bottom, right = sheet.end or (0, 0)
        if missing := [cell for cell, fault in markup.faults.items() if fault == _MISSING and cell[0] >= top]:
            yield f"{len(missing):,} #N/A were read as blank, first {_name(missing[0])}: fill or clear them"
        if across := [first for first, last in self._merged(sheet) if first[0] >= top and last[1] > first[1]]:
            yield f"{_name(across[0])} is merged across columns, of which only the first has its value: unmerge it"
        hidden = [f"row {row + 1}" for row in sorted(markup.hidden_rows) if top <= row <= bottom]
        hidden += [f"column {column_letters(k)}" for k in sorted(markup.hidden_columns) if left <= k <= right]
        if hidden:
            yield f"hidden rows and columns were read like the others, first {hidden[0]}: unhide or delete them"
        if not self._shows_errors and (blank := _first_blank(list(self._rows(sheet)), top)):
            yield f"{_name(blank)} was read as blank, but in xls and xlsb so is an error: save the workbook as xlsx"

    def _merged(self, sheet: Any) -> list[tuple[Cell, Cell]]:
        if self._markup.is_ods:
            return self._markup.merged
        return sheet.merged_cell_ranges or []

    def _left(self, sheet: Any) -> int:
        """The first column that holds anything."""
        first_cells = [sheet.start or (0, 0), *self._markup.faults]
        return min(column for _, column in first_cells)

    def _rows(self, sheet: Any) -> Iterator[list[Any]]:
        """The values of each row, from cell A1."""
        return _mended(sheet, self._markup.faults, self._merged(sheet))


def _mended(sheet: Any, faults: dict[Cell, str], merged: list[tuple[Cell, Cell]]) -> Iterator[list[Any]]:
    height, width = (max(axis) + 1 for axis in zip(sheet.end or (-1, -1), *faults, strict=True))
    margin = [""] * (sheet.start[1] if sheet.height else 0)
    rows: Iterator[list[Any]] = chain(sheet.iter_rows() if sheet.height else (), repeat([]))
    marks = defaultdict(list)
    for cell, fault in faults.items():
        if fault != _MISSING:
            marks[cell[0]].append((cell[1], f"{UNREADABLE}{_name(cell)} holds {fault}"))
    starts = defaultdict(list)
    for (row, column), (last_row, _) in merged:
        if column < width:
            starts[row].append((column, last_row))
    has_clocks = cache(lambda: any(isinstance(value, time) for row in sheet.iter_rows() for value in row))
    spans: list[tuple[int, int, Any]] = []
    for row, stored in zip(range(height), rows, strict=False):
        values = [*margin, *stored]
        values += [""] * (width - len(values))
        for column, value in enumerate(values):
            if isinstance(value, date) and value.year in _DAY_ZERO and has_clocks():
                values[column] = _since_day_zero(value)
        for column, mark in marks.get(row, ()):
            values[column] = mark
        spans = [span for span in spans if span[1] >= row]
        # A row with nothing of its own only makes the row above taller.
        if spans and any(value != "" for value in values):
            for column, _, value in spans:
                values[column] = value
        spans += [(column, last_row, values[column]) for column, last_row in starts.get(row, ())]
        yield values


def _first_blank(rows: list[list[Any]], top: int) -> Cell | None:
    """The first blank cell from the row `top` on, in a column that has a name or a value."""
    used = sorted({column for row in rows[max(0, top - 1) :] for column, value in enumerate(row) if value != ""})
    return next(((row, column) for row in range(top, len(rows)) for column in used if rows[row][column] == ""), None)


def _since_day_zero(value: date) -> timedelta:
    """A time from 24:00 on, which calamine gives as a date in the calendar's first year."""
    elapsed = datetime.fromisoformat(value.isoformat()) - _DAY_ZERO[value.year]
    counts_false_leap_day = value.year == 1900 and value.month > 2
    return elapsed + timedelta(days=counts_false_leap_day)


def _name(cell: Cell) -> str:
    return f"cell {column_letters(cell[1])}{cell[0] + 1}"


def _field(value: Any) -> str:
    if not isinstance(value, str):
        return cell_text(value)
    if value.startswith("PT") and (long_time := _ODS_TIME.fullmatch(value)):
        return ":".join(long_time.groups())
    one_line = " ".join(value.splitlines())
    needs_quotes = "\t" in value or '"' in value
    return '"' + one_line.replace('"', '""') + '"' if needs_quotes else one_line


def _content(file: File) -> io.BytesIO:
    with file.open() as stream:
        return io.BytesIO(stream.read())


@contextmanager
def _workbook(file: File) -> Iterator[Any]:
    with needs_extra("files"):
        from python_calamine import CalamineError, CalamineWorkbook

    try:
        yield CalamineWorkbook.from_filelike(_content(file))
    except CalamineError as error:
        raise file.damaged(error) from None
