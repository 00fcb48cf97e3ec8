"""The manifest: what the archive holds, and where.

It has a copy under another key. Readers fall back on that, but nothing is deleted on its word.
"""

from typing import NamedTuple

import msgspec

from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Blob, BlobStore
from freshrank.store.archive.segments import Segment
from freshrank.store.archive.snapshots import Snapshot
from freshrank.store.records.formats import FORMAT, REVISION, Fields, migrated
from freshrank.store.records.positions import parse_position
from freshrank.store.records.scenarios import StoredScenario
from freshrank.store.redis.database import Database

COPY = "manifest:copy"
HISTORY_MISSING = "part of the stored history is missing"
RUN_CHECK = "nothing is deleted meanwhile; run 'freshrank check --repair'"

# The manifest, its copy, the last snapshot, and whether the log was ever trimmed into an archive.
_READ = """
local first, trimmed = redis.call('XRANGE', KEYS[4], '-', '+', 'COUNT', 1)[1], false
if redis.call('EXISTS', KEYS[5]) == 1 then trimmed = not first or first[2][4] ~= '0-0' end
return {redis.call('GET', KEYS[1]), redis.call('GET', KEYS[2]),
  redis.call('HGET', KEYS[3], 'snapshot') or '0-0', trimmed}
"""


def archive_blobs(database: Database, when_full: bool = False) -> BlobStore:
    return BlobStore(database, "archive", when_full)


class Manifest(msgspec.Struct, frozen=True):
    """What the archive holds, up to `position`. One write makes a new manifest current."""

    format: int = FORMAT
    revision: int = REVISION
    first: int = 0  # the position of the log's first entry ever
    position: int = 0
    changes: int = msgspec.field(default=0, name="units")
    segments: tuple[Segment, ...] = ()
    catalogue: Blob | None = None
    catalogue_extension: Blob | None = None
    scenarios: dict[str, StoredScenario] = msgspec.field(default_factory=dict)
    snapshots: tuple[Snapshot, ...] = ()  # newest first
    # The positions of edits whose events may linger in the log, a snapshot or Redis's own files.
    unpurged: tuple[int, ...] = ()

    def history_blobs(self) -> list[Blob]:
        """Those that cannot be made again."""
        found = [self.catalogue, self.catalogue_extension]
        found += [blob for segment in self.segments for blob in (segment.blob, segment.extension)]
        return [blob for blob in found if blob]

    def blobs(self) -> list[Blob]:
        indexes = [segment.index for segment in self.segments if segment.index]
        return [*self.history_blobs(), *indexes, *(snapshot.blob for snapshot in self.snapshots)]


class Found(NamedTuple):
    """What Redis holds in the way of a manifest."""

    manifest: Manifest | None  # the best that there is, which may be the copy
    stored: bytes  # the value of its own key
    trouble: str | None  # why that cannot be trusted
    copied: bool  # whether the copy is up to date


def _decode(data: bytes | None, least_position: int) -> Manifest | None:
    try:
        fields = migrated("the archive", msgspec.json.decode(data or b"", type=Fields))
        snapshots = [migrated("a snapshot", record) for record in fields["snapshots"]]
        manifest = msgspec.convert(fields | {"snapshots": snapshots}, Manifest)
    except (ValueError, KeyError, TypeError, AttributeError, msgspec.MsgspecError):
        return None
    return manifest if manifest.position >= least_position else None


def find_manifest(database: Database) -> Found:
    keys = ["manifest", COPY, "head", "log", "archive"]
    stored, copy, snapshot, trimmed = database.script(_READ, keys)
    position = parse_position(snapshot)
    if manifest := _decode(stored, position):
        return Found(manifest, stored, None, stored == copy)
    if not (stored or copy or position or trimmed):
        return Found(Manifest(), b"", None, True)
    trouble = f"the key {database.key('manifest')} is {'damaged' if stored else 'missing'}"
    return Found(_decode(copy, position), stored or b"", trouble, True)


def read_manifest(database: Database) -> Manifest:
    if (found := find_manifest(database)).manifest is None:
        raise DamagedError(f"{found.trouble}; {RUN_CHECK}")
    return found.manifest


def require_whole(database: Database) -> tuple[Manifest, bytes]:
    """The manifest and its stored form, if it is there, and so is all the history that it names."""
    while True:
        manifest, stored, trouble, _ = find_manifest(database)
        if manifest and not trouble and archive_blobs(database).has(manifest.history_blobs()):
            return manifest, stored
        if trouble or find_manifest(database).stored == stored:
            raise DamagedError(f"{trouble or HISTORY_MISSING}; {RUN_CHECK}")


def copy_manifest(database: Database) -> None:
    """Version 1 writes no copy."""
    script = "local text = redis.call('GET', KEYS[1]) if text == ARGV[1] then "
    script += "redis.call('SET', KEYS[2], text) end"
    if not (found := find_manifest(database)).copied:
        database.script(script, ["manifest", COPY], found.stored, when_full=True)
