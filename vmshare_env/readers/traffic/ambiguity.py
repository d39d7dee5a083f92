"""Checks for signs that a traffic table means something other than what was read."""

import re
from collections.abc import Collection

import numpy as np

from vmshare_env.readers.cells import column_key, has_date, listing
from vmshare_env.readers.coordinates import coordinate_columns, names_a_coordinate
from vmshare_env.readers.table.columns import columns_mostly, counts_evenly, starts_with_number
from vmshare_env.readers.table.names import is_measure, is_summary, names_a_bid, words
from vmshare_env.readers.table.numbers import is_blank
from vmshare_env.readers.table.table import Table

_WITH_UNIT = re.compile(r"\d[\d.,]*(\s[A-Za-z/]+|\s?%)|\d+[.,]\d+[A-Za-z/]+")
_OF_REMARKS = {"note", "notes", "remark", "remarks", "comment", "comments"}


def unnamed_station_column(table: Table, time: int, date: int | None, columns: list[int]) -> int | None:
    """The column whose few labels each come once at each time, as a long table's stations do."""
    times = list(table[time] if date is None else table[date] + table[time])
    distinct_times = len(set(times))
    if not 3 <= distinct_times <= 0.6 * len(table):
        return None
    for column in columns:
        labels = set(table[column])
        fills_the_grid = len(labels) * distinct_times <= 1.5 * len(table)
        are_names = not any(re.fullmatch(r"\d*[.,]\d*[1-9]\d*|", label) for label in labels)
        if fills_the_grid and are_names and len(set(zip(times, table[column], strict=True))) >= 0.95 * len(table):
            return column
    return None


def refuse_days_without_dates(table: Table, time: int) -> None:
    """Refuse times of day that restart with no date, as they may be further days or duplicates."""
    cells = table[time]
    restarts = np.flatnonzero(cells == cells[0])
    if len(restarts) < 2 or restarts[1] < 3 or has_date(cells[0]):
        return
    if cells[-1] == cells[(len(cells) - 1) % restarts[1]] and len(set(cells)) == restarts[1]:
        by_name = [table.name_advice(option) for option in ("station_column", "date_column")]
        table.refuse(
            int(restarts[1]),
            time,
            "starts the times anew, with no date: set time_column=0 and minutes= if one day follows another, "
            "date_column= if a column tells the days apart, or duplicates='mean' for their mean"
            + "".join(f"; {advice}" for advice in by_name if advice),
        )


def warn_of_coordinates(table: Table, loads: list[int], time: int | None) -> None:
    """Warn if columns that were read as load seem to say where the stations are."""
    found = [column for column in loads if names_a_coordinate(table.header[column])]
    if time is None and not found:
        found = [column for column in loads if column_key(table.header[column]) in ("x", "y")]
        if len(found) < 2:
            # Many steady loads side by side are no positions.
            found = coordinate_columns(table, loads) if len(loads) <= 4 else []
    if found:
        table.warn(
            f"read {' and '.join(map(table.title, found))} as load, though they look like coordinates: use "
            "read_positions (--positions) for sites or read_sessions (--sessions) for users, "
            "or else name the load by load_column= or the stations by stations="
        )


def warn_of_other_loads(table: Table, load: int, others: list[int]) -> None:
    """Warn if the load was chosen among several measures, by a name that does not settle it."""
    rivals = [table.header[column] for column in others if is_measure(table.header[column])]
    if rivals and column_key(table.header[load]) not in ("load", "traffic", "internet"):
        table.warn(f"took {table.title(load)} for the load, and ignored {listing(rivals)}: set load_column= to one")


def warn_of_bids(table: Table, unused: list[int]) -> None:
    """Warn of unused columns of numbers that may hold bids."""
    for column in unused:
        if names_a_bid(table.header[column]):
            table.warn(
                f"ignored {table.title(column)}, which may hold bids: "
                f"set bids='FILE:{table.header[column]}' to draw from it, or else bids=[0, 1]"
            )


def warn_of_first_row(table: Table, loads: list[int]) -> None:
    """Warn if the first row may name the stations: whole numbers that count up, or lie far from those below."""
    top = [table[column][0] for column in loads]
    if len(table) < 3 or not all(map(str.isdecimal, top)) or len(set(top)) < max(2, len(top)):
        return
    numbers = [int(cell) for cell in top]
    far = 0
    for column, number in zip(loads, numbers, strict=True):
        below = [int(cell) for cell in table[column][1:1000] if cell.isdecimal()]
        far += not below or abs(2 * number - min(below) - max(below)) > 2 * (max(below) - min(below) + 1)
    count_up = len(top) > 2 and numbers == list(range(numbers[0], numbers[0] + len(top)))
    if count_up or 2 * far > len(top):
        table.warn(
            f"{table.place(0)} ({listing(top)}) was read as load, but may name the stations: "
            f"set header={table.lines[0]} if it does, or else header=0"
        )


def warn_of_first_column(table: Table, loads: list[int]) -> None:
    """Warn if, in a table with no time column, the first column may hold times or stations' names."""
    column = min(loads)
    if counts_evenly(table, column, rows=12) and not all(counts_evenly(table, other, rows=12) for other in loads):
        table.warn(
            f"{table.title(column)} counts like a time, but was read as a station: "
            f"set time_column={column + 1} if it is the time, or else time_column=0"
        )
    elif column > 0 and not starts_with_number(table, 0) and len(set(table[0])) > 2:
        table.warn(
            f"{table.title(0)} was ignored, and each row taken as the next time: set station_column=1 if it names "
            "stations, time_column=1 if it holds times, or else time_column=0"
        )


def warn_of_ignored_columns(table: Table, used: Collection[int | None]) -> None:
    """Warn of a wide table's columns that hold no numbers, but may be stations."""
    unused = [column for column, name in enumerate(table.header) if column not in used and name]
    empty = [table.header[column] for column in unused if all(map(is_blank, table[column]))]
    if stations := [name for name in empty if _OF_REMARKS.isdisjoint(words(name)) and not is_summary(name)]:
        table.warn(f"{listing(stations)} has no load, and was left out: fill it, or list the stations in stations=")
    for column in columns_mostly(table, lambda cell: bool(_WITH_UNIT.fullmatch(cell))):
        if column not in used:
            table.warn(
                f"{table.title(column)} was ignored, as {table.first_cells(column)[0]!r:.40} is not a number: "
                "remove the unit if it is a station, or else list the stations in stations="
            )
