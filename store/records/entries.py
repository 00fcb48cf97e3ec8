"""The kinds of entry in the log, and their encodings."""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import msgspec
import numpy as np
import pyarrow as pa

from freshrank.models.errors import FormatError, NewerFormatError
from freshrank.store.records.events import EVENT_FORMAT, Event, event_table, with_arrival
from freshrank.store.records.items import CHANGE_FORMAT
from freshrank.store.records.positions import format_position, position_time_us
from freshrank.store.records.user_attributes import USER_FORMAT


class Events(NamedTuple):
    """Once they are read from the log, they are in `HISTORY_FORMAT`."""

    table: Any


class Items(NamedTuple):
    """Changes to the catalogue."""

    table: Any


class Users(NamedTuple):
    """Changes to users' attributes."""

    table: Any


class Record(msgspec.Struct, forbid_unknown_fields=True):
    """A kind of entry that is stored as a MessagePack map. Its tag is the entry's `kind`."""


class UserEdit(Record):
    """Takes a user's events that meet `conditions` in a `period`, and gives them to any `heir`.

    History and live state both apply edits by these three alone.
    """

    user: str

    @property
    def conditions(self) -> dict[str, str]:
        """The value that each of these fields of an event must have."""
        return {}

    @property
    def period(self) -> tuple[int, int] | None:
        """An event must have happened after the first of these times, and by the second."""
        return None

    @property
    def heir(self) -> str | None:
        return None

    def takes_attributes(self, earliest: int, anonymous: bool) -> bool:
        """A user's attributes go as one, as soon as the earliest change to them is covered."""
        whose = self.conditions in ({}, {"visitor": self.user} if anonymous else {})
        return whose and self.heir != self.user and (not self.period or earliest <= self.period[1])


class Erase(UserEdit, tag="erase"):
    pass


class TakeBack(UserEdit, tag="take_back"):
    item: str
    event_type: str | None = None

    @property
    def conditions(self) -> dict[str, str]:
        return {"item": self.item} | ({} if self.event_type is None else {"type": self.event_type})


class Merge(UserEdit, tag="merge"):
    into: str

    @property
    def heir(self) -> str:
        return self.into


class Move(UserEdit, tag="move"):
    """What was sent as this `visitor`, or with None whatever was sent, moves or is erased."""

    visitor: str | None
    after: int
    until: int
    into: str | None

    @property
    def conditions(self) -> dict[str, str]:
        return {} if self.visitor is None else {"visitor": self.visitor}

    @property
    def period(self) -> tuple[int, int]:
        return self.after, self.until

    @property
    def heir(self) -> str | None:
        return self.into


class Expire(Record, tag="expire"):
    before: int


class Empty(Record, tag="empty"):
    """The first entry of a log, or what stands for an entry that was set aside or lost."""


class ModelActivated(Record, tag="model"):
    version: int


class SnapshotRequest(Record, tag="snapshot"):
    """A request for a snapshot at this position.

    Redis packs entries into nodes of 4 kB, and a trimmed entry's bytes stay until its whole node
    goes. A request this large starts a new node, so trimming up to it really removes erased events.
    """

    padding: bytes = bytes(4096)


class ScenarioChange(Record, tag="scenario"):
    """A scenario's whole body as JSON text, or None if it was deleted."""

    name: str
    body: str | None
    goal: str | None = None  # of a test whose body names none


# An edit applies to the events that came before it in the log.
Edit = Erase | TakeBack | Merge | Move | Expire
Stored = Edit | Empty | ModelActivated | SnapshotRequest | ScenarioChange
Content = Events | Items | Users | Stored

# The kinds of entry that hold one request's events, a file's events, items, and users.
EVENTS, IMPORT, ITEMS, USERS = "events", "import", "items", "users"
_RECORDS = {kind.__struct_config__.tag: kind for kind in get_args(Stored)}
EDITS = {tag for tag, kind in _RECORDS.items() if kind in get_args(Edit)}
_LEAST_FIELDS = len(Event._fields) - len(Event._field_defaults)
_event_rows = msgspec.msgpack.Decoder(list[Event])


class Encoded(NamedTuple):
    kind: str
    data: bytes


class Entry(NamedTuple):
    position: int
    previous: int | None  # the entry that we wrote before it; None if we did not write this one
    changes: int  # events and other changes in the log so far
    repeats: bytes  # the numbers of the events whose id was seen before, as JSON
    encoded: Encoded


