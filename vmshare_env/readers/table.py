"""A source as one table, whose columns keep their types and whose rows know their file and line."""

import copy
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple, NoReturn

import numpy as np

from vmshare_env.arrays import Array, Bools, Ints
from vmshare_env.checks import choice, fits, whole
from vmshare_env.readers.cells import UNREADABLE, is_blank, is_value, listing, text_of
from vmshare_env.readers.files import NAME_COLUMNS, name_cells
from vmshare_env.readers.layout import SAMPLE_ROWS
from vmshare_env.readers.names import column_key, is_summary, may_be_summary, words
from vmshare_env.readers.sheets import TextSheet
from vmshare_env.readers.sources import Source

Given = str | int | None  # an option that gives a column by its name, or by its number from 1

_CHOICES = {"decimal": (".", ","), "dayfirst": (True, False), "spellings": ("merge", "keep")}


class MissingColumnError(ValueError):
    """A table lacks a column that its reader needs, or that an option names."""


class Table(Source):
    """Several sheets read as if each stood below the one before.

    Opening reads only `header` and `sample`, the first rows as text. `load` then reads the columns that are wanted.
    Beside them, `table["sheet"]` and `table["row"]` say where each row lies, and `table["position"]` numbers the rows
    of all sheets, blank ones too.

    Args:
        source: a path, a pattern, a folder, a DataFrame, or a list of these.
        names: the keys of the columns that the reader knows, by which the header is found.
        options: the reader's arguments, by name.
    """

    frame: Any  # what is loaded

    def __init__(self, source: Any, names: Collection[str], options: Mapping[str, Any]) -> None:
        self.options = {name: value for name, value in options.items() if value is not None}
        for name in self.options.keys() & _CHOICES.keys():
            if self.options[name] not in _CHOICES[name]:
                choice(name, self.options[name], list(map(str, _CHOICES[name])))
        line = whole("header", options["header"], 0, 10_000) if "header" in self.options else None
        super().__init__(source, names, line, options.get("encoding"))
        self.source = self.name if any(sheet.file for sheet in self.sheets) else ""
        paths = [sheet.file.path for sheet in self.sheets if sheet.file]
        worksheets = [sheet.worksheet for sheet in self.sheets]
        self._name_cells = name_cells(paths, worksheets) if len(paths) == len(worksheets) else {}
        self._name_columns: dict[int, list[str]] = {}  # those that were asked for, with each sheet's cell
        self.sample = list(islice(self._first_rows(), SAMPLE_ROWS))
        self._refuse_units()

    def _first_rows(self) -> Iterator[list[str]]:
        for index, (sheet, places) in enumerate(zip(self.sheets, self._places, strict=True)):
            names = {column: cells[index] for column, cells in self._name_columns.items()}
            for row in sheet.layout.sample:
                cells = dict(zip(places, row, strict=False)) | names
                yield [cells.get(column, "") for column in range(len(self.header))]

    def _refuse_units(self) -> None:
        """Refuse a first row that has only words, where the next has numbers or times."""
        pairs = [pair for pair in zip(*self.sample[:2], strict=True) if not is_blank(pair[0])]
        are_words = not any(is_value(cell[0]) or cell[0][0].isdigit() or cell[0][-1].isdigit() for cell in pairs)
        if self.has_header and len(self.sample) > 1 and are_words and any(is_value(below) for _, below in pairs):
            row = f"the first row below the header, {listing([cell for cell, _ in pairs])},"
            self.fail(f"{row} holds units or names, not values: delete it, or join it to the header")

    def find(self, role: str, keys: Iterable[str] = ()) -> int | None:
        """The column that the option `<role>_column` gives, or else the first that has one of `keys`."""
        option = f"{role}_column"
        given = self.options.get(option)
        if given == 0:
            return None
        if given in NAME_COLUMNS and given not in self.header:
            self._add_name_column(option, given)
        is_number = isinstance(given, int) and given <= len(self.header)
        if given is not None and self.header.count(str(given)) == 1 and not is_number:
            return self.header.index(str(given))
        if isinstance(given, int):
            return whole(option, given, 1, len(self.header)) - 1
        own_keys = [column_key(name) for name in self.header]
        for key in keys if given is None else [column_key(str(given))]:
            if own_keys.count(key) > 1:
                fix = f"give {option}= the number of one" if role else "rename one"
                raise ValueError(f"{self.name} has several columns called {key!r}: {fix}")
            if key in own_keys:
                return own_keys.index(key)
        return None if given is None else self.missing(f"{option}={given!r}")

    def is_open(self, *roles: str) -> bool:
        """Whether no option has assigned or declined a column for any of these roles."""
        return not any(f"{role}_column" in self.options for role in roles)

    def is_named(self, column: int, vocabulary: Iterable[str]) -> bool:
        """Whether the column's name has one of these words."""
        return not set(vocabulary).isdisjoint(words(self.header[column]))

    def _add_name_column(self, option: str, name: str) -> None:
        cells = self._name_cells.get(name, [""])
        if not all(cells):
            self.fail(f"{option}={name!r} needs every table to have such a name: give a column")
        if len(set(cells)) == 1 and (advice := self.name_advice(option)):
            self.fail(f"{name} is {cells[0]!r} for every table: {advice}")
        if len(set(cells)) < len(cells):
            self.notes.append(f"tables with the same {name} count as one: {option}='<path>' keeps them apart")
        self._name_columns[len(self.header)] = cells
        self.header = [*self.header, name]
        self.sample = list(islice(self._first_rows(), SAMPLE_ROWS))

    def name_advice(self, option: str) -> str:
        """How `option` can take the names of the files or their folders, or "" if those do not differ."""
        names = [name for name, cells in self._name_cells.items() if name != "<path>" and len(set(cells)) > 1]
        values = " or ".join(f"{option}={name!r}" for name in names)
        return f"set {values} if that name is the {option.removesuffix('_column')}" if names else ""

    def require_distinct(self, columns: Mapping[str, int | None]) -> None:
        """Refuse a column with two roles. `columns` has the column of each role."""
        role_of: dict[int, str] = {}
        for role, column in columns.items():
            if column is not None and (other := role_of.setdefault(column, role)) != role:
                fix = f"set {other}_column= or {role}_column= to another"
                self.fail(f"{self.title(column)} cannot be both the {other} and the {role}: {fix}")

    def first_cells(self, column: int) -> Iterator[str]:
        """The column's cells in `sample` that are neither blank nor a word such as "Total"."""
        cells = (row[column] for row in self.sample)
        return (cell for cell in cells if not is_blank(cell) and (cell[0].isdigit() or not may_be_summary(cell)))

    def first_cell(self, column: int) -> str:
        return next(self.first_cells(column), "")

    def mostly(self, column: int, holds: Callable[[str], Any]) -> bool:
        """Whether most of the column's first cells pass the test `holds`."""
        cells = [row[column] for row in self.sample[:9] if not is_blank(row[column])] or [self.first_cell(column)]
        return 2 * sum(bool(holds(cell)) for cell in cells) > len(cells)

    def unused(self, used: Collection[int | None]) -> list[int]:
        """The other columns, but a pandas index and those that are blank at the top."""
        named = [column for column, name in enumerate(self.header) if name or not self.has_header]
        return [column for column in named if column not in used and self.first_cell(column)]

    def blocks(self, columns: Iterable[int | None], numeric: Collection[int] = ()) -> Iterator["Table"]:
        """These columns, a few rows at a time. pandas may read the text of those in `numeric` as numbers."""
        wanted = [column for column in dict.fromkeys(columns) if column is not None]
        as_text = set(wanted).difference(numeric)
        position = 0
        for index, (sheet, places) in enumerate(zip(self.sheets, self._places, strict=True)):
            for block in sheet.blocks({own for own, column in enumerate(places) if column not in as_text}):
                is_filled = block.notna().to_numpy()
                if isinstance(sheet, TextSheet) and len(excess := np.argwhere(is_filled[:, len(places) :])):
                    raise sheet.too_long(block.index[excess[0, 0]], len(places) + excess[0, 1] + 1)
                frame = block.iloc[:, : len(places)]
                frame = frame.set_axis(places[: frame.shape[1]], axis=1).reindex(columns=wanted).copy()
                for column in self._name_columns.keys() & wanted:
                    frame[column] = self._name_columns[column][index]
                frame = frame.assign(sheet=index, row=block.index, position=position + np.arange(len(block)))
                position += len(block)
                if is_filled.any():
                    yield self.view(frame[is_filled.any(axis=1)])

    def load(
        self, columns: Iterable[int | None], numeric: Collection[int] = (), keep: Callable[["Table"], Any] | None = None
    ) -> None:
        """Read the `blocks` into memory: all their rows, or those that `keep` marks in each."""
        import pandas as pd

        frames = []
        self.rows_read = cells = 0
        for block in self.blocks(columns, numeric):
            # The copy merges the columns' arrays, which counts where few rows are kept.
            frames.append(block.frame[keep(block)].copy() if keep else block.frame)
            self.rows_read += len(block)
            cells += frames[-1].size
            fits(self.name, 16 * cells, "give fewer files, or keep fewer stations of a trace with stations=")
        self.frame = pd.concat(frames, ignore_index=True)

    def view(self, frame: Any = None) -> "Table":
        """A copy whose notes are discarded, perhaps with other rows."""
        table = copy.copy(self)
        table.notes = []
        table.frame = self.frame if frame is None else frame
        return table

    def __getitem__(self, column: int | str) -> Any:
        """A loaded column, as a Series."""
        return self.frame[column]

    def __len__(self) -> int:
        return len(self.frame)

    def texts(self, *columns: int) -> "Texts":
        """The loaded columns as text, which is "" for a blank and for a database's NULL."""
        index = {"": 0}
        codes = []
        for column in columns:
            own_codes, values = self[column].factorize()
            cells = map(text_of, values.tolist())
            new = [index.setdefault("" if cell in ("NULL", "null", "\\N") else cell, len(index)) for cell in cells]
            codes.append(np.array([*new, 0])[own_codes])
        texts = Texts(self, columns, list(index), np.array(codes))
        texts.require([not value.startswith(UNREADABLE) for value in texts.values], "")
        return texts

    def refuse_totals(self, columns: Iterable[int | None]) -> None:
        """Refuse a sheet's last row if it has a word such as "Total" that no other row has."""
        last_rows = np.flatnonzero(np.diff(self["sheet"], append=-1)).tolist()
        for column, row in product([one for one in columns if one is not None], last_rows):
            word = self[column].iloc[row]
            if isinstance(word, str) and is_summary(word) and (self[column] == word).sum() <= len(last_rows):
                self.refuse(row, column, "looks like a row of totals: delete it, or move it up if it is a name")

    def note_count(self, count: Any, note: str) -> None:
        """Add the note, with `count` in place of its "{}", unless that is 0."""
        if count:
            self.notes.append(note.replace("{}", f"{count:,}", 1))

    def note_ignored(self, used: Collection[int | None]) -> None:
        if ignored := [name for column, name in enumerate(self.header) if name and column not in used]:
            self.notes.append(f"ignored the column(s) {listing(ignored)}")

    def title(self, column: int) -> str:
        """The column as a message names it."""
        return f"column {self.header[column]!r:.40}" if self.header[column] else f"column {column + 1}"

    def option_for(self, role: str, column: int) -> str:
        """The option that gives this column that role, by its name or else its number."""
        name = self.header[column]
        return f"{role}_column={name if name and self.header.count(name) == 1 else column + 1!r}"

    def place(self, row: int) -> str:
        """The row as a message names it: its line and, among several, its file."""
        sheet = self.sheets[self["sheet"].iloc[row]]
        place = sheet.place(int(self["row"].iloc[row]))
        return place if sheet.name == self.name else f"{place} of {sheet.name}"

    def fail(self, problem: str) -> NoReturn:
        """Refuse the table as a whole."""
        raise ValueError(f"{self.name}: {problem}") from None

    def missing(self, what: str, option: str = "", fix: str = "") -> NoReturn:
        """Refuse for a missing column, which `option` could name, or else `fix` could supply."""
        found = f"its columns are {listing(self.header)}" if self.has_header else "it has no header"
        fixes = [f"set {option}= to a column's name or number" if option else fix]
        if option in ("station_column", "date_column"):
            fixes.append(self.name_advice(option))
        raise MissingColumnError("; ".join(filter(None, [f"{self.name} has no column for {what}: {found}", *fixes])))

    def refuse_unused(self, column: int, content: str, use: str, decline: str) -> NoReturn:
        """Refuse a column that could fill an open role, until the option `use` or `decline` settles it."""
        self.fail(f"{self.title(column)} may hold {content}: set {use}, or else {decline}")

    def refuse_open(self, column: int, content: str, role: str) -> None:
        """Refuse a column that could fill this role, unless an option has assigned or declined it."""
        if self.is_open(role):
            self.refuse_unused(column, content, self.option_for(role, column), f"{role}_column=0")

    def refuse(self, row: int, column: int, problem: str) -> NoReturn:
        """Raise an error that names the cell's file, line, column and value, followed by `problem`."""
        filled = self.frame.iloc[[row]].drop(columns=["sheet", "row", "position"]).astype(object).iloc[0].dropna()
        cells = {own: text_of(value) for own, value in filled.items()}
        cause = f"{cells[column]!r:.60} {problem}" if cells.get(column) else f"an empty cell {problem}"
        if mark := next((cell for cell in cells.values() if cell.startswith(UNREADABLE)), None):
            cause = mark.removeprefix(UNREADABLE)
        elif not cells.get(column) and len(cells) == 1:
            cause = f"the row holds only {listing(list(cells.values()))}: delete it, or fill it"
        raise ValueError(f"{self.name}, {self.place(row)}, {self.title(column)}: {cause}") from None

    def require(self, column: int, valid: Bools, problem: str) -> None:
        """Refuse the column's first cell that is not `valid`."""
        if not valid.all():
            self.refuse(int(valid.argmin()), column, problem)


class Texts(NamedTuple):
    """Some columns' distinct texts, of which the first is "", and `codes[column, row]`: each cell's among them."""

    table: Table
    columns: Sequence[int]
    values: list[str]
    codes: Ints

    def by_cell(self, of_value: Any) -> Array:
        """One entry for each distinct text, as one for each cell."""
        return np.asarray(of_value)[self.codes]

    def require(self, valid: Any, problem: str) -> None:
        """Refuse the first cell whose text is not `valid`."""
        for column, of_row in zip(self.columns, self.by_cell(valid), strict=True):
            self.table.require(column, of_row, problem)
