"""Columns of times and durations, as seconds on the trace's own clock."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, NoReturn
from zoneinfo import ZoneInfo

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats
from vmshare_env.readers.cells import SCIENTIFIC, has_date, is_blank, is_number, is_time, text_of
from vmshare_env.readers.dates import COMPACT, EXPORT_AGAIN, Moments, of_datetimes, of_texts
from vmshare_env.readers.names import DAY, HOUR, column_key, time_unit
from vmshare_env.readers.numbers import read_numbers
from vmshare_env.readers.table import Table

STEP = 300  # the seconds of a step of traffic
_SPREADSHEET_ORIGIN = 25_569  # the serial number of 1970-01-01
_FIRST_EPOCH, _LAST_EPOCH = 1e8, 1e10
_DATE_IN_DIGITS = re.compile(r"\d\d(0[1-9]|1[0-2])[0-3]\d([01]\d|2[0-3])([0-5]\d){1,2}")
_CLOCK_LENGTH = re.compile(r"(?:(\d+) days?,? ?)?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_AMOUNT = re.compile(r"(\d+(?:\.\d+)?) ?([a-z]+) ?")


class Times(NamedTuple):
    """Some columns of times.

    Attributes:
        seconds: of shape (columns, rows), since midnight of 1970-01-01 or of the first day. NaN for a blank.
        has_dates: for each column, whether it or a column of dates gives the day.
        unit: the seconds in one, if the times are plain numbers that count from the trace's own start.
        knows_midnight: false for epoch times with no zone.
        marks_ends: whether days run up to 24:00 and not from 00:00, so that each time is the end of its row.
    """

    seconds: Floats
    has_dates: Bools
    unit: float | None
    knows_midnight: bool
    marks_ends: bool


def read_times(table: Table, columns: Sequence[int], dates: Sequence[int] = (), interval: int | None = None) -> Times:
    """The times of `columns`, which take their days from `dates` if they have none.

    Evenly spaced rows have an `interval`: the seconds from one plain number to the next, or 0 if that is not known.
    """
    are_numbers = {_holds_numbers(table, column) for column in columns}
    if len(are_numbers) > 1:
        fix = "or set end_column=, or duration_column= for a length"
        table.fail(f"write {' and '.join(map(table.title, columns))} alike, {fix}")
    unit, is_epoch = None, False
    seconds: Floats
    if are_numbers == {True}:
        (midnight, clock, offset), unit = _of_numbers(table, columns, interval)
        is_epoch = not np.isnan(offset).all()
    else:
        midnight, clock, offset = _of_written(table, columns)
    is_filled = ~np.isnan(clock)
    has_dates = _all_or_none(table, columns, midnight, is_filled, "a date")
    if dates and not has_dates[0] and not (unit and (clock > DAY).any()):
        midnight[: len(dates)] = _read_dates(table, dates)
        midnight[len(dates) :] = np.where(has_dates[len(dates) :, None], midnight[len(dates) :], midnight[0])
        has_dates[: len(dates)] = True
        seconds = midnight + clock
    else:
        seconds = np.nan_to_num(midnight) + clock
    if re.search(r"(?<![a-z])(utc|gmt)\W?$", table.header[columns[0]].casefold()) and has_dates[0]:
        offset = np.nan_to_num(offset)
    has_zone = _all_or_none(table, columns, offset, is_filled, "a UTC offset")
    if any(has_zone) and not all(has_zone):
        bare = int(has_zone.argmin())
        table.require(columns[bare], ~is_filled[bare], "lacks a UTC offset, unlike the row's other time")
    seconds = _local(table, columns[0], seconds, offset if all(has_zone) else None)
    marks_ends = bool(is_filled.any() and np.nanmax(clock) == DAY and np.nanmin(clock) > 0)
    return Times(seconds, has_dates, unit, not is_epoch or "timezone" in table.options, marks_ends)


def read_durations(table: Table, column: int) -> Floats:
    """Each row's length in seconds, from 90, 0:01:30, "20 min" or "PT20M"."""
    if _holds_numbers(table, column):
        (numbers,) = read_numbers(table, [column])
        table.require(column, ~np.isinf(numbers), "is not a duration")
        return np.round(numbers * _unit(table, column), 6)
    texts = table.texts(column)
    seconds = []
    for text in texts.values:
        if found := _CLOCK_LENGTH.fullmatch(text):
            length = np.dot([DAY, HOUR, 60, 1], [float(part) for part in found.groups("0")])
            is_in_minutes = found[4] is None and _unit(table, column) != HOUR  # 1:30 may be either
            seconds.append(length / 60 if is_in_minutes else length)
        else:
            seconds.append(np.nan if is_blank(text) else seconds_in_words(text))
    texts.require([length is not None for length in seconds], "is not a duration such as 90 or 0:01:30")
    return texts.by_cell(seconds)[0]


