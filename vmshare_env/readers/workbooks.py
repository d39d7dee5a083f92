"""The sheets of a workbook. Calamine reads their values, and takes errors for blanks, so those come from the XML."""

import inspect
import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time
from itertools import product
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vmshare_env.checks import needs_extra
from vmshare_env.readers.cells import UNREADABLE, text_of
from vmshare_env.readers.files import File
from vmshare_env.readers.layout import SAMPLE_ROWS, Row
from vmshare_env.readers.sheets import FindLayout, Sheet

Cell = tuple[int, int]  # row and column, from 0

_NO_VALUE = "a formula that was never calculated"
_DAY_ZERO = {1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}
_MOST_REPEATS = 1024  # a style may run to the end of the sheet


def sheet_names(file: File, skipped: list[str]) -> list[str]:
    """The sheets to read, in the workbook's order. A hidden one is read only if it is asked for by name."""
    with _workbook(file) as (workbook, _):
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        shown = SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible
        sheets = workbook.sheets_metadata
    hidden = [sheet.name for sheet in sheets if (sheet.typ, sheet.visible) != shown and sheet.name != file.inner]
    skipped += [] if file.inner else hidden
    return file.choose([sheet.name for sheet in sheets if sheet.name not in hidden], skipped)


class Worksheet(Sheet):
    """One sheet. A cell that has no value is marked `UNREADABLE`, and cells merged down a column share their value."""

    file: File

    def __init__(self, file: File, name: str, find_layout: FindLayout) -> None:
        self.name = f"{file.name}/{name}"
        self.file = file
        self.worksheet = name
        cells, faults, _ = self._cells()
        filled = np.flatnonzero((cells != "").any(axis=1))[: 2 * SAMPLE_ROWS].tolist()
        self._left = int((cells != "").any(axis=0).argmax()) if filled else 0
        self.layout = find_layout([Row(row + 1, row + 1, [*map(text_of, cells[row, self._left :])]) for row in filled])
        for cell, fault in (faults or {}).items():
            if self.layout.header and cell[0] + 1 == self.layout.skipped_lines:
                raise ValueError(f"{self.name}, {_mark(cell, f'holds {fault}').removeprefix(UNREADABLE)}")

    def blocks(self, numeric: Collection[int]) -> Iterator[Any]:
        import pandas as pd

        cells, faults, merged = self._cells()
        # A row with nothing of its own only makes the merged row above taller.
        is_filled = (cells != "").any(axis=1)
        for (top, left), (bottom, right) in merged:
            for row in top + np.flatnonzero(is_filled[top : bottom + 1]):
                cells[row, left : left + 1] = cells[top, left : left + 1]
                cells[row, left + 1 : right + 1] = _mark((top, left), "is merged across columns")
        if faults is None:
            for row, column in np.argwhere((cells == "") & is_filled[:, None] & (cells != "").any(axis=0)):
                cells[row, column] = _mark((row, column), "is blank or an error, which only xlsx tells apart")
        for cell, fault in (faults or {}).items():
            cells[cell] = "" if fault == "#N/A" else _mark(cell, f"holds {fault}")
        body = pd.DataFrame(cells[self.layout.skipped_lines :, self._left :], dtype=object)
        yield body.mask(body == "").infer_objects()

    def place(self, row: int) -> str:
        return f"row {self.layout.skipped_lines + row + 1}"

    def _cells(self) -> tuple[Any, dict[Cell, str] | None, list[tuple[Cell, Cell]]]:
        """The values from cell A1 on, the errors (None in xls and xlsb, which are no XML) and the merged ranges."""
        with _workbook(self.file) as (workbook, content):
            faults, merged = _markup(content, self.worksheet)
            load = workbook.get_sheet_by_name
            asks = "load_merged_cells" in inspect.signature(load).parameters  # from python-calamine 0.12
            sheet = load(self.worksheet, **{"load_merged_cells": merged is None} if asks else {})
        rows = sheet.to_python(skip_empty_area=False)
        height, width = np.max([(len(rows) - 1, len(rows[0]) - 1 if rows else -1), *(faults or ())], axis=0) + 1
        cells = np.full((height, width), "", object)
        if rows:
            cells[: len(rows), : len(rows[0])] = rows
        has_clocks = any(isinstance(value, time) for value in cells.flat)
        cells = np.frompyfunc(_value, 2, 1)(cells, has_clocks)
        return cells, faults, (sheet.merged_cell_ranges or []) if merged is None else merged


