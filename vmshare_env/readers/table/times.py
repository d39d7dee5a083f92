"""A column of times, as evenly spaced slots."""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo
from datetime import timezone as fixed_zone
from typing import NamedTuple, NoReturn
from zoneinfo import ZoneInfo

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints
from vmshare_env.readers.cells import SCIENTIFIC, column_key, distinct
from vmshare_env.readers.table import time_formats
from vmshare_env.readers.table.names import DAY as DAY
from vmshare_env.readers.table.names import HOUR, time_unit
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.time_formats import COMPACT_DATE, END_OF_DAY, SPREADSHEET_ORIGIN, YEAR_LAST

USUAL_INTERVAL = 600
STEP = 300  # seconds
_UNKNOWN_ZONE = fixed_zone(timedelta(), "unknown")  # epoch times do not say where they were taken
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d*)?([eE][-+]?\d\d?)?")
_MINUTES_ONLY = re.compile(r"[0-5]\d:[0-5]\d\.\d")
_DATE_IN_DIGITS = re.compile(r"\d\d(0[1-9]|1[0-2])[0-3]\d([01]\d|2[0-3])([0-5]\d){1,2}")
_EXPORT_AGAIN = "use the original file, or save the times in full"


class Clock(NamedTuple):
    """The times of evenly spaced slots.

    Slot `n` begins `first + n * interval` seconds after 1970-01-01 00:00 in the trace's local time. `knows_midnight`
    is false for epoch times with no zone.
    """

    first: int
    interval: int
    knows_midnight: bool = True

    def name(self, slot: int) -> str:
        """The slot's time as a message shows it."""
        seconds = self.first + int(slot) * self.interval
        moment = str(np.datetime64(seconds, "s")).replace("T", " ").removesuffix(":00")
        if 0 <= self.first < 365 * DAY:  # the trace gave no dates
            return f"day {seconds // DAY + 1} {moment.split()[1]}"
        return moment if self.knows_midnight else f"{moment} UTC"


