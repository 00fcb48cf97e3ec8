"""The last few models, and which of them is active."""

import contextlib
from typing import Any

import msgspec

from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Blob, keep_only, open_blobs, read_blob, write_blob
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.model import Model
from freshrank.store.records.positions import parse_position
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.lease import Lease

_CHANGED = "Redis changed while a model was stored, as in a failover"


class ModelRecord(msgspec.Struct, frozen=True, kw_only=True):
    version: int
    created: float
    settings: dict[str, Any]
    metrics: dict[str, Any]
    position: int  # of the log, as far as it was trained
    changes: int  # the log's count of them there
    events: int  # the size of history there
    tuned_events: int  # the size of history when its settings were tuned; 0 if they were not
    blob: Blob


class Registry:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._blobs = open_blobs(database, "model_blobs")

    def records(self) -> dict[int, ModelRecord]:
        """By version, oldest first."""
        stored = self._database.call("HVALS", "models")
        records = [msgspec.json.decode(data, type=ModelRecord) for data in stored]
        return {record.version: record for record in sorted(records, key=lambda r: r.version)}

    def load(self, version: int) -> Model:
        if (record := self.records().get(version)) is None:
            raise DamagedError(f"model {version} is missing")
        return Model.from_bytes(read_blob(self._blobs, record.blob))

    def has(self, version: int) -> bool:
        """Whether a model's record and all its chunks are there."""
        record = self.records().get(version)
        return record is not None and self._blobs.list().issuperset(record.blob)

    def forget(self, version: int) -> None:
        self._database.call("HDEL", "models", version)

    def publish(
        self, lease: Lease, model: Model, keep: int, **fields: Any
    ) -> tuple[int, int] | None:
        """Store a model and make it active. Gives its version and position, or None if held."""
        older, active = list(self.records()), Log(self._database).head().model
        version = max([active or 0, *older]) + 1
        try:
            blob = write_blob(self._blobs, model.to_bytes())
            checked = lease.checkpoint()
            if not self._blobs.list().issuperset(blob):
                raise UnavailableError(_CHANGED)
            record = msgspec.json.encode(ModelRecord(version=version, blob=blob, **fields))
            entry = entries.encode(entries.ModelActivated(version))
            arguments = *entry, version, record, len(older), *[*older, version][:-keep]
            position = checked.fenced("publish_model", *arguments)
        finally:
            # Also when Redis is full: what was half written must not keep it so.
            with contextlib.suppress(UnavailableError):
                if not active or active in older:  # or else the records were lost
                    checked = lease.checkpoint()
                    keep_only(self._blobs, [kept.blob for kept in self.records().values()], checked)
        if position == b"changed":
            raise UnavailableError(_CHANGED)
        return (version, parse_position(position)) if position else None

    def activate(self, version: int) -> int | None:
        """Make a stored model active, and hold it. Gives the position, or None if it is unknown."""
        entry = entries.encode(entries.ModelActivated(version))
        position = self._database.script("activate_model", *entry, version, replicated=True)
        return parse_position(position) if position else None
