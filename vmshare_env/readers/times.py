"""Dates, times of day and durations as people write them, as seconds on the trace's own clock."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple, NoReturn
from zoneinfo import ZoneInfo

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats
from vmshare_env.readers.cells import SCIENTIFIC, has_date, is_blank, is_number, is_time, text_of
from vmshare_env.readers.names import DAY, HOUR, column_key, time_unit
from vmshare_env.readers.numbers import read_numbers
from vmshare_env.readers.table import Table, Texts

COMPACT = re.compile(r"(20\d\d)([01]\d)([0-3]\d)(?:(?:T| (?=\d{4}))?(\d\d)(\d\d)?(\d\d)?)?(?![\d.])")
EXPORT_AGAIN = "use the original file, or save the times in full"
_WRITTEN = re.compile(
    r"(?P<date>.*?)(?:(?:^|(?<=\d)T|[\s_,]+)(?P<hour>\d{1,4})"
    r"(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|\s?h(?P<past>[0-5]\d)?|(?=\s?[ap]\.?m\b))"
    r"\s?(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<zone>.*?)(?P<year>\s?(?<![-+\d])\d{4})?)?",
    re.IGNORECASE | re.DOTALL,
)
_OFFSET = re.compile(r"\(?(?:GMT|UTC)?\s*([-+−])(\d\d?):?(\d\d)?\)?\s*(?:\(.*\)|\[.*\]|[A-Z]{3,5})?")
_NOISE = re.compile(r"\bat\b|\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|(?<=\b[a-z]{3})[a-z]+")
_PLAIN_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %d %y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y", "%d %b %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y", "%d %b %y")
_YEAR_FIRST = ("%y %m %d", "%y %b %d", "%y%m%d")
# Hours east of Greenwich. CST and IST each stand for several zones, so such times are taken as written.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


class Moments(NamedTuple):
    """Times in three parts, all in seconds. Each is NaN where it was not written, and `clock` only for a blank."""

    midnight: Floats  # since 1970
    clock: Floats
    offset: Floats  # east of Greenwich


def of_datetimes(values: Any) -> Moments:
    """The parts of anything that pandas takes for datetimes."""
    import pandas as pd

    times = pd.DatetimeIndex(values)
    local = _seconds(times.tz_localize(None))
    offset = np.round(local - _seconds(times.tz_convert(None))) if times.tz else np.full(len(times), np.nan)
    return Moments(local // DAY * DAY, local % DAY, offset)


def of_texts(texts: Texts, written: list[str]) -> Moments:
    """The parts of each of `written`, which are the distinct `texts` or stand for them."""
    import pandas as pd

    if all(re.fullmatch(r"(\d{4}-\d\d-\d\d([ T]\d\d(:\d\d){0,2}(\.\d+)?)?)?", text) for text in written):
        moments = of_datetimes(pd.to_datetime(written, format="ISO8601", errors="coerce"))  # far quicker
        if not np.isnan(moments.clock[1:]).any():
            return moments
    texts.require([not re.fullmatch(r"\d\d:\d\d\.\d", text) for text in written], f"has lost its date: {EXPORT_AGAIN}")
    dates, clocks, zones = zip(*map(_parts, written), strict=True)
    offsets = {zone: _offset(zone) for zone in set(zones)}
    is_valid = [clock is not None and offsets[zone] is not None for clock, zone in zip(clocks, zones, strict=True)]
    texts.require(is_valid, "is not a date or a time")
    distinct, date = np.unique(dates, return_inverse=True)
    midnight = _midnights(texts, distinct.tolist(), date)[date]
    return Moments(midnight, np.array(clocks), np.array([offsets[zone] for zone in zones]))


def _seconds(times: Any) -> Floats:
    return (times.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _parts(text: str) -> tuple[str, float | None, str]:
    """The date, the seconds since midnight or None if they are invalid, and the zone."""
    if is_blank(text):
        return "", np.nan, ""
    if compact := COMPACT.match(text):
        year, month, day, *clock = compact.groups("00")
        text = f"{year}-{month}-{day}{' ' + ':'.join(clock) if compact[4] else ''}{text[compact.end() :]}"
    found: Any = _WRITTEN.fullmatch(text)
    hour = int(found["hour"] or 0)
    # 25:00:00 is an hour past the next midnight, as in timetables.
    last_hour = 12 if found["half"] else 24
    if found["second"] and not found["half"]:
        last_hour = 47 if found["date"] else 9999
    if hour > last_hour:
        return "", None, ""
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] in "pP")
    seconds = 60 * int(found["minute"] or found["past"] or 0) + float((found["second"] or "0").replace(",", "."))
    return f"{found['date']} {found['year'] or ''}".strip(), HOUR * hour + seconds, found["zone"] or ""


def _offset(zone: str) -> float | None:
    """Seconds east of Greenwich: NaN if the zone is not known, and None if it is no zone. GMT+1 lies east."""
    if found := _OFFSET.fullmatch(zone):
        return (1 if found[1] == "+" else -1) * (HOUR * int(found[2]) + 60 * int(found[3] or 0))
    return HOUR * _ZONES.get(zone.strip("()"), np.nan) if re.fullmatch(r"\(?([A-Z]{3,5}|Z|)\)?", zone) else None


def _midnights(texts: Texts, dates: list[str], date_of_text: Array) -> Floats:
    """Each distinct date, by the one order of day, month and year that fits them all."""
    import pandas as pd

    plain = [" ".join(re.findall(r"[^\W_]+", _NOISE.sub("", date.casefold()))) for date in dates]
    plain = [f"{date} 1970" if re.fullmatch(r"[a-z]+ \d\d?|\d\d? [a-z]+", date) else date for date in plain]
    has_date = np.array(dates) != ""

    def read(formats: tuple[str, ...]) -> Floats:
        fitted = [_seconds(pd.to_datetime(plain, format=one, errors="coerce")) for one in (*_PLAIN_FORMATS, *formats)]
        return np.fmax.reduce(fitted)

    def span(midnights: Floats) -> float:
        return np.nan_to_num(np.ptp(midnights[has_date]), nan=np.inf) if has_date.any() else 0

    by_day, by_month, by_year = read(_DAY_FIRST), read(_MONTH_FIRST), read(_YEAR_FIRST)
    dayfirst = texts.table.options.get("dayfirst")
    if not dayfirst and 2 * span(by_year) < min(span(by_day), span(by_month), 3650 * DAY):
        if not np.array_equal(by_year, by_day, equal_nan=True):
            texts.table.notes.append("dates start with the year")
        return by_year
    lead = np.isnan(by_month).sum() - np.isnan(by_day).sum()  # how many more dates fit with the day first
    are_dotted = any(re.match(r"\d\d?\.", date) for date in dates)
    is_settled = dayfirst is not None or lead != 0 or are_dotted
    if dayfirst is None:
        dayfirst = lead > 0 if lead else are_dotted
    chosen, other = (by_day, by_month) if dayfirst else (by_month, by_day)
    is_valid = ~has_date | ~np.isnan(chosen)
    fits_otherwise = not np.isnan(other[~is_valid]).all()
    order = f" with the {'day' if dayfirst else 'month'} first, like the others" if fits_otherwise else ""
    texts.require(is_valid[date_of_text], f"is not a date{order or ' or a time'}")
    if not is_settled:
        problem = "may start with the day or the month: set dayfirst=true or dayfirst=false"
        texts.require((~has_date | (by_day == by_month))[date_of_text], problem)
    return chosen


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
