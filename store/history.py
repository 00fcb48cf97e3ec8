"""Every event and the catalogue: stored segments, plus the part of the log after them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from models.errors import FormatError, NewerFormatError
from store import entries, snapshots
from store.blobs import Blob, DamagedError, Shelf
from store.catalogue import CHANGE_SCHEMA, latest
from store.database import Database
from store.edits import apply_edits
from store.entries import Edit, Merge, from_parquet
from store.events import EVENT_SCHEMA
from store.log import BrokenChainError, Cursor, Head, Log
from store.registry import Registry
from store.snapshots import Snapshot

FORMAT_VERSION = 1


class Segment(msgspec.Struct, frozen=True):
    """Events in order of arrival, as Parquet. A segment is replaced, never edited."""

    blob: Blob
    rows: int


class Manifest(msgspec.Struct, frozen=True):
    """What the archive holds, up to `position`. One write makes a new manifest current."""

    format: int = FORMAT_VERSION
    position: int = 0
    units: int = 0
    segments: tuple[Segment, ...] = ()
    catalogue: Blob | None = None
    snapshots: tuple[Snapshot, ...] = ()  # newest first
    # The positions of edits whose events may linger in the log, a snapshot or Redis's own files.
    unpurged: tuple[int, ...] = ()

    def blobs(self) -> list[Blob]:
        found = [segment.blob for segment in self.segments] + [s.blob for s in self.snapshots]
        return found + ([self.catalogue] if self.catalogue else [])


class _Formats(msgspec.Struct):
    """The part of a manifest or a snapshot's record that every format has."""

    format: int
    snapshots: "list[_Formats]" = msgspec.field(default_factory=list)


def read_manifest(database: Database) -> Manifest:
    if (data := database.call("GET", "manifest")) is None:
        return Manifest()
    try:
        found = msgspec.json.decode(data, type=_Formats)
        if found.format > FORMAT_VERSION:
            raise NewerFormatError("the archive", found.format)
        for snapshot in found.snapshots:
            if snapshot.format > snapshots.FORMAT_VERSION:
                raise NewerFormatError("a snapshot", snapshot.format)
        return msgspec.json.decode(data, type=Manifest)
    except msgspec.MsgspecError as error:
        raise FormatError(f"the manifest is damaged ({error}); restore a backup") from None


def open_log(database: Database) -> Head:
    """Refuse data of a newer format before anything is written, then start the log if need be."""
    read_manifest(database)
    Registry(database).records()
    return Log(database).open()


def archive_shelf(database: Database) -> Shelf:
    return Shelf(database, "archive")


class Tail(NamedTuple):
    """What a stretch of the log says."""

    events: Any
    edits: list[tuple[int, Edit]]  # each with the number of `events` before it
    items: list[Any]

    def apply_to_older(self, events: Any) -> Any:
        return apply_edits(events, [(len(events), edit) for _, edit in self.edits])


def read_tail(database: Database, start: int, end: int) -> Tail:
    tables, items, count = [EVENT_SCHEMA.empty_table()], [], 0
    edits: list[tuple[int, Edit]] = []
    for batch in Cursor(database, start).read_until(end):
        for kind, content, *_ in entries.decode(batch)[0]:
            if kind == entries.EVENTS:
                tables.append(content)
                count += len(content)
            elif kind == entries.EDIT:
                edits.append((count, content))
            elif kind == entries.ITEMS:
                items.append(content)
    return Tail(pa.concat_tables(tables), edits, items)


def read_catalogue(shelf: Shelf, manifest: Manifest, tail: Tail) -> Any:
    stored = CHANGE_SCHEMA.empty_table()
    if manifest.catalogue:
        stored = from_parquet(shelf.read(manifest.catalogue), CHANGE_SCHEMA)
    return latest(pa.concat_tables([stored, *tail.items]))


class History(NamedTuple):
    events: Any  # by timestamp, and by arrival within a timestamp
    catalogue: Any
    head: Head


def by_time(events: Any) -> Any:
    times = events["timestamp"].to_numpy()
    if (times[1:] >= times[:-1]).all():
        return events
    return events.take(pc.sort_indices(events["timestamp"]))


def _segments(shelf: Shelf, manifest: Manifest, users: Any) -> Iterator[Any]:
    for segment in manifest.segments:
        data = shelf.read(segment.blob)
        if users is None:
            yield from_parquet(data, EVENT_SCHEMA)
        elif pc.any(mask := pc.is_in(from_parquet(data, None, ["user"])["user"], users)).as_py():
            yield from_parquet(data, EVENT_SCHEMA).filter(mask)


def read_history(database: Database, user: str | None = None) -> History:
    """History as of now: all of it, or one user's events and no catalogue."""
    shelf, manifest = archive_shelf(database), read_manifest(database)
    while True:
        try:
            head = Log(database).head()
            tail = read_tail(database, manifest.position, head.position)
            merged = [edit.user for _, edit in tail.edits if isinstance(edit, Merge)]
            users = None if user is None else pa.array([user, *merged], pa.string())
            older = pa.concat_tables([tail.events[:0], *_segments(shelf, manifest, users)])
            catalogue = read_catalogue(shelf, manifest, tail) if user is None else None
            break
        except (BrokenChainError, DamagedError) as error:
            # Unless the archive moved on while we read it, something is lost.
            if manifest == (manifest := read_manifest(database)):
                raise FormatError(f"history is damaged: {error}; restore a backup") from None
    events = pa.concat_tables([tail.apply_to_older(older), apply_edits(tail.events, tail.edits)])
    if user is not None:
        events = events.filter(pc.equal(events["user"], user))
    return History(by_time(events), catalogue, head)
