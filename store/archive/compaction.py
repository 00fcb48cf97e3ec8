"""Taking a snapshot, and with it moving the log's events into segments and trimming the log."""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import chain

import msgspec
import pyarrow as pa
from msgspec.structs import replace

from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Blobs, keep_only, open_blobs, write_blob
from freshrank.store.archive.history import read_catalogue, read_scenarios, read_users
from freshrank.store.archive.manifest import (
    CATALOGUE,
    SCENARIOS,
    USERS,
    Manifest,
    require_whole,
    swap_manifest,
)
from freshrank.store.archive.purging import purge_set_aside, rewrite_files
from freshrank.store.archive.row_keys import archive_keys
from freshrank.store.archive.segments import Segment, hashes_of, write_index
from freshrank.store.archive.snapshots import Pages, Snapshot
from freshrank.store.archive.span import LogSpan, read_span
from freshrank.store.archive.tidying import tidy_store
from freshrank.store.log.stream import Log
from freshrank.store.records.capture import Capture, Page
from freshrank.store.records.edits import Edits
from freshrank.store.records.items import CHANGE_FORMAT
from freshrank.store.records.scenarios import changed
from freshrank.store.records.user_attributes import USER_FORMAT
from freshrank.store.redis import server
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.errors import FullError
from freshrank.store.redis.lease import Lease

SEGMENT_ROWS = 250_000
KEPT_SNAPSHOTS = 2
# With a store, Redis keeps about this much of the log that is archived, and as much that is not.
TAIL_BYTES = 32 << 20


def _edited(store: Blobs, segments: list[Segment], edits: Edits) -> Iterator[Segment]:
    """Segments after these edits. One is read only if it may change, or has lost its index."""
    stored, hashes = store.list(), hashes_of([*edits.users])
    for segment in segments:
        in_order = stored.issuperset(segment.index) and segment.oldest >= edits.expired_before
        if in_order and not segment.may_hold(store, hashes):
            yield segment
        elif (edited := edits.applied(events := segment.read(store))) is events:
            yield replace(segment, index=write_index(store, events))
        elif len(edited):
            yield Segment.write(store, edited)


def _segments(store: Blobs, manifest: Manifest, span: LogSpan) -> tuple[Segment, ...]:
    """The segments after the span's edits and events. Those that do not change are kept."""
    older, tables = list(manifest.segments), span.tables()
    pending, new = next(tables, None), []
    if pending is not None:
        if older and older[-1].rows < SEGMENT_ROWS:
            pending = pa.concat_tables([span.edits.applied(older.pop().read(store)), pending])
        for table in chain(tables, [None]):
            while len(pending) >= (SEGMENT_ROWS if table is not None else 1):
                new.append(Segment.write(store, pending[:SEGMENT_ROWS]))
                pending = pending[SEGMENT_ROWS:]
            pending = pending if table is None else pa.concat_tables([pending, table])
    return (*_edited(store, older, span.edits), *new)


def _write_history(store: Blobs, old: Manifest, span: LogSpan, position: int) -> Manifest:
    tables = dict(old.tables)
    if span.items:
        items = read_catalogue(store, old, span)
        tables[CATALOGUE] = write_blob(store, CHANGE_FORMAT.encode(items))
    if span.users:
        tables.pop(USERS, None)
        if len(users := read_users(store, old, span)):
            tables[USERS] = write_blob(store, USER_FORMAT.encode(users))
    if span.scenarios:
        scenarios = changed(read_scenarios(store, old), span.scenarios)
        tables[SCENARIOS] = write_blob(store, msgspec.json.encode(scenarios))
    return Manifest(
        first=Log(span.database).head().first,
        position=position,
        changes=span.changes or old.changes,
        segments=_segments(store, old, span),
        tables=tables,
        unpurged=old.unpurged + ((position,) if span.edits.delete else ()),
    )


