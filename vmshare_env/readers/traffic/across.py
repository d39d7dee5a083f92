"""A table with a row per station and times across, turned into a long one."""

import re
from typing import NamedTuple

import numpy as np

from vmshare_env.readers.cells import column_key, has_date, is_hours, is_time
from vmshare_env.readers.table.columns import columns_mostly, numbered_day_column, starts_with_number
from vmshare_env.readers.table.names import is_summary
from vmshare_env.readers.table.table import STATION_NAMES, Given, Table

_NUMBERED = re.compile(r"(?P<hour>h|hr|hour)?[ _]?(?P<number>\d+)", re.IGNORECASE)


class Across(NamedTuple):
    """The columns of a table that has times as its header."""

    station: int
    date: int | None  # where a station has a row for each day
    times: dict[int, str]  # by column
    time_name: str


def find_across(table: Table, station_column: Given, date_column: Given) -> Across | None:
    """The table's columns if its header holds times, or else None.

    Names such as "8" or "1-2" may be those of stations, so they count as times only beside a column of stations.
    """
    header = dict(enumerate(table.header))
    times = {column: name for column, name in header.items() if is_time(name) or is_hours(name)}
    numbered = {column: found for column, name in header.items() if (found := _NUMBERED.fullmatch(name))}
    are_numbered = len(times) < 2
    if are_numbered:
        times = {column: found["number"] for column, found in numbered.items()}
    others = [column for column, name in header.items() if column not in times and not is_summary(name)]
    are_plainly_times = any(is_time(header[column]) for column in times)
    if len(times) < (2 if are_plainly_times else max(3, len(others))):
        return None
    if not are_plainly_times and any(column_key(header[column]) in ("time", "timestamp") for column in others):
        return None
    dated = [column for column in columns_mostly(table, is_time) if column in others]
    station = table.find(STATION_NAMES, "station_column", station_column)
    if station is None:
        labels = [column for column in others if column not in dated]
        texts = [column for column in labels if not starts_with_number(table, column)]
        if not are_plainly_times and (are_numbered or dated or not texts):
            return None
        if not labels:
            table.missing("the station", "station_column")
        named = [column for column in labels if header[column]]
        station = (texts or named or labels)[0]
    has_dates = any(map(has_date, times.values()))
    dates = [column for column in dated if column != station]
    date = None if has_dates else next(iter(dates), numbered_day_column(table, None))
    if has_dates:
        table.warn_of_idle("the header has its own dates", date_column=date_column or None)
    elif date_column is not None:
        date = None if date_column == 0 else table.find((), "date_column", date_column)
    are_hours = are_numbered and (len(times) == 24 or all(found["hour"] for found in numbered.values()))
    return Across(station, date, times, "hour" if are_hours else "time")


def stack(table: Table, across: Across) -> None:
    """Make the table's columns the station, the time, the load and, if there is one, the date."""
    used = [across.station, across.date, *across.times]
    table.load(used, refuse_totals=False)
    table.note_ignored(used)
    cells = np.column_stack([table[column] for column in across.times])
    rows = np.repeat(np.arange(len(table)), len(across.times))
    header = [table.header[across.station], across.time_name, "load"]
    times = np.array(list(across.times.values()), object)
    columns = [table[across.station][rows], np.tile(times, len(table)), cells.ravel()]
    if across.date is not None:
        header.append(table.header[across.date])
        columns.append(table[across.date][rows])
    table.rearrange(rows, dict(enumerate(columns)))
    table.header = header
