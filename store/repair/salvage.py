"""Working a manifest out from the archive alone, when both it and its copy are gone."""

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from freshrank.store.archive.blobs import Blob
from freshrank.store.archive.manifest import Manifest
from freshrank.store.archive.segments import INDEX, Segment
from freshrank.store.log.cursor import entries_back_from
from freshrank.store.log.stream import Log
from freshrank.store.records.formats import from_parquet
from freshrank.store.redis.database import Database


def salvage_manifest(database: Database) -> Manifest | None:
    """None unless the archive can be read in only one way.

    That takes a last snapshot that ended, and data that version 1 could have written: nothing but
    a manifest says which tables belong together, or what the scenarios are.
    """
    head = Log(database).head()
    last = next((entry for entry, _ in entries_back_from(database, head.snapshot)), None)
    if head.revision > 1 or last is None or last.position != head.snapshot:
        return None
    chunks = Counter(
        field.decode().partition("/")[0] for field in database.call("HKEYS", "archive")
    )
    segments, catalogues = [], []
    for name, count in chunks.items():
        if name.startswith(("snapshot", INDEX)):
            continue
        parts = (database.call("HGET", "archive", f"{name}/{n}") or b"" for n in range(count))
        data = b"".join(parts)
        try:
            table = from_parquet(data)
        except (pa.ArrowException, OSError):
            return None
        blob = Blob(name, count, xxhash.xxh3_128_hexdigest(data))
        if name.startswith("catalogue"):
            catalogues.append(blob)
        elif "timestamp" in table.column_names:
            segments.append((pc.max(table["timestamp"]).as_py(), name, Segment(blob, len(table))))
    rows = sum(segment.rows for *_, segment in segments)
    # A snapshot that was cut short may have left second copies of events.
    cut_short = database.call("HEXISTS", "head", "writing") or rows > last.changes
    if not chunks or len(catalogues) > 1 or cut_short:
        return None
    return Manifest(
        first=head.first,
        position=last.position,
        changes=last.changes,
        segments=tuple(segment for *_, segment in sorted(segments)),
        catalogue=catalogues[0] if catalogues else None,
    )
