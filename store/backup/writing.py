"""Writing a backup while the tenant takes writes. It is of one position in the log, the *cut*."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO

import msgspec
from msgspec.structs import replace

from freshrank.models.errors import DamagedError, FormatError
from freshrank.store.archive.blobs import open_blobs, read_chunk
from freshrank.store.archive.manifest import Manifest, no_snapshots, read_manifest, require_whole
from freshrank.store.archive.registry import ModelRecord
from freshrank.store.archive.row_keys import used_blobs
from freshrank.store.backup import keys
from freshrank.store.backup.file import Chunks, Cut, Entries, Frame, Part, Writer
from freshrank.store.jobs import Jobs
from freshrank.store.log import imported
from freshrank.store.log.cursor import BrokenChainError, Cursor, Raw
from freshrank.store.log.facts import ORDERS, PEOPLE
from freshrank.store.log.stream import Log
from freshrank.store.records.positions import parse_position
from freshrank.store.redis.database import Database, UnavailableError

_PAGES_AT_ONCE, _ENTRIES_AT_ONCE = 32, 10
# Given the log's count of changes, it gives how many events, users and items there are.
Counts = Callable[[int], dict[str, int]]


def _history(database: Database, manifest: Manifest) -> Iterator[Chunks]:
    store, needed = open_blobs(database), manifest.history_chunks()
    for digest in manifest.chunks():
        try:
            yield Chunks("archive", [(digest, read_chunk(store, digest))])
        except DamagedError:
            if digest in needed:  # the others can be made again
                raise


def _row_keys(database: Database) -> Iterator[Chunks]:
    store = open_blobs(database, "import_blobs")
    for digest in used_blobs(database):
        yield Chunks("import_blobs", [(digest, read_chunk(store, digest))])


def _pages(database: Database, manifest: Manifest) -> Iterator[Chunks]:
    """With them a restored tenant goes on from the same live tables, so lists stay the same."""
    store = open_blobs(database, "pages")
    for snapshot in manifest.snapshots:
        digests = list(dict.fromkeys(snapshot.read(database).digests))
        for at in range(0, len(digests), _PAGES_AT_ONCE):
            some = digests[at : at + _PAGES_AT_ONCE]
            pages = zip(some, store.get(some), strict=True)
            yield Chunks("pages", [(digest, page) for digest, page in pages if page is not None])


def _with_newest_snapshot(database: Database, manifest: Manifest) -> Manifest:
    """An older one, and the log since it, may still name users who were erased."""
    with suppress(DamagedError):
        for snapshot in manifest.snapshots[:1]:
            whole = open_blobs(database, "pages").list() >= {*snapshot.read(database).digests}
            if whole and snapshot.position == manifest.position:
                return replace(manifest, snapshots=(snapshot,), unpurged=())
    return replace(manifest, snapshots=(), unpurged=())


def _models(database: Database, records: dict[bytes, bytes], active: bytes) -> Iterator[Frame]:
    """An earlier model may be gone by now, as the trainer makes room for a new one."""
    store = open_blobs(database, "model_blobs")
    for version in sorted(records, key=lambda version: version != active):
        try:
            for digest in msgspec.json.decode(records[version], type=ModelRecord).blob:
                yield Chunks("model_blobs", [(digest, read_chunk(store, digest))])
            yield Part("models", "HSET", [version, records[version]])
        except DamagedError:
            if version == active:
                raise


def _entries(database: Database, start: int, end: int) -> Iterator[Entries]:
    cursor, raws = Cursor(database, start), list[Raw]()
    cursor.listener = lambda entry, raw: raws.append(raw) if entry.position <= end else None
    for _ in cursor.read_until(end, _ENTRIES_AT_ONCE):
        yield Entries(raws.copy())
        raws.clear()


def _frames(database: Database, counts: Counts) -> Iterator[Frame]:
    manifest, before = require_whole(database)[0], Log(database).head()
    for name in keys.FOLLOWING:
        yield from keys.parts_of(database, name)
    if job := Jobs(database).last_ended():
        yield Part("jobs", "HSET", [job.id, msgspec.json.encode(job)])
        yield Part("jobs:ended", "RPUSH", [job.id])
    with database.client() as client:
        key, at_once = database.key, client.pipeline()
        at_once.hgetall(key("head")).hgetall(key("models")).smembers(key(imported.CATALOGUES))
        head, models, loaded, rows = at_once.llen(key(imported.ROWS)).execute()
    cut, kept = parse_position(head[b"position"]), _with_newest_snapshot(database, manifest)
    yield Cut(head, kept, before.position, counts(int(head[b"changes"])))
    yield Part(imported.CATALOGUES, "SADD", list(loaded))
    yield from keys.parts_of(database, imported.ROWS, rows)
    for name in sorted(database.names()):
        if not keys.is_among(name, chain(keys.FOLLOWING, keys.AT_THE_CUT, keys.LEFT_OUT)):
            yield from keys.parts_of(database, name)
    yield from _models(database, models, head.get(b"model", b""))
    yield from _history(database, kept)
    yield from _row_keys(database)
    yield from _pages(database, kept)
    yield from _entries(database, manifest.position, cut)
    if any(imported.is_lost(database, name) for name in (PEOPLE, ORDERS)):
        raise DamagedError("Redis has lost the facts of people or orders")
    if read_manifest(database) != manifest or Log(database).head().first != before.first:
        raise UnavailableError("Redis changed under the backup, as in a failover; try again")


def write_backup(database: Database, file: IO[bytes], counts: Counts) -> None:
    """No snapshot is taken meanwhile, so nothing that it needs is deleted."""
    writer = Writer(file)
    try:
        with no_snapshots(database):
            for frame in _frames(database, counts):
                writer.add(frame)
    except (DamagedError, BrokenChainError) as error:
        raise FormatError(f"a backup would not be whole: {error}; run 'freshrank check'") from None
    writer.seal(database)
