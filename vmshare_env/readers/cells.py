"""Tests and helpers for the text of cells: what one looks like, and how to clean, sort and list them."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

import numpy as np

from vmshare_env.arrays import Array, Ints

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?i:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
DATE_OR_CLOCK = re.compile(
    r"\d:\d\d|\d[-/]\d\d?[-/]\d|\b\d\d?\.\d\d?\.\d\d|\dT\d{4}"
    rf"|\b{_MONTH}\b.* \d{{4}}$|^\d\d?[- ]{_MONTH}(?:[- ]\d\d|-\d{{4}})?$|^{_MONTH}[- ]\d\d?$"
)
CLOCK = r"\d+(?:[:.h]\d\d){0,2}\s?(?:h|[ap]m)?"
UNTIL = r"\s*(?:[-–—~]|to)\s*"
_HOURS = re.compile(rf"(?!\d{{3}}){CLOCK}{UNTIL}(?!\d{{3}}){CLOCK}|\d\d?\s?(?:h(?:\d\d)?|[ap]m)", re.IGNORECASE)
# Seconds to nanoseconds, and milliseconds as a spreadsheet shows them.
EPOCH = re.compile(r"1\d{9}(?:\d{3}){0,3}(?:[.,]0+)?|1(?:[.,\s]\d{3}){4}|1[.,]\d+[eE]\+?12")
_DEGREES = r"([-+]?\d{1,3}(?:\.\d+)?)"
PAIR = re.compile(rf"[(\[]?{_DEGREES}\s*[/,; ]\s*{_DEGREES}[)\]]?")
SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d\d")  # how a spreadsheet saves a long number, rounded
UNREADABLE = "#unreadable "  # starts a workbook's cell that has no value; the reason follows
_POINT_ZERO = re.compile(r"(-?\d+)[.,]00?")


# The cache also makes the repeats of a station or a time share one string, which large files need.
@lru_cache(maxsize=2**16)
def clean(cell: str) -> str:
    """The cell without surrounding spaces or byte-order marks, in Unicode's composed form."""
    return unicodedata.normalize("NFC", cell.strip("\0\ufeff").strip())


def is_time(cell: str) -> bool:
    return bool(DATE_OR_CLOCK.search(cell) or EPOCH.fullmatch(cell))


def has_date(cell: str) -> bool:
    return bool(re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", cell))


def is_hours(cell: str) -> bool:
    """Whether the cell is like "8-9", "8h" or "8am". It could also be a station's name."""
    return bool(_HOURS.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number, and no date such as 1.2.24."""
    return bool(NUMBER.fullmatch(cell)) and not DATE_OR_CLOCK.search(cell)


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or is_time(cell)


def column_key(name: str) -> str:
    """A column's name without its case, punctuation and unit: "Site ID" is "siteid", "Bid (€)" is "bid"."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def natural_order(label: str) -> tuple[list[int | str], str]:
    """A sort key that puts "s2" before "s10"."""
    parts = re.split(r"(\d+)", label.casefold())
    words_and_numbers = [int(part) if index % 2 else part for index, part in enumerate(parts)]
    return words_and_numbers, label


def listing(names: list[str]) -> str:
    """The first few names, for a message of one line."""
    shown = [f"{name!r:.40}" for name in names[:8]]
    if len(names) > len(shown):
        shown.append("...")
    return ", ".join(shown)


def distinct(cells: Iterable[str]) -> tuple[list[str], Ints]:
    """The distinct texts in order of first appearance, and each cell's index among them."""
    index: dict[str, int] = {}
    text_of_cell = np.array([index.setdefault(cell, len(index)) for cell in cells], np.int64)
    return list(index), text_of_cell


def plain_id(name: str) -> str:
    """The id without the ".0" that pandas writes in a column that has a blank."""
    whole = _POINT_ZERO.fullmatch(name)
    return whole[1] if whole else name


def keeps_decimals(names: Iterable[str]) -> bool:
    """Whether all these ids have decimals. They then need no common spelling, and stay as written."""
    return all(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names if name)


def plain_ids(cells: Array) -> Array:
    """The cells of a table's id columns, with "72" and "72.0" spelt alike."""
    names = set(cells)
    plain = {name: plain_id(name) for name in names}
    if names == set(plain.values()) or keeps_decimals(names):
        return cells
    return np.array([plain[cell] for cell in cells], object)


def has_spelling_variants(names: Collection[str]) -> bool:
    """Whether two of these distinct names differ only in case, a letter's form, leading zeros or a final point."""
    plainly_spelt = {unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names}
    plainly_spelt = {re.sub(r"^0+(?=\d+$)", "", plain_id(name)) for name in plainly_spelt}
    return len(plainly_spelt) < len(names)
