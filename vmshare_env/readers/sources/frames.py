"""A DataFrame as the header and rows of text that its file would hold."""

from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from typing import Any

from vmshare_env.readers.cells import clean

_FIRST_EPOCH_TIME = 10**8


def frame_header(frame: Any) -> list[str] | None:
    """None for the numbered columns of a frame that was read without a header."""
    index_names = _index_names(frame)
    is_numbered = list(frame.columns) == list(range(frame.shape[1]))
    if is_numbered and not index_names:
        return None
    names = map(last_level, frame.columns)
    return ["" if name is None else clean(cell_text(name)) for name in (*index_names, *names)]


def frame_records(frame: Any) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its position."""
    import pandas as pd

    levels = [frame.index.get_level_values(level) for level in range(len(_index_names(frame)))]
    columns = [column for _, column in frame.items()]
    for position, values in enumerate(zip(*levels, *columns, strict=True)):
        cells = ["" if pd.isna(value) is True else cell_text(value) for value in values]
        if any(map(str.strip, cells)):
            yield position, cells


def _index_names(frame: Any) -> list[Any]:
    """The index counts as columns, unless it merely numbers the rows."""
    index = frame.index
    is_bare_count = index.name is None and index.dtype.kind in "iu"
    return [] if is_bare_count and (index.empty or numbers_rows(index.min())) else list(index.names)


def numbers_rows(lowest: int) -> bool:
    """Whether an index of whole numbers with no name, from `lowest` up, holds row numbers and not epoch times."""
    return lowest < _FIRST_EPOCH_TIME


def last_level(name: Any) -> Any:
    """A column's name. Of one with several levels, the last that is not blank."""
    if not isinstance(name, tuple):
        return name
    return next((level for level in reversed(name) if level != ""), "")


def cell_text(value: Any) -> str:
    """A value as the text of a cell, written so that it reads back as the same value."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        # One blank turns whole numbers into floats.
        return _unlike_thousands(str(value).removesuffix(".0"))
    if isinstance(value, Decimal):
        text = f"{value:f}"
        return _unlike_thousands(text.rstrip("0").removesuffix(".") if "." in text else text)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, timedelta) and value >= timedelta():
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return str(value)


def _unlike_thousands(text: str) -> str:
    """A fourth decimal keeps 1.234 from looking like thousands."""
    return text + "0" if text[-4:-3] == "." and text[-3:].isdecimal() else text
