"""The shapes of a traffic table: wide, long, times across, and the Milan publisher's."""

import re
from typing import NamedTuple

import numpy as np

from vmshare_env.readers.cells import EPOCH, has_date, is_clock, is_hours, is_number, is_time, listing, plain_id
from vmshare_env.readers.names import (
    OF_BIDS,
    OF_COORDINATES,
    STATION_NAMES,
    column_key,
    is_measure,
    is_summary,
    may_be_summary,
    names_a_time,
    time_unit,
)
from vmshare_env.readers.numbers import first_numbers, with_points
from vmshare_env.readers.table import Table

# In order of preference, where a table has several.
_CLOCK_NAMES = (
    *("timestamp", "datetime", "time", "timeinterval", "starttime", "interval", "ts", "slot", "timeslot"),
    *("timestep", "hour", "hours", "minute", "minutes", "seconds", "step"),
)
_DATE_NAMES = ("date", "day")
_LOAD_NAMES = (
    *("load", "traffic", "internet", "internettotal", "internettraffic", "internetactivity", "demand"),
    *("value", "volume", "activity", "usage", "throughput", "bytes", "requests", "users"),
)
_NO_LOADS = {
    *(*_CLOCK_NAMES, *_DATE_NAMES, "year", "month", "weekday", "dayofweek", "dayofyear"),
    *("level0", "total", "sum", "note", "notes", "remark", "remarks", "comment", "comments"),
}
_OF_CALENDARS = {"dow", "quarter", "weekend", "holiday"}  # which may also name a station
_PUBLISHER_HEADER = ["square", "time", "country", "SMS in", "SMS out", "calls in", "calls out", "internet"]
_PUBLISHER_ROW = re.compile(rf"\d*(\.0)? ({EPOCH.pattern}) \d*(\.0)?")
_NUMBERED = re.compile(r"(?P<hour>h|hr|hour)?[ _]?(?P<number>\d+)", re.IGNORECASE)
_UNIT_OF_LOAD = re.compile(r"[(\[]([kKMGT]i?[bB](?:ps|it/s|/s)?)[)\]]")
_LIST_THEM = "list the stations in stations="
NAMES = {*STATION_NAMES, *_CLOCK_NAMES, *_DATE_NAMES, *_LOAD_NAMES}


class Shape(NamedTuple):
    """Which column holds what. A wide table has no `station`; its `loads` are those of `labels`."""

    description: str
    loads: list[int]
    labels: list[str]
    time: int | None = None
    date: int | None = None
    station: int | None = None
    country: int | None = None
    is_loaded: bool = True  # as it had to be, to be recognised
    lists_stations: bool = False  # each in a column or row of its own, and so in an order


def find_shape(table: Table, named: list[str] | None) -> Shape:
    """Recognise the table's shape. `named` are the stations that the option `stations` lists."""
    if _is_publishers(table):
        table.header = _PUBLISHER_HEADER[: len(table.header)] + table.header[len(_PUBLISHER_HEADER) :]
    if table.is_open("load") and not table.options.get("time_column") and (shape := _across(table)):
        return shape
    keys = set(map(column_key, table.header))
    has_load = not (table.is_open("load") and keys.isdisjoint(_LOAD_NAMES))
    time, date = _time_columns(table)
    station = table.find("station", (*STATION_NAMES, "id", "name", "location") if has_load else STATION_NAMES)
    if station is None and not table.has_header and len(table.header) == 3 and time == 1:
        station = 0
    if station is None and table.is_open("load"):
        table.load(range(len(table.header)), with_points(table, _possible_loads(table, time, date)))
        drop_summary_rows(table, time, date, 0)
        return _long_by_content(table, time, date) or _wide(table, time, date, named)
    if station is None:
        table.missing("the station", "station_column")
    if time is None and table.is_open("time"):
        table.missing("the time (time_column=0 takes each station's rows in order)", "time_column")
    is_milans = not keys.isdisjoint(("square", "squareid")) or {"countrycode", "internet"} <= keys
    country = table.find("", ["countrycode", "country"]) if is_milans else None
    return _long(table, station, time, date, country)._replace(is_loaded=False)


