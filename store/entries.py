"""The kinds of entry in the log, and their encodings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from models.errors import FormatError
from store.catalogue import CHANGE_SCHEMA
from store.events import EVENT_SCHEMA, Event

EVENTS = "events"  # one request's events: MessagePack rows
IMPORT = "import"  # a chunk of a file's events: Parquet
ITEMS = "items"  # catalogue changes: Parquet
EDIT = "edit"  # an `Edit`: MessagePack
OPEN = "open"  # the first entry of a log that was started empty
MODEL = "model"  # another model became the active one
MARK = "mark"  # a request for a snapshot at this position


class Entry(NamedTuple):
    position: int
    previous: int | None  # the entry that we wrote before it; None if we did not write this one
    units: int  # events and other changes in the log so far
    kind: str
    data: bytes
    repeats: bytes  # the numbers of the events whose id was seen before, as JSON


class Erase(msgspec.Struct, tag="erase"):
    user: str


class TakeBack(msgspec.Struct, tag="take_back"):
    user: str
    item: str
    event_type: str | None = None


class Merge(msgspec.Struct, tag="merge"):
    user: str
    into: str


class Expire(msgspec.Struct, tag="expire"):
    before: int


# An edit applies to the events that came before it in the log.
Edit = Erase | TakeBack | Merge | Expire

_events = msgspec.msgpack.Decoder(list[Event])
_edits = msgspec.msgpack.Decoder(Edit)


def to_parquet(table: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", write_statistics=False)
    return bytes(sink.getvalue())


def from_parquet(data: bytes, schema: Any, columns: list[str] | None = None) -> Any:
    table = pq.ParquetFile(pa.BufferReader(data)).read(columns, use_threads=False)
    return table if columns else table.cast(schema)


def event_table(events: Sequence[Event]) -> Any:
    if not events:
        return EVENT_SCHEMA.empty_table()
    return pa.table(list(zip(*events, strict=True)), schema=EVENT_SCHEMA)


class Change(NamedTuple):
    """What an entry, or a run of `EVENTS` entries, says. Both kinds of events are `EVENTS`."""

    kind: str
    content: Any
    first: int  # position
    last: Entry


class Unreadable(NamedTuple):
    entry: Entry
    cause: str


def _decode(entry: Entry) -> Any:
    if entry.previous is None:
        raise FormatError("Freshrank did not write it")
    if entry.kind == EVENTS:
        events = _events.decode(entry.data)
        repeats = set(msgspec.json.decode(entry.repeats)) if entry.repeats else ()
        return [event for n, event in enumerate(events) if n not in repeats] if repeats else events
    if entry.kind in (IMPORT, ITEMS):
        return from_parquet(entry.data, EVENT_SCHEMA if entry.kind == IMPORT else CHANGE_SCHEMA)
    if entry.kind == EDIT:
        return _edits.decode(entry.data)
    if entry.kind in (OPEN, MODEL, MARK):
        return None
    raise FormatError(f"its kind, {entry.kind!r}, is unknown")


def decode(entries: Sequence[Entry]) -> tuple[list[Change], list[Unreadable]]:
    """The changes that these entries make, and the entries that make no sense."""
    changes: list[Change] = []
    unreadable = []
    for entry in entries:
        try:
            content = _decode(entry)
        except (FormatError, msgspec.MsgspecError, pa.ArrowException, ValueError, OSError) as error:
            unreadable.append(Unreadable(entry, str(error)))
            if entry.previous is not None:  # it still takes its place in the chain
                changes.append(Change("", None, entry.position, entry))
            continue
        if entry.kind == EVENTS and changes and changes[-1].kind == EVENTS:
            changes[-1].content.extend(content)
            changes[-1] = changes[-1]._replace(last=entry)
        else:
            changes.append(Change(entry.kind, content, entry.position, entry))
    for n, change in enumerate(changes):
        if change.kind == EVENTS:
            changes[n] = change._replace(content=event_table(change.content))
        elif change.kind == IMPORT:
            changes[n] = change._replace(kind=EVENTS)
    return changes, unreadable
