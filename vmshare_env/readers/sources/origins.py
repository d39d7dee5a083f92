"""The names of files, folders and sheets, as columns that an option can ask for."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

NAME_COLUMNS = ("<folder>", "<file>", "<sheet>", "<path>")
# Only known endings go, as "10.0.0.1" and "edge.north" are names.
_ENDINGS = re.compile(r"(?<=.)(\.([ct]sv|tab|txt|dat|log|plt|gz|zip|parquet|pq|snappy|xls[xmb]?|ods))+$", re.IGNORECASE)


class Origin(NamedTuple):
    """Where a table lies: the parts of its file's whole path, archives too, and its sheet in a workbook."""

    path: tuple[str, ...]
    sheet: str = ""


def name_cells(origins: Sequence[Origin]) -> dict[str, list[str]]:
    """For each of `NAME_COLUMNS`, the name of each table."""
    paths = [[_ENDINGS.sub("", part) for part in origin.path] for origin in origins]
    sheets = [origin.sheet for origin in origins]
    is_one_workbook = len({origin.path for origin in origins}) == 1 and len(origins) > 1
    return {
        "<folder>": _differing_parts([path[:-1] for path in paths]),
        "<file>": sheets if is_one_workbook else [path[-1] for path in paths],
        "<sheet>": sheets,
        "<path>": _differing_parts(
            [[*path, sheet] if sheet else path for path, sheet in zip(paths, sheets, strict=True)]
        ),
    }


def shared_parts(paths: Sequence[Sequence[str]]) -> int:
    """How many parts at their start all the paths share."""
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))


def _differing_parts(paths: list[list[str]]) -> list[str]:
    """Each path without the start and the end that all share, or else its last part."""
    start = shared_parts(paths)
    end = shared_parts([path[start:][::-1] for path in paths])
    return ["/".join(path[start : len(path) - end]) or path[start - 1] for path in paths]
