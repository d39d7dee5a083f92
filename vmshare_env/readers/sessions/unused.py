"""Warnings of unused columns that could change the reading.

For each thing that the reading lacks, such as an end or a user, they look for a column whose content would fit.
"""

import re
from collections.abc import Mapping

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.readers.cells import NUMBER, distinct, has_date, is_time
from vmshare_env.readers.coordinates import OPTIONS, coordinate_columns
from vmshare_env.readers.sessions.columns import AT_DESTINATION, SessionColumns, holds_pairs
from vmshare_env.readers.sessions.row_times import RowTimes, TimeOptions, seconds_in_words
from vmshare_env.readers.sessions.stays import Stays, overlapping
from vmshare_env.readers.table.columns import columns_mostly, first_cell
from vmshare_env.readers.table.names import DAY, HOUR, names_a_bid, time_unit, words
from vmshare_env.readers.table.numbers import is_amount, read_numbers
from vmshare_env.readers.table.table import Given, Table

_OF_LENGTHS = {"duration", "dur", "length", "elapsed", "dwell", "stay", "lifetime", "runtime"}
_OF_DAYS = {"date", "day", "weekday", "dow"}
_OF_REQUESTS = {"vm", "vms", "request", "requests", "requested", "cores", "cpus", "vcpus", "instances"}
_LONGEST_STAY = 100 * DAY
_CLOCK = re.compile(r"\d+:\d\d.*")
_TIMEDELTA = re.compile(r"\d+ days?\b.*")