def seconds_in_words(text: str) -> float | None:
    """The length of "20 min", "1h 30m" or "PT1H30M", or None for any other text. A bare "20 m" may be metres."""
    plain = text.casefold().removeprefix("pt")
    parts = [(float(amount), time_unit(unit)) for amount, unit in _AMOUNT.findall(plain)]
    if not parts or _AMOUNT.sub("", plain) or re.fullmatch(r"[\d. ]+m", text) or not all(unit for _, unit in parts):
        return None
    return sum(amount * (unit or 0) for amount, unit in parts)


def usual_gap(times: Array) -> float:
    """The commonest distance between neighbouring times; 0 if there is one time."""
    gaps, counts = np.unique(np.diff(np.unique(times[~np.isnan(times)])), return_counts=True)
    return gaps[counts.argmax()] if len(gaps) else 0


def time_name(seconds: float, knows_midnight: bool) -> str:
    """A time as a message shows it."""
    moment = str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")
    if 0 <= seconds < _FIRST_EPOCH:  # the trace gave no dates
        return f"day {int(seconds) // DAY + 1} {moment.split()[1]}"
    return moment if knows_midnight else f"{moment} UTC"


def _holds_numbers(table: Table, column: int) -> bool:
    cells = [cell for cell in map(text_of, table[column].dropna()[:50].tolist()) if not is_blank(cell)]
    return 2 * sum(map(is_number, cells)) > len(cells) and not all(map(COMPACT.fullmatch, cells))


def _all_or_none(table: Table, columns: Sequence[int], part: Floats, is_filled: Bools, what: str) -> Bools:
    """For each column, whether its times have this part. A time that is unlike most is refused."""
    has_part = ~np.isnan(part)
    are_usual = 2 * (has_part & is_filled).sum(axis=1) > is_filled.sum(axis=1)
    for column, is_usual, valid in zip(columns, are_usual, ~is_filled | (has_part == are_usual[:, None]), strict=True):
        table.require(column, valid, f"{'lacks' if is_usual else 'has'} {what}, unlike most")
    return are_usual


def _of_written(table: Table, columns: Sequence[int]) -> Array:
    """The `Moments` of datetimes or texts, as an array of shape (3, columns, rows)."""
    if all(table[column].dtype.kind == "M" for column in columns):
        return np.stack([of_datetimes(table[column]) for column in columns], axis=1)
    texts = table.texts(*columns)
    return np.array(of_texts(texts, texts.values))[:, texts.codes]


