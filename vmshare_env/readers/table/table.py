"""The one table reader: files or DataFrames, as columns of text that know their lines."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from vmshare_env.arrays import Array, Bools, Ints
from vmshare_env.checks import fits, whole
from vmshare_env.readers.cells import SCIENTIFIC, column_key, has_spelling_variants, listing, natural_order, plain_ids
from vmshare_env.readers.sources.origins import NAME_COLUMNS
from vmshare_env.readers.sources.sheets import Sheets
from vmshare_env.readers.table.joining import JoinedSheets, Rows
from vmshare_env.readers.warnings import NOTE_PREFIX, warn_caller

STATION_NAMES = tuple(
    stem + suffix
    for stem in ("station", "basestation", "bs", "site", "square", "cell", "grid", "tower", "node")
    for suffix in ("", "id", "name")
)
TOP_CELLS = 2**18

Given = str | int | None  # an option that gives a column by its name, or by its number from 1


class Table:
    """A source's rows, as columns of text.

    Opening reads only `header` and `sample`. `load` then reads the columns that a reader wants.

    Several files are one table, as if each were written below the one before. A reader that cannot hold them all
    sets `row_filter` to a function that tells which rows of a block `load` is to keep.

    Args:
        source: a path, a pattern, a folder, a DataFrame, or a list of these.
        names: the keys of the columns that the reader knows, by which the header is found.
        header: the header's line, or 0 for none.
    """

    def __init__(self, source: Any, names: Collection[str], header: int | None) -> None:
        sheets = Sheets(source, names, None if header is None else whole("header", header, 0, 10_000))
        self._sheets = sheets.found
        self._joined = JoinedSheets(sheets.found, names)
        self._top_only = False
        self._is_scratch = False
        self.name = sheets.name
        self.source = sheets.name if sheets.has_files else ""
        self.notes = [*sheets.notes, *self._joined.notes]
        delimiters = [sheet.delimiter for sheet in self._sheets]
        self.delimiter = ";" if ";" in delimiters else delimiters[0]
        self.sample = self._joined.sample
        self.has_header = self._joined.header is not None
        self.header = self._joined.header or [""] * max(len(row) for sheet in self._sheets for row in sheet.sample)
        self.row_filter: Callable[[Table], Bools] | None = None
        self.rows_left_out = 0
        self.is_whole = True
        for text in *sheets.warnings, *self._joined.warnings:
            self.warn(text)

    def scratch(self, top_only: bool = False) -> "Table":
        """A copy for a trial reading, which issues no warning and whose notes are discarded.

        With `top_only`, `load` reads only the first rows, and `is_whole` then tells whether those were all.
        """
        table = copy.copy(self)
        vars(table).update(notes=[], header=list(self.header), row_filter=None, _top_only=top_only, _is_scratch=True)
        return table

    def preview(self, used: Sequence[int], unused: Sequence[int]) -> tuple["Table", list[int]]:
        """A scratch table with the first rows of these columns, and those of `unused` that could be read."""
        top = self.scratch(top_only=True)
        try:
            top.load([*used, *unused], refuse_totals=False)
        except ValueError:
            if not unused:
                raise
            # A workbook's error in an unused column does no harm.
            readable = [column for column in unused if len(unused) > 1 and self.preview([], [column])[1]]
            if used:
                top.load([*used, *readable], refuse_totals=False)
            return top, readable
        return top, list(unused)

    def warn(self, text: str) -> None:
        """Warn, once, of a reading that may be wrong, and add that to the notes. `text` names the fix."""
        note = NOTE_PREFIX + text
        if note not in self.notes and not self._is_scratch:
            self.notes.append(note)
            warn_caller(f"{self.name}: {text}")

    def find(self, keys: Sequence[str], option: str = "", given: Given = None) -> int | None:
        """The column that `option` gives by name or number, or else the one with the first of `keys`."""
        if given is not None:
            if given in NAME_COLUMNS and given not in self.header:
                self._add_name_column(option, str(given))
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

    def name_columns(self) -> list[str]:
        """Those of "<folder>", "<file>" and "<sheet>" that differ between the source's tables."""
        return [name for name, cells in self._joined.name_cells.items() if name != "<path>" and len(set(cells)) > 1]

    def _add_name_column(self, option: str, name: str) -> None:
        cells = self._joined.name_cells.get(name, [""])
        if not all(cells):
            raise ValueError(f"{self.name}: {option}={name!r} needs every table to have such a name: give a column")
        if len(set(cells)) == 1 and (others := self.name_columns()):
            self.warn(f"{name} is {cells[0]!r} for every table: set {option}={others[0]!r} to tell them apart")
        elif len(set(cells)) < len(cells):
            self.notes.append(f"tables with the same {name} count as one: {option}='<path>' keeps them apart")
        self.sample = self._joined.sample_with(self.sample, len(self.header), name)
        self.header = [*self.header, name]

    def name_advice(self, option: str) -> str:
        """How `option` can take the names of the files or their folders, or "" if those do not differ."""
        values = " or ".join(f"{option}={name!r}" for name in self.name_columns())
        return values and f"set {values} if that name is the {option.removesuffix('_column')}"

    def require_distinct(self, columns: Mapping[str, int | None]) -> None:
        """Refuse a column with two roles. `columns` maps "user" to the column of `user_column`, and so on."""
        role_of: dict[int, str] = {}
        for role, column in columns.items():
            if column is not None and (other := role_of.setdefault(column, role)) != role:
                raise ValueError(
                    f"{self.name}: {self.title(column)} cannot be both the {other} and the {role}: "
                    f"set {other}_column= or {role}_column= to another"
                )

    def warn_of_idle(self, reason: str, **options: Any) -> None:
        """Warn of those of `options` that are set, as they have no effect for this `reason`."""
        for name, value in options.items():
            if value is not None:
                self.warn(f"{name}= has no effect, as {reason}: leave it out")

    def first_cells(self, column: int) -> list[str]:
        """The column's cells in `sample` that are not blank."""
        return [row[column] for row in self.sample if column < len(row) and row[column]]

    def missing(self, what: str, option: str = "", fix: str = "") -> NoReturn:
        """Raise the error for a missing column, which `option` could name, or else `fix` could supply."""
        found = f"its columns are {listing(self.header)}" if self.has_header else "it has no header"
        if option:
            fix = f"set {option}= to a column's name or number"
        if option in ("station_column", "date_column") and self.name_columns():
            fix += f", or {self.name_advice(option)}"
        raise ValueError(f"{self.name} has no column for {what}: {found}{fix and '; '}{fix}")

    def load(self, columns: Sequence[int | None], refuse_totals: bool = True) -> None:
        """Read these columns into memory, skipping any None. `refuse_totals` refuses a last row such as "Total"."""
        wanted = [column for column in columns if column is not None]
        kept = []
        cells = 0
        added = {column: name for column, name in enumerate(self.header) if name in NAME_COLUMNS}
        added = {column: name for column, name in added.items() if name not in (self._joined.header or ())}
        for rows in self._joined.blocks(wanted, len(self.header) - len(added), added, refuse_totals):
            if self._top_only and cells >= TOP_CELLS:
                self.is_whole = False
                break
            if self.row_filter:
                block = self.scratch()
                block.hold(wanted, rows)
                keep = self.row_filter(block)
                self.rows_left_out += int(np.count_nonzero(~keep))
                rows = rows.where(keep)
            kept.append(rows)
            cells += rows.cells.size
            if len(self._sheets) > 1:  # a single file has its own limit
                fits(self.name, 32 * cells, "give fewer files, or keep fewer stations of a trace with stations=")
        self.hold(wanted, Rows(*map(np.concatenate, zip(*kept, strict=True))))

    def hold(self, columns: Sequence[int], rows: Rows) -> None:
        """Make `rows`, which has the cells of `columns`, the table's content."""
        self.lines = rows.lines
        self.sheet_of_row = rows.sheets
        self._columns = dict(zip(columns, rows.cells.T, strict=True))

    def rearrange(self, rows: Ints, columns: dict[int, Array] | None = None) -> None:
        """Keep these rows, which may repeat. `columns`, with a cell for each of them, replace the loaded ones."""
        self.lines = self.lines[rows]
        self.sheet_of_row = self.sheet_of_row[rows]
        self._columns = columns or {column: cells[rows] for column, cells in self._columns.items()}

    def rows_with_blanks(self) -> Ints:
        """Each row's number from 0, if blank rows count too and each file follows the one before."""
        lines = self.lines
        if len(self._sheets) > 1:
            bodies = [sheet.body() for sheet in self._sheets]
            shifts = np.cumsum([len(body) for body in bodies]) - [body.stop for body in bodies]
            lines = lines + shifts[self.sheet_of_row]
        return lines - lines[0]

    def __getitem__(self, column: int) -> Array:
        return self._columns[column]

    def __len__(self) -> int:
        return len(self.lines)

    def ids(self, cells: Array) -> Array:
        """Cells that name stations or users, with "72" and "72.0" spelt alike."""
        if rounded := min(filter(SCIENTIFIC.fullmatch, set(cells)), default=""):
            self.warn(f"ids such as {rounded!r} have lost digits, so several may count as one: save them as text")
        return plain_ids(cells)

    def labels(self, column: int, what: str) -> tuple[list[str], Ints]:
        """The column's distinct labels in natural order, and each row's index among them."""
        self.require(column, self[column] != "", f"is no name for {what}")
        cells = self.ids(self[column])
        labels = sorted(set(cells), key=natural_order)
        if has_spelling_variants(labels):
            self.warn(f"some names in {self.title(column)} differ only in spelling, and are kept apart: rename them")
        index = {label: k for k, label in enumerate(labels)}
        label_of_row = np.fromiter(map(index.__getitem__, cells), np.int64, len(self))
        return labels, label_of_row

    def note_ignored(self, used: Collection[int | None]) -> None:
        ignored = [name for column, name in enumerate(self.header) if name and column not in used]
        if ignored:
            self.notes.append(f"ignored the column(s) {listing(ignored)}")

    def title(self, column: int) -> str:
        """The column as a message names it."""
        return f"column {self.header[column]!r:.40}" if self.header[column] else f"column {column + 1}"

    def option_for(self, column: int) -> str:
        """The column as an option gives it: its quoted name, or else its number."""
        name = self.header[column]
        return repr(name) if name and self.header.count(name) == 1 else str(column + 1)

    def place(self, row: int) -> str:
        """The row as a message names it: its line and, among several, its file."""
        sheet = self._sheets[self.sheet_of_row[row]]
        place = f"{sheet.row_word} {self.lines[row]}"
        return place if sheet.name == self.name else f"{place} of {sheet.name}"

    def refuse(self, row: int, column: int, problem: str) -> NoReturn:
        """Raise an error that names the cell's file, line, column and value, followed by `problem`."""
        cell = self[column][row]
        value = f"{cell!r:.60}" if cell else "an empty cell"
        raise ValueError(f"{self.name}, {self.place(row)}, {self.title(column)}: {value} {problem}") from None

    def require(self, column: int, valid: Bools, problem: str) -> None:
        """Refuse the column's first cell that is not `valid`."""
        if not valid.all():
            self.refuse(int(valid.argmin()), column, problem)
