"""A column of times, as evenly spaced slots."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from datetime import timezone as fixed_zone
from typing import NamedTuple, NoReturn
from zoneinfo import ZoneInfo

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints
from vmshare_env.files.cells import DATE_OR_CLOCK, column_key
from vmshare_env.files.table import Table

DAY = 86_400
USUAL_INTERVAL = 600
UNITS = {"hour": 3600, "hours": 3600, "minute": 60, "minutes": 60, "seconds": 1, "step": 300}
_ORIGIN = datetime(1970, 1, 1)
_UNKNOWN_ZONE = fixed_zone(timedelta(), "unknown")  # epoch times do not say where they were taken
_SPREADSHEET_ORIGIN = 25_569  # the serial number of 1970-01-01
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d*)?([eE]\+?\d\d?)?")
_COMPACT_DATE = re.compile(r"(?P<date>20\d\d[01]\d[0-3]\d)(?P<clock>(?:\d\d){0,3})")
_YEAR_LAST = re.compile(r"(?<![\d:./-])(?P<first>\d\d?)(?P<mark>[./-])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)\b")


class Clock(NamedTuple):
    """Slot `n` begins `first + n * interval` seconds after 1970 began on the trace's own clock."""

    first: int
    interval: int
    knows_midnight: bool = True

    def name(self, slot: int) -> str:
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
        cells = table[column]
        table.require(column, cells != "", "is not a time")
        if date_column is not None:
            table.require(date_column, table[date_column] != "", "is not a date")
            cells[:] = [_joined(date, time) for date, time in zip(table[date_column], cells, strict=True)]
        index = {text: k for k, text in enumerate(dict.fromkeys(cells))}
        self._texts = list(index)
        self._text_of_row = np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))

    def slots(self, interval: int | None, dayfirst: bool | None, timezone: str | None) -> tuple[Ints, Clock]:
        """Each row's slot. Without `interval`, the slots are as far apart as most times are."""
        if _PLAIN_NUMBER.fullmatch(self._texts[0]) and not all(map(_COMPACT_DATE.fullmatch, self._texts)):
            seconds, own_zone = self._from_numbers(interval)
        else:
            seconds, own_zone = self._from_dates(dayfirst)
        zone = own_zone if timezone is None else _zone(timezone)
        if own_zone and zone:
            # One offset serves throughout, so that a change to summer time is neither a gap nor a duplicate.
            offset = datetime.fromtimestamp(seconds.min(), zone).utcoffset() or timedelta()
            seconds += offset.total_seconds()
        whole_seconds = _rounded(seconds)
        first = int(whole_seconds.min())
        interval = interval or int(_usual_gap(whole_seconds) or USUAL_INTERVAL)
        slots, excess = np.divmod(whole_seconds - first, interval)
        if excess.any():
            spacing = f"the spacing of {interval / 60:g} minutes from {self._texts[whole_seconds.argmin()]!r}"
            first_off = int(np.argmax(excess != 0))
            self._refuse(first_off, f"is off {spacing}: set minutes= or time_column=")
        clock = Clock(first, interval, knows_midnight=zone is not _UNKNOWN_ZONE)
        return slots[self._text_of_row], clock

    def _from_numbers(self, interval: int | None) -> tuple[Floats, tzinfo | None]:
        """Epoch times, a spreadsheet's serial numbers, or a count from the first row."""
        for index, text in enumerate(self._texts):
            if not _PLAIN_NUMBER.fullmatch(text):
                self._refuse(index, "is not a number, as the first time is")
        numbers = np.array([float(text.replace(",", ".")) for text in self._texts])
        for per_second in 1, 1e3, 1e6, 1e9:
            is_epoch = (numbers > 1e8 * per_second) & (numbers < 1e10 * per_second)
            if is_epoch.all():
                return numbers / per_second, _UNKNOWN_ZONE
            if is_epoch.any() and numbers.min() > 1e8:
                self._refuse(int(is_epoch.argmin()), "is not an epoch time in the unit of the others")
        if numbers.max() > 1e8:
            self._refuse(int(numbers.argmax()), "is far from the other times")
        gap = _usual_gap(numbers) or 1
        are_serial_numbers = numbers.min() > _SPREADSHEET_ORIGIN and numbers.max() < 80_000 and gap < 1
        if are_serial_numbers:
            return (numbers - _SPREADSHEET_ORIGIN) * DAY, None
        column_name = column_key(self._table.header[self._column])
        unit = interval / gap if interval else UNITS.get(column_name)
        if unit is None and gap != 1:
            self._refuse(int(numbers.argmax()), "is a time in an unknown unit: set minutes= to a row's length")
        self._table.notes.append("the times only count rows: assumed that the first is at midnight")
        return (numbers - numbers.min()) * (unit or USUAL_INTERVAL), None

    def _from_dates(self, dayfirst: bool | None) -> tuple[Floats, tzinfo | None]:
        dayfirst = self._is_day_first() if dayfirst is None else dayfirst
        moments: list[datetime] = []
        for index, text in enumerate(self._texts):
            try:
                moments.append(_parse(text, dayfirst))
            except (ValueError, OverflowError):
                order = f" with dayfirst={dayfirst}" if _YEAR_LAST.search(text) else ""
                self._refuse(index, f"is not a date or a time{order}")
            if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
                self._refuse(index, "cannot be compared with the first time: only one has a UTC offset")
        seconds = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]
        return np.array(seconds), min(moments).tzinfo

    def _is_day_first(self) -> bool:
        ambiguous = []
        for index, text in enumerate(self._texts):
            date = _YEAR_LAST.search(text)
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


def _joined(date: str, time: str) -> str:
    day = date.removesuffix(" 00:00:00")
    is_bare_hour = time.isdecimal()
    return f"{day} {time}:00" if is_bare_hour else f"{day} {time}"


def _rounded(seconds: Floats) -> Ints:
    """Loggers run a few seconds late, and spreadsheets round their serial numbers."""
    on_the_minute = 60 * np.round(seconds / 60)
    if np.abs(seconds - on_the_minute).max() < 10:
        return on_the_minute.astype(np.int64)
    return np.round(seconds).astype(np.int64)


def _parse(text: str, dayfirst: bool) -> datetime:
    from dateutil import parser

    if compact := _COMPACT_DATE.fullmatch(text):
        text = f"{compact['date']}T{compact['clock']:0<6}"
    elif date := _YEAR_LAST.search(text):
        # dateutil would swap a day and a month that do not fit the order it was given.
        day = date["first"] if dayfirst else date["second"]
        month = date["second"] if dayfirst else date["first"]
        year = date["year"] if len(date["year"]) == 4 else f"20{date['year']}"
        iso_date = datetime(int(year), int(month), int(day)).date().isoformat()
        text = text.replace(date[0], iso_date)
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        if not DATE_OR_CLOCK.search(text):
            raise
    # A zone's abbreviation alone is ambiguous, and must not be read by this computer's own zone.
    return parser.parse(text, default=_ORIGIN, tzinfos=lambda name, offset: offset)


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