def _of_numbers(table: Table, columns: Sequence[int], interval: int | None) -> tuple[Moments, float | None]:
    """Epoch times, a spreadsheet's serial numbers, or else counts and their unit."""
    numbers = np.array(read_numbers(table, columns))
    for column, values in zip(columns, numbers, strict=True):
        table.require(column, ~(values < 0) & ~np.isinf(values), "is not a time")
    unknown = np.full(numbers.shape, np.nan)
    name = table.header[columns[0]]
    unit = time_unit(name) or table.options.get("unit")
    lowest, middle, highest = np.nanquantile(numbers, [0, 0.5, 1])
    if middle * min(unit or 1, 1) > _FIRST_EPOCH:
        seconds = numbers / 1000 ** min(round(math.log(middle / 1e9, 1000)), 3)
        for column, values in zip(columns, seconds, strict=True):
            _check_epoch_times(table, column, values)
        return Moments(seconds // DAY * DAY, seconds % DAY, np.zeros(numbers.shape)), None
    is_on_minutes = np.nanmax(abs(numbers * 1440 - np.round(numbers * 1440))) < 0.01 and (numbers * 1000 % 1).any()
    has_clocks = (numbers % 1 > 0).any() and (highest - lowest < 400 or is_on_minutes)
    are_days = unit == DAY or column_key(name) in ("date", "datetime") or (unit is None and has_clocks)
    if are_days and _SPREADSHEET_ORIGIN < lowest <= highest < 80_000:
        table.notes.append("the times are a spreadsheet's serial numbers")
        seconds = np.round((numbers - _SPREADSHEET_ORIGIN) * DAY)
        return Moments(seconds // DAY * DAY, seconds % DAY, unknown), None
    if interval and not (unit and math.isclose(unit * (usual_gap(numbers) or 1), interval, rel_tol=1e-3)):
        unit = interval / (usual_gap(numbers) or 1)
    if not unit and interval is not None:
        _refuse_unitless(table, columns[0], ["time"], "minutes= to the length of a row")
    unit = unit or _unit(table, columns[0])
    units = [[unit], *([time_unit(table.header[column]) or unit] for column in columns[1:])]
    seconds = np.round(numbers * units, 6)
    for column, values in zip(columns, seconds, strict=True):
        table.require(column, ~(values > _FIRST_EPOCH), "is far from the other times: mend or remove its row")
    return Moments(unknown, seconds, unknown.copy()), unit


def _unit(table: Table, column: int) -> float:
    """The seconds in one of the column's numbers, by its name or else the option."""
    unit = time_unit(table.header[column]) or table.options.get("unit")
    return unit or _refuse_unitless(table, column, ["start", "end"], "unit='s', 'min' or 'h'")


def _refuse_unitless(table: Table, column: int, roles: list[str], fix: str) -> NoReturn:
    """Advise the option `fix` and, if other columns hold dates with times, that they take these `roles`."""
    cells = {other: table.first_cell(other) for other in table.unused(table.frame.columns)}
    written = [other for other, cell in cells.items() if is_time(cell) and has_date(cell) and ":" in cell]
    if written:
        fix = f"{' and '.join(map(table.option_for, roles, written))} if they hold the times, or else set {fix}"
    table.fail(f"{table.title(column)} gives no unit for {table.first_cell(column)!r}: set {fix}")


def _check_epoch_times(table: Table, column: int, seconds: Floats) -> None:
    """Refuse epoch times that have lost digits, as 1.70951E+12 has, or that are dates without marks."""
    is_far = (seconds < _FIRST_EPOCH) | (seconds > _LAST_EPOCH)
    table.require(column, ~is_far, "is far from the other times: mend or remove its row")
    times = np.unique(np.round(seconds[~np.isnan(seconds)]))
    cells = list(dict.fromkeys(map(text_of, table[column].dropna()[:1000].tolist())))
    # Six digits leave steps of 10,000 s, and float32 leaves steps of 128 s.
    are_coarse = len(times) > 2 and any((times % step == 0).all() for step in (10_000, 128))
    are_scientific = (times % 1000 == 0).all() and any(map(SCIENTIFIC.fullmatch, cells))
    if (are_coarse and (times % 60).any()) or are_scientific:
        table.require(column, np.isnan(seconds), f"is a time that has lost its last digits: {EXPORT_AGAIN}")
    if len(cells) > 5 and all(map(_DATE_IN_DIGITS.fullmatch, cells)) and "timezone" not in table.options:
        problem = "may be yymmddhhmm or an epoch time: write the years in full, or set timezone= for epoch times"
        table.require(column, np.isnan(seconds), problem)


def _read_dates(table: Table, columns: Sequence[int]) -> Floats:
    """The midnights of dates, of days that are counted, or of days of the month that another column gives."""
    if not _holds_numbers(table, columns[0]):
        midnight, clock, _ = _of_written(table, columns)
        table.require(columns[0], ~np.isnan(midnight[0]) | np.isnan(clock[0]), "is not a date")
        return midnight
    days = np.array(read_numbers(table, columns))
    if (month := table.find("", ["month"])) is None or np.nanmax(days) > 31:
        first = np.nanmin(days)
        return (days - (_SPREADSHEET_ORIGIN if first > _SPREADSHEET_ORIGIN else min(first, 1))) * DAY
    year = table.find("", ["year"])
    months, years = table.texts(month), table.texts(month if year is None else year)
    pairs, pair = np.unique([months.codes[0], years.codes[0]], axis=1, return_inverse=True)
    firsts = [_first_of(months.values[m], "" if year is None else years.values[y]) for m, y in pairs.T]
    return of_texts(months._replace(codes=pair.reshape(1, -1)), firsts).midnight[pair.ravel()] + (days - 1) * DAY


def _first_of(month: str, year: str) -> str:
    """The date on which a month such as 201406, 2014-06, 6 or June begins."""
    found = re.fullmatch(r"(\d{4})[-/.]?(\d\d?)(?:-01.*)?", month)
    return f"{found[1]}-{found[2]}-1" if found else f"{year or 2001}-{month}-1"


def _local(table: Table, column: int, seconds: Floats, offset: Floats | None) -> Floats:
    """The times at one offset throughout, so that a change to summer time is neither a gap nor a duplicate.

    With no `offset` they are local as written, unless they name another zone than the option's, but no single one.
    """
    name = table.options.get("timezone")
    try:
        zone = None if name is None else ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        raise ValueError(f"timezone must be a name such as 'Europe/Rome' or 'UTC', not {name!r}") from None
    if offset is None:
        named = re.search(r":\d\d(?: [AP]M)? ([A-Z]{3,5})\b", table.first_cell(column))
        if zone and named and named[1] != datetime.fromtimestamp(float(np.nanmin(seconds)), zone).tzname():
            table.fail(f"{named[1]} names no one zone: write offsets such as +05:30, or drop timezone=")
        return seconds
    in_utc = seconds - offset
    if zone:
        return in_utc + (datetime.fromtimestamp(np.nanmin(in_utc), zone).utcoffset() or timedelta()).total_seconds()
    return in_utc + offset.flat[np.nanargmin(in_utc)]
