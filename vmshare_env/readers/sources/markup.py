"""What a sheet's XML says and calamine does not: errors, formulas with no value, and what is merged or hidden."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from xml.etree import ElementTree

from vmshare_env.readers.sources.text import check_size

Cell = tuple[int, int]  # row and column, from 0
NO_VALUE = "a formula that was never calculated"
_WORTH_PARSING = re.compile(rb"""t=["']e["']|<f[ >/]|:f[ >/]|hidden=["'][1t]""")
_MOST_REPEATS = 1024  # a style may run to the end of the sheet


@dataclass
class Markup:
    """Of one sheet. `faults` has each cell's error, such as "#REF!", or else `NO_VALUE`."""

    is_ods: bool = False  # only then is `merged` filled, since calamine knows the other formats' merged cells
    faults: dict[Cell, str] = field(default_factory=dict)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)


def read_markup(content: io.BytesIO, sheet: str) -> Markup | None:
    """None for xls and xlsb, which are not XML."""
    if not content.getvalue().startswith(b"PK"):
        return None
    with zipfile.ZipFile(content) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return _of_xlsx(archive, sheet)
        return _of_ods(archive, sheet) if "content.xml" in archive.namelist() else None


def _part(archive: zipfile.ZipFile, path: str) -> bytes:
    member = {member.filename.casefold(): member for member in archive.infolist()}[path.casefold()]
    check_size(f"the workbook's {path}", member.file_size)
    return archive.read(member)


def _elements(xml: bytes) -> Iterator[tuple[str, ElementTree.Element]]:
    """Each element as it ends, with its tag. A row is then forgotten."""
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        yield tag, element
        if tag in ("row", "table-row"):
            element.clear()


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _of_xlsx(archive: zipfile.ZipFile, sheet: str) -> Markup:
    book = _part(archive, "xl/workbook.xml")
    link = next(_attributes(item)["id"] for tag, item in _elements(book) if (tag, item.get("name")) == ("sheet", sheet))
    targets = {
        item.get("Id"): item.get("Target", "") for _, item in _elements(_part(archive, "xl/_rels/workbook.xml.rels"))
    }
    xml = _part(archive, "xl/" + targets[link].removeprefix("/").removeprefix("xl/"))
    markup = Markup()
    if not _WORTH_PARSING.search(xml):
        return markup
    results: dict[Cell, str] = {}
    row = -1
    for tag, element in _elements(xml):
        is_hidden = element.get("hidden") in ("1", "true")
        if tag == "col" and is_hidden:
            markup.hidden_columns.update(
                range(int(element.attrib["min"]) - 1, int(element.attrib["max"]))[:_MOST_REPEATS]
            )
        if tag != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        if is_hidden:
            markup.hidden_rows.add(row)
        column = -1
        for cell in element:
            column = _column_number(cell.get("r", "")) if cell.get("r") else column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                markup.faults[row, column] = value or "an error"
            elif cell.find("{*}f") is not None:
                is_text = cell.get("t") == "inlineStr" or (cell.get("t") == "str" and value is not None)
                if value or is_text:
                    results[row, column] = value or ""
                else:
                    markup.faults[row, column] = NO_VALUE
    # XlsxWriter stores 0 for every formula, and asks for them to be calculated on opening.
    if set(results.values()) == {"0"} and re.search(rb'fullCalcOnLoad="[1t]', book):
        markup.faults.update(dict.fromkeys(results, NO_VALUE))
    return markup


def _of_ods(archive: zipfile.ZipFile, sheet: str) -> Markup:
    markup = Markup(is_ods=True)
    row = columns = 0
    for tag, element in _elements(_part(archive, "content.xml")):
        if tag not in ("table", "table-column", "table-row"):
            continue
        attributes = _attributes(element)
        is_hidden = attributes.get("visibility", "visible") != "visible"
        if tag == "table":
            if attributes.get("name") == sheet:
                break
            markup = Markup(is_ods=True)
            row = columns = 0
        elif tag == "table-column":
            repeats = range(columns, columns + int(attributes.get("number-columns-repeated", 1)))
            markup.hidden_columns.update(repeats[:_MOST_REPEATS] if is_hidden else ())
            columns = repeats.stop
        else:
            repeats = range(row, row + int(attributes.get("number-rows-repeated", 1)))
            markup.hidden_rows.update(repeats[:_MOST_REPEATS] if is_hidden else ())
            _add_ods_row(markup, element, repeats[:_MOST_REPEATS])
            row = repeats.stop
    return markup


def _add_ods_row(markup: Markup, cells: ElementTree.Element, rows: range) -> None:
    column = 0
    for cell in cells:
        attributes = _attributes(cell)
        columns = range(column, column + int(attributes.get("number-columns-repeated", 1)))
        shown = "".join(cell.itertext()).strip()
        fault = ""
        if attributes.get("value-type") == "error" or ("formula" in attributes and shown.startswith(("#", "Err:"))):
            fault = shown or "an error"
        elif "formula" in attributes and "value-type" not in attributes and not len(cell):
            fault = NO_VALUE
        if fault:
            markup.faults.update(dict.fromkeys(product(rows, columns[:_MOST_REPEATS]), fault))
        down, across = (max(0, int(attributes.get(f"number-{axis}-spanned", 1)) - 1) for axis in ("rows", "columns"))
        if down or across:
            markup.merged.append(((rows.start, column), (rows.start + down, column + across)))
        column = columns.stop


def _column_number(reference: str) -> int:
    """The column, from 0, of a cell such as "AB12"."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def column_letters(column: int) -> str:
    """A column, from 0, as a spreadsheet names it."""
    before, last = divmod(column, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)
