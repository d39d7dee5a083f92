"""A Parquet file as the header and rows of text that its DataFrame would give."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

from vmshare_env.checks import needs_extra
from vmshare_env.readers.cells import clean
from vmshare_env.readers.sources.files import File
from vmshare_env.readers.sources.frames import cell_text

_BATCH_CELLS = 2**18
_UNNAMED_INDEX = "__index_level_"


class ParquetFile:
    """A Parquet file's `header` and its number of `rows`. `records` reads them in batches."""

    def __init__(self, file: File) -> None:
        self._file = file
        with self._open() as reader:
            schema = reader.schema_arrow
            self.rows = reader.metadata.num_rows
        self._columns = _columns_with_index_first(schema)
        names = [schema.names[column] for column in self._columns]
        # A partitioned data set keeps some of its columns in the names of its folders, as in "episode=3/".
        folders = [folder.partition("=") for folder in file.name.split("/")[:-1]]
        self._partition = {key: unquote(value) for key, equals, value in folders if equals and key not in names}
        names += self._partition
        is_numbered = names == [str(column) for column in range(len(names))]
        header = ["" if name.startswith(_UNNAMED_INDEX) else clean(name) for name in names]
        self.header = None if is_numbered else header

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The rows that are not blank, each with its position."""
        position = 0
        with self._open() as reader:
            for batch in reader.iter_batches(_BATCH_CELLS // (len(self._columns) + 1) + 1, use_threads=False):
                columns = [_texts(batch.column(column)) for column in self._columns]
                for cells in zip(*columns, strict=True):
                    if any(map(str.strip, cells)):
                        yield position, [*cells, *self._partition.values()]
                    position += 1

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with needs_extra("files"):
            import pyarrow
            import pyarrow.parquet

        with self._file.open() as stream:
            try:
                yield pyarrow.parquet.ParquetFile(stream)
            except (pyarrow.ArrowException, OSError) as error:
                raise self._file.damaged(error) from None


def _columns_with_index_first(schema: Any) -> list[int]:
    """pandas stores its index last. One that merely numbers the rows is left out."""
    from pyarrow import types

    index_names = (schema.pandas_metadata or {}).get("index_columns", [])
    index = []
    others = []
    for column, field in enumerate(schema):
        if field.name not in index_names:
            others.append(column)
        elif not (field.name.startswith(_UNNAMED_INDEX) and types.is_integer(field.type)):
            index.append(column)
    return index + others


def _texts(column: Any) -> list[str]:
    from pyarrow import types

    if not types.is_temporal(column.type):
        return list(map(_text, column.to_pylist()))
    # Times repeat, and are slow to convert.
    encoded = column.dictionary_encode(null_encoding="encode")
    texts = list(map(_text, encoded.dictionary.to_pylist()))
    return [texts[index] for index in encoded.indices.to_pylist()]


def _text(value: Any) -> str:
    if value is None or value != value:
        return ""
    return value.decode(errors="replace") if isinstance(value, bytes) else cell_text(value)
