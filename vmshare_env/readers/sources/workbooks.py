"""The sheets of a workbook, as the lines of text that a spreadsheet would export."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from vmshare_env.checks import needs_extra
from vmshare_env.readers.sources.files import File
from vmshare_env.readers.sources.frames import cell_text


def sheet_names(file: File, skipped: list[str]) -> list[str]:
    """The sheets to read, in the workbook's order. A hidden one is read only if it is asked for by name."""
    names = []
    with _workbook(file) as workbook:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        for sheet in workbook.sheets_metadata:
            is_shown = sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
            if is_shown or sheet.name == file.inner:
                names.append(sheet.name)
            elif not file.inner:
                skipped.append(sheet.name)
    return file.choose(names, skipped)


def sheet_lines(file: File, name: str) -> Iterator[str]:
    """One line for each row from the first, with tabs between the cells."""
    with _workbook(file) as workbook:
        sheet = workbook.get_sheet_by_name(name)
    if sheet.height:
        for row in sheet.iter_rows():
            yield "\t".join(map(_field, row))


def _field(value: Any) -> str:
    if isinstance(value, str):
        one_line = " ".join(value.splitlines())
        needs_quotes = "\t" in value or '"' in value
        return '"' + one_line.replace('"', '""') + '"' if needs_quotes else one_line
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return cell_text(value)


@contextmanager
def _workbook(file: File) -> Iterator[Any]:
    with needs_extra("files"):
        from python_calamine import CalamineError, CalamineWorkbook

    with file.open() as stream:
        content = io.BytesIO(stream.read())
    try:
        yield CalamineWorkbook.from_filelike(content)
    except CalamineError as error:
        raise file.damaged(error) from None
