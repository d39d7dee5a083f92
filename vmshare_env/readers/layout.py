"""Where the table is among the first rows of a text file or a worksheet: its delimiter, its header and its data."""

import csv
from collections.abc import Collection
from contextlib import suppress
from statistics import median
from typing import NamedTuple

from vmshare_env.readers.cells import is_hours, is_time, is_value, text_of
from vmshare_env.readers.names import column_key

SAMPLE_ROWS = 100
# Rarest first: a file that semicolons split may well hold decimal commas, and any may hold spaces.
_DELIMITERS = "\t;|, "


class Row(NamedTuple):
    """A row that is not blank, with its first and its last line, counted from 1."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class Layout(NamedTuple):
    """How a table begins."""

    header: list[str] | None
    sample: list[list[str]]  # the first rows of data
    titles: int = 0  # the rows above the table
    skipped_lines: int = 0  # the lines above the data


def split_lines(lines: list[str], names: Collection[str]) -> tuple[str, list[Row]]:
    """The delimiter that reveals a header with the column keys `names`, or else splits most lines, and its rows."""
    rows = {delimiter: _split(lines, delimiter) for delimiter in _DELIMITERS}

    def fit(delimiter: str) -> tuple[bool, bool]:
        split = [row for row in rows[delimiter] if len(row.cells) > 1]
        # A space reveals no header, as it splits any title into words.
        has_header = delimiter != " " and any(_known(row.cells, names) > 1 for row in split)
        return has_header, 2 * len(split) >= len(rows[delimiter]) > 0

    delimiter = max(rows, key=fit)
    return delimiter, rows[delimiter]


def find_layout(rows: list[Row], names: Collection[str], header: int | None, first: Layout | None) -> Layout:
    """Find the header, unless `header` gives its line, or 0 for none. `first` is the source's first table."""
    if not rows:
        return Layout(None, [])
    if header:
        top = next((index for index, row in enumerate(rows) if row.line == header), None)
        if top is None:
            raise ValueError(f"line {header}: header={header} names a blank line")
    else:
        top = _top(rows, names)
    if header or (header is None and _starts_with_header(rows[top:], names, first)):
        # A row of dashes only underlines the header, or says that no column has a unit.
        is_underlined = len(rows) > top + 1 and set("".join(rows[top + 1].cells)) == {"-"}
        last = top + 1 if is_underlined else top
        return Layout(rows[top].cells, [row.cells for row in rows[last + 1 :]], top, rows[last].last_line)
    if first and not first.titles:
        top = 0  # it goes on from the table before, so a short first row is no title
    return Layout(None, [row.cells for row in rows[top:]], top, rows[top].line - 1 if top else 0)


def _split(lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    with suppress(csv.Error):  # the wrong delimiter can make a field too long
        for cells in reader:
            rows.append(Row(line, reader.line_num, list(map(text_of, cells))))
            line = reader.line_num + 1
    return [row for row in rows if row.filled]


def _known(cells: list[str], names: Collection[str]) -> int:
    """How many of `names` are among the cells."""
    return len({column_key(cell) for cell in cells if cell[:1] not in "0123456789"}.intersection(names))


def _top(rows: list[Row], names: Collection[str]) -> int:
    """The index of the table's first row: titles are narrower than the table, and hold words."""
    lower_half = rows[len(rows) // 2 :]
    usual_width = median(row.filled for row in lower_half)
    if len(rows[0].cells) == usual_width == 2 and not rows[0].cells[0] and rows[1].filled == 2:
        return 0  # a pandas Series, whose index has no name
    wide = [index for index, row in enumerate(rows) if row.filled > max(1, usual_width / 2)]
    merit_as_header: dict[int, tuple[int, int]] = {}
    for index in wide:
        row = rows[index]
        if not merit_as_header and _has_times_across(rows[index:]):
            return index
        if _is_data(row):
            break
        # A header holds no dates, which tells it from a line such as "Date:,2024-03-01".
        if _known(row.cells, names) and not any(map(is_time, row.cells)):
            merit_as_header[index] = (_known(row.cells, names), row.filled)
    if merit_as_header:
        return max(merit_as_header, key=lambda index: merit_as_header[index])
    usual_length = median(len(row.cells) for row in lower_half)
    for index, (row, below) in enumerate(zip(rows, [*rows[1:], rows[-1]], strict=True)):
        # As in GeoLife's tracks, a line that fits neither the table nor the line below is still a title.
        is_title = len(row.cells) > usual_length > len(below.cells) == 1
        if _is_data(row) or (index in wide and not is_title):
            return index
    return 0


def _is_data(row: Row) -> bool:
    return len(row.cells) > 1 and all(is_value(cell) and not cell[0].isalpha() for cell in row.cells if cell)


def _has_times_across(rows: list[Row]) -> bool:
    """Whether several times in the first row stand above cells that are no times."""
    times = [column for column, cell in enumerate(rows[0].cells) if is_time(cell)]
    under = [row.cells[column] for row in rows[1:4] for column in times if column < len(row.cells)]
    return len(times) > 1 and any(map(is_value, under)) and not any(map(is_time, under))


def _starts_with_header(rows: list[Row], names: Collection[str], first: Layout | None) -> bool:
    """Whether a table's first row holds names rather than data."""
    (line, _, cells), *below = rows
    values = [cell for cell in cells if is_value(cell)]
    if first and (first.header is None or sorted(cells) == sorted(first.header)):
        return first.header is not None
    if _has_times_across(rows):
        return True
    if first and values and {*map(column_key, cells)}.isdisjoint(filter(None, map(column_key, first.header or ()))):
        return False
    if any(map(is_time, values)) or (below and is_hours(cells[0]) and is_hours(below[0].cells[0])):
        return False
    if not values or _known(cells, names):
        return True
    # Whole numbers may be the names of stations, as in ",4259,4456" or pandas's "0,1,2".
    if not (below and all(map(str.isdecimal, values)) and len(set(values)) == len(values)):
        return False
    if not is_value(cells[0]) or len(values) < rows[0].filled:
        return True
    numbers = list(map(int, values))
    wholes = [int(cell) for row in below for cell in row.cells if cell.isdecimal()]
    stand_out = len(wholes) < sum(row.filled for row in below) / 10
    if stand_out and numbers == list(range(len(numbers))):
        return True
    count_up = numbers == list(range(numbers[0], numbers[0] + max(len(numbers), 3 if numbers[0] else 1)))
    are_far_larger = len(numbers) > 1 and len(below) > 9 and min(numbers) > 3 * max(wholes, default=0) + 3
    if stand_out or count_up or are_far_larger:
        raise ValueError(f"line {line}: these may be names or data; set header={line}, or header=0 for none")
    return False
