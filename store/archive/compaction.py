"""Taking a snapshot, and with it moving the log's events into segments and trimming the log."""

import contextlib
import time
from collections.abc import Callable, Iterable
from itertools import chain

import msgspec
import pyarrow as pa
import redis
from msgspec.structs import replace

from freshrank.models.arrays import U64
from freshrank.models.errors import DamagedError
from freshrank.store.archive import blobs
from freshrank.store.archive.blobs import SWEEP, BlobStore
from freshrank.store.archive.history import read_catalogue
from freshrank.store.archive.manifest import (
    COPY,
    HISTORY_MISSING,
    RUN_CHECK,
    Manifest,
    archive_blobs,
    require_whole,
)
from freshrank.store.archive.segments import Segment, hashes_of
from freshrank.store.archive.snapshots import PAGES, Pages, Snapshot
from freshrank.store.archive.span import LogSpan, read_span
from freshrank.store.log.stream import BrokenChainError, Log
from freshrank.store.records.capture import Capture, Page
from freshrank.store.records.edits import Edits
from freshrank.store.records.items import CHANGE_FORMAT
from freshrank.store.records.positions import format_position
from freshrank.store.records.scenarios import changed
from freshrank.store.redis import server
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.errors import FullError
from freshrank.store.redis.lease import Lease

SEGMENT_ROWS = 250_000
KEPT_SNAPSHOTS = 2
_REWRITE_TIMEOUT_S = 600

# Each script does nothing unless the manifest is still the one that its writer read, in ARGV[1].
# The head says `writing` while the archive may hold blobs that no manifest names.
_KEYS = ["log", "head", "manifest", COPY, "archive", PAGES]
_UNCHANGED = f"""{SWEEP}
if (redis.call('GET', KEYS[3]) or '') ~= ARGV[1] then return 'changed' end
"""
_SET = "redis.call('SET', KEYS[3], ARGV[2]) redis.call('SET', KEYS[4], ARGV[2])"
_SWEEP = f"""{_UNCHANGED}
if not whole(KEYS[5], ARGV[2]) then return 'damaged' end
sweep(KEYS[5], ARGV[3])
redis.call('HSET', KEYS[2], 'writing', 1)
"""
_COMMIT = f"""{_UNCHANGED}
if #redis.call('XRANGE', KEYS[1], ARGV[3], ARGV[3]) == 0 then return 'broken' end
if not whole(KEYS[5], ARGV[4]) then return 'changed' end
{_SET}
sweep(KEYS[5], ARGV[4])
redis.call('XTRIM', KEYS[1], 'MINID', ARGV[5])
"""
_DROP_PAGES = f"{_UNCHANGED} redis.call('HDEL', KEYS[6], unpack(ARGV, 2))"
_PAGES_AT_ONCE = 500
_FINISH = f"""{_UNCHANGED}{_SET}
redis.call('HSET', KEYS[2], 'snapshot', ARGV[3])
if ARGV[4] == 'swept' then redis.call('HDEL', KEYS[2], 'writing') end
"""


def _run(lease: Lease, script: str, *arguments: object) -> None:
    match lease.fenced(script, _KEYS, *arguments, when_full=True):
        case b"changed":
            raise UnavailableError("Redis changed under a snapshot, as in a failover")
        case b"damaged":
            raise DamagedError(f"{HISTORY_MISSING}; {RUN_CHECK}")
        case b"broken":
            raise BrokenChainError("the log no longer holds the position of a snapshot")


def replace_manifest(lease: Lease, stored: bytes, manifest: Manifest) -> None:
    """Put another manifest in the place of the `stored` one. It deletes nothing."""
    _run(lease, _FINISH, stored, msgspec.json.encode(manifest), format_position(manifest.position))


def _edited(store: BlobStore, segment: Segment, edits: Edits, hashes: U64) -> Segment | None:
    """A segment after these edits, whose users have `hashes`. It is read only if it may change."""
    indexed = segment.index and store.has([segment.index])
    if indexed and segment.oldest >= edits.expired_before and not segment.may_hold(store, hashes):
        return segment
    if (edited := edits.applied(events := segment.read(store))) is events:
        return segment if indexed else segment.indexed(store, events)
    return Segment.write(store, edited) if len(edited) else None


def _segments(store: BlobStore, manifest: Manifest, span: LogSpan) -> tuple[Segment, ...]:
    """The segments after the span's edits and events. Those that do not change are kept."""
    older, tables, hashes = list(manifest.segments), span.tables(), hashes_of([*span.edits.users])
    pending, new = next(tables, None), []
    if pending is not None:
        if older and older[-1].rows < SEGMENT_ROWS:
            pending = pa.concat_tables([span.edits.applied(older.pop().read(store)), pending])
        for table in chain(tables, [None]):
            while len(pending) >= (SEGMENT_ROWS if table is not None else 1):
                new.append(Segment.write(store, pending[:SEGMENT_ROWS]))
                pending = pending[SEGMENT_ROWS:]
            pending = pending if table is None else pa.concat_tables([pending, table])
    kept = (_edited(store, segment, span.edits, hashes) for segment in older)
    return (*filter(None, kept), *new)


