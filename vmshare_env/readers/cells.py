"""The text of a cell: what it looks like, and how to clean, sort and list it."""

import re
import unicodedata
from datetime import timedelta
from decimal import Decimal
from typing import Any

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?i:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_DATE_OR_CLOCK = re.compile(
    r"\d:\d\d|\d[-/]\d\d?[-/]\d|\b\d\d?\.\d\d?\.\d\d|\dT\d{4}"
    rf"|\b{_MONTH}\b.* \d{{4}}$|^\d\d?[- ]{_MONTH}(?:[- ]\d\d|-\d{{4}})?$|^{_MONTH}[- ]\d\d?$"
)
CLOCK = r"\d+(?:[:.h]\d\d){0,2}\s?(?:h|[ap]m)?"
UNTIL = r"\s*(?:[-–—~]|to)\s*"
_HOURS = re.compile(rf"(?!\d{{3}}){CLOCK}{UNTIL}(?!\d{{3}}){CLOCK}|\d\d?\s?(?:h(?:\d\d)?|[ap]m)", re.IGNORECASE)
# Seconds to nanoseconds, and milliseconds as a spreadsheet shows them.
EPOCH = re.compile(r"1\d{9}(?:\d{3}){0,3}(?:[.,]0+)?|1(?:[.,\s]\d{3}){4}|1[.,]\d+[eE]\+?12")
SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d\d")  # how a spreadsheet saves a long number, rounded
UNREADABLE = "#unreadable "  # starts a workbook's cell that has no value; the reason follows
_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "none"}


def text_of(value: Any) -> str:
    """A cell's value as text, without surrounding spaces and in Unicode's composed form."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip("\0\ufeff").strip())
    if isinstance(value, float | Decimal):
        return str(float(value)).removesuffix(".0")  # one blank turns whole numbers into floats
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, timedelta) and value >= timedelta():
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return str(value)


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def is_time(cell: str) -> bool:
    return bool(_DATE_OR_CLOCK.search(cell) or EPOCH.fullmatch(cell))


def has_date(cell: str) -> bool:
    return bool(re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", cell))


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day with no date."""
    return bool(re.match(r"\d\d?:\d\d", cell))


def is_hours(cell: str) -> bool:
    """Whether the cell is like "8-9", "8h" or "8am". It could also be a station's name."""
    return bool(_HOURS.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number, and no date such as 1.2.24."""
    return bool(NUMBER.fullmatch(cell)) and not _DATE_OR_CLOCK.search(cell)


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or is_time(cell)


def natural_order(label: str) -> tuple[list[int | str], str]:
    """A sort key that puts "s2" before "s10"."""
    parts = re.split(r"(\d+)", label.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def listing(names: list[str]) -> str:
    """The first few names, for a message of one line."""
    shown = [f"{name!r:.40}" for name in names[:8]]
    return ", ".join(shown + ["..."] * (len(names) > len(shown)))


def plain_id(name: str) -> str:
    """The id without the ".0" that pandas writes in a column that has a blank."""
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", name)
