"""A column of times, as evenly spaced slots."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from datetime import timezone as fixed_zone
from typing import NamedTuple, NoReturn
from zoneinfo import ZoneInfo

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.files.cells import DATE_OR_CLOCK, column_key
from vmshare_env.files.table import Table

DAY = 86_400
USUAL_INTERVAL = 600
UNITS = {"hour": 3600, "hours": 3600, "minute": 60, "minutes": 60, "seconds": 1, "step": 300}
_ORIGIN = datetime(1970, 1, 1)
_UNKNOWN_ZONE = fixed_zone(timedelta(), "unknown")  # epoch times do not say where they were taken
_SPREADSHEET_ORIGIN = 25_569  # the serial number of 1970-01-01
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d*)?([eE]\+?\d\d?)?")
_COMPACT_DATE = re.compile(r"(20\d\d[01]\d[0-3]\d)((?:\d\d){0,3})")
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)\b")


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
        self._table, self._column = table, column
        cells = table[column]
        table.require(column, cells != "", "is not a time")
        if date_column is not None:
            table.require(date_column, table[date_column] != "", "is not a date")
            cells[:] = [
                f"{date.removesuffix(' 00:00:00')} {time}{':00' * time.isdecimal()}"
                for date, time in zip(table[date_column], cells, strict=True)
            ]
        index = {text: k for k, text in enumerate(dict.fromkeys(cells))}
        self._texts = list(index)
        self._text_of_row = np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))

    def slots(self, interval: int | None, dayfirst: bool | None, timezone: str | None) -> tuple[Array, Clock]:
        """Each row's slot. Without `interval`, the slots are as far apart as most times are."""
        if _PLAIN_NUMBER.fullmatch(self._texts[0]) and not all(map(_COMPACT_DATE.fullmatch, self._texts)):
            seconds, own_zone = self._from_numbers(interval)
        else:
            seconds, own_zone = self._from_dates(dayfirst)
        zone = own_zone if timezone is None else _zone(timezone)
        if own_zone and zone:
            # One offset serves throughout, so that a change to summer time is neither a gap nor a duplicate.
            seconds += (datetime.fromtimestamp(seconds.min(), zone).utcoffset() or timedelta()).total_seconds()
        # Loggers run a few seconds late, and spreadsheets round their serial numbers.
        minutes = 60 * np.round(seconds / 60)
        seconds = (minutes if np.abs(seconds - minutes).max() < 10 else np.round(seconds)).astype(np.int64)
        interval = interval or int(_usual_gap(seconds) or USUAL_INTERVAL)
        slots, excess = np.divmod(seconds - seconds.min(), interval)
        if excess.any():
            spacing = f"the spacing of {interval / 60:g} minutes from {self._texts[seconds.argmin()]!r}"
            self._refuse(int(excess.astype(bool).argmax()), f"is off {spacing}: set minutes= or time_column=")
        return slots[self._text_of_row], Clock(int(seconds.min()), interval, zone is not _UNKNOWN_ZONE)

    def _from_numbers(self, interval: int | None) -> tuple[Array, tzinfo | None]:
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
        if numbers.min() > _SPREADSHEET_ORIGIN and numbers.max() < 80_000 and gap < 1:
            return (numbers - _SPREADSHEET_ORIGIN) * DAY, None
        unit = interval / gap if interval else UNITS.get(column_key(self._table.header[self._column]))
        if unit is None and gap != 1:
            self._refuse(int(numbers.argmax()), "is a time in an unknown unit: set minutes= to a row's length")
        self._table.notes.append("the times only count rows: assumed that the first is at midnight")
        return (numbers - numbers.min()) * (unit or USUAL_INTERVAL), None

    def _from_dates(self, dayfirst: bool | None) -> tuple[Array, tzinfo | None]:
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
        dates = {index: date for index, text in enumerate(self._texts) if (date := _YEAR_LAST.search(text))}
        for date in dates.values():
            if max(int(date[1]), int(date[3])) > 12 or date[2] == ".":
                return int(date[3]) <= 12
        for index, date in dates.items():
            if int(date[1]) != int(date[3]):
                self._refuse(index, "may start with the day or the month: set dayfirst=true or dayfirst=false")
        return True

    def _refuse(self, index: int, problem: str) -> NoReturn:
        self._table.refuse(int(np.argmax(self._text_of_row == index)), self._column, problem)


def _parse(text: str, dayfirst: bool) -> datetime:
    from dateutil import parser

    if compact := _COMPACT_DATE.fullmatch(text):
        text = f"{compact[1]}T{compact[2]:0<6}"
    elif date := _YEAR_LAST.search(text):
        # dateutil would swap a day and a month that do not fit the order it was given.
        day, month = (date[1], date[3]) if dayfirst else (date[3], date[1])
        year = date[4] if len(date[4]) == 4 else f"20{date[4]}"
        text = text.replace(date[0], datetime(int(year), int(month), int(day)).date().isoformat())
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        if not DATE_OR_CLOCK.search(text):
            raise
    # A zone's abbreviation alone is ambiguous, and must not be read by this computer's own zone.
    return parser.parse(text, default=_ORIGIN, tzinfos=lambda name, offset: offset)


def _usual_gap(times: Array) -> float:
    """The commonest distance between neighbouring times; 0 if there is one time."""
    gaps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    return gaps[counts.argmax()] if len(gaps) else 0


def _zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        raise ValueError(f"timezone must be a name such as 'Europe/Rome' or 'UTC', not {name!r}") from None
