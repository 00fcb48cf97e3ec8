"""Storing a checked catalogue, and giving a stored one back."""

from collections.abc import Iterator
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from freshrank.files.cells.table import truth
from freshrank.files.checked import CheckedFile
from freshrank.files.importing.importer import Imported
from freshrank.files.importing.keys import CHUNK_ROWS
from freshrank.files.platforms.catalogues import ITEMS
from freshrank.files.rows.items import item_records
from freshrank.store.archive.history import current_catalogue
from freshrank.store.archive.names import admit
from freshrank.store.log import imported
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.attributes import names_in
from freshrank.store.records.columns import is_blank
from freshrank.store.records.items import ITEM_SCHEMA, deletion, latest, upserts
from freshrank.store.redis.database import Database

# Among the digests of the catalogues that were loaded, this says that the upgrade is behind us.
_UPGRADED = b"upgraded"


def _changes(file: CheckedFile) -> Any:
    rows = file.table()
    gone = rows.filter(truth(rows["deleted"]))["item"].to_pylist()
    return latest(pa.concat_tables([upserts(rows.select(ITEM_SCHEMA.names)), *map(deletion, gone)]))


def _digest(changes: Any) -> bytes:
    """Digests are stored, so what goes into one never changes."""
    digest = xxhash.xxh3_128()
    given = changes.drop_columns("attributes") if is_blank(changes["attributes"]) else changes
    for batch in given.to_batches(CHUNK_ROWS):
        digest.update(msgspec.json.Encoder().encode_lines(batch.to_pylist()))
    return digest.digest()


def _was_loaded(database: Database, digest: bytes) -> bool:
    return bool(database.call("SISMEMBER", imported.CATALOGUES, digest))


def _is_inherited(database: Database, file: CheckedFile, changes: Any) -> bool:
    """Whether version 0.1 may have loaded this catalogue. It knew no attributes and no platform."""
    if not database.call("EXISTS", imported.CATALOGUES) or _was_loaded(database, _UPGRADED):
        return False
    plain = _digest(changes.set_column(5, "attributes", pa.nulls(len(changes))))
    return file.findings.platform is not ITEMS or _was_loaded(database, plain)


def import_items(database: Database, file: CheckedFile, once: bool = False) -> Imported:
    """Upsert the file's items. With `once`, a file loaded before leaves later edits alone."""
    log, changes = Log(database), _changes(file)
    position, count = log.head().position, len(changes)
    digest = _digest(changes) if once else b""
    upgraded = once and imported.inherited_imports(database)
    if once and _was_loaded(database, digest):
        changes = changes[:0]
    elif upgraded and _is_inherited(database, file, changes):
        listed = pc.is_in(changes["item"], current_catalogue(database)["item"])
        changes = changes.filter(pc.invert(listed))
        file.report.note(
            "Version 0.1 may have loaded this catalogue, so only new items were stored. "
            "'freshrank import --catalogue' updates the others too."
        )
    admit(database, "categories", pc.unique(pc.list_flatten(changes["categories"])).to_pylist())
    admit(database, "attributes", names_in(changes["attributes"]))
    for start in range(0, len(changes), CHUNK_ROWS):
        position = log.append(entries.Items(changes[start : start + CHUNK_ROWS]))
    for mark in [digest] * once + [_UPGRADED] * upgraded:
        if not _was_loaded(database, mark):
            imported.add(database, imported.CATALOGUES, mark)
    database.barrier()
    return Imported(len(changes), count - len(changes), position)


def exported_items(catalogue: Any) -> Iterator[list[dict[str, Any]]]:
    """A stored catalogue, some items at a time, as the JSON objects that would import it again."""
    for batch in catalogue.to_batches(CHUNK_ROWS):
        yield [
            {"item": row["item"], "deleted": True} if row.pop("deleted", False) else row
            for row in item_records(batch)
        ]