def _value(value: Any, has_clocks: bool) -> Any:
    """Calamine gives a time from 24:00 on as a date in the calendar's first year, or for ods as "PT25H00M00S"."""
    if isinstance(value, str):
        return re.sub(r"^PT(\d+)H(\d\d)M([\d.]+)S$", r"\1:\2:\3", " ".join(value.splitlines()))
    if has_clocks and isinstance(value, date) and value.year in _DAY_ZERO:
        return datetime.fromisoformat(value.isoformat()) - _DAY_ZERO[value.year]
    return value


def _mark(cell: Cell, problem: str) -> str:
    letters = ""
    column = cell[1] + 1
    while column:
        column, last = divmod(column - 1, 26)
        letters = chr(ord("A") + last) + letters
    return f"{UNREADABLE}cell {letters}{cell[0] + 1} {problem}: mend it in a spreadsheet program, and save as xlsx"


@contextmanager
def _workbook(file: File) -> Iterator[tuple[Any, bytes]]:
    with needs_extra("files"):
        from python_calamine import CalamineError, CalamineWorkbook

    with file.open() as stream:
        content = stream.read()
    try:
        yield CalamineWorkbook.from_filelike(io.BytesIO(content)), content
    except (CalamineError, SyntaxError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise file.damaged(error) from None


def _markup(content: bytes, sheet: str) -> tuple[dict[Cell, str] | None, list[tuple[Cell, Cell]] | None]:
    """The sheet's errors and, for ods, its merged ranges."""
    if content.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "xl/workbook.xml" in archive.namelist():
            return _xlsx_faults(archive, sheet), None
        if "content.xml" in archive.namelist():
            return _ods_markup(ElementTree.fromstring(archive.read("content.xml")), sheet)
    return None, None


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _xlsx_faults(archive: zipfile.ZipFile, sheet: str) -> dict[Cell, str]:
    book = archive.read("xl/workbook.xml")
    links = {one.get("name"): _attributes(one)["id"] for one in ElementTree.fromstring(book).iterfind(".//{*}sheet")}
    parts = {one.get("Id"): one.attrib for one in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))}
    xml = archive.read("xl/" + parts[links[sheet]]["Target"].removeprefix("/").removeprefix("xl/"))
    if not re.search(rb"""t=["']e["']|[<:]f[ >/]""", xml):
        return {}
    faults, results = {}, {}
    row = -1
    for element in ElementTree.fromstring(xml).iterfind(".//{*}row"):
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")[::-1]
            column = sum((ord(one) - 64) * 26**k for k, one in enumerate(letters)) - 1 if letters else column + 1
            value, kind = cell.findtext("{*}v"), cell.get("t")
            if kind == "e":
                faults[row, column] = value or "an error"
            elif cell.find("{*}f") is not None and kind != "inlineStr":
                results[row, column] = value if kind == "str" else value or None
    # XlsxWriter stores 0 for every formula, and asks for them to be calculated on opening.
    are_stale = set(results.values()) == {"0"} and re.search(rb'fullCalcOnLoad="[1t]', book)
    return faults | {cell: _NO_VALUE for cell, value in results.items() if are_stale or value is None}


def _ods_markup(content: ElementTree.Element, sheet: str) -> tuple[dict[Cell, str], list[tuple[Cell, Cell]]]:
    (table,) = (one for one in content.iterfind(".//{*}table") if _attributes(one).get("name") == sheet)
    faults: dict[Cell, str] = {}
    merged = []
    rows = range(0)
    for element in table.iterfind(".//{*}table-row"):
        rows = range(rows.stop, rows.stop + int(_attributes(element).get("number-rows-repeated", 1)))
        columns = range(0)
        for cell in element:
            own = _attributes(cell)
            columns = range(columns.stop, columns.stop + int(own.get("number-columns-repeated", 1)))
            shown = "".join(cell.itertext()).strip()
            is_unsolved = shown.startswith(("#", "Err:")) or not ("value-type" in own or len(cell))
            if own.get("value-type") == "error" or ("formula" in own and is_unsolved):
                faults |= dict.fromkeys(product(rows[:_MOST_REPEATS], columns[:_MOST_REPEATS]), shown or _NO_VALUE)
            down, across = (int(own.get(f"number-{axis}-spanned", 1)) - 1 for axis in ("rows", "columns"))
            if down or across:
                merged.append(((rows.start, columns.start), (rows.start + down, columns.start + across)))
    return faults, merged
