"""Taking a snapshot, and with it moving the log's events into segments and trimming the log."""

import time
from typing import Any

import msgspec
import pyarrow as pa
import redis

from store import blobs
from store.blobs import SWEEP, Shelf
from store.database import Database, UnavailableError
from store.edits import apply_edits
from store.entries import from_parquet, to_parquet
from store.events import EVENT_SCHEMA
from store.history import (
    Manifest,
    Segment,
    Tail,
    archive_shelf,
    read_catalogue,
    read_manifest,
    read_tail,
)
from store.lease import Lease
from store.log import LOG_KEYS, BrokenChainError, format_position
from store.snapshots import Capture

SEGMENT_ROWS = 250_000
KEPT_SNAPSHOTS = 2
_REWRITE_TIMEOUT_S = 600

_SWEEP = f"{SWEEP} sweep(KEYS[1], ARGV[1])"
_COMMIT = f"""{SWEEP}
if #redis.call('XRANGE', KEYS[1], ARGV[1], ARGV[1]) == 0 then return 'broken' end
redis.call('SET', KEYS[3], ARGV[2])
sweep(KEYS[4], ARGV[3])
redis.call('XTRIM', KEYS[1], 'MINID', ARGV[4])
"""
_FINISH = "redis.call('SET', KEYS[3], ARGV[2]) redis.call('HSET', KEYS[2], 'snapshot', ARGV[1])"


def _write_segment(shelf: Shelf, events: Any) -> Segment:
    return Segment(shelf.write("events", to_parquet(events)), len(events))


def _segments(shelf: Shelf, manifest: Manifest, tail: Tail) -> tuple[Segment, ...]:
    """The segments after the tail's edits and events. Those that do not change are kept."""
    kept, new = [], apply_edits(tail.events, tail.edits)
    for segment in manifest.segments:
        tops_up = segment is manifest.segments[-1] and segment.rows < SEGMENT_ROWS and len(new)
        if not tail.edits and not tops_up:
            kept.append(segment)
            continue
        events = from_parquet(shelf.read(segment.blob), EVENT_SCHEMA)
        edited = tail.apply_to_older(events)
        if tops_up:
            new = pa.concat_tables([edited, new])
        elif len(edited):
            kept.append(segment if edited is events else _write_segment(shelf, edited))
    for start in range(0, len(new), SEGMENT_ROWS):
        kept.append(_write_segment(shelf, new[start : start + SEGMENT_ROWS]))
    return tuple(kept)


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


def _write_blobs(database: Database, old: Manifest, capture: Capture) -> Manifest:
    shelf = archive_shelf(database)
    tail = read_tail(database, old.position, capture.position)
    catalogue = old.catalogue
    if tail.items:
        catalogue = shelf.write("catalogue", to_parquet(read_catalogue(shelf, old, tail)))
    return Manifest(
        position=capture.position,
        units=capture.units,
        segments=_segments(shelf, old, tail),
        catalogue=catalogue,
        snapshots=(capture.write(shelf), *old.snapshots)[:KEPT_SNAPSHOTS],
        unpurged=old.unpurged + ((capture.position,) if tail.edits else ()),
    )


def store_snapshot(database: Database, lease: Lease, capture: Capture, own_files: bool) -> None:
    """Make `capture` the newest snapshot. `own_files` says that the server is the embedded one."""
    shelf, old = archive_shelf(database), read_manifest(database)
    if capture.position < old.position:
        return
    lease.fenced(_SWEEP, [shelf.key], blobs.names(old.blobs()))
    try:
        manifest = _write_blobs(database, old, capture)
    except Exception:
        # Above all when Redis is full: what was half written must not keep it so.
        lease.fenced(_SWEEP, [shelf.key], blobs.names(old.blobs()))
        raise
    keys, position = [*LOG_KEYS, "manifest", shelf.key], format_position(capture.position)
    oldest = manifest.snapshots[-1].position
    arguments = msgspec.json.encode(manifest), blobs.names(manifest.blobs())
    if lease.fenced(_COMMIT, keys, position, *arguments, format_position(oldest)) == b"broken":
        raise BrokenChainError(f"the log no longer holds {position}")

    waiting = tuple(edit for edit in manifest.unpurged if edit > oldest)
    if own_files and waiting != manifest.unpurged:
        _rewrite_files(database)
    manifest = msgspec.structs.replace(manifest, unpurged=waiting)
    lease.fenced(_FINISH, keys, position, msgspec.json.encode(manifest))