class UnusedColumns:
    """The columns that `layout` leaves out, judged on the table's first rows. `rows` are the complete ones."""

    def __init__(self, table: Table, layout: SessionColumns, given: Mapping[str, Given], rows: Stays) -> None:
        self._table = table
        self._layout = layout
        self._given = given
        used = layout.columns()
        unused = [column for column in range(len(table.header)) if column not in used and table.first_cells(column)]
        self._top, self._columns = table.preview(used, unused) if unused else (table, [])
        self._rows = rows.where(rows.row < len(self._top)).in_order()

    def warn_of_times(self, time_options: TimeOptions) -> None:
        """Warn of the columns that may hold a row's date, its time of day or its end."""
        table = self._table
        layout = self._layout
        start = self._rows.start
        if not len(start):
            return
        dated = columns_mostly(table, is_time)
        lacks_date = start.max() <= DAY and layout.date is None and self._given["date"] is None
        lacks_clock = not (start % DAY).any() and is_time(first_cell(table, layout.start))
        lacks_end = layout.has_fixes and 0 not in (self._given["end"], self._given["duration"])
        for column in self._columns:
            cell = first_cell(table, column)
            name = table.option_for(column)
            holds_days = (column in dated and has_date(cell)) or self._is_named(column, _OF_DAYS)
            if lacks_date and holds_days:
                self._warn(column, "dates, so all rows lie on one day", f"date_column={name}, or else date_column=0")
            elif lacks_clock and (_CLOCK.fullmatch(cell) or self._is_named(column, {"hour", "clock"})):
                fix = f"start_column={name} and date_column={table.option_for(layout.start)}"
                self._warn(column, "times of day, so all rows start at midnight", fix)
            elif lacks_end and (fix := self._as_end(column, column in dated, time_options)):
                self._warn(column, "ends or lengths, so each row is a position fix", f"{fix}, or else end_column=0")

    def _as_end(self, column: int, holds_times: bool, time_options: TimeOptions) -> str:
        """The option that would end the rows by this column, or "" if it does not fit."""
        table = self._table
        name = table.option_for(column)
        cell = table.first_cells(column)[0]
        is_amount_of_time = time_unit(table.header[column]) not in (None, DAY) and not self._is_rate_or_part(column)
        is_length = seconds_in_words(cell) is not None or _TIMEDELTA.fullmatch(cell)
        if is_length or self._is_named(column, _OF_LENGTHS) or (is_amount_of_time and not holds_times):
            return f"duration_column={name}"
        if not holds_times and not NUMBER.fullmatch(cell):
            return ""
        lengths = self._seconds_until(column, time_options)
        if not holds_times:
            if self._fit_between_rows(lengths):
                return f"end_column={name}"
            return f"duration_column={name}" if self._follows_the_waits(column, time_options) else ""
        if self._is_start_again(column, lengths) or np.median(np.abs(lengths)) > _LONGEST_STAY:
            return ""
        if _CLOCK.fullmatch(cell) and not np.median(lengths) < 6 * HOUR:
            return f"duration_column={name} for a length, or else end_column={name} for an end"
        if np.median(lengths) < 0:
            return f"start_column={name} and end_column={table.option_for(self._layout.start)}"
        return f"end_column={name}"

    def _is_rate_or_part(self, column: int) -> bool:
        """True of "speed (km/h)" and "altitude_m", and of the "hour" of a time."""
        name = self._table.header[column]
        return "/" in name or self._is_named(column, {"m", "per", "speed", "hour", "minute", "second", "us"})

    def _seconds_until(self, column: int, time_options: TimeOptions) -> Floats:
        """From each row's start to its time in the column, or NaN if that cannot be read."""
        try:
            times = RowTimes(self._top, self._layout._replace(start=column), time_options).start
        except ValueError:
            return np.full(len(self._rows.row), np.nan)
        lengths = np.nan_to_num(times[self._rows.row] - self._rows.start)
        return (lengths + 60) % DAY - 60 if _CLOCK.fullmatch(first_cell(self._table, column)) else lengths

    def _is_start_again(self, column: int, lengths: Floats) -> bool:
        """Whether the column is the start's date, the start within a minute, or the start in another zone."""
        cell, start = (first_cell(self._table, one) for one in (column, self._layout.start))
        is_only_a_date = not NUMBER.fullmatch(cell) and ":" not in cell and not (lengths > 0).any()
        is_written_alike = re.sub(r"\d+", "", cell) == re.sub(r"\d+", "", start)
        may_be_shifted = not is_written_alike or any(
            self._is_named(one, {"local", "utc", "gmt"}) for one in (column, self._layout.start)
        )
        is_shifted = may_be_shifted and np.ptp(lengths) in (0, HOUR) and lengths[0] % 900 == 0
        return bool(is_only_a_date or is_shifted or np.quantile(np.abs(lengths), 0.9) < 60)

    def _fit_between_rows(self, lengths: Floats) -> bool:
        """Whether rows of these lengths would end after their start, and nearly all before their user's next."""
        follows = self._rows.follow()[1:]
        fit = lengths[:-1][follows] <= np.diff(self._rows.start)[follows]
        are_short = np.median(lengths) < np.ptp(self._rows.start) / 2
        return bool((lengths >= 0).all() and np.median(lengths) > 1 and are_short and fit.sum() >= 0.9 * len(fit))

    def _follows_the_waits(self, column: int, time_options: TimeOptions) -> bool:
        """Whether the column's numbers rise and fall with the time until the user's next row of the day."""
        try:
            (numbers,) = read_numbers(self._top, [column], time_options.decimal)
        except ValueError:
            return False
        rows = self._rows
        is_followed = rows.follow()[1:] & (np.diff(rows.start // DAY) == 0)
        waits = np.diff(rows.start)[is_followed]
        numbers = np.nan_to_num(numbers[rows.row[:-1][is_followed]])
        both_vary = len(waits) > 5 and np.ptp(waits) > 0 and np.ptp(numbers) > 0
        return bool(both_vary and np.corrcoef(waits, numbers)[0, 1] > 0.9)

    def warn_of_places(self, has_positions: bool) -> None:
        """Warn of the columns that may hold a row's position or its destination."""
        table = self._table
        origin, *destinations = self._layout.places
        pairs = [column for column in self._columns if holds_pairs(table, column)]
        coordinates = pairs or coordinate_columns(table, self._columns)
        has_point = len(pairs) > 0 or len(coordinates) > 1
        wants_point = not has_positions and 0 not in (self._given["latitude"], self._given["x"])
        if has_point and wants_point and not origin.axes:
            self._warn(coordinates[0], "coordinates, so no station has any", f"{OPTIONS}, or else latitude_column=0")
        if destinations or self._given["destination"] == 0 or self._layout.has_fixes:
            return
        effect = "destinations, so users stay where they start"
        for column in self._columns:
            if origin.station is not None and self._holds_stations(column, origin.station):
                fix = f"destination_column={table.option_for(column)}, or else destination_column=0"
                self._warn(column, effect, fix)
                return
        if has_point and origin.axes:
            fix = "destination_column=0, or call the columns start_lat, start_lon, end_lat and end_lon with no option"
            self._warn(coordinates[0], effect, fix)

    def _holds_stations(self, column: int, station: int) -> bool:
        """Whether the column has the stations' names, but mostly not those of its own rows."""
        cells = self._top[column]
        labels = set(cells) - {""}
        stations = set(self._top[station])
        shared = len(labels & stations)
        if all(map(NUMBER.fullmatch, labels)) and not self._is_named(column, set(AT_DESTINATION)):
            are_alike = shared >= 0.8 * len(labels | stations)  # small numbers may be shared by chance
        else:
            are_alike = 2 * shared >= len(labels)
        return are_alike and bool(np.mean(cells != self._top[station]) > 0.2)

    def warn_of_offers(self, lacks_bids: bool, lacks_requests: bool) -> None:
        """Warn of the columns that may hold the bids or the requests which are drawn instead."""
        for column in self._columns:
            cell = first_cell(self._table, column)
            if not is_amount(cell):
                continue
            if lacks_bids and (names_a_bid(self._table.header[column]) or not NUMBER.fullmatch(cell)):
                self._warn(column, "bids, so they are drawn", "its name to 'bid', or else bids=")
            elif lacks_requests and self._is_named(column, _OF_REQUESTS) and not self._is_named(column, {"id"}):
                self._warn(column, "requests, so they are drawn", "its name to 'vms', or else requests=")

    def likely_user(self) -> int | None:
        """The column whose labels repeat, but never at one time, though the rows often share their times."""
        rows = self._rows
        if len(rows.row) < 2 or self._clashes(np.zeros(len(rows.row), np.int64)).mean() < 0.2:
            return None
        for column in self._columns:
            labels, label = distinct(self._top[column][rows.row])
            are_names = not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", text) for text in labels)
            if are_names and 2 * len(labels) <= len(label) and self._clashes(label).mean() < 0.01:
                return column
        return None

    def _clashes(self, user: Ints) -> Bools:
        rows = self._rows
        return overlapping(rows._replace(user=user, end=np.maximum(rows.end, rows.start + 1e-3)).in_order())

    def _is_named(self, column: int, vocabulary: set[str]) -> bool:
        return not vocabulary.isdisjoint(words(self._table.header[column]))

    def _warn(self, column: int, content: str, fix: str) -> None:
        self._table.warn(f"ignored {self._table.title(column)}, which may hold {content}: set {fix}")
