"""The keys that say what was imported. The log's head marks each, so that its loss is noticed."""

from typing import Any

from freshrank.models.arrays import U64
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.positions import parse_position
from freshrank.store.redis.database import Database

ROWS, CATALOGUES = "imported", "imported:items"
# While this key exists, retrains and snapshots wait for the rest of a file.
IMPORTING = "importing"
INHERITED = "inherited_imports"  # a field of the head


def rows_arguments(events: Any, keys: U64, chunks: int) -> tuple[object, ...]:
    """Those of `append_rows.lua`."""
    rows = entries.encode(entries.Events(events))
    return *rows, len(events), keys.astype("<u8").tobytes(), chunks


def append_rows(database: Database, events: Any, keys: U64, chunks: int) -> int | None:
    """Store rows, with their keys as one more chunk of `ROWS`, and give their position.

    None if `ROWS` no longer has this many `chunks`, as when another import has stored some.
    """
    arguments = rows_arguments(events, keys, chunks)
    position = database.script("append_rows", *arguments, replicated=True)
    return parse_position(position) if position else None


def add(database: Database, name: str, value: bytes) -> None:
    database.script("add_imported", name, "RPUSH" if name == ROWS else "SADD", value, keys=[name])


def is_lost(database: Database, name: str) -> bool:
    mark = database.call("HGET", "head", name)
    return bool(mark == b"lost" or (mark and not database.call("EXISTS", name)))


def accept_loss(database: Database, name: str) -> None:
    database.call("HDEL", "head", name)
    if database.call("EXISTS", name):
        database.call("HSET", "head", name, "kept", when_full=True)


def forget(database: Database, name: str) -> None:
    """Delete the key on purpose, so that the files can be imported again."""
    database.call("UNLINK", name)
    accept_loss(database, name)


def inherited_imports(database: Database) -> bool:
    """Whether the migration found rows or catalogues whose keys today's reader may not match."""
    Log(database).head()  # refuses to answer before the migration
    return bool(database.call("HEXISTS", "head", INHERITED))
