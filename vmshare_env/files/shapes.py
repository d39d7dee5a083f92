"""The shapes of a traffic table: wide, long, and the Milan publisher's."""

import re
from itertools import pairwise
from typing import NamedTuple

from vmshare_env.files.cells import EPOCH, NUMBER, column_key, is_time, natural_order
from vmshare_env.files.table import STATION_NAMES, Table
from vmshare_env.files.times import UNITS

# In order of preference, where a table has several.
_TIME_NAMES = (
    *("timestamp", "datetime", "time", "timeinterval", "starttime", "interval", "ts", "slot", "timeslot"),
    *("timestep", *UNITS, "date", "day"),
)
_LOAD_NAMES = (
    *("load", "traffic", "internet", "internettotal", "internettraffic", "internetactivity", "demand"),
    *("value", "volume", "activity", "usage", "throughput", "bytes", "requests", "users"),
)
_NOT_STATIONS = {*_TIME_NAMES, "index", "level0", "id", "total", "sum"}
_PUBLISHER_HEADER = ["square", "time", "country", "SMS in", "SMS out", "calls in", "calls out", "internet"]
_CODE = re.compile(r"\d*(\.0)?")  # of a square or a country
NAMES = {*STATION_NAMES, *_TIME_NAMES, *_LOAD_NAMES}

Given = str | int | None


class Shape(NamedTuple):
    """Which column holds what. A wide table has no `station`; its `loads` are those of `labels`."""

    description: str
    loads: list[int]
    labels: list[str]
    time: int | None = None
    date: int | None = None
    station: int | None = None
    country: int | None = None


def load_shape(table: Table, station_column: Given, time_column: Given, load_column: Given) -> Shape:
    """Recognise the table's shape, and load the columns that it needs."""
    if _is_publishers(table):
        table.header = _PUBLISHER_HEADER
    time, date = _time_columns(table, time_column)
    keys = set(map(column_key, table.header))
    is_long = load_column is not None or not keys.isdisjoint(_LOAD_NAMES)
    station_names = (*STATION_NAMES, "id", "name", "location") if is_long else STATION_NAMES
    station = table.find(station_names, "station_column", station_column)
    is_long_without_header = not table.has_header and len(table.header) == 3 and time == 1
    if station is None and is_long_without_header:
        station = 0
    if station is None:
        if load_column is not None:
            table.missing("the station", "station_column")
        return _load_wide(table, time, date)
    if time is None:
        table.missing("the time", "time_column")
    load = table.find(_LOAD_NAMES, "load_column", load_column)
    if load is None:
        others = [column for column in _possible_loads(table) if column not in (station, time, date)]
        numeric = [column for column in others if _starts_with_number(table, column)]
        if len(numeric) != 1:
            table.missing("the load", "load_column")
        load = numeric[0]
    has_squares = "square" in keys or "squareid" in keys
    country = table.find(["countrycode", "country"]) if has_squares else None
    used = [station, time, date, load, country]
    table.load(used)
    table.note_ignored(used)
    form = "long table" if country is None else "the Milan publisher's format, summed over countries"
    return Shape(f"{form}, load from {table.title(load)}", [load], [], time, date, station, country)


def _is_publishers(table: Table) -> bool:
    """No header, and rows that start with a square, an epoch time and a country code."""
    if table.has_header or not 4 <= len(table.header) <= len(_PUBLISHER_HEADER) + 1:
        return False
    rows = [row for row in table.sample if _is_publishers_row(row)]
    squares = {row[0] for row in rows}
    times = {row[1] for row in rows}
    # A wide table whose rows are numbered looks the same, but repeats neither a number nor a time.
    repeats = len(squares) < len(rows) or len(times) < len(rows)
    return repeats and 2 * len(rows) > len(table.sample)


def _is_publishers_row(row: list[str]) -> bool:
    if len(row) < 3:
        return False
    square, time, country = row[:3]
    return bool(_CODE.fullmatch(square) and EPOCH.fullmatch(time) and _CODE.fullmatch(country))


def _time_columns(table: Table, given: Given) -> tuple[int | None, int | None]:
    """The column of times, by its name or else its content, and the column of dates that completes it."""
    if given == 0:
        return None, None
    dated = [column for column in range(len(table.header)) if _mostly_times(table, column)]
    # Further right, "T" is more likely a station.
    time_names = (*_TIME_NAMES, "t") if "t" in table.header[:2] else _TIME_NAMES
    time = table.find(time_names, "time_column", given)
    if time is None:
        # Large loads can look like epoch times, so an unnamed column of those must come first or second.
        dated = [column for column in dated if column < 2 or not _starts_with_number(table, column)]
        if not dated:
            return None, None
        with_clock = [column for column in dated if ":" in _first(table, column)]
        time = with_clock[0] if with_clock else dated[0]
    is_clock = re.fullmatch(r"\d\d?(:\d\d.*)?", _first(table, time))
    dates = [column for column in dated if column != time and not _starts_with_number(table, column)]
    date = dates[0] if is_clock and dates else None
    return time, date


def _first(table: Table, column: int) -> str:
    """The column's first cell that is not blank."""
    for row in table.sample:
        if column < len(row) and row[column]:
            return row[column]
    return ""


def _starts_with_number(table: Table, column: int) -> bool:
    return bool(NUMBER.fullmatch(_first(table, column)))


def _mostly_times(table: Table, column: int) -> bool:
    rows = table.sample[:9]
    times = sum(is_time(row[column]) for row in rows if column < len(row))
    return 2 * times > len(rows)


def _possible_loads(table: Table) -> list[int]:
    """All columns but a pandas index, totals and the like."""
    return [
        column
        for column, name in enumerate(table.header)
        if column_key(name) not in _NOT_STATIONS and (name or not table.has_header)
    ]


def _numbers_the_rows(table: Table) -> bool:
    """Whether the first column counts from 0 beside others that are not all whole numbers."""
    counts = len(table) > 2 and all(cell == str(row) for row, cell in enumerate(table[0]))
    return counts and not all(cell.isdecimal() for row in table.sample for cell in row)


def _load_wide(table: Table, time: int | None, date: int | None) -> Shape:
    table.load(range(len(table.header)))
    columns = [column for column in _possible_loads(table) if column not in (time, date)]
    if table.has_header:
        names = {column: table.header[column] for column in columns}
        for column, name in enumerate(table.header):
            lacks_its_name = not name and any(table.header[:column])
            if lacks_its_name and column not in (time, date):
                table.require(column, table[column] == "", "is in a column with no name: name its station")
    else:
        if len(columns) > 2 and _numbers_the_rows(table):
            table.notes.append("ignored column 1, which numbers the rows")
            columns = columns[1:]
        names = {column: str(index) for index, column in enumerate(columns)}
    loads = [column for column in columns if any(map(NUMBER.fullmatch, table[column]))]
    loads.sort(key=lambda column: natural_order(names[column]))
    labels = [names[column] for column in loads]
    for label, following in pairwise(labels):
        if label == following:
            raise ValueError(f"{table.name} has several columns called {label!r}: rename one")
    if not loads:
        table.missing("a station's load")
    table.note_ignored({*loads, time, date})
    if not table.has_header and len(loads) < len(columns):
        table.notes.append(f"ignored {len(columns) - len(loads)} column(s) without numbers")
    form = "wide table" if table.has_header else "wide table with no header (stations numbered from 0)"
    return Shape(form, loads, labels, time, date)
