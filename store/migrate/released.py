"""Reading formats 1 and 2, which versions 0.1 and 0.2 stored. This never changes.

Format 2 added to format 1 where that did not look, so one store may hold records of both.
"""

from typing import Any

import msgspec
import numpy as np
import xxhash
from safetensors.numpy import load, save

from freshrank.models.errors import DamagedError
from freshrank.store.log import cursor
from freshrank.store.records import entries
from freshrank.store.records.events import EVENT_FORMAT, Event
from freshrank.store.records.formats import TableFormat, from_parquet, refuse_newer
from freshrank.store.records.items import CHANGE_FORMAT
from freshrank.store.records.positions import parse_position
from freshrank.store.records.scenarios import StoredScenario
from freshrank.store.redis.database import Database

# In format 2, this starts each chunk of the keys of imported rows.
KEYS_MARK = b"format 2"
_CHUNKS_AT_ONCE = 25
_ROW = ("user", "item", "type", "rating", "over", "timestamp", "id")
# What the rows of the centres of a reranker of format 1 stand for.
_FEATURES = """score interest taste trend log_popularity log_history last_cosine best_cosine
    log_cooccurrence""".split()  # noqa: SIM905


class Blob(msgspec.Struct, frozen=True):
    name: str
    chunks: int
    checksum: str

    def read(self, database: Database, key: str = "/archive") -> bytes:
        chunks = (database.call("HGET", key, f"{self.name}/{n}") or b"" for n in range(self.chunks))
        if xxhash.xxh3_128_hexdigest(data := b"".join(chunks)) != self.checksum:
            raise DamagedError(f"{self.name} in the key {database.key(key)} is missing or damaged")
        return data


class Segment(msgspec.Struct, frozen=True):
    blob: Blob
    extension: Blob | None = None


class Manifest(msgspec.Struct):
    format: int
    first: int = 0
    position: int = 0
    units: int = 0
    segments: tuple[Segment, ...] = ()
    catalogue: Blob | None = None
    catalogue_extension: Blob | None = None
    scenarios: dict[str, StoredScenario] = {}
    unpurged: tuple[int, ...] = ()


def read_manifest(database: Database) -> Manifest:
    """The manifest, or else its copy."""
    last_snapshot = parse_position(database.call("HGET", "/head", "snapshot") or "0-0")
    stored, copy = (
        database.call("GET", "/manifest") or b"",
        database.call("GET", "/manifest:copy") or b"",
    )
    for data in (stored, copy, b'{"format": 1}'):
        try:
            manifest = msgspec.json.decode(data, type=Manifest)
        except msgspec.MsgspecError:
            continue
        refuse_newer("the archive", manifest.format)
        if manifest.position >= last_snapshot:
            return manifest
    raise DamagedError(f"the key {database.key('/manifest')} is missing or damaged")


def has_rows_of_format_1(database: Database) -> bool:
    starts = range(0, database.call("LLEN", "/imported"), _CHUNKS_AT_ONCE)
    pages = (database.call("LRANGE", "/imported", n, n + _CHUNKS_AT_ONCE - 1) for n in starts)
    return any(not chunk.startswith(KEYS_MARK) for page in pages for chunk in page)


def table_of(table_format: TableFormat, *files: bytes) -> Any:
    """A table was two Parquet files: the columns of format 1, and perhaps the later ones."""
    parts = (from_parquet(data) for data in files if data)
    return table_format.table({name: column for part in parts for name, column in part.items()})


def read_table(database: Database, table_format: TableFormat, *blobs: Blob | None) -> Any:
    return table_of(table_format, *(blob.read(database) for blob in blobs if blob))


def entry_of(raw: cursor.Raw) -> entries.Entry:
    """The fields are today's, but for the name of one."""
    position, fields = raw
    return cursor.entry_of((position, fields | {b"changes": fields.get(b"units", b"")}))


def read_entry(encoded: entries.Encoded, extension: bytes) -> entries.Content | list[Event]:
    """Format 2 kept its own fields, and whole entries of its own kinds, in `extension`."""
    kind, data = encoded
    match kind:
        case "events":
            columns = zip(*msgspec.msgpack.decode(data, type=list[list[Any]]), strict=True)
            named = dict(zip(_ROW, columns, strict=False))
            named |= msgspec.msgpack.decode(extension, type=dict[str, Any]) if extension else {}
            blank = [None] * len(named.get("user", ()))
            rows = zip(*(named.get(name, blank) for name in Event._fields), strict=True)
            return msgspec.convert(list(rows), list[Event])
        case "import":
            return entries.Events(table_of(EVENT_FORMAT, data, extension))
        case "items":
            return entries.Items(table_of(CHANGE_FORMAT, data, extension))
        case "model":
            return entries.ModelActivated(int(data))
        case "mark":
            return entries.SnapshotRequest()
        case "open" if not extension:
            return entries.Empty()
    record: entries.Stored = msgspec.msgpack.Decoder(entries.Stored).decode(extension or data)
    return record


def model_file(data: bytes) -> bytes:
    """A model's file in today's format."""
    arrays = load(data)
    about = msgspec.json.decode(arrays["about"].tobytes())
    about = {"settings": about.pop("recipe"), "rerankers": {}} | about
    about.pop("revision", None)
    if "centres" in arrays:
        # Format 1 had one reranker, for the best 50. It scaled features by (x − mean) × scale.
        about["rerankers"] = {"next": {"quotas": {"factors": 50}, "features": _FEATURES}}
        (means, scales), span = arrays.pop("scaling")[:, :, None], np.linspace(-11, 11, 12)
        parts = {
            "weights": [0.15 * (name == "score") for name in _FEATURES],
            "knots": means + span / np.where(scales > 0, scales, np.inf),
            "levels": span * (scales > 0),
            "centres": arrays.pop("centres").T,
            "coefficients": arrays.pop("coefficients"),
        }
        for name, part in parts.items():
            arrays[f"reranker.next.{name}"] = np.ascontiguousarray(part, np.float32)
    return save(arrays | {"about": np.frombuffer(msgspec.json.encode(about), np.uint8)})
