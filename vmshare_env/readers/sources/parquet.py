"""A Parquet file as the header and rows of text that its DataFrame would give."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

import numpy as np

from vmshare_env.checks import needs_extra
from vmshare_env.readers.cells import clean
from vmshare_env.readers.sources.files import File
from vmshare_env.readers.sources.frames import cell_text, last_level, numbers_rows

_BATCH_CELLS = 2**18
_UNNAMED_INDEX = "__index_level_"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# NumPy's unit for each of pandas's periods that count from 1970 as NumPy does.
_PERIOD_UNITS = {"M": "M", "D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s", "ms": "ms"}


class ParquetFile:
    """A Parquet file's `header`, its number of `rows`, and `warnings` on it. `records` reads the rows in batches."""

    def __init__(self, file: File) -> None:
        self._file = file
        self.warnings: list[str] = []
        with self._open() as reader:
            schema = reader.schema_arrow
            self.rows = reader.metadata.num_rows
            self._columns = _columns_with_index_first(reader)
            self._int96 = {column.path for column in reader.schema if column.physical_type == "INT96"}
        pandas = schema.pandas_metadata or {}
        self._pandas_columns = {column.get("field_name"): column for column in pandas.get("columns", [])}
        self._ranges = self._range_index(pandas)
        names = [*self._ranges, *(schema.names[column] for column in self._columns)]
        if len(pandas.get("column_indexes", [])) > 1:
            names = list(map(_last_level, names))
        # A partitioned data set keeps some of its columns in the names of its folders, as in "episode=3/".
        folders = [folder.partition("=") for folder in file.name.split("/")[:-1]]
        self._partition = {
            key: "" if value == _NULL_PARTITION else unquote(value)
            for key, equals, value in folders
            if equals and key not in names
        }
        names += self._partition
        is_numbered = names == [str(column) for column in range(len(names))]
        header = ["" if name.startswith(_UNNAMED_INDEX) else clean(name) for name in names]
        self.header = None if is_numbered else header

    def _range_index(self, pandas: dict[str, Any]) -> dict[str, range]:
        """An evenly spaced index by its name. pandas stores one only as its start, stop and step."""
        for index in pandas.get("index_columns", []):
            if isinstance(index, str) or index["name"] in self._pandas_columns.keys() - {None}:
                continue
            values = range(index["start"], index["stop"], index["step"])
            if index["name"] is None and numbers_rows(values.start):
                continue
            name = "" if index["name"] is None else str(index["name"])
            if len(values) == self.rows:
                return {name: values}
            self.warnings.append(f"the index {name!r} was lost when the table was split: save it after reset_index()")
        return {}

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The rows that are not blank, each with its position."""
        position = 0
        with self._open() as reader:
            for batch in reader.iter_batches(_BATCH_CELLS // (len(self._columns) + 1) + 1, use_threads=False):
                index = [list(map(str, values[position : position + len(batch)])) for values in self._ranges.values()]
                columns = [self._texts(batch.schema.names[column], batch.column(column)) for column in self._columns]
                for cells in zip(*index, *columns, strict=True):
                    if any(map(str.strip, cells)):
                        yield position, [*cells, *self._partition.values()]
                    position += 1

    def _texts(self, name: str, column: Any) -> list[str]:
        import pyarrow as pa

        in_pandas = self._pandas_columns.get(name, {})
        if period := re.fullmatch(r"period\[\d*(.*)\]", str(in_pandas.get("numpy_type"))):
            if period[1] not in _PERIOD_UNITS:
                raise ValueError(f"{self._file.name} has periods of {period[1]!r}: save them after to_timestamp()")
            counts = np.array(column.to_pylist(), f"datetime64[{_PERIOD_UNITS[period[1]]}]")
            return list(map(_text, counts.astype("datetime64[us]").tolist()))
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if not pa.types.is_temporal(column.type):
            return list(map(_text, column.to_pylist()))
        # Python's times end at microseconds.
        if pa.types.is_timestamp(column.type):
            zone = column.type.tz
            # INT96 times are UTC but do not say so, unless pandas wrote them from times with no zone.
            if name in self._int96 and not zone and in_pandas.get("pandas_type") != "datetime":
                zone = (in_pandas.get("metadata") or {}).get("timezone", "UTC")
            column = column.cast(pa.timestamp("us", zone), safe=False)
        elif pa.types.is_duration(column.type):
            column = column.cast(pa.duration("us"), safe=False)
        elif pa.types.is_time64(column.type):
            column = column.cast(pa.time64("us"), safe=False)
        # Times repeat, and are slow to convert.
        encoded = column.dictionary_encode(null_encoding="encode")
        texts = list(map(_text, encoded.dictionary.to_pylist()))
        return [texts[index] for index in encoded.indices.to_pylist()]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with needs_extra("files"):
            import pyarrow
            import pyarrow.parquet

        with self._file.open() as stream:
            try:
                yield pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
            except (pyarrow.ArrowException, OSError) as error:
                raise self._file.damaged(error) from None


def _columns_with_index_first(reader: Any) -> list[int]:
    """pandas stores its index last. One that merely numbers the rows is left out."""
    from pyarrow import types

    schema = reader.schema_arrow
    index_names = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [column for column, name in enumerate(schema.names) if name in index_names]
    others = [column for column in range(len(schema)) if column not in index]
    if len(index) == 1:
        field = schema.field(index[0])
        is_period = b"ARROW:extension:name" in (field.metadata or {})
        if field.name.startswith(_UNNAMED_INDEX) and types.is_integer(field.type) and not is_period:
            values = reader.read([field.name], use_threads=False).column(0).drop_null().to_numpy()
            if not len(values) or numbers_rows(values.min()):
                return others
    return index + others


def _last_level(name: str) -> str:
    """pandas stores a name of several levels as the text of a tuple."""
    try:
        return str(last_level(ast.literal_eval(name))) if name.startswith("(") else name
    except (ValueError, SyntaxError):
        return name


def _text(value: Any) -> str:
    return "" if value is None or value != value else cell_text(value)
