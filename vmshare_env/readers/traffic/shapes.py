"""The shapes of a traffic table: wide, long, times across, and the Milan publisher's."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from vmshare_env.readers.cells import EPOCH, NUMBER, column_key, natural_order
from vmshare_env.readers.table.columns import TIME_NAMES, starts_with_number, time_columns
from vmshare_env.readers.table.names import names_a_time
from vmshare_env.readers.table.table import STATION_NAMES, Given, Table
from vmshare_env.readers.traffic import ambiguity
from vmshare_env.readers.traffic.across import find_across, stack
from vmshare_env.readers.traffic.summaries import drop_summary_rows

_LOAD_NAMES = (
    *("load", "traffic", "internet", "internettotal", "internettraffic", "internetactivity", "demand"),
    *("value", "volume", "activity", "usage", "throughput", "bytes", "requests", "users"),
)
_CALENDAR_NAMES = ("year", "month", "week", "weekday", "dayofweek", "dayofyear")
_NOT_STATIONS = {*TIME_NAMES, *_CALENDAR_NAMES, "index", "level0", "id", "total", "sum"}
_PUBLISHER_HEADER = ["square", "time", "country", "SMS in", "SMS out", "calls in", "calls out", "internet"]
_CODE = re.compile(r"\d*(\.0)?")  # of a square or a country
NAMES = {*STATION_NAMES, *TIME_NAMES, *_LOAD_NAMES}


class Shape(NamedTuple):
    """Which column holds what. A wide table has no `station`; its `loads` are those of `labels`."""

    description: str
    loads: list[int]
    labels: list[str]
    time: int | None = None
    date: int | None = None
    station: int | None = None
    country: int | None = None
    needs_all_rows: bool = False  # to be recognised again, so none may be left out
    listed: tuple[str, ...] = ()  # the stations in the table's order, where each has its own column or row


class ExplicitOptions(NamedTuple):
    """Which options the user has set. Each silences the warnings that it answers."""

    header: bool
    stations: bool
    duplicates: bool
    bids: bool


def load_shape(table: Table, given: Mapping[str, Given], explicit: ExplicitOptions) -> Shape:
    """Recognise the table's shape, and load the columns that it needs.

    `given` maps "time" to the option `time_column`, and so on.
    """
    station_column, time_column, load_column = given["station"], given["time"], given["load"]
    if _is_publishers(table):
        table.header = _PUBLISHER_HEADER
    keys = set(map(column_key, table.header))
    is_long = load_column is not None or not keys.isdisjoint(_LOAD_NAMES)
    if load_column is None and not time_column and (across := find_across(table, station_column, given["date"])):
        stack(table, across)
        date = None if across.date is None else 3
        drop_summary_rows(table, 1, date, 0)
        form = "a row per station with times across, read as a long table"
        return Shape(form, [2], [], 1, date, 0, needs_all_rows=True, listed=tuple(dict.fromkeys(table.ids(table[0]))))
    time, date = time_columns(table, time_column, given["date"])
    station_names = (*STATION_NAMES, "id", "name", "location") if is_long else STATION_NAMES
    station = table.find(station_names, "station_column", station_column)
    is_long_without_header = not table.has_header and len(table.header) == 3 and time == 1
    if station is None and is_long_without_header:
        station = 0
    if station is None and load_column is None:
        return _load_unnamed(table, time, date, time_column is not None, explicit)
    if station is None:
        table.missing("the station", "station_column")
    if time is None and time_column is None:
        table.missing("the time (time_column=0 takes each station's rows in order)", "time_column")
    load = table.find(_LOAD_NAMES, "load_column", load_column)
    if load is None:
        numeric = _numeric_columns(table, station, time, date)
        if len(numeric) != 1:
            table.missing("the load", "load_column")
        load = numeric[0]
    table.require_distinct({"station": station, "time": time, "date": date, "load": load})
    is_milans = not keys.isdisjoint(("square", "squareid")) or {"countrycode", "internet"} <= keys
    country = table.find(["countrycode", "country"]) if is_milans else None
    table.load([station, time, date, load, country], refuse_totals=False)
    drop_summary_rows(table, time, date, station)
    unused = _numeric_columns(table, station, time, date, load)
    if not explicit.bids:
        ambiguity.warn_of_bids(table, unused)
    if load_column is None and not is_milans:
        ambiguity.warn_of_other_loads(table, load, unused)
    if load_column is None:
        ambiguity.warn_of_coordinates(table, [load], time)
    return _long(table, station, time, date, load, country)


def _long(
    table: Table, station: int, time: int | None, date: int | None, load: int, country: int | None = None
) -> Shape:
    table.note_ignored([station, time, date, load, country])
    form = "long table" if country is None else "the Milan publisher's format, summed over countries"
    return Shape(f"{form}, load from {table.title(load)}", [load], [], time, date, station, country)


def _load_unnamed(
    table: Table, time: int | None, date: int | None, time_given: bool, explicit: ExplicitOptions
) -> Shape:
    """A table with no known column of stations is wide, unless its times repeat for each label of some column."""
    table.load(range(len(table.header)), refuse_totals=False)
    drop_summary_rows(table, time, date, 0)
    if time is not None and (shape := _as_long(table, time, date, explicit)):
        return shape
    shape = _wide(table, time, date)
    if not explicit.stations:
        ambiguity.warn_of_coordinates(table, shape.loads, time)
    if time is not None and date is None and not explicit.duplicates:
        ambiguity.refuse_days_without_dates(table, time)
    if time is None and not table.has_header and not explicit.header:
        ambiguity.warn_of_first_row(table, shape.loads)
    if time is None and not time_given and not explicit.stations:
        ambiguity.warn_of_first_column(table, shape.loads)
    if not explicit.stations:
        ambiguity.warn_of_ignored_columns(table, {*shape.loads, time, date})
    return shape


def _as_long(table: Table, time: int, date: int | None, explicit: ExplicitOptions) -> Shape | None:
    """The shape of a long table whose station column has no usual name, or None if the table is wide."""
    candidates = [column for column in range(len(table.header)) if column not in (time, date)]
    candidates = [column for column in candidates if column_key(table.header[column]) not in TIME_NAMES]
    station = ambiguity.unnamed_station_column(table, time, date, candidates)
    if station is None or (explicit.stations and explicit.duplicates):
        return None
    numeric = _numeric_columns(table, station, time, date)
    if len(numeric) == 1:
        table.notes.append(f"took {table.title(station)} for the stations, as each time comes once for each")
        return _long(table, station, time, date, numeric[0])._replace(needs_all_rows=True)
    fix = f"set station_column={table.header[station] or station + 1!r} and load_column= if it names stations"
    if not explicit.duplicates:
        raise ValueError(
            f"{table.name} repeats its times for each value of {table.title(station)}: {fix}, "
            "or duplicates='sum' if the other columns are the stations"
        )
    if starts_with_number(table, station):
        table.warn(f"{table.title(station)} was read as a station's load: {fix}, or list the stations in stations=")
    return None


def _numeric_columns(table: Table, *taken: int | None) -> list[int]:
    return [column for column in _possible_loads(table) if column not in taken and starts_with_number(table, column)]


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


def _possible_loads(table: Table) -> list[int]:
    """All columns but a pandas index, totals and the like."""
    return [
        column
        for column, name in enumerate(table.header)
        if column_key(name) not in _NOT_STATIONS and not names_a_time(name) and (name or not table.has_header)
    ]


def _numbers_the_rows(table: Table) -> bool:
    """Whether the first column counts from 0 beside others that are not all whole numbers."""
    counts = len(table) > 2 and all(cell == str(row) for row, cell in enumerate(table[0]))
    return counts and not all(cell.isdecimal() for row in table.sample for cell in row)


def _wide(table: Table, time: int | None, date: int | None) -> Shape:
    """The shape of a table with a column for each station."""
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
        table.missing("a station's load", fix="write loads as plain numbers, or check header=")
    table.note_ignored({*loads, time, date})
    if not table.has_header and len(loads) < len(columns):
        table.notes.append(f"ignored {len(columns) - len(loads)} column(s) without numbers")
    form = "wide table" if table.has_header else "wide table with no header (stations numbered from 0)"
    return Shape(form, loads, labels, time, date, listed=tuple(names.values()))
