"""The version of what is stored, and how a table is stored."""

from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from freshrank.models.errors import NewerFormatError
from freshrank.store.records.columns import is_blank

FORMAT = 3


def refuse_newer(what: str, found: int) -> None:
    if found > FORMAT:
        raise NewerFormatError(what, f"format {found}")


# For a few rows, dictionaries and Arrow's own schema cost more time and bytes than they save.
_FEW_ROWS = 1000
_SMALL_TABLE = {"compression": "snappy", "use_dictionary": False, "store_schema": False}
# These columns seldom repeat a value, so a dictionary would only add to them.
_ENCODINGS = dict.fromkeys(("user", "id"), "DELTA_LENGTH_BYTE_ARRAY")
_ENCODINGS["timestamp"] = "DELTA_BINARY_PACKED"


def _large_table(names: list[str]) -> dict[str, Any]:
    encodings = {name: _ENCODINGS[name] for name in names if name in _ENCODINGS}
    coded = [name for name in names if name not in encodings] if encodings else True
    return {"compression": "zstd", "use_dictionary": coded, "column_encoding": encodings or None}


def from_parquet(data: bytes) -> dict[str, Any]:
    """The file's columns."""
    table = pq.ParquetFile(pa.BufferReader(data), pre_buffer=False).read(use_threads=False)
    return dict(zip(table.column_names, table.columns, strict=True))


class TableFormat(NamedTuple):
    """A table is stored as a Parquet file, without the columns that hold nothing."""

    schema: Any

    def encode(self, table: Any) -> bytes:
        first, *others = self.schema.names
        names = [first, *(name for name in others if not is_blank(table[name]))]
        options = _SMALL_TABLE if len(table) <= _FEW_ROWS else _large_table(names)
        sink = pa.BufferOutputStream()
        pq.write_table(table.select(names), sink, write_statistics=False, **options)
        return bytes(sink.getvalue())

    def decode(self, data: bytes) -> Any:
        return self.table(from_parquet(data))

    def table(self, columns: dict[str, Any]) -> Any:
        """A table of these columns, with nulls in those that are not given."""
        if unknown := columns.keys() - set(self.schema.names):
            raise NewerFormatError("a stored table", f"the column {min(unknown)!r}")
        rows = len(columns[self.schema.names[0]])
        whole = [
            columns[f.name] if f.name in columns else pa.nulls(rows, f.type) for f in self.schema
        ]
        return pa.Table.from_arrays(whole, schema=self.schema)
