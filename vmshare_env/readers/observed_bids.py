"""Observed bids from one column of a table."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_env.demand.bids.quantiles import Quantiles
from vmshare_env.demand.user_distribution import BidLaw, Bids, bid_law
from vmshare_env.readers.cells import column_key, listing
from vmshare_env.readers.table.numbers import is_amount, is_blank, read_numbers, require_amounts, strip_currency
from vmshare_env.readers.table.table import Table

_NAMES = ("bid", "bids")
_OPTION = 'bids="FILE:COLUMN"'


def read_bid_law(bids: Bids) -> BidLaw:
    """`bid_law`, which here also takes a DataFrame, a path, or "FILE:COLUMN"."""
    if not (isinstance(bids, str | os.PathLike) or hasattr(bids, "columns")):
        return bid_law(bids)
    try:
        return _read(*_source_and_column(bids))
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error} (bids takes a file of observed bids, or a range such as [0, 1])") from None
    except ValueError as error:
        if re.search(r"(decimal|header)=", str(error)):
            raise ValueError(f"{error}. A file in bids= takes no options, so mend it or pass its numbers") from None
        raise


def _source_and_column(bids: Any) -> tuple[Any, str]:
    if hasattr(bids, "columns"):
        return bids, ""
    text = os.fspath(bids)
    if not text:
        raise FileNotFoundError("no file is named")
    path, _, column = text.rpartition(":")
    # A colon may also follow a drive's letter, or be part of a name.
    if not path or column.startswith(("/", "\\")) or Path(text).expanduser().exists():
        return text, ""
    return path, column


def _read(source: Any, name: str) -> Quantiles:
    table = Table(source, {column_key(name)} if name else _NAMES, None)
    column = _named_column(table, name) if name else _likely_column(table)
    table.load([column])
    strip_currency(table, column)
    (bids,) = read_numbers(table, [column], None)
    is_missing = np.isnan(bids)
    require_amounts(table, column, bids, "a bid")
    if is_missing.any() and not is_missing.all():
        table.warn(f"left out {is_missing.sum():,} row(s) with no bid in {table.title(column)}: delete or fill them")
    return Quantiles.of_observed(bids[~is_missing], f" in {table.title(column)} of {table.name}", table.notes)


def _named_column(table: Table, name: str) -> int:
    is_number = name.isdecimal() and 1 <= int(name) <= len(table.header)
    if name in table.header or is_number:
        column = table.find((), "bids", int(name) if is_number else name)
    else:
        column = table.find([column_key(name)])
    if column is None:
        table.missing(repr(name))
    return column


def _likely_column(table: Table) -> int:
    if (column := table.find(_NAMES)) is not None:
        return column
    # Under a header, a column with no name is an index.
    named = [column for column, name in enumerate(table.header) if name or not table.has_header]
    numeric = [column for column in named if _holds_amounts(table, column)]
    if len(numeric) == 1:
        return numeric[0]
    found = listing([table.header[column] or str(column + 1) for column in numeric])
    problem = f"several columns of numbers ({found})" if numeric else "no column of numbers"
    raise ValueError(f"{table.name} has no column 'bid', and {problem}: give a name or a number, as in {_OPTION}")


def _holds_amounts(table: Table, column: int) -> bool:
    cells = [cell for cell in table.first_cells(column) if not is_blank(cell)]
    return 2 * sum(map(is_amount, cells)) > len(cells)
