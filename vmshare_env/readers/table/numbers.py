"""Columns of numbers, with either decimal mark, thousands separators and currency signs."""

import math
import re
from collections.abc import Sequence

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import MAX_MONEY
from vmshare_env.readers.cells import DATE_OR_CLOCK, NUMBER
from vmshare_env.readers.table.table import Table

_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "<na>", "null", "none"}
_OTHER_MARK = {".": ",", ",": "."}
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN_WITH = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}\s'’]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in _OTHER_MARK.items()
}
_SIGN = r"(?:[A-Z]{0,2}[$¢-¥฿₠-₿元円]|[A-Z]{3}|kr\.?|zł|Kč)"
_CURRENCY = re.compile(rf"^{_SIGN}\s*(?=[-+.,\d])|(?<=\d)\s*{_SIGN}$")


def read_numbers(table: Table, columns: Sequence[int], decimal: str | None, alike: bool = True) -> list[Floats]:
    """Each column as floats, with NaN where a cell is blank.

    The columns share one decimal mark. They are `alike` if they hold one quantity.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    mark = decimal or _decimal_mark(table, columns, alike)
    if mark == ",":
        table.notes.append("numbers have decimal commas")
    return [_read_column(table, column, mark) for column in columns]


def require_amounts(table: Table, column: int, amounts: Floats, what: str) -> None:
    """Refuse a negative or huge number in the column. Blanks pass."""
    out_of_range = (amounts < 0) | (amounts > MAX_MONEY)  # a blank is neither
    table.require(column, ~out_of_range, f"is not {what} from 0 to {MAX_MONEY:g}")


def require_whole(table: Table, column: int, values: Floats, low: int, high: int) -> None:
    """Refuse the first of the column's `values` that is blank, or no whole number from `low` to `high`."""
    valid = (values >= low) & (values <= high) & (values == np.floor(values))
    table.require(column, valid, f"is not a whole number from {low} to {high:,}")


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def is_amount(cell: str) -> bool:
    """Whether the cell is a number, with or without a currency sign."""
    return bool(NUMBER.fullmatch(_CURRENCY.sub("", cell))) and not DATE_OR_CLOCK.search(cell)


def strip_currency(table: Table, column: int) -> None:
    """Remove the column's currency sign, which must be the same wherever there is one."""
    cells = table[column]
    currency = ""
    for row, cell in enumerate(cells):
        if found := _CURRENCY.search(cell):
            sign = found[0].strip()
            currency = currency or sign
            if sign != currency:
                table.refuse(row, column, f"is not in {currency}, like the rows above: use one currency")
            cells[row] = cell.replace(found[0], "", 1)
    if currency:
        table.notes.append(f"money is in {currency}")


def _decimal_mark(table: Table, columns: Sequence[int], alike: bool) -> str:
    """The mark of the first number that can be read only one way."""
    ambiguous = None
    dotted: dict[int, str] = {}
    for column in columns:
        for row, cell in enumerate(table[column]):
            has_mark = "." in cell or "," in cell
            if not has_mark or not NUMBER.fullmatch(cell):
                continue
            last = max(".,", key=cell.rfind)
            if not _EITHER_WAY.fullmatch(cell):
                return last if cell.count(last) == 1 else _OTHER_MARK[last]
            # Points separate thousands only where commas are decimal, and there fields end in semicolons.
            if last == "," or table.delimiter == ";":
                ambiguous = ambiguous or (row, column)
            dotted.setdefault(column, cell)
    if ambiguous:
        table.refuse(*ambiguous, "may have a decimal mark or a thousands separator: set decimal='.' or decimal=','")
    if dotted:
        _warn_of_thousands_points(table, next(iter(dotted.values())), columns if alike else list(dotted))
    return "."


def _warn_of_thousands_points(table: Table, dotted: str, columns: Sequence[int]) -> None:
    """Warn if points may separate thousands: 1.250 beside 950, which has no decimals, may be 1250."""
    whole = {cell for column in columns for cell in table[column] if cell.isdecimal()} - {"0"}
    if whole and max(map(len, whole)) <= 3:
        table.warn(
            f"{dotted!r} was read as {_number(dotted, '.'):g}, though it stands beside {max(whole, key=int)!r}: "
            "set decimal=',' if points separate thousands, or else decimal='.'"
        )


def _read_column(table: Table, column: int, mark: str) -> Floats:
    numbers = np.empty(len(table))
    for row, cell in enumerate(table[column]):
        try:
            numbers[row] = _number(cell, mark) if cell else math.nan
        except ValueError:
            reason = f" with decimal={mark!r}: write all numbers alike" if NUMBER.fullmatch(cell) else ""
            table.refuse(row, column, f"is not a number{reason}")
    return numbers


def _number(cell: str, mark: str) -> float:
    if mark == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if is_blank(cell):
        return math.nan
    cell = cell.replace("−", "-")
    if not _WRITTEN_WITH[mark].fullmatch(cell):
        raise ValueError(cell)
    without_separators = re.sub(rf"[{_OTHER_MARK[mark]}\s'’]", "", cell)
    return float(without_separators.replace(",", "."))
