"""The versions of the stored formats, and the one place where older records are brought up to date.

Records have named fields with defaults, so most additions need no migration. One that does goes
into `_MIGRATIONS`.

Version 1 exits on any `format` but 1, and ignores fields that it does not know. It must be able to
run beside us during a rollout. So `format` stays 1, what it knows stays where it looks for it, and
a record's true version is its `revision`. Tables are stored in two parts for the same reason.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from freshrank.models.errors import NewerFormatError
from freshrank.models.online.tables import KNOTS

FORMAT, REVISION = 1, 2

Record = TypeVar("Record")
Kind = Literal["the log", "the archive", "a snapshot", "a model", "a model's file"]
Fields = dict[str, Any]

# The settings of a model that version 1 knows. It refuses a file whose `recipe` has any other.
RECIPE_1 = frozenset(
    """rank iterations reg reg_power missing_weight alpha new_weight taste_rank taste_iterations
    taste_reg taste_weight recent_weight dislike_weight trend_weight recent_decay
    trend_span""".split()  # noqa: SIM905
)
# What the rows of a version 1 reranker's centres stand for.
_FEATURES_1 = """score interest taste trend log_popularity log_history last_cosine best_cosine
    log_cooccurrence""".split()  # noqa: SIM905


def _describe_the_reranker(fields: Fields) -> Fields:
    """Version 1 had one, for the best 50, and scaled its features by (x − mean) × scale."""
    arrays, rerankers = fields["arrays"], {}
    if "centres" in arrays:
        rerankers["next"] = {"quotas": {"factors": 50}, "features": _FEATURES_1}
        (means, scales), span = arrays["scaling"][:, :, None], np.linspace(-11, 11, KNOTS)
        parts = {
            "weights": [0.15 * (name == "score") for name in _FEATURES_1],
            "knots": means + span / np.where(scales > 0, scales, np.inf),
            "levels": span * (scales > 0),
            "centres": arrays["centres"].T,
            "coefficients": arrays["coefficients"],
        }
        arrays |= {f"reranker.next.{name}": np.array(a, np.float32) for name, a in parts.items()}
    return fields | {"settings": fields["recipe"], "rerankers": rerankers}


# Each turns the fields of a record of that revision into those of the next.
_MIGRATIONS: dict[tuple[Kind, int], Callable[[Fields], Fields]] = {
    ("a model's file", 1): _describe_the_reranker,
}


def migrated(kind: Kind, fields: Fields) -> Fields:
    """A stored record's fields as this release has them. A newer record is refused."""
    layout, revision = int(fields.get("format", FORMAT)), int(fields.get("revision", 1))
    if layout > FORMAT or revision > REVISION:
        raise NewerFormatError(kind, f"format {max(layout, revision)}")
    for step in range(revision, REVISION):
        if migrate := _MIGRATIONS.get((kind, step)):
            fields = migrate(fields)
    return fields


def read_record(kind: Kind, data: bytes, shape: type[Record]) -> Record:
    """A record that is stored as JSON."""
    return msgspec.convert(migrated(kind, msgspec.json.decode(data, type=Fields)), shape)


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


def _to_parquet(table: Any) -> bytes:
    sink = pa.BufferOutputStream()
    options = _SMALL_TABLE if len(table) <= _FEW_ROWS else _large_table(table.column_names)
    pq.write_table(table, sink, write_statistics=False, **options)
    return bytes(sink.getvalue())


def from_parquet(data: bytes, columns: list[str] | None = None) -> Any:
    return pq.ParquetFile(pa.BufferReader(data), pre_buffer=False).read(columns, use_threads=False)


class TableFormat(NamedTuple):
    """A table is stored as two Parquet files: the columns of version 1, and the later ones.

    The second leaves out columns that hold nothing, and is empty if they all do.
    """

    schema: Any
    first_columns: int

    @property
    def later_columns(self) -> list[str]:
        return list(self.schema.names[self.first_columns :])

    def used_columns(self, table: Any) -> list[str]:
        """Those of the later columns that hold something."""
        return [name for name in self.later_columns if table[name].null_count < len(table)]

    def encode(self, table: Any) -> tuple[bytes, bytes]:
        used = self.used_columns(table)
        first = _to_parquet(table.select(range(self.first_columns)))
        return first, _to_parquet(table.select(used)) if used else b""

    def decode(self, first: bytes, later: bytes) -> Any:
        parts = [from_parquet(data) for data in (first, later) if data]
        return self.table({name: part[name] for part in parts for name in part.column_names})

    def table(self, columns: dict[str, Any]) -> Any:
        """A table of these columns, with nulls in those that are not given."""
        if unknown := columns.keys() - set(self.schema.names):
            raise NewerFormatError("a stored table", f"the column {min(unknown)!r}")
        rows = len(columns[self.schema.names[0]])
        whole = [
            columns[f.name] if f.name in columns else pa.nulls(rows, f.type) for f in self.schema
        ]
        return pa.Table.from_arrays(whole, schema=self.schema)