def _rewrite_files(database: Database) -> None:
    """Have Redis write its append-only file anew, without what has been deleted."""
    deadline, started = time.monotonic() + _REWRITE_TIMEOUT_S, False
    with database.client() as client:
        while time.monotonic() < deadline:
            info = client.info("persistence")
            if info["aof_rewrite_in_progress"] or info["aof_rewrite_scheduled"]:
                time.sleep(0.02)
            elif started:
                if info["aof_last_bgrewrite_status"] == "ok":
                    return
                break
            else:
                try:
                    started = bool(client.bgrewriteaof())
                except redis.ResponseError as error:
                    if "in progress" not in str(error):
                        raise
    raise UnavailableError("Redis could not rewrite its files; check its disk")


def _write_history(store: BlobStore, old: Manifest, span: LogSpan, position: int) -> Manifest:
    catalogue = old.catalogue, old.catalogue_extension
    if span.items:
        catalogue = store.write_table("catalogue", CHANGE_FORMAT, read_catalogue(store, old, span))
    return Manifest(
        position=position,
        changes=span.changes or old.changes,
        segments=_segments(store, old, span),
        catalogue=catalogue[0],
        catalogue_extension=catalogue[1],
        scenarios=changed(old.scenarios, span.scenarios),
        unpurged=old.unpurged + ((position,) if span.edits else ()),
    )


def _write(
    database: Database, old: Manifest, capture: Capture, undo: Callable[[], None]
) -> Manifest:
    """Write the blobs of a new manifest.

    Where that does not fit and memory has to be freed, history goes past `maxmemory`, and the new
    manifest has no snapshot of live state. Its commit then frees the old ones and the whole log.
    """
    span, store = read_span(database, old.position, capture.position), archive_blobs(database)
    must_free = bool(span.edits or old.unpurged) or server.is_full(database)
    try:
        manifest = _write_history(store, old, span, capture.position)
        older = [snapshot for snapshot in old.snapshots if store.has([snapshot.blob])]
        snapshots = (Snapshot.write(store, Pages(database), capture), *older)
        return replace(manifest, snapshots=snapshots[:KEPT_SNAPSHOTS])
    except FullError:
        if not must_free:
            raise
    undo()
    return _write_history(archive_blobs(database, when_full=True), old, span, capture.position)


def _sweep_pages(database: Database, lease: Lease, manifest: Manifest, stored: bytes) -> None:
    """Delete the pages that no snapshot of this manifest, which is `stored`, can use."""
    unused = Pages(database).stored()
    for snapshot in manifest.snapshots:
        with contextlib.suppress(DamagedError):
            unused.difference_update(snapshot.digests(archive_blobs(database)))
    digests = list(unused)
    for start in range(0, len(digests), _PAGES_AT_ONCE):
        _run(lease, _DROP_PAGES, stored, *digests[start : start + _PAGES_AT_ONCE])


def store_ahead(database: Database, lease: Lease, changing: Iterable[Page]) -> None:
    """Store most pages of the next snapshot. If they do not fit, none of them stays."""
    manifest, stored = require_whole(database)
    try:
        Pages(database).write_ahead(changing)
    except FullError:
        _sweep_pages(database, lease, manifest, stored)


def store_snapshot(database: Database, lease: Lease, capture: Capture, own_files: bool) -> None:
    """Make `capture` the newest snapshot. `own_files` says that the server is the embedded one."""
    old, stored = require_whole(database)
    if capture.position < old.position:
        return

    def sweep() -> None:
        _run(lease, _SWEEP, stored, blobs.listed(old.history_blobs()), blobs.listed(old.blobs()))

    def undo() -> None:
        sweep()
        _sweep_pages(database, lease, old, stored)

    sweep()
    try:
        manifest = replace(_write(database, old, capture, undo), first=Log(database).head().first)
    except Exception:
        with contextlib.suppress(UnavailableError):
            undo()
        raise
    oldest = manifest.snapshots[-1].position if manifest.snapshots else manifest.position
    committed, named = msgspec.json.encode(manifest), blobs.listed(manifest.blobs())
    position = format_position(capture.position)
    _run(lease, _COMMIT, stored, committed, position, named, format_position(oldest))
    _sweep_pages(database, lease, manifest, committed)

    waiting = tuple(edit for edit in manifest.unpurged if edit > oldest)
    if own_files and waiting != manifest.unpurged:
        _rewrite_files(database)
    finished = msgspec.json.encode(replace(manifest, unpurged=waiting))
    _run(lease, _FINISH, committed, finished, position, "swept")
