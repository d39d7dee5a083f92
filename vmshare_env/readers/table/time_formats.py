"""Parsing times as people write them: ranges, hours, orders of day and month, and zones."""

import math
import re
from datetime import datetime, timedelta

from vmshare_env.readers.cells import CLOCK, DATE_OR_CLOCK, UNTIL
from vmshare_env.readers.table.names import HOUR

SPREADSHEET_ORIGIN = 25_569  # the serial number of 1970-01-01
COMPACT_DATE = re.compile(r"(?P<date>20\d\d[01]\d[0-3]\d)(?P<clock>(?:\d\d){0,3})")
YEAR_LAST = re.compile(r"(?<![\d:./-])(?P<first>\d\d?)(?P<mark>[./-])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)\b")
END_OF_DAY = re.compile(r"(?<![\d:+-])24:00")
PAST_MIDNIGHT = re.compile(r"(?<![\d:+-])(?!24:00:00)(2[4-9]|[3-9]\d|[1-9]\d{2,3})(?=:[0-5]\d:[0-5]\d(?![\d:]))")
MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SHORT_DATE = re.compile(
    r"^(?:[A-Za-z]+,? )?(?P<first>\d\d)(?P<mark>[./-]?)(?P<second>\d\d|[A-Za-z]{3})(?P=mark)(?P<last>\d\d)(?!\d)"
)
_LONGEST_SPAN = 3650  # days; a mistyped date can leave the year first as the only order that fits
_ORIGIN = datetime(1970, 1, 1)
_RANGE = re.compile(
    rf"(?!\d{{4}}-\d\d$)(?P<date>.*?\d\d,?[ T])??(?P<start>{CLOCK}){UNTIL}(?(date)(?:.*\d[ T])?)(?P<end>{CLOCK})",
    re.IGNORECASE,
)
_NAMED_OFFSET = re.compile(r"\s*\(?(?:GMT|UTC)\s*(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?!\d)\)?")
_NAME_AFTER_OFFSET = re.compile(r"(\d\s?[-+]\d\d:?\d\d)\s*(?:\(.*\)|\[.*\]|[A-Z]{3,5})$")
# Hours east of Greenwich. CST and IST each stand for several zones, so such times are taken as written.
_ZONES = {
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


def range_starts(texts: list[str]) -> list[str] | None:
    """Where each of "00:00-00:59", "8-9" or "2024-03-11 8h-9h" starts, if all the texts are ranges."""
    ranges = []
    for text in texts:
        if not (found := _RANGE.fullmatch(text)):
            return None
        ranges.append(found)
    # In "08:00-05:00" the end may be a UTC offset, which goes with many starts, or with every day's midnight.
    pairs = {(found["start"], found["end"]) for found in ranges}
    starts, ends = map(set, zip(*pairs, strict=True))
    if len(pairs) >= 1.5 * len(ends) or (len(starts) == 1 and ranges[0]["date"]):
        return None
    clocks = [re.sub(r"^(\d\d?)\.(\d\d)$", r"\1:\2", found["start"].strip()) for found in ranges]
    return [
        joined(found["date"][:-1], plain_clock(clock)) if found["date"] else clock
        for found, clock in zip(ranges, clocks, strict=True)
    ]


def plain_clock(text: str) -> str:
    """The text with "8h", "8h30" or "8am" as hours and minutes."""
    found = re.fullmatch(r"(\d\d?)\s?(?:h(\d\d)?|([ap]m))", text, re.IGNORECASE)
    return f"{found[1]}:{found[2] or '00'}{found[3] or ''}" if found else text


def numbered_days(texts: list[str]) -> list[str] | None:
    """The dates of days that are counted from 0 or 1, or as a spreadsheet does, if all the texts are such."""
    if not all(re.fullmatch(r"\d{1,5}(\.0)?", text) for text in texts):
        return None
    numbers = [float(text) for text in texts]
    origin = SPREADSHEET_ORIGIN if min(numbers) > SPREADSHEET_ORIGIN else min(*numbers, 1)
    return [(_ORIGIN + timedelta(days=number - origin)).date().isoformat() for number in numbers]


def with_years_first(texts: list[str]) -> list[str] | None:
    """The texts with dates such as 24-03-04 read as 2024-03-04, if that brings them far closer than any other order."""
    dates = {(date["first"], date["second"], date["last"]) for text in texts if (date := _SHORT_DATE.search(text))}

    def span(year: int, month: int, day: int) -> float:
        try:
            days = [_day_number(date[year], date[month], date[day]) for date in dates]
        except ValueError:
            return math.inf
        return max(days) - min(days)

    if not dates or 2 * span(0, 1, 2) >= min(span(2, 1, 0), span(2, 0, 1), _LONGEST_SPAN):
        return None
    return [_SHORT_DATE.sub(r"20\g<first>-\g<second>-\g<last>", text, 1) for text in texts]


def _day_number(year: str, month: str, day: str) -> int:
    number = int(month) if month.isdecimal() else MONTH_NAMES.index(month.lower()) + 1
    return datetime(2000 + int(year), number, int(day)).toordinal()


def joined(date: str, time: str) -> str:
    """A date and a time of day, or a bare hour, as one text."""
    day = date.removesuffix(" 00:00:00")
    hour = time.removesuffix(".0")
    return f"{day} {hour}:00" if hour.isdecimal() else f"{day} {time}"


def parse(text: str, dayfirst: bool) -> datetime:
    """The text as a datetime. "24:00" is the next day's midnight, and "25:00:00" an hour later."""
    from dateutil import parser

    if hours := PAST_MIDNIGHT.search(text):
        return parse(PAST_MIDNIGHT.sub("00", text, 1), dayfirst) + timedelta(hours=int(hours[0]))
    if END_OF_DAY.search(text):
        return parse(END_OF_DAY.sub("00:00", text), dayfirst) + timedelta(days=1)
    if compact := COMPACT_DATE.fullmatch(text):
        text = f"{compact['date']}T{compact['clock']:0<6}"
    elif date := YEAR_LAST.search(text):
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
    return parser.parse(_with_plain_offset(text), default=_ORIGIN, tzinfos=_offset)


def _with_plain_offset(text: str) -> str:
    """dateutil reads "GMT+1" as POSIX does, an hour west of Greenwich. People mean east."""
    text = text.replace("−", "-")
    if named := _NAMED_OFFSET.search(text):
        text = text.replace(named[0], f" {named['sign']}{named['hours']:0>2}:{named['minutes'] or '00'}")
    return _NAME_AFTER_OFFSET.sub(r"\1", text)


def _offset(name: str | None, seconds: int | None) -> int | None:
    """A zone's offset from UTC in seconds. dateutil's own answer would depend on this computer's zone."""
    return _ZONES[name] * HOUR if seconds is None and name in _ZONES else seconds
