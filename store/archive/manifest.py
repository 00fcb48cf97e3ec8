"""The manifest: what the archive holds, and where.

It has a copy under another key. Readers fall back on that, but nothing is deleted on its word.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Blob, open_blobs
from freshrank.store.archive.segments import Segment
from freshrank.store.archive.snapshots import Snapshot
from freshrank.store.log.cursor import BrokenChainError
from freshrank.store.records.formats import FORMAT, refuse_newer
from freshrank.store.records.positions import format_position, parse_position
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.lease import Lease

CATALOGUE, SCENARIOS, USERS = "catalogue", "scenarios", "users"
_LEASE_WAIT_S = 600
_RUN_CHECK = "nothing is deleted meanwhile; run 'freshrank check --repair'"


class Manifest(msgspec.Struct, frozen=True):
    """What the archive holds, up to `position`. One write makes a new manifest current."""

    format: int = FORMAT
    first: int = 0  # the position of the log's first entry ever
    position: int = 0
    changes: int = 0
    segments: tuple[Segment, ...] = ()
    tables: dict[str, Blob] = {}  # those that are stored whole, such as the catalogue
    snapshots: tuple[Snapshot, ...] = ()  # newest first
    # The positions of edits whose events may linger in the log, a snapshot or Redis's own files.
    unpurged: tuple[int, ...] = ()

    def history_chunks(self) -> set[bytes]:
        """Those that cannot be made again."""
        return set[bytes]().union(*self.tables.values(), *(s.blob for s in self.segments))

    def chunks(self) -> set[bytes]:
        derived = [s.index for s in self.segments] + [s.blob for s in self.snapshots]
        return self.history_chunks().union(*derived)


class Found(NamedTuple):
    """What Redis holds in the way of a manifest."""

    manifest: Manifest | None  # the best that there is, which may be the copy
    stored: bytes  # the value of its own key
    trouble: str | None  # why that cannot be trusted
    copied: bool  # whether the copy is the same


def _decode(data: bytes | None, least_position: int) -> Manifest | None:
    try:
        fields = msgspec.json.decode(data or b"", type=dict[str, Any])
        refuse_newer("the archive", fields["format"])
        manifest = msgspec.convert(fields, Manifest)
    except (KeyError, TypeError, msgspec.MsgspecError):
        return None
    return manifest if manifest.position >= least_position else None


def find_manifest(database: Database) -> Found:
    stored, copy, archived = database.script("read_manifest")
    position = parse_position(archived)
    if manifest := _decode(stored, position):
        return Found(manifest, stored, None, stored == copy)
    if not (stored or copy or position):
        return Found(Manifest(), b"", None, True)
    trouble = f"the key {database.key('manifest')} is {'damaged' if stored else 'missing'}"
    return Found(_decode(copy, position), stored or b"", trouble, False)


def read_manifest(database: Database) -> Manifest:
    if (found := find_manifest(database)).manifest is None:
        raise DamagedError(f"{found.trouble}; {_RUN_CHECK}")
    return found.manifest


def require_whole(database: Database) -> tuple[Manifest, bytes]:
    """The manifest and its stored form, if it is there, and so is all the history that it names."""
    while True:
        manifest, stored, trouble, _ = find_manifest(database)
        if manifest and not trouble and manifest.history_chunks() <= open_blobs(database).list():
            return manifest, stored
        if trouble or find_manifest(database).stored == stored:
            trouble = trouble or "part of the stored history is missing"
            raise DamagedError(f"{trouble}; {_RUN_CHECK}")


@contextlib.contextmanager
def no_snapshots(database: Database) -> Iterator[Lease]:
    """Meanwhile the manifest stays as it is, and so does all that it names."""
    deadline = time.monotonic() + _LEASE_WAIT_S
    while not (lease := Lease.take(database, "archive")):
        if time.monotonic() > deadline:
            raise UnavailableError("a snapshot is taking very long; try again when it has ended")
        time.sleep(0.05)
    with lease.kept():
        yield lease


def swap_manifest(lease: Lease, stored: bytes, manifest: Manifest, trim_to: int = 0) -> bytes:
    """Put a manifest in the place of the `stored` one, and give its own stored form.

    It either deletes the log before `trim_to`, or marks the manifest's snapshot as complete.
    """
    encoded, position = msgspec.json.encode(manifest), format_position(manifest.position)
    arguments = stored, encoded, position, format_position(trim_to)
    match lease.fenced("swap_manifest", *arguments, when_full=True):
        case b"changed":
            raise UnavailableError("Redis changed under a snapshot, as in a failover")
        case b"broken":
            raise BrokenChainError("the log no longer holds the position of a snapshot")
    return encoded
