"""The dates that complete a column of clock times."""

import re

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.readers.sessions.layout import Layout
from vmshare_env.readers.spellings import numbered_days
from vmshare_env.readers.table import Table
from vmshare_env.readers.texts import distinct

_MONTH = re.compile(r"(?:(?P<year>\d{4})[-/.]?)?(?P<month>\d\d?)(?:-01(?: 00:00:00)?)?")
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def dates_in(table: Table, column: int, layout: Layout) -> Array:
    """Each row's date as text, from dates, day numbers, or the days of the month that another column gives."""
    texts, text_of_row = distinct(table[column])
    numbers = [text for text in texts if text]
    numbered = numbered_days(numbers) if numbers else None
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
        if text.isalpha() and text[:3].lower() in _MONTH_NAMES:
            text = str(_MONTH_NAMES.index(text[:3].lower()) + 1)
        if not (found := _MONTH.fullmatch(text)):
            table.refuse(int(np.argmax(text_of_row == index)), column, "is not a month such as 201406 or 6")
        months.append(f"{found['year'] or ''}-{found['month']:0>2}")
    return np.array(months, object)[text_of_row]
