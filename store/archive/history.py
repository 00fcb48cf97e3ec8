"""Every event and the catalogue: stored segments, plus the part of the log after them."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.models.errors import DamagedError, FormatError
from freshrank.store.archive.blobs import Blobs, open_blobs, read_blob
from freshrank.store.archive.manifest import (
    CATALOGUE,
    SCENARIOS,
    USERS,
    Manifest,
    no_snapshots,
    read_manifest,
)
from freshrank.store.archive.ownership import Ownership
from freshrank.store.archive.pieces import LogPiece, Piece, SegmentPiece
from freshrank.store.archive.segments import hashes_of
from freshrank.store.archive.span import LogSpan, read_span
from freshrank.store.archive.stored import StoredBlobs
from freshrank.store.archive.users import users_after
from freshrank.store.log.cursor import BrokenChainError
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.events import HISTORY_FORMAT
from freshrank.store.records.items import CHANGE_FORMAT, CHANGE_SCHEMA, latest
from freshrank.store.records.scenarios import StoredScenario, changed
from freshrank.store.records.user_attributes import USER_FORMAT
from freshrank.store.redis.database import Database

Result = TypeVar("Result")

# Snapshots may waste this much of a read. After that they wait for it, or it might never end.
MOST_WASTED_S = 10.0


def read_catalogue(store: Blobs, manifest: Manifest, span: LogSpan, attributes: bool = True) -> Any:
    stored = CHANGE_SCHEMA.empty_table()
    if blob := manifest.tables.get(CATALOGUE):
        stored = CHANGE_FORMAT.decode(read_blob(store, blob))
    changes = pa.concat_tables([stored, *span.items])
    if not attributes:  # merging them is most of the work
        changes = CHANGE_FORMAT.table(
            {n: changes[n] for n in changes.column_names if n != "attributes"}
        )
    return latest(changes, whole=True)


def read_users(store: Blobs, manifest: Manifest, span: LogSpan) -> Any:
    blob = manifest.tables.get(USERS)
    return users_after(([USER_FORMAT.decode(read_blob(store, blob))] if blob else []) + span.users)


def read_scenarios(store: Blobs, manifest: Manifest) -> dict[str, StoredScenario]:
    data = read_blob(store, manifest.tables.get(SCENARIOS, ())) or b"{}"
    return msgspec.json.decode(data, type=dict[str, StoredScenario])


class History:
    """History as of `head`. Each part is read from Redis when it is asked for."""

    def __init__(self, database: Database, manifest: Manifest, kind: str | None) -> None:
        self.database, self._store = database, open_blobs(database)
        self._manifest, self._kind, self.head = manifest, kind, Log(database).head()

    @cached_property
    def _span(self) -> LogSpan:
        return read_span(self.database, self._manifest.position, self.head.position, self._kind)

    @property
    def most_events(self) -> int:
        """It holds no more than this."""
        archived = sum(segment.rows for segment in self._manifest.segments)
        return archived + self.head.changes - self._manifest.changes

    def catalogue(self, attributes: bool = True) -> Any:
        return read_catalogue(self._store, self._manifest, self._span, attributes)

    def users(self) -> Any:
        """A row for each user who has attributes."""
        return read_users(self._store, self._manifest, self._span)

    def scenarios(self) -> dict[str, StoredScenario]:
        return changed(read_scenarios(self._store, self._manifest), self._span.scenarios)

    def tables(self, user: str | None = None) -> Iterator[Any]:
        """Events in order of arrival, some at a time. Those of a `user` come with some others."""
        edits = self._span.edits
        hashes = None if user is None else hashes_of(list(edits.earlier_names(user)))
        for segment in self._manifest.segments:
            if hashes is None or segment.may_hold(self._store, hashes):
                yield edits.applied(segment.read(self._store))
        yield from self._span.tables()

    def pieces(self) -> Iterator[Piece]:
        """The same events, for a reader who has no Redis but may have the store."""
        blobs, url = StoredBlobs(self.database, "archive", False), self.database.settings.store
        for segment in self._manifest.segments:
            yield SegmentPiece(segment, blobs.unfollowed(segment.blob), url, self._span.edits)
        for table in self._span.tables():
            yield LogPiece(HISTORY_FORMAT.encode(table))

    def is_outdated(self) -> bool:
        """Whether a snapshot has ended meanwhile, and may have replaced some of its segments."""
        return read_manifest(self.database) != self._manifest


def read_history(
    database: Database, read: Callable[[History], Result], kind: str | None = None
) -> Result:
    """What `read` makes of history as of now. It starts again if a snapshot ends meanwhile.

    With a `kind`, the log's other entries are left out.
    """
    began = time.monotonic()
    while True:
        is_long = time.monotonic() - began > MOST_WASTED_S
        with no_snapshots(database) if is_long else contextlib.nullcontext():
            manifest = read_manifest(database)
            try:
                return read(History(database, manifest, kind))
            except (BrokenChainError, DamagedError) as error:
                if manifest == read_manifest(database):
                    if owned := Ownership.of(database):
                        owned.refuse_if_denied()
                    problem = f"history is damaged: {error}; run 'freshrank check'"
                    raise FormatError(problem) from None


def current_catalogue(database: Database, attributes: bool = True) -> Any:
    return read_history(database, lambda history: history.catalogue(attributes), entries.ITEMS)


def current_users(database: Database) -> Any:
    return read_history(database, History.users)


def events_of(database: Database, user: str) -> Any:
    """A user's events, by timestamp, and by arrival within a timestamp."""

    def read(history: History) -> Any:
        theirs = (table.filter(pc.equal(table["user"], user)) for table in history.tables(user))
        return pa.concat_tables([HISTORY_FORMAT.schema.empty_table(), *theirs])

    return read_history(database, read).drop_columns("arrived").sort_by("timestamp")
