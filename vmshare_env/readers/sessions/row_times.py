"""When each row begins and ends, in seconds on the trace's own clock."""

import copy
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints
from vmshare_env.readers.cells import distinct, is_hours, is_number
from vmshare_env.readers.sessions.columns import SessionColumns
from vmshare_env.readers.table import time_formats
from vmshare_env.readers.table.names import DAY, HOUR, time_unit
from vmshare_env.readers.table.numbers import is_blank, read_numbers
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.times import Times, check_epoch_times
from vmshare_env.readers.warnings import NOTE_PREFIX

_MONTH = re.compile(r"(?:(?P<year>\d{4})[-/.]?)?(?P<month>\d\d?)(?:-01(?: 00:00:00)?)?")
_AFTER_HOUR = re.compile(r"([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?![\d:])(.*)")
_DURATION = re.compile(r"(?:(\d+) days?,? ?)?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_AMOUNT = re.compile(r"(\d+(?:\.\d+)?) ?([a-z]+) ?")
_QUARTER_HOUR = 900  # every zone lies a whole number of these from Greenwich
_EPOCH = 1e8
_LATEST = 1e10


class TimeOptions(NamedTuple):
    """The options that say how the times are written."""

    unit: float | None
    dayfirst: bool | None
    timezone: str | None
    decimal: str | None


class RowTimes:
    """Each row's `start` and `end` in seconds, with NaN for a blank. For position fixes, `end` is None."""

    def __init__(self, table: Table, layout: SessionColumns, time_options: TimeOptions) -> None:
        self._table = table
        self._layout = layout
        self._options = time_options
        self.knows_midnight = True
        self._has_end_dates = False
        self.has_counts = False  # plain numbers that are no epoch times
        self.uses_unit = False
        columns = [layout.start] if layout.end is None else [layout.start, layout.end]
        are_numbers = [_is_number(_first(table[column])) for column in columns]
        if len(set(are_numbers)) > 1:
            fix = "or set end_column=, or duration_column= for a length"
            raise ValueError(f"{table.name}: write {' and '.join(map(table.title, columns))} alike, {fix}")
        if all(are_numbers):
            times = self._from_numbers(columns)
            lack_dates = [not (times > DAY).any()] * len(columns)
        else:
            times = self._from_texts(columns, [table[column] for column in columns])
            lack_dates = [_is_clock(_first(table[column])) for column in columns]
        self.uses_dates = lack_dates[0] and layout.date is not None
        if lack_dates[0] and layout.date is not None:
            self._add_dates(times, layout.date)
        self.start = times[0]
        self.end = None
        if layout.duration is not None:
            self.end = self.start + self._durations(layout.duration)
        elif layout.end is not None:
            self.end = times[1]
            if lack_dates[1] and not all(are_numbers) and not self._has_end_dates:
                # An earlier clock is the next day's, and one such as 33:00:00 may be over a day later.
                self.end = np.maximum(self.end, self.start + (self.end - self.start) % DAY)

    def _add_dates(self, times: Floats, date: int) -> None:
        layout = self._layout
        columns = [date] if layout.end_date is None or len(times) == 1 else [date, layout.end_date]
        midnights = self._from_texts(columns, [_dates_in(self._table, column, layout) for column in columns])
        times += midnights // DAY * DAY
        self._has_end_dates = len(columns) > 1

    def _from_texts(self, columns: list[int], cells: Sequence[Array]) -> Floats:
        """Seconds from written times, with shape (columns, rows).

        Millions of different times lie in a few thousand hours, so only one time of each hour is parsed in full.
        """
        texts = np.concatenate(cells)
        heads, head_of_text = distinct(text.partition(":")[0] for text in texts)
        tails, tail_of_text = distinct(text.partition(":")[2] for text in texts)
        clocks = [_AFTER_HOUR.fullmatch(tail) for tail in tails]
        past_hour = np.array([60 * int(clock[1]) + float(clock[2] or 0) if clock else np.nan for clock in clocks])
        endings = (clock[3] if clock else f":{tail}" for clock, tail in zip(clocks, tails, strict=True))
        _, ending_of_tail = distinct(endings)
        filled = np.flatnonzero(~np.array([is_blank(head) or head == "NaT" for head in heads])[head_of_text])
        seconds = np.full(len(texts), np.nan)
        if len(filled):
            hours = (head_of_text * len(tails) + ending_of_tail[tail_of_text])[filled]
            _, first, hour_of_text = np.unique(hours, return_index=True, return_inverse=True)
            past = past_hour[tail_of_text[filled]]
            read = self._read_in_full(columns, texts, filled[first])
            hour_starts = _in_quarter_hours(read - past[first])
            seconds[filled] = np.where(np.isnan(past), read[hour_of_text], hour_starts[hour_of_text] + past)
        return seconds.reshape(len(columns), -1)

    def _read_in_full(self, columns: list[int], texts: Array, chosen: Ints) -> Ints:
        """The seconds of the `chosen` texts.

        They are parsed as one column, so that they share one zone and one order of day and month.
        """
        few = copy.copy(self._table)
        few.notes = []
        few.header = [" or ".join(filter(None, (few.header[column] for column in columns)))] * len(few.header)
        few.rearrange(chosen % len(self._table), {columns[0]: texts[chosen]})
        slots, clock = Times(few, columns[0], None).slots(1, self._options.dayfirst, self._options.timezone)
        self._table.notes += [note for note in few.notes if note.startswith(NOTE_PREFIX)]
        self.knows_midnight = clock.knows_midnight
        return clock.first + slots

    def _from_numbers(self, columns: list[int]) -> Floats:
        """Seconds from epoch times, a spreadsheet's serial dates or counts, with shape (columns, rows)."""
        table = self._table
        numbers = np.array(read_numbers(table, columns, self._options.decimal))
        for column, values in zip(columns, numbers, strict=True):
            table.require(column, ~(values < 0) & ~np.isinf(values), "is not a time")
        lowest = np.nanmin(numbers)
        highest = np.nanmax(numbers)
        unit = self._unit(columns[0])
        if highest * min(unit or 1, 1) > _EPOCH:
            if np.nanmedian(numbers) > _EPOCH:
                for column, values in zip(columns, numbers, strict=True):
                    table.require(column, ~(values < _EPOCH), "is far from the other times: mend or remove its row")
            extremes = np.array([np.nanargmin(numbers), np.nanargmax(numbers)])
            first = self._read_in_full(columns, np.concatenate([table[column] for column in columns]), extremes)[0]
            per_second = 1000 ** round(math.log(lowest / first, 1000))
            for column, values in zip(columns, numbers, strict=True):
                check_epoch_times(table, column, values / per_second)
            return numbers / per_second + _in_quarter_hours(first - lowest / per_second)
        if not unit and time_formats.SPREADSHEET_ORIGIN < lowest <= highest < 80_000 and (numbers % 1 > 0).any():
            self.has_counts = True
            title = table.title(columns[0])
            table.warn(f"{title} was read as a spreadsheet's serial dates: set unit='s' if it counts seconds")
            return np.round((numbers - time_formats.SPREADSHEET_ORIGIN) * DAY)
        self.has_counts = True
        table.notes.append("the times are counts: assumed that 0 is at midnight")
        return np.array([self._in_seconds(column, row, unit) for column, row in zip(columns, numbers, strict=True)])

    def _unit(self, column: int) -> float | None:
        """The seconds in one of the column's numbers, by its name or else the option."""
        named = time_unit(self._table.header[column])
        self.uses_unit |= named in (None, self._options.unit)
        return named or self._options.unit

    def _in_seconds(self, column: int, numbers: Floats, otherwise: float | None) -> Floats:
        table = self._table
        unit = time_unit(table.header[column]) or otherwise
        if unit is None:
            table.warn(f"{table.title(column)} has no unit, and was read as seconds: set unit='s', 'min' or 'h'")
        seconds = np.round(numbers * (unit or 1), 6)
        table.require(column, ~(np.abs(seconds) > _LATEST), "is too long a time")
        return seconds

    def _durations(self, column: int) -> Floats:
        table = self._table
        if _is_number(_first(table[column])):
            (numbers,) = read_numbers(table, [column], self._options.decimal)
            return self._in_seconds(column, numbers, self._unit(column))
        texts, text_of_row = distinct(table[column])
        seconds = np.full(len(texts), np.nan)
        unit = self._unit(column)
        for index, text in enumerate(texts):
            if found := _DURATION.fullmatch(text):
                days, hours, minutes, rest = (float(part or 0) for part in found.groups())
                seconds[index] = days * DAY + hours * HOUR + minutes * 60 + rest
                if found[4] is None and unit is None:
                    table.warn(f"{table.title(column)} was read as hours:minutes: set unit='h', or 'min' if it is not")
                elif found[4] is None and unit != HOUR:
                    seconds[index] /= 60
            elif (length := seconds_in_words(text)) is not None:
                seconds[index] = length
            elif not is_blank(text):
                table.refuse(int(np.argmax(text_of_row == index)), column, "is not a duration such as 90 or 0:01:30")
        return seconds[text_of_row]


def seconds_in_words(text: str) -> float | None:
    """The length of "20 min", "1h 30m" or "PT1H30M", or None for any other text. A bare "20 m" may be metres."""
    plain = text.casefold().removeprefix("pt")
    parts = [(float(amount), time_unit(unit)) for amount, unit in _AMOUNT.findall(plain)]
    if not parts or _AMOUNT.sub("", plain) or re.fullmatch(r"[\d. ]+m", text) or not all(unit for _, unit in parts):
        return None
    return sum(amount * (unit or 0) for amount, unit in parts)


def _first(cells: Array) -> str:
    return next((cell for cell in cells if not is_blank(cell)), "")


def _is_number(cell: str) -> bool:
    return is_number(cell) and not time_formats.COMPACT_DATE.fullmatch(cell)


def _is_clock(cell: str) -> bool:
    return bool(re.match(r"\d\d?:", cell)) or is_hours(cell)


def _in_quarter_hours(seconds: Floats) -> Floats:
    return np.round(seconds / _QUARTER_HOUR) * _QUARTER_HOUR


def _dates_in(table: Table, column: int, layout: SessionColumns) -> Array:
    """Each row's date as text, from dates, day numbers, or the days of the month that another column gives."""
    texts, text_of_row = distinct(table[column])
    numbers = [text for text in texts if text]
    numbered = time_formats.numbered_days(numbers) if numbers else None
    if not numbered:
        return table[column]
    if layout.month is None or max(map(float, numbers)) > 31:
        date_of = dict(zip(numbers, numbered, strict=True))
        return np.array([date_of.get(text, "") for text in texts], object)[text_of_row]
    days = np.array([f"-{float(text):02.0f}" if text else "" for text in texts], object)[text_of_row]
    dates = _months(table, layout.month) + days
    any_year = "2000" if "-02-29" in set(dates) else "2001"
    years = np.array(any_year, object) if layout.year is None else table[layout.year]
    lacks_year = np.array([date.startswith("-") for date in dates])
    return np.where(days == "", "", np.where(lacks_year, years + dates, dates))


def _months(table: Table, column: int) -> Array:
    """As "2014-06", or "-06" with no year."""
    texts, text_of_row = distinct(table[column])
    months = []
    for index, text in enumerate(texts):
        if text.isalpha() and text[:3].lower() in time_formats.MONTH_NAMES:
            text = str(time_formats.MONTH_NAMES.index(text[:3].lower()) + 1)
        if not (found := _MONTH.fullmatch(text)):
            table.refuse(int(np.argmax(text_of_row == index)), column, "is not a month such as 201406 or 6")
        months.append(f"{found['year'] or ''}-{found['month']:0>2}")
    return np.array(months, object)[text_of_row]
