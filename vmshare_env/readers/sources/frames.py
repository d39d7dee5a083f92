"""A DataFrame as the header and rows of text that its file would hold."""

from collections.abc import Iterator
from typing import Any

from vmshare_env.readers.cells import clean


def frame_header(frame: Any) -> list[str] | None:
    """None for the numbered columns of a frame that was read without a header."""
    index_names = _index_names(frame)
    is_numbered = list(frame.columns) == list(range(frame.shape[1]))
    if is_numbered and not index_names:
        return None
    names = [name[-1] if isinstance(name, tuple) else name for name in frame.columns]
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
    numbers_the_rows = frame.index.name is None and frame.index.dtype.kind in "iu"
    return [] if numbers_the_rows else list(frame.index.names)


def cell_text(value: Any) -> str:
    """A value as the text of a cell, written so that it reads back as the same number."""
    if not isinstance(value, float):
        return str(value)
    # One blank turns whole numbers into floats.
    text = str(value).removesuffix(".0")
    # A fourth decimal keeps 1.234 from looking like thousands.
    return text + "0" if text[-4:-3] == "." and text[-3:].isdecimal() else text