class Times:
    """The distinct texts of a table's time column, joined to those of its date column if it has one."""

    def __init__(self, table: Table, column: int, date_column: int | None) -> None:
        self._table = table
        self._column = column
        self._name = table.header[column]
        cells = table[column]
        table.require(column, cells != "", "is not a time")
        texts, self._text_of_row = distinct(cells)
        starts = time_formats.range_starts(texts)
        self._are_ranges = starts is not None
        self._texts = [time_formats.plain_clock(text) for text in starts or texts]
        self._mark_ends = False
        if date_column is not None:
            self._join_dates(date_column)

    def _join_dates(self, column: int) -> None:
        table = self._table
        table.require(column, table[column] != "", "is not a date")
        texts, date_of_row = distinct(table[column])
        numbered = time_formats.numbered_days(texts)
        hours_run_on = any(_PLAIN_NUMBER.fullmatch(text) and _number(text) > 24 for text in self._texts)
        if numbered and hours_run_on:
            return
        dates = numbered or texts
        cells = table[self._column]
        pairs = zip(date_of_row, self._text_of_row, strict=True)
        cells[:] = [time_formats.joined(dates[date], self._texts[time]) for date, time in pairs]
        self._texts, self._text_of_row = distinct(cells)

    def slots(self, interval: int | None, dayfirst: bool | None, timezone: str | None) -> tuple[Ints, Clock]:
        """Each row's slot. Without `interval`, the slots are as far apart as most times are."""
        if _PLAIN_NUMBER.fullmatch(self._texts[0]) and not all(map(COMPACT_DATE.fullmatch, self._texts)):
            seconds, own_zone = self._from_numbers(interval)
        else:
            seconds, own_zone = self._from_dates(dayfirst)
        zone = own_zone if timezone is None else _zone(timezone)
        if own_zone and zone:
            # One offset serves throughout, so that a change to summer time is neither a gap nor a duplicate.
            offset = datetime.fromtimestamp(seconds.min(), zone).utcoffset() or timedelta()
            seconds += offset.total_seconds()
        elif zone:
            self._warn_of_unknown_zone(zone, seconds[0])
        whole_seconds = _rounded(seconds)
        first = int(whole_seconds.min())
        interval = interval or int(_usual_gap(whole_seconds) or USUAL_INTERVAL)
        slots, excess = np.divmod(whole_seconds - first, interval)
        if excess.any():
            spacing = f"the spacing of {interval / 60:g} minutes from {self._texts[whole_seconds.argmin()]!r}"
            fix = ": set minutes= or time_column="
            if own_zone and set(excess.tolist()) <= {0, HOUR, interval - HOUR}:
                fix = " by an hour, as after a change to or from summer time: set minutes=60 and gaps='interpolate'"
            self._refuse(int(np.argmax(excess != 0)), f"is off {spacing}{fix}")
        if self._mark_ends:
            self._table.notes.append("days end at 24:00, so each time was read as the end of its row")
            first -= interval
        clock = Clock(first, interval, knows_midnight=zone is not _UNKNOWN_ZONE)
        return slots[self._text_of_row], clock

    def _from_numbers(self, interval: int | None) -> tuple[Floats, tzinfo | None]:
        """Epoch times, a spreadsheet's serial numbers, or a count."""
        for index, text in enumerate(self._texts):
            if not _PLAIN_NUMBER.fullmatch(text):
                self._refuse(index, "is not a number, as the first time is")
        numbers = np.array([_number(text) for text in self._texts])
        unit = time_unit(self._name)
        for per_second in 1, 1e3, 1e6, 1e9:
            is_epoch = (numbers > 1e8 * per_second) & (numbers < 1e10 * per_second)
            if is_epoch.all():
                if len(numbers) > 2:
                    check_epoch_times(self._table, self._column, numbers / per_second)
                return numbers / per_second, _UNKNOWN_ZONE
            if is_epoch.any() and numbers.min() > 1e8:
                self._refuse(int(is_epoch.argmin()), "is not an epoch time in the unit of the others")
        if numbers.max() * min(unit or 1, 1) > 1e8:
            self._refuse(int(numbers.argmax()), "is far from the other times")
        gap = _usual_gap(numbers) or 1
        key = column_key(self._name)
        may_be_days = key in ("date", "day", "datetime") or (gap < 1 and unit in (None, DAY))
        if may_be_days and numbers.min() > SPREADSHEET_ORIGIN and numbers.max() < 80_000:
            return (numbers - SPREADSHEET_ORIGIN) * DAY, None
        if unit is None and key == "step":
            unit = STEP
        if unit is None and self._are_ranges and numbers.max() <= 24:
            unit = HOUR
        return self._from_counts(numbers, gap, unit, interval), None

    def _from_counts(self, counts: Floats, gap: float, unit: float | None, interval: int | None) -> Floats:
        """Seconds, from numbers that are usually `gap` apart. `unit` is the seconds in one, if known."""
        table = self._table
        title = table.title(self._column)
        if interval and not (unit and math.isclose(gap * unit, interval, rel_tol=1e-3)):
            unit = interval / gap
        if unit is None:
            if gap != 1:
                self._refuse(int(counts.argmax()), "is a time in an unknown unit: set minutes= to a row's length")
            table.warn(f"{title} has no unit, so rows were taken as 10 minutes long: set minutes= to their length")
            unit = USUAL_INTERVAL
        elif not interval and gap * unit > DAY:
            table.warn(f"by the unit of {title}, a row lasts {gap * unit / DAY:g} days: set minutes= to its length")
        seconds = counts * unit
        # A count from 1 names the ends of its rows, so it too starts at midnight.
        starts_late = seconds.min() % DAY > 1.001 * gap * unit
        if starts_late and unit == HOUR and (self._are_ranges or time_unit(self._name) == HOUR):
            return seconds
        if starts_late and not interval and time_unit(self._name) and np.ptp(seconds) >= DAY:
            table.warn(
                f"{title} starts at {counts.min():g}, which was taken as midnight: "
                f"set minutes={gap * unit / 60:g} if it is, or else give dates"
            )
        table.notes.append("the times only count rows: assumed that the first is at midnight")
        return seconds - seconds.min()

    def _from_dates(self, dayfirst: bool | None) -> tuple[Floats, tzinfo | None]:
        """Seconds since 1970 from written dates and times, and their zone if they give one."""
        if years_first := time_formats.with_years_first(self._texts):
            if dayfirst:
                self._table.warn(f"dates such as {self._texts[0]!r} seem to start with the year: leave out dayfirst=")
            else:
                self._table.notes.append("dates start with the year")
                self._texts = years_first
        dayfirst = self._is_day_first() if dayfirst is None else dayfirst
        moments: list[datetime] = []
        for index, text in enumerate(self._texts):
            if _MINUTES_ONLY.fullmatch(text):
                self._refuse(index, f"has lost its date and hour to a spreadsheet's format: {_EXPORT_AGAIN}")
            try:
                moments.append(time_formats.parse(text, dayfirst))
            except (ValueError, OverflowError):
                order = f" with dayfirst={dayfirst}" if YEAR_LAST.search(text) else ""
                self._refuse(index, f"is not a date or a time{order}")
            if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
                self._refuse(index, "cannot be compared with the first time: only one has a UTC offset")
        midnights = [text for text, at in zip(self._texts, moments, strict=True) if at.hour == at.minute == 0]
        runs_on = any(map(time_formats.PAST_MIDNIGHT.search, self._texts))
        self._mark_ends = bool(midnights) and not runs_on and all(map(END_OF_DAY.search, midnights))
        seconds = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]
        is_named_utc = re.search(r"(?<![a-z])(utc|gmt)\W?$", self._name.casefold())
        return np.array(seconds), min(moments).tzinfo or (UTC if is_named_utc else None)

    def _warn_of_unknown_zone(self, zone: tzinfo, first: float) -> None:
        written = re.search(r":\d\d(?: [AP]M)? ([A-Z]{3,5})\b", self._texts[0])
        if written and written[1] != datetime.fromtimestamp(first, zone).tzname():
            self._table.warn(
                f"{written[1]} names no one zone, so the times were taken as written: "
                "write offsets such as +05:30, or leave out timezone="
            )
        elif not written and str(zone) != "UTC":
            self._table.warn(
                "timezone= has no effect, as the times name no zone and were taken as local: "
                "leave it out, or end their columns' names with '(UTC)' if they are in UTC"
            )

    def _is_day_first(self) -> bool:
        """Whether dates such as 01/02/2024 start with the day, by the first that shows it."""
        ambiguous = []
        for index, text in enumerate(self._texts):
            date = YEAR_LAST.search(text)
            if not date:
                continue
            first = int(date["first"])
            second = int(date["second"])
            if max(first, second) > 12 or date["mark"] == ".":
                return second <= 12
            if first != second:
                ambiguous.append(index)
        if ambiguous:
            self._refuse(ambiguous[0], "may start with the day or the month: set dayfirst=true or dayfirst=false")
        return True

    def _refuse(self, index: int, problem: str) -> NoReturn:
        first_row = int(np.argmax(self._text_of_row == index))
        self._table.refuse(first_row, self._column, problem)


