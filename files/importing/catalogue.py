"""Storing a checked catalogue, and giving a stored one back."""

from collections.abc import Iterator
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from freshrank.files.cells.table import truth
from freshrank.files.checked import CheckedFile
from freshrank.files.importing.importer import READ_BEFORE, Imported
from freshrank.files.importing.keys import CHUNK_ROWS
from freshrank.files.rows.items import ItemRows
from freshrank.store.archive.categories import admit_categories
from freshrank.store.archive.history import open_log
from freshrank.store.log import imported
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.attributes import names_in
from freshrank.store.records.items import CHANGE_FORMAT, ITEM_SCHEMA, deletion, latest, upserts
from freshrank.store.redis.database import Database

# The digests of the catalogues that `--items` has loaded. The second key holds, for one that is of
# version 1's reading, the digest of today's.
_CATALOGUES, _READ_TODAY = imported.CATALOGUES, "imported:items:2"


def _changes(file: CheckedFile) -> Any:
    rows = file.table()
    gone = rows.filter(truth(rows["deleted"]))["item"].to_pylist()
    return latest(pa.concat_tables([upserts(rows.select(ITEM_SCHEMA.names)), *map(deletion, gone)]))


def _digest(changes: Any) -> bytes:
    """As version 1 computes it, if there is nothing but what that knows."""
    digest, first = xxhash.xxh3_128(), changes.column_names[: CHANGE_FORMAT.first_columns]
    for batch in changes.select(first + CHANGE_FORMAT.used_columns(changes)).to_batches(CHUNK_ROWS):
        digest.update(msgspec.json.Encoder().encode_lines(batch.to_pylist()))
    return digest.digest()


def was_applied(database: Database, file: CheckedFile) -> bool:
    return bool(database.call("SISMEMBER", _CATALOGUES, _digest(_changes(file))))


def _loaded_before(database: Database, file: CheckedFile, digest: bytes) -> bool:
    if database.call("SISMEMBER", _CATALOGUES, digest):
        database.call("HSETNX", _READ_TODAY, digest, digest)
        return True
    if not database.call("EXISTS", _CATALOGUES) or not (released := file.as_released()):
        return False
    with released:
        older = _digest(_changes(released))
    # That digest misses a change of prices, so it stands only for the first file that has it.
    if not database.call("SISMEMBER", _CATALOGUES, older):
        return False
    database.call("HSETNX", _READ_TODAY, older, digest)
    if database.call("HGET", _READ_TODAY, older) != digest or file.options.anew:
        return False
    file.report.note(READ_BEFORE.format("this catalogue"))
    return True


def import_items(database: Database, file: CheckedFile, once: bool = False) -> Imported:
    """Upsert the file's items. With `once`, a file loaded before leaves later edits alone."""
    log, changes = Log(database), _changes(file)
    position = open_log(database).position
    digest = _digest(changes) if once else b""
    if once and _loaded_before(database, file, digest):
        database.barrier()
        return Imported(0, len(changes), position)
    admit_categories(database, pc.unique(pc.list_flatten(changes["categories"])).to_pylist())
    log.admit_attributes(names_in(changes["attributes"]))
    for start in range(0, len(changes), CHUNK_ROWS):
        position = log.append(entries.Items(changes[start : start + CHUNK_ROWS]))
    if once:
        imported.add(database, _CATALOGUES, digest)
        database.call("HSET", _READ_TODAY, digest, digest)
    database.barrier()
    return Imported(len(changes), 0, position)


def item_records(catalogue: Any) -> Iterator[list[dict[str, Any]]]:
    """A stored catalogue, some items at a time, as the JSON objects that would import it again."""
    for batch in catalogue.to_batches(CHUNK_ROWS):
        yield [
            {"item": row["item"], "deleted": True} if row.pop("deleted", False) else row
            for row in ItemRows.records(batch)
        ]
