"""What a table's columns hold, judged by their names and their first rows."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.readers.cells import NUMBER, column_key, has_date, is_hours, is_number, is_time
from vmshare_env.readers.table.names import HOUR, may_be_summary, names_a_time, time_unit
from vmshare_env.readers.table.table import STATION_NAMES, Given, Table

# In order of preference, where a table has several.
_CLOCK_NAMES = (
    *("timestamp", "datetime", "time", "timeinterval", "starttime", "interval", "ts", "slot", "timeslot"),
    *("timestep", "hour", "hours", "minute", "minutes", "seconds", "step"),
)
_DATE_NAMES = ("date", "day")
TIME_NAMES = (*_CLOCK_NAMES, *_DATE_NAMES)


def time_columns(table: Table, time_column: Given, date_column: Given) -> tuple[int | None, int | None]:
    """The column of times, by its name or else its content, and the column of dates that completes it."""
    time, date = _likely_time_columns(table, time_column)
    if date_column is None:
        return time, date
    if date_column == 0:
        return time, None
    date = table.find((), "date_column", date_column)
    if time in (None, date):
        table.missing("the time of day that date_column= completes", "time_column")
    if time is not None and has_date(cell := first_cell(table, time)) and not is_number(cell):
        table.warn_of_idle(f"{table.title(time)} has its own dates", date_column=date_column)
        return time, None
    return time, date


def _likely_time_columns(table: Table, given: Given) -> tuple[int | None, int | None]:
    if given == 0:
        return None, None
    dated = columns_mostly(table, is_time)
    time = table.find(_CLOCK_NAMES, "time_column", given)
    if time is None:
        time = _unusual_time_column(table, dated)
    if time is None:
        return None, None
    first = first_cell(table, time)
    if not (re.fullmatch(r"\d\d?(\.0|:\d\d.*)?", first) or is_hours(first)):
        return time, None
    dates = [column for column in dated if column != time and not starts_with_number(table, column)]
    # A second column of clocks is where the rows end.
    dates = [column for column in dates if not re.match(r"\d\d?:\d\d", first_cell(table, column))]
    if dates:
        return time, dates[0]
    is_time_of_day = not NUMBER.fullmatch(first) or time_unit(table.header[time]) == HOUR
    return time, numbered_day_column(table, time) if is_time_of_day else None


def _unusual_time_column(table: Table, dated: list[int]) -> int | None:
    """The time column of a table in which none has a usual name. `dated` are those that hold times."""
    keys = [column_key(name) for name in table.header]
    has_clocks = any(re.search(r"[1-9]0?:\d\d|:[1-5]", cell) for column in dated for cell in table.first_cells(column))
    if not has_clocks:
        named = [column for column, name in enumerate(table.header) if names_a_time(name)]
        # Alone, "h" or "min" may be a station or a summary.
        is_bare_unit = keys[0].isalpha() and keys[0] != "day" and time_unit(keys[0])
        if is_bare_unit and counts_evenly(table, 0, rows=3):
            named.append(0)
        hours = [column for column in columns_mostly(table, is_hours) if column < 2]
        found = named + [column for column in hours if keys[column] not in (*STATION_NAMES, "id", "name")]
        if found and (len(dated) == 0 or not starts_with_number(table, dated[0])):
            return found[0]
    # Further right, "T" is more likely a station.
    time = table.find((*_DATE_NAMES, "t") if "t" in table.header[:2] else _DATE_NAMES, "time_column")
    # Large loads can look like epoch times, so an unnamed column of those must come first or second.
    dated = [column for column in dated if column < 2 or not starts_with_number(table, column)]
    with_clock = [column for column in dated if ":" in first_cell(table, column)]
    if time is not None:
        # Beside a column of dates, clocks alone are the times, whatever their name.
        clocks = [column for column in with_clock if re.match(r"\d\d?:", first_cell(table, column))]
        return clocks[0] if clocks and not any(":" in cell for cell in table.first_cells(time)) else time
    return next(iter(with_clock + dated), None)


def numbered_day_column(table: Table, time: int | None) -> int | None:
    """A column such as `day` that numbers the days. None beside a month column, as the numbers then restart."""
    keys = [column_key(name) for name in table.header]
    days = [column for column, key in enumerate(keys) if key in _DATE_NAMES and column != time]
    return days[0] if days and "month" not in keys and starts_with_number(table, days[0]) else None


def first_cell(table: Table, column: int) -> str:
    """The column's first cell that is neither blank nor a word such as "Total"."""
    return next((cell for cell in table.first_cells(column) if not may_be_summary(cell)), "")


def first_numbers(table: Table, column: int) -> Floats:
    """The column's plain numbers in the first rows, with NaN for any other cell. Either mark is a decimal one."""
    cells = [row[column].replace(",", ".") if column < len(row) else "" for row in table.sample]
    return np.array([float(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else np.nan for cell in cells])


def starts_with_number(table: Table, column: int) -> bool:
    return is_number(first_cell(table, column))


def columns_mostly(table: Table, holds: Callable[[str], bool]) -> list[int]:
    """The columns in which most of the first rows pass the test `holds`."""
    rows = table.sample[:9]
    counts = Counter(column for row in rows for column, cell in enumerate(row) if holds(cell))
    return [column for column in range(len(table.header)) if 2 * counts[column] > len(rows)]


def counts_evenly(table: Table, column: int, rows: int) -> bool:
    """Whether the column holds at least `rows` whole numbers, nearly all of which rise by the same amount."""
    cells = [cell for cell in table.first_cells(column) if not may_be_summary(cell)]
    if len(cells) < rows or not all(map(str.isdecimal, cells)):
        return False
    rises = Counter(after - before for before, after in pairwise(map(int, cells)) if after != before)
    if not rises:
        return False
    rise, count = rises.most_common(1)[0]
    return rise > 0 and count >= max(rows - 1, 0.9 * rises.total())
