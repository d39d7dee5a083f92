"""Dates and times of day as people write them: the order of day and month, clocks past midnight, and zones."""

import re
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Floats
from vmshare_env.readers.cells import is_blank
from vmshare_env.readers.names import DAY, HOUR
from vmshare_env.readers.table import Texts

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