def drop_summary_rows(table: Table, time: int | None, date: int | None, label: int) -> None:
    """Drop the rows that have a word such as "Total" for their time, or for their `label` if they have no time."""
    dropped = np.zeros(len(table), bool)
    found: list[str] = []
    for column in dict.fromkeys((time, date, label)):
        if column is not None and table[column].dtype.kind == "O":
            texts = table.texts(column)
            # "10 min" is a time, but "2024-03-11 Total" is not.
            is_word = [may_be_summary(text) and (not text[0].isdigit() or "otal" in text) for text in texts.values]
            rows = texts.by_cell(is_word)[0] & (column in (time, date) or time is None or table[time].isna().to_numpy())
            found += dict.fromkeys(texts.by_cell(texts.values)[0][rows].tolist() if rows.any() else ())
            dropped |= rows
    if found and not dropped.all():
        table.notes.append(f"skipped {dropped.sum():,} row(s) of summaries: {listing(found)}")
        table.frame = table.frame[~dropped]


def _time_columns(table: Table) -> tuple[int | None, int | None]:
    """The column of times, by its name or else its content, and the column of dates that completes it."""
    dated = [column for column in range(len(table.header)) if table.mostly(column, is_time)]
    time = table.find("time", _CLOCK_NAMES)
    if time is None and table.is_open("time"):
        time = _unusual_time_column(table, dated)
    date = table.find("date")
    if date is not None and time in (None, date):
        table.missing("the time of day that date_column= completes", "time_column")
    if time is None or not table.is_open("date") or has_date(re.sub(r"^\d{1,5}$", "", table.first_cell(time))):
        return time, date
    # A second column of clocks is where the rows end.
    dates = [column for column in dated if not any(test(table.first_cell(column)) for test in (is_number, is_clock))]
    dates += [column for column, name in enumerate(table.header) if column_key(name) in _DATE_NAMES]
    return time, next((column for column in dates if column != time), None)


def _unusual_time_column(table: Table, dated: list[int]) -> int | None:
    """The time column of a table in which none has a usual name. `dated` are those that hold times."""
    keys = [column_key(name) for name in table.header]
    # Large loads can look like epoch times, so an unnamed column of those must come first or second.
    dated = [column for column in dated if column < 2 or not is_number(table.first_cell(column))]
    clocks = [column for column in dated if is_clock(table.first_cell(column))]
    with_clocks = [one for one in dated if any(re.search(r"[1-9]0?:\d\d|:[1-5]", c) for c in table.first_cells(one))]
    counts = [column for column, name in enumerate(table.header) if names_a_time(name) and keys[column] != "day"]
    if keys[0].isalpha() and keys[0] != "day" and time_unit(keys[0]) and _counts_evenly(table, 0, rows=3):
        counts.append(0)  # alone, "h" or "min" may be a station or a summary
    labels = (*STATION_NAMES, "id", "name")
    counts += [one for one, key in enumerate(keys[:2]) if table.mostly(one, is_hours) and key not in labels]
    has_epoch_times = dated and is_number(table.first_cell(dated[0]))
    if counts and not with_clocks and not has_epoch_times:
        return counts[0]
    named = table.find("time", (*_DATE_NAMES, "t") if "t" in table.header[:2] else _DATE_NAMES)  # "T" may be a station
    if named is not None and (named in with_clocks or not clocks):
        return named
    return clocks[0] if named is not None else next(iter(with_clocks + clocks + dated), None)


def _counts_evenly(table: Table, column: int, rows: int) -> bool:
    """Whether the column holds at least `rows` numbers, nearly all of which rise by the same amount."""
    numbers = first_numbers(table, column)
    rises = np.diff(numbers[~np.isnan(numbers)]).round(6)
    rises = rises[rises != 0]
    return len(rises) >= rows - 1 and bool(np.mean((rises == np.median(rises)) & (rises > 0)) >= 0.9)


def _is_reserved(table: Table, column: int) -> bool:
    """Whether the column's name gives it another meaning than load, which its values do not belie."""
    name = table.header[column]
    if table.is_named(column, _OF_CALENDARS):
        return all(len(row[column]) <= 1 for row in table.sample)
    if column_key(name) in ("id", "index", "week"):
        numbers = first_numbers(table, column)
        return not ((numbers % 1 > 0).any() and (np.diff(numbers) < 0).any())
    return column_key(name) in _NO_LOADS or names_a_time(name)


def _possible_loads(table: Table, *taken: int | None) -> list[int]:
    """All other columns but a pandas index, totals and the like."""
    named = [column for column, name in enumerate(table.header) if name or not table.has_header]
    return [column for column in named if column not in taken and not _is_reserved(table, column)]


def _is_publishers(table: Table) -> bool:
    """No header, and rows that start with a square, an epoch time and a country code."""
    if table.has_header or not 4 <= len(table.header) <= len(_PUBLISHER_HEADER) + 1:
        return False
    rows = [row for row in table.sample if _PUBLISHER_ROW.fullmatch(" ".join(row[:3]))]
    # A wide table whose rows are numbered looks the same, but repeats neither a number nor a time.
    repeats = any(len({row[column] for row in rows}) < len(rows) for column in (0, 1))
    return repeats and 2 * len(rows) > len(table.sample)