def encode(content: Content) -> Encoded:
    if isinstance(content, Events):
        return Encoded(IMPORT, EVENT_FORMAT.encode(content.table))
    if isinstance(content, Items):
        return Encoded(ITEMS, CHANGE_FORMAT.encode(content.table))
    if isinstance(content, Users):
        return Encoded(USERS, USER_FORMAT.encode(content.table))
    return Encoded(str(content.__struct_config__.tag), msgspec.msgpack.encode(content))


def encode_events(events: Sequence[Event]) -> Encoded:
    """One request's events, which are too few for Parquet to pay, without unused last fields."""
    columns = list(zip(*events, strict=True))
    while len(columns) > _LEAST_FIELDS and columns[-1].count(None) == len(events):
        columns.pop()
    return Encoded(EVENTS, msgspec.msgpack.encode([event[: len(columns)] for event in events]))


def _newer(entry: Entry, novelty: str) -> NewerFormatError:
    return NewerFormatError(f"log entry {format_position(entry.position)}", novelty)


def _decode_events(entry: Entry) -> list[Event]:
    try:
        events = _event_rows.decode(entry.encoded.data)
    except msgspec.ValidationError:
        rows = msgspec.msgpack.decode(entry.encoded.data, type=list[list[Any]])
        if any(len(row) > len(Event._fields) for row in rows):
            raise _newer(entry, "a field of events") from None
        raise
    repeats = set(msgspec.json.decode(entry.repeats)) if entry.repeats else ()
    return [event for n, event in enumerate(events) if n not in repeats] if repeats else events


def _decode(entry: Entry) -> Content | list[Event]:
    kind, data = entry.encoded
    if entry.previous is None:
        raise FormatError("Freshrank did not write it")
    if kind == EVENTS:
        return _decode_events(entry)
    if kind == IMPORT:
        return Events(EVENT_FORMAT.decode(data))
    if kind == ITEMS:
        return Items(CHANGE_FORMAT.decode(data))
    if kind == USERS:
        return Users(USER_FORMAT.decode(data))
    if kind not in _RECORDS:
        raise _newer(entry, f"the kind {kind!r}")
    fields = msgspec.msgpack.decode(data, type=dict[str, Any])
    if unknown := fields.keys() - {"type", *_RECORDS[kind].__struct_fields__}:
        raise _newer(entry, f"the field {min(unknown)!r}")
    record: Stored = msgspec.convert(fields, _RECORDS[kind])
    return record


class Change(NamedTuple):
    """What an entry says, or a run of entries that each hold one request's events."""

    content: Content
    first: int  # position
    last: Entry


class Unreadable(NamedTuple):
    entry: Entry
    cause: str


# What reading damaged bytes may raise. Arrow's `MemoryError` is among these, and is no damage.
DAMAGE = FormatError, msgspec.MsgspecError, pa.ArrowException, KeyError, ValueError, OSError


def decode(entries: Sequence[Entry]) -> tuple[list[Change], list[Unreadable]]:
    """The changes that these entries make, and the entries that are damaged.

    An entry from a later release is no damage, and raises `NewerFormatError`.
    """
    runs: list[tuple[Content | list[Event], list[Entry], list[int]]] = []
    unreadable = []
    for entry in entries:
        try:
            content = _decode(entry)
        except (NewerFormatError, MemoryError):
            raise
        except DAMAGE as error:
            unreadable.append(Unreadable(entry, str(error)))
            if entry.previous is None:
                continue
            content = Empty()  # it still takes its place in the chain
        if isinstance(content, list) and runs and isinstance(earlier := runs[-1][0], list):
            earlier += content
        else:
            runs.append((content, [], []))
        runs[-1][1].append(entry)
        runs[-1][2].append(len(content) if isinstance(content, list) else 0)
    return [_change(*run) for run in runs], unreadable


def _change(content: Content | list[Event], run: list[Entry], counts: list[int]) -> Change:
    arrivals = [position_time_us(entry.position) for entry in run]
    if isinstance(content, list):
        content = Events(with_arrival(event_table(content), np.repeat(arrivals, counts)))
    elif isinstance(content, Events):
        content = Events(with_arrival(content.table, arrivals[0]))
    return Change(content, run[0].position, run[-1])
