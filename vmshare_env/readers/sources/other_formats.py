"""Files that hold no table of text, told by how they start."""

import re

_CONVERT = "convert it to CSV, or pass a DataFrame"
_UNPACK = "unpack it first"
_BINARY = (
    (rb"\x80[\x02-\x05]", "a pickle", _CONVERT),
    (rb"SQLite format 3|.{8}DUCK", "a database", _CONVERT),
    (rb"\x89HDF|CDF[\x01\x02]|MATLAB \d\.\d MAT|\x93NUMPY", "a file of arrays", _CONVERT),
    (rb"ARROW1|FEA1", "an Arrow file", _CONVERT),
    (rb"%PDF", "a PDF", _CONVERT),
    (
        rb"\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar[\0 ]",
        "an archive other than zip or gzip",
        _UNPACK,
    ),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0|PAR1", "a gzipped archive, workbook or Parquet file", _UNPACK),
    (rb"\x89", "binary", _CONVERT),
)
_TEXT = (
    (r"(?i:<!doctype html|<html|<table)", "HTML"),
    (r"<\?xml|<!--|<!DOCTYPE|<[\w:.-]+\s+[\w:.-]+=|<[\w:.-]+>\s*(<[^>]*[=/]|<(\w+)>[^,;\t]*</)", "XML"),
    # A line of JSON may be the title of a table, so the next line must be JSON too.
    (r"(\{\s*\"|\[\s*[\[{\"\d]).*(\s*\Z|\n\s*[\[\]{}]|\n\s*\"[^\"]*\"\s*:)|[\[{]\s*\n", "JSON"),
    (r"([^\x01-\x08]*[\x01-\x08]){8}", "binary"),
)


def refuse_binary(name: str, head: bytes) -> None:
    """Refuse a file whose first bytes are those of a known binary format."""
    for start, kind, fix in _BINARY:
        if re.match(start, head, re.DOTALL):
            raise ValueError(f"{name} is not a text table, but {kind}: {fix}")


def refuse_markup(name: str, head: str) -> None:
    """Refuse a file whose first characters are those of XML, JSON or the like."""
    for start, kind in _TEXT:
        if re.match(start, head.lstrip("\ufeff \t\r\n")):
            raise ValueError(f"{name} is not a text table, but {kind}: {_CONVERT}")