def _long(table: Table, station: int, time: int | None, date: int | None, country: int | None = None) -> Shape:
    """The shape of a table with a row for each station and time."""
    numeric = [one for one in _possible_loads(table, station, time, date, country) if table.mostly(one, is_number)]
    load = table.find("load", _LOAD_NAMES)
    if load is None:
        if len(numeric) != 1 or table.is_named(numeric[0], OF_COORDINATES) or country is not None:
            table.missing("the load", "load_column")
        (load,) = numeric
    table.require_distinct({"station": station, "time": time, "date": date, "load": load})
    is_settled = not table.is_open("load") or column_key(table.header[load]).startswith(_LOAD_NAMES[:3])
    for other in set(numeric) - {load}:
        name = table.header[other]
        if "bids" not in table.options and table.is_named(other, OF_BIDS):
            table.refuse_unused(other, "bids", f"bids='FILE:{name}' to draw from them", "bids=[0, 1]")
        if is_measure(name) and not is_settled:
            table.refuse_unused(other, "the load", table.option_for("load", other), table.option_for("load", load))
    table.note_ignored([station, time, date, load, country])
    form = "long table" if country is None else "the Milan publisher's format, summed over countries"
    return Shape(f"{form}, load from {table.title(load)}", [load], [], time, date, station, country)


def _long_by_content(table: Table, time: int | None, date: int | None) -> Shape | None:
    """The shape of a long table whose stations have no usual column: their few labels come once at each time."""
    when = [column for column in (time, date) if column is not None]
    times = len(table.frame.drop_duplicates(when)) if when else 0
    if not 3 <= times <= 0.6 * len(table) or table.options.get("station_column") == 0:
        return None
    for column in [*_possible_loads(table, *when), *table.unused(when)]:
        labels = table.texts(column).values[1:]
        are_names = not any(re.fullmatch(r"\d*[.,]\d*[1-9]\d*", label) for label in labels)
        fills_the_grid = 1 < len(labels) <= 1.5 * len(table) / times
        if are_names and fills_the_grid and table.frame.duplicated([*when, column]).mean() <= 0.05:
            if names_a_time(table.header[column]):
                table.fail(f"{table.title(column)} is a part of the time: join the parts, as in 08:30")
            if sum(table.mostly(other, is_number) for other in _possible_loads(table, *when, column)) != 1:
                use = f"{table.option_for('station', column)} and load_column="
                table.refuse_unused(column, "the stations, as its values repeat the times", use, "station_column=0")
            table.notes.append(f"took {table.title(column)} for the stations, as each time comes once for each")
            return _long(table, column, time, date)
    return None


def _wide(table: Table, time: int | None, date: int | None, named: list[str] | None) -> Shape:
    """The shape of a table with a column for each station."""
    columns = _possible_loads(table, time, date)
    for column, name in enumerate(table.header):
        if table.has_header and not name and any(table.header[:column]) and column not in (time, date):
            table.require(column, table[column].isna().to_numpy(), "is in a column with no name: name its station")
    if not table.has_header:
        columns = [column for column in columns if column <= max(table.unused(()))]
        is_count = len(table) > 2 and table.texts(0).values[1:] == list(map(str, range(len(table))))
        if len(columns) > 2 and is_count and not all(cell.isdecimal() for row in table.sample for cell in row):
            table.notes.append("ignored column 1, which numbers the rows")
            columns = columns[1:]
    names = {column: table.header[column] or str(index) for index, column in enumerate(columns)}
    loads = [column for column in columns if _may_hold_load(table, column)]
    if named is None:
        _refuse_other_meanings(table, loads, time)
    elif set(named) <= set(map(plain_id, names.values())):
        loads = [column for column in columns if plain_id(names[column]) in named or table.mostly(column, is_number)]
    if not loads:
        table.missing("a station's load", fix="write loads as plain numbers, or check header=")
    labels = [names[column] for column in loads]
    if len(set(labels)) < len(labels):
        raise ValueError(f"{table.name} has several columns called {max(labels, key=labels.count)!r}: rename one")
    table.note_ignored({*loads, time, date})
    form = "wide table" if table.has_header else "wide table with no header (stations numbered from 0)"
    return Shape(form, loads, labels, time, date, lists_stations=True)