def _write(database: Database, lease: Lease, old: Manifest, capture: Capture) -> Manifest:
    """Write the blobs of a new manifest.

    Where that does not fit and memory has to be freed, history goes past `maxmemory`, and the new
    manifest has no snapshot of live state. Its commit then frees the old ones and the whole log.
    """
    span, store = read_span(database, old.position, capture.position), open_blobs(database)
    purge_set_aside(database, span.edits.erased)
    must_free = bool(span.edits or old.unpurged) or server.is_full(database)
    try:
        manifest, stored = _write_history(store, old, span, capture.position), store.list()
        older = [snapshot for snapshot in old.snapshots if stored.issuperset(snapshot.blob)]
        if database.settings.store and (span.nbytes > TAIL_BYTES or server.is_full(database)):
            older = []  # one would need all the log since
        snapshots = Snapshot.write(database, capture), *older
        return replace(manifest, snapshots=snapshots[:KEPT_SNAPSHOTS])
    except FullError:
        if not must_free:
            raise
    _sweep(database, lease)
    return _write_history(open_blobs(database, when_full=True), old, span, capture.position)


def _sweep(database: Database, lease: Lease, keep_pages: bool = False) -> tuple[Manifest, bytes]:
    """Delete what the manifest has no use for, and give the manifest."""
    lease, (manifest, stored) = lease.checkpoint(), require_whole(database)
    keep_only(open_blobs(database), [manifest.chunks()], lease)
    if not keep_pages:
        used = []
        for snapshot in manifest.snapshots:
            with contextlib.suppress(DamagedError):
                used.append(snapshot.read(database).digests)
        keep_only(Pages(database).blobs, used, lease)
    tidy_store(database, lease, manifest.history_chunks())  # first, since a store may be full
    archive_keys(database, lease)
    return manifest, stored


def store_ahead(database: Database, lease: Lease, changing: Iterable[Page]) -> None:
    """Store most pages of the next snapshot. If they do not fit, none of them stays."""
    require_whole(database)
    try:
        Pages(database).write_ahead(changing)
    except FullError:
        _sweep(database, lease)


def store_events(database: Database, lease: Lease, position: int) -> None:
    """Archive the log up to `position` with no snapshot, which would cost more the larger it is.

    The log is trimmed to what was archived before, so a replica may be that far behind.
    """
    old, stored = _sweep(database, lease, keep_pages=True)
    if (span := read_span(database, old.position, position)).nbytes < TAIL_BYTES // 2:
        return  # another replica has just done it
    purge_set_aside(database, span.edits.erased)
    manifest = _write_history(open_blobs(database), old, span, position)
    checked = lease.checkpoint()
    if not manifest.chunks() <= open_blobs(database).list():
        raise UnavailableError("Redis lost part of the archive, as in a failover")
    swap_manifest(checked, stored, manifest, trim_to=old.position or manifest.first)
    _sweep(database, lease)


def store_snapshot(database: Database, lease: Lease, capture: Capture) -> None:
    """Make `capture` the newest snapshot."""
    old, stored = _sweep(database, lease, keep_pages=True)
    if capture.position < old.position:
        return
    try:
        manifest, checked = _write(database, lease, old, capture), lease.checkpoint()
        has_pages = not manifest.snapshots or Pages(database).blobs.list() >= {*capture.digests}
        if not (has_pages and manifest.chunks() <= open_blobs(database).list()):
            raise UnavailableError("Redis lost part of a snapshot, as in a failover")
    except Exception:
        with contextlib.suppress(UnavailableError):
            _sweep(database, lease)
        raise
    oldest = manifest.snapshots[-1].position if manifest.snapshots else manifest.position
    stored = swap_manifest(checked, stored, manifest, trim_to=oldest)
    _sweep(database, lease)

    waiting = tuple(edit for edit in manifest.unpurged if edit > oldest)
    if waiting != manifest.unpurged and not rewrite_files(database):
        waiting = manifest.unpurged[:1] + waiting
    swap_manifest(lease, stored, replace(manifest, unpurged=waiting))
