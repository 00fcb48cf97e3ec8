"""The last few models, and which of them is active."""

from typing import Any

import msgspec

from freshrank.models.errors import DamagedError
from freshrank.store.archive import blobs
from freshrank.store.archive.blobs import SWEEP, Blob, BlobStore
from freshrank.store.log.stream import APPEND, LOG_KEYS, Log
from freshrank.store.records import entries
from freshrank.store.records.formats import FORMAT, REVISION, read_record
from freshrank.store.records.model import Model
from freshrank.store.records.positions import parse_position
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.lease import Lease

_PUBLISH = f"""{APPEND}{SWEEP}
if redis.call('HEXISTS', KEYS[2], 'held') == 1 then return false end
if not whole(KEYS[5], ARGV[5]) or redis.call('HLEN', KEYS[4]) ~= tonumber(ARGV[6]) then
  return 'changed'
end
local active = redis.call('HGET', KEYS[2], 'model')
local trusted = not active or redis.call('HEXISTS', KEYS[4], active) == 1
redis.call('HSET', KEYS[4], ARGV[1], ARGV[2])
for _, version in ipairs(cjson.decode(ARGV[3])) do redis.call('HDEL', KEYS[4], version) end
if trusted then sweep(KEYS[5], ARGV[4]) end
redis.call('HSET', KEYS[2], 'model', ARGV[1])
return append('{entries.MODEL}', ARGV[1], '', 0)
"""
_ACTIVATE = f"""{APPEND}
if redis.call('HEXISTS', KEYS[4], ARGV[1]) == 0 then return false end
redis.call('HSET', KEYS[2], 'model', ARGV[1], 'held', 1)
return append('{entries.MODEL}', ARGV[1], '', 0)
"""


class ModelRecord(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    revision: int = REVISION
    version: int
    created: float
    settings: dict[str, Any]
    metrics: dict[str, Any]
    position: int  # of the log, as far as it was trained
    changes: int = msgspec.field(name="units")  # the log's count of them there
    events: int  # the size of history there
    tuned_events: int  # the size of history when its settings were tuned; 0 if they were not
    blob: Blob


class Registry:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._blobs = BlobStore(database, "model_blobs")

    def records(self) -> dict[int, ModelRecord]:
        """By version, oldest first."""
        stored = self._database.call("HVALS", "models")
        records = [read_record("a model", data, ModelRecord) for data in stored]
        return {record.version: record for record in sorted(records, key=lambda r: r.version)}

    def load(self, version: int) -> Model:
        if (record := self.records().get(version)) is None:
            raise DamagedError(f"model {version} is missing")
        return Model.from_bytes(self._blobs.read(record.blob))

    def has(self, version: int) -> bool:
        """Whether a model's record and all its chunks are there."""
        record = self.records().get(version)
        return record is not None and self._blobs.has([record.blob])

    def forget(self, version: int) -> None:
        self._database.call("HDEL", "models", version)

    def publish(
        self, lease: Lease, model: Model, keep: int, **fields: Any
    ) -> tuple[int, int] | None:
        """Store a model and make it active. Gives its version and position, or None if held."""
        older, active = list(self.records().values()), Log(self._database).head().model or 0
        record = ModelRecord(
            version=max(active, older[-1].version if older else 0) + 1,
            blob=self._blobs.write("model", model.to_bytes()),
            **fields,
        )
        records = [*older, record]
        position = lease.fenced(
            _PUBLISH,
            [*LOG_KEYS, "models", self._blobs.key],
            record.version,
            msgspec.json.encode(record),
            msgspec.json.encode([str(dropped.version) for dropped in records[:-keep]]),
            blobs.listed(kept.blob for kept in records[-keep:]),
            blobs.listed([record.blob]),
            len(older),
        )
        if position == b"changed":
            raise UnavailableError("Redis changed while a model was stored, as in a failover")
        return (record.version, parse_position(position)) if position else None

    def activate(self, version: int) -> int | None:
        """Make a stored model active, and hold it. Gives the position, or None if it is unknown."""
        position = self._database.script(_ACTIVATE, [*LOG_KEYS, "models"], version, replicated=True)
        return parse_position(position) if position else None