def _may_hold_load(table: Table, column: int) -> bool:
    """Whether the column has a number, perhaps with a unit, or else nothing at all."""
    if table[column].dtype.kind in "iuf" or table.mostly(column, is_number):
        return True
    cells = table.texts(column).values
    has_units = table.mostly(column, re.compile(r"\d[\d.,]*\s?(%|[A-Za-z/]+)").fullmatch)
    return has_units or any(map(is_number, cells)) or not (table.first_cell(column) or is_summary(table.header[column]))


def _refuse_other_meanings(table: Table, loads: list[int], time: int | None) -> None:
    """Refuse the columns of a wide table that may be coordinates, measures, times or the stations' names."""
    names = [table.header[column] for column in loads]
    is_plane = time is None and {"x", "y"} <= set(map(column_key, names))
    for column, name in zip(loads, names, strict=True):
        if is_plane or table.is_named(column, OF_COORDINATES):
            table.refuse_unused(column, "coordinates", "--positions or --sessions for this file", _LIST_THEM)
        if is_measure(name) and sum(map(is_measure, names)) > 1:
            use = "load_column= beside a station_column=, which may be '<file>'"
            table.refuse_unused(column, "a measure, and no station's load", use, _LIST_THEM)
    units = {unit for name in names for unit in _UNIT_OF_LOAD.findall(name)}
    if len({unit[0].casefold() for unit in units}) > 1:
        raise ValueError(f"{table.name} has loads in {listing(sorted(units))}: convert them to one, or {_LIST_THEM}")
    counters = [column for column in loads if _counts_evenly(table, column, 12)]
    for column in counters:
        numbers_rows = [row[column] for row in table.sample[:2]] in (["0", "1"], ["1", "2"])
        if time is not None and ((numbers_rows and column < time) or table.mostly(column, is_time)):
            table.refuse_unused(column, "a count of rows or times", "stations= to the stations", "delete it")
        if time is None and column in (loads[0], loads[-1]) and counters != loads:
            table.refuse_open(column, "times", "time")
    has_labels_first = loads and loads[0] and not is_number(table.first_cell(0)) and len(set(table.first_cells(0))) > 2
    if time is None and table.is_open("time") and has_labels_first:
        table.refuse_unused(0, "stations or times", "station_column=1 or time_column=1", "time_column=0")


def _across(table: Table) -> Shape | None:
    """If the header holds times, make the table's columns the station, the time, the load and perhaps the date.

    Names such as "8" or "1-2" may be those of stations, so they count as times only beside a column of stations.
    """
    header = dict(enumerate(table.header))
    times = {column: name for column, name in header.items() if is_time(name) or is_hours(name)}
    numbered = {column: found for column, name in header.items() if (found := _NUMBERED.fullmatch(name))}
    if len(times) > 1:
        numbered = {}
    times = {column: found["number"] for column, found in numbered.items()} or times
    others = [column for column, name in header.items() if column not in times and not is_summary(name)]
    are_plain = any(is_time(header[column]) for column in times)
    has_time = any(column_key(header[column]) in ("time", "timestamp") for column in others)
    if len(times) < (2 if are_plain else max(3, len(others))) or (has_time and not are_plain):
        return None
    dated = [column for column in others if table.mostly(column, is_time)]
    if (station := table.find("station", STATION_NAMES)) is None:
        labels = [column for column in others if column not in dated]
        texts = [column for column in labels if not is_number(table.first_cell(column))]
        if not are_plain and (numbered or dated or not texts):
            return None
        likely = texts or [column for column in labels if header[column]] or labels
        station = likely[0] if likely else table.missing("the station", "station_column")
    date = table.find("date", _DATE_NAMES)
    if date is None and table.is_open("date"):
        date = next((column for column in dated if column != station), None)
    table.load([station, date, *times], with_points(table, times))
    table.note_ignored([station, date, *times])
    loads = table.frame[list(times)].to_numpy().ravel()
    frame = table.frame.iloc[np.repeat(np.arange(len(table)), len(times))].drop(columns=list(times))
    time, load = len(header), len(header) + 1
    frame[time], frame[load] = list(times.values()) * len(table), loads
    are_hours = numbered and (len(times) == 24 or all(found["hour"] for found in numbered.values()))
    table.header = [*table.header, "hour" if are_hours else "time", "load"]
    table.sample = [[*row, text, row[column]] for row in table.sample[:9] for column, text in list(times.items())[:99]]
    table.frame = frame.reset_index(drop=True)
    drop_summary_rows(table, time, date, station)
    form = "a row per station with times across, read as a long table"
    return Shape(form, [load], [], time, date, station, lists_stations=True)
