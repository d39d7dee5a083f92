"""Tables that write a position in one column, beside tables that write it in two."""

import re
from collections.abc import Iterator
from dataclasses import replace

from vmshare_env.readers.cells import PAIR, clean, column_key
from vmshare_env.readers.sources.sheets import Sheet

_AXES = (("latitude", "lat"), ("longitude", "lon", "lng", "long"))


def with_pairs_split(sheets: list[Sheet]) -> list[Sheet]:
    """The sheets, with each column of "latitude/longitude" made two if another sheet has it so."""
    axes = next(filter(None, map(_axes, sheets)), None)
    return [_split(sheet, axes) if axes and not _axes(sheet) else sheet for sheet in sheets]


def _axes(sheet: Sheet) -> list[str] | None:
    """The names of its columns of latitude and longitude."""
    names = [name for keys in _AXES for name in sheet.header or () if column_key(name) in keys]
    return names if len(names) == 2 else None


def _split(sheet: Sheet, axes: list[str]) -> Sheet:
    header = sheet.header or []
    named = [
        column for column, name in enumerate(header) if re.search(r"(?i)lat.*(lon|lng)|^(location|position)$", name)
    ]
    if len(named) != 1:
        return sheet
    (column,) = named

    def split(cells: list[str]) -> list[str]:
        text = clean("".join(cells[column : column + 1]))
        pair = PAIR.fullmatch(text)
        # What is no pair goes to both columns, where it is blank or is refused.
        return [*cells[:column], *(pair.groups() if pair else (text, text)), *cells[column + 1 :]]

    def records() -> Iterator[tuple[int, list[str]]]:
        return ((line, split(cells)) for line, cells in sheet.records())

    header = [*header[:column], *axes, *header[column + 1 :]]
    return replace(sheet, header=header, sample=list(map(split, sheet.sample)), records=records)
