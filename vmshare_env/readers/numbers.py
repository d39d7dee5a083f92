"""Columns of numbers, with either decimal mark, thousands separators and currency signs."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import MAX_MONEY
from vmshare_env.readers.cells import NUMBER, is_blank, is_number, text_of
from vmshare_env.readers.table import Table

_OTHER_MARK = {".": ",", ",": "."}
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN_WITH = {
    mark: re.compile(rf"[-+]?(\d+|[1-9]\d{{0,2}}([{other}\s'’]\d{{3}})+|(?=.\d))([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in _OTHER_MARK.items()
}
_SIGN = r"(?:[A-Z]{0,2}[$¢-¥฿₠-₿元円]|[A-Z]{3}|kr\.?|zł|Kč)"
_CURRENCY = re.compile(rf"^{_SIGN}\s*(?=[-+.,\d])|(?<=\d)\s*{_SIGN}$")


def read_numbers(table: Table, columns: Sequence[int], money: int | None = None) -> list[Floats]:
    """Each column as floats, with NaN for a blank. They share a decimal mark. That of `money` may have a currency."""
    if money is not None:
        _strip_currency(table, money)
    written = {column: table[column].factorize() for column in columns if table[column].dtype.kind not in "iuf"}
    texts = {
        column: [text_of(value) for value in values.tolist() if isinstance(value, str)]
        for column, (_, values) in written.items()
    }
    mark = shown_mark(table, columns) or mark_of(text for own in texts.values() for text in own)
    if mark is None:
        _refuse_ambiguous(table, texts, are_alike=money is None)
    if mark == ",":
        table.notes.append("numbers have decimal commas")
    return [_floats(table, column, written.get(column), mark or ".") for column in columns]


def shown_mark(table: Table, columns: Iterable[int]) -> str | None:
    """The decimal mark, if the option or these columns' first rows settle it."""
    return table.options.get("decimal") or mark_of(row[column] for column in columns for row in table.sample)


def with_points(table: Table, columns: Iterable[int]) -> list[int]:
    """Those whose first rows are numbers with a decimal point. They hold no labels, so pandas may convert them."""
    pointed = [column for column in columns if mark_of(row[column] for row in table.sample) == "."]
    return [column for column in pointed if table.options.get("decimal") != "," and table.mostly(column, is_number)]


def require_amounts(table: Table, column: int, amounts: Floats, what: str) -> None:
    """Refuse a negative or huge number in the column. Blanks pass."""
    table.require(column, ~((amounts < 0) | (amounts > MAX_MONEY)), f"is not {what} from 0 to {MAX_MONEY:g}")


def require_whole(table: Table, column: int, values: Floats, low: int, high: int) -> None:
    """Refuse the first of the column's `values` that is blank, or no whole number from `low` to `high`."""
    valid = (values >= low) & (values <= high) & (values == np.floor(values))
    table.require(column, valid, f"is not a whole number from {low} to {high:,}")


def is_amount(cell: str) -> bool:
    """Whether the cell is a number, with or without a currency sign."""
    return is_number(_CURRENCY.sub("", cell))


def first_numbers(table: Table, column: int) -> Floats:
    """The column's plain numbers in the first rows, with NaN for any other cell. Either mark is a decimal one."""
    cells = [row[column].replace(",", ".") for row in table.sample]
    return np.array([float(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else np.nan for cell in cells])


def _strip_currency(table: Table, column: int) -> None:
    """Remove the column's currency sign, which must be the same wherever there is one."""
    if table[column].dtype.kind in "iuf":
        return
    texts = table.texts(column)
    signs = [found[0].strip() if (found := _CURRENCY.search(text)) else "" for text in texts.values]
    if currency := next(filter(None, signs), ""):
        texts.require([sign in ("", currency) for sign in signs], f"is not in {currency}: use one currency")
        table.frame[column] = texts.by_cell(np.array([_CURRENCY.sub("", text) for text in texts.values], object))[0]
        table.notes.append(f"money is in {currency}")


def mark_of(cells: Iterable[str]) -> str | None:
    """The mark of the first number that can be read only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and NUMBER.fullmatch(cell) and not _EITHER_WAY.fullmatch(cell):
            last = max(".,", key=cell.rfind)
            return last if cell.count(last) == 1 else _OTHER_MARK[last]
    return None


def _refuse_ambiguous(table: Table, texts: dict[int, list[str]], are_alike: bool) -> None:
    """Refuse 1,234. Refuse 1.234 where commas may be decimal: among semicolons, or beside a number such as 950."""
    has_semicolons = any(sheet.delimiter == ";" for sheet in table.sheets)
    digits = {column: {len(text) for text in own if text.isdecimal() and text != "0"} for column, own in texts.items()}
    all_digits = set().union(*digits.values())
    for column, own in texts.items():
        may_group = has_semicolons or max(all_digits if are_alike else digits[column], default=4) <= 3
        if doubtful := {text for text in own if _EITHER_WAY.fullmatch(text) and (may_group or "," in text)}:
            cells = table.texts(column)
            problem = "may have a decimal mark or a thousands separator: set decimal='.' or decimal=','"
            cells.require([text not in doubtful for text in cells.values], problem)


def _floats(table: Table, column: int, factorized: Any, mark: str) -> Floats:
    """`factorized` has the codes and the distinct values of a column of text, and is None for one of numbers."""
    if factorized is None:
        return table[column].to_numpy(float, na_value=np.nan, copy=True)
    codes, values = factorized
    numbers = [_number(value, mark) for value in values.tolist()]
    if None in numbers:
        bad = numbers.index(None)
        reason = f" with decimal={mark!r}: write all numbers alike" if is_number(text_of(values[bad])) else ""
        table.refuse(int(np.argmax(codes == bad)), column, f"is not a number{reason}")
    return np.array([*numbers, math.nan])[codes]


def _number(value: Any, mark: str) -> float | None:
    cell = unicodedata.normalize("NFKC", text_of(value)).replace("−", "-")
    if not isinstance(value, str):
        mark = "."
    if not _WRITTEN_WITH[mark].fullmatch(cell):
        return math.nan if is_blank(cell) else None
    return float(re.sub(rf"[{_OTHER_MARK[mark]}\s'’]", "", cell).replace(",", "."))