def check_epoch_times(table: Table, column: int, seconds: Floats) -> None:
    """Refuse or warn of epoch times that have lost digits, as 1.70951E+12 has, or that are dates without marks."""
    times = np.unique(np.round(seconds[~np.isnan(seconds)]))
    title = table.title(column)
    if not (times % 1000).any():
        is_whole = np.array([not SCIENTIFIC.fullmatch(cell) for cell in table[column]])
        table.require(column, is_whole, f"is a time that has lost its last digits: {_EXPORT_AGAIN}")
    # Six digits leave steps of 10,000 s, and float32 leaves steps of 128 s.
    for step in 10_000, 128:
        if len(times) > 2 and (times % 60).any() and not (times % step).any():
            table.warn(f"every time in {title} is a multiple of {step:,} s, as if rounded: {_EXPORT_AGAIN}")
            break
    dates = (_DATE_IN_DIGITS.fullmatch(cell) for cell in table[column] if cell)
    if len(times) > 20 and all(dates):
        table.warn(f"{title} was read as epoch times, but looks like yymmddhhmm: write the years in full if it is")


def check_dayfirst(dayfirst: bool | None) -> None:
    """Refuse a bad value of the option `dayfirst`."""
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be true or false, not {dayfirst!r}")


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _rounded(seconds: Floats) -> Ints:
    """Whole seconds, or whole minutes if all are near one.

    Loggers run a few seconds late, and spreadsheets round their serial numbers.
    """
    on_the_minute = 60 * np.round(seconds / 60)
    if np.abs(seconds - on_the_minute).max() < 10:
        return on_the_minute.astype(np.int64)
    return np.round(seconds).astype(np.int64)


def _usual_gap(times: Array) -> float:
    """The commonest distance between neighbouring times; 0 if there is one time."""
    distances = np.diff(np.unique(times))
    gaps, counts = np.unique(distances, return_counts=True)
    return gaps[counts.argmax()] if len(gaps) else 0


def _zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        raise ValueError(f"timezone must be a name such as 'Europe/Rome' or 'UTC', not {name!r}") from None
