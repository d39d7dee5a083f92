"""Where the table is in a text file: its delimiter, its header and its first row."""

import csv
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from statistics import median
from typing import NamedTuple

from vmshare_env.readers.cells import clean, column_key, is_hours, is_time, is_value

SAMPLE_ROWS = 100
# Rarest first: a file that semicolons split may well hold decimal commas, and any may hold spaces.
_DELIMITERS = "\t;|, "


class TextRow(NamedTuple):
    """A row of a text file, and the line (from 1) on which it starts."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class TextLayout(NamedTuple):
    """How a text file's table is written, and its first rows."""

    delimiter: str
    header: list[str] | None
    sample: list[TextRow]  # the first rows of data
    titles: int  # the rows above the table


def records(
    lines: Iterable[str], delimiter: str, first_line: int = 1, strict: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line on which it starts."""
    rest = islice(lines, first_line - 1, None)
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise csv.Error(f"line {line}: the row cannot be split ({error}); check its quotes") from None


def find_layout(lines: Iterable[str], names: Collection[str], header: int | None) -> TextLayout:
    """Detect the delimiter and the header.

    `names` are the column keys that the reader knows. `header` is the header's line, 0 for none, or None to detect
    it.
    """
    head = list(islice(lines, SAMPLE_ROWS + (header or 0)))
    samples = {delimiter: _sample(head, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(samples, key=lambda delimiter: _fit(samples[delimiter], names, delimiter))
    rows = samples[delimiter]
    if not rows:
        return TextLayout(delimiter, None, [], 0)
    if header:
        row_lines = [row.line for row in rows]
        if header not in row_lines:
            raise csv.Error(f"line {header}: header={header} names a blank line")
        top = row_lines.index(header)
        has_header = True
    else:
        top = _top(rows, names)
        has_header = header is None and _is_header(rows[top], rows[top + 1 :], names)
    if has_header:
        return TextLayout(delimiter, rows[top].cells, rows[top + 1 :], top)
    return TextLayout(delimiter, None, rows[top:], top)


def _sample(head: list[str], delimiter: str) -> list[TextRow]:
    rows = []
    with suppress(csv.Error):  # the wrong delimiter can make a field too long
        for line, cells in records(head, delimiter, strict=False):
            rows.append(TextRow(line, list(map(clean, cells))))
    return rows


def _known(cells: list[str], names: Collection[str]) -> int:
    """How many of `names` are among the cells."""
    keys = {column_key(cell) for cell in cells if cell[:1] not in "0123456789"}
    return len(keys.intersection(names))


def _fit(rows: list[TextRow], names: Collection[str], delimiter: str) -> tuple[bool, bool]:
    """A delimiter's score: whether it reveals a header, and whether it splits most rows.

    A space reveals no header, as it splits any title into words.
    """
    split = [row for row in rows if len(row.cells) > 1]
    has_header = delimiter != " " and any(_known(row.cells, names) > 1 for row in split)
    splits_most = len(rows) > 0 and 2 * len(split) >= len(rows)
    return has_header, splits_most


def _top(rows: list[TextRow], names: Collection[str]) -> int:
    """The index of the table's first row: titles are narrower than the table, and hold words."""
    lower_half = rows[len(rows) // 2 :]
    usual_width = median(row.filled for row in lower_half)
    if len(rows[0].cells) == usual_width == 2 and not rows[0].cells[0] and rows[1].filled == 2:
        return 0  # a pandas Series, whose index has no name
    wide = [index for index, row in enumerate(rows) if row.filled > max(1, usual_width / 2)]
    merit_as_header: dict[int, tuple[int, int]] = {}
    for index in wide:
        row = rows[index]
        if not merit_as_header and _has_times_across(row, rows[index + 1 :]):
            return index
        if _is_data(row):
            break
        known_names = _known(row.cells, names)
        # A header holds no dates, which tells it from a line such as "Date:,2024-03-01".
        if known_names and not any(map(is_time, row.cells)):
            merit_as_header[index] = (known_names, row.filled)
    if merit_as_header:
        return max(merit_as_header, key=lambda index: merit_as_header[index])
    usual_length = median(len(row.cells) for row in lower_half)
    for index, (row, below) in enumerate(zip(rows, [*rows[1:], rows[-1]], strict=True)):
        # As in GeoLife's tracks, a line that fits neither the table nor the line below is still a title.
        is_title = len(row.cells) > usual_length > len(below.cells) == 1 and not _is_data(row)
        if not is_title and (index in wide or _is_data(row)):
            return index
    return 0


def _is_data(row: TextRow) -> bool:
    if len(row.cells) <= 1:
        return False
    return all(is_value(cell) and not cell[0].isalpha() for cell in row.cells if cell)


def _has_times_across(top: TextRow, below: list[TextRow]) -> bool:
    """Whether several times stand above cells that are no times."""
    times = [column for column, cell in enumerate(top.cells) if is_time(cell)]
    under = [row.cells[column] for row in below[:3] for column in times if column < len(row.cells)]
    return len(times) > 1 and any(map(is_value, under)) and not any(map(is_time, under))


def _is_header(top: TextRow, below: list[TextRow], names: Collection[str]) -> bool:
    """Whether the table's first row holds names rather than data."""
    line, cells = top
    if _has_times_across(top, below):
        return True
    if below and is_hours(cells[0]) and is_hours(below[0].cells[0]):
        return False
    values = [cell for cell in cells if is_value(cell)]
    if any(map(is_time, values)):
        return False
    if not values or _known(cells, names):
        return True
    # Whole numbers may be the names of stations, as in ",4259,4456" or pandas's "0,1,2".
    are_whole = all(map(str.isdecimal, values))
    are_distinct = len(set(values)) == len(values)
    if not (below and are_whole and are_distinct):
        return False
    if not is_value(cells[0]) or len(values) < top.filled:
        return True
    count_up = values == [str(index) for index in range(len(values))]
    data = [cell for row in below for cell in row.cells if cell]
    stand_out = sum(map(str.isdecimal, data)) < len(data) / 10
    if count_up != stand_out:
        raise csv.Error(f"line {line}: these may be names or data; set header={line}, or header=0 for none")
    return count_up
