"""Restoring a backup into an empty tenant: all of it, or nothing.

Its keys are first staged beside the tenant's, and its blobs count only once a manifest names them.
One atomic step then puts the staged keys in place. The log that they bring has another `first`
entry, so every updater loads the tenant anew.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec
from msgspec.structs import replace

from freshrank.models.errors import FreshrankError
from freshrank.store.archive.blobs import Kind, keep_only, open_blobs
from freshrank.store.archive.history import History, read_history
from freshrank.store.archive.manifest import no_snapshots, read_manifest
from freshrank.store.archive.registry import Registry
from freshrank.store.archive.row_keys import used_blobs
from freshrank.store.archive.stored import ROUND
from freshrank.store.archive.tidying import tidy_store
from freshrank.store.backup import keys
from freshrank.store.backup.erasing import apply_erasures
from freshrank.store.backup.file import Backup, Chunks, Cut, Entries, Part
from freshrank.store.log.cursor import Raw, entry_of, raw_of
from freshrank.store.log.facts import key_of, make_secret, unpacked
from freshrank.store.log.stream import Head, Log
from freshrank.store.records import entries
from freshrank.store.records.items import deletions
from freshrank.store.records.positions import format_position, parse_position, position_time_us
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.lease import Lease

# What a restore that was killed has staged goes by itself.
_STAGED_S = 86_400
_MOST_TRIES = 20
_WRITES = "writes"
Command = tuple[Any, ...]  # its second word is the name of a key


class NotEmptyError(FreshrankError):
    pass


class _Staged(Database):
    """The same tenant with the same blobs, but with keys that nobody else reads."""

    def __init__(self, target: Database) -> None:
        vars(self).update(vars(target))

    def key(self, name: str) -> str:
        shared = name.startswith("/") or name in (*keys.BLOBS, ROUND)
        return super().key(name if shared else keys.STAGED + name)


def _require_empty(database: Database) -> Head:
    def read(history: History) -> Head:
        catalogue = history.catalogue(attributes=False)
        holds = {
            "events": any(map(len, history.tables())),
            "items": len(catalogue) > deletions(catalogue),
            "users' attributes": len(history.users()),
            "scenarios or rules": history.scenarios(),
        }
        if held := [name for name, found in holds.items() if found]:
            raise NotEmptyError(
                f"a restore needs an empty shop, and this one has {', '.join(held)}; "
                "restore into a new one"
            )
        return history.head

    return read_history(database, read)


class _Restore:
    cut: Cut

    def __init__(self, target: Database, lease: Lease) -> None:
        self._target, self._staged, self._lease = target, _Staged(target), lease
        self._writes, self._chunks = 0, {name: set[bytes]() for name in keys.BLOBS}
        self.erased = set[bytes]()

    def _write(self, commands: Iterable[Command]) -> None:
        """Writes are counted, which shows whether Redis has lost one."""
        key, names = self._staged.key, {_WRITES}
        with self._staged.client() as client:
            together = client.pipeline()
            for command, name, *words in commands:
                together.execute_command(command, key(name), *words)
                names.add(name)
            together.incr(key(_WRITES))
            for name in names:
                together.expire(key(name), _STAGED_S)
            together.execute()
        self._writes += 1

    def _append(self, raws: list[Raw]) -> None:
        """Entries that came while the facts and ids were read also complete those."""
        commands: list[Command] = [("XADD", "log", at, *chain(*f.items())) for at, f in raws]
        late = [raw for raw in raws if parse_position(raw[0]) > self.cut.scanned_from]
        for name, value in chain(*(unpacked(fields.get(b"facts", b"")) for _, fields in late)):
            commands += [
                ("HSET", key_of(name), name, value) if value else ("HDEL", key_of(name), name)
            ]
        self._write(commands)
        for change in entries.decode(list(map(entry_of, late)))[0]:
            if isinstance(change.content, entries.Events):
                Log(self._staged).remember_ids(change.content.table["id"].drop_null())

    def _put_manifest(self, first: int) -> None:
        manifest = msgspec.json.encode(replace(self.cut.manifest, first=first))
        self._write([("SET", name, manifest) for name in ("manifest", "manifest:copy")])

    def stage(self, backup: Backup) -> None:
        for frame in backup.frames():
            match frame:
                case Part(name, command, words):
                    self._write([(command, name, *words)] if words else [])
                case Chunks(store, values):
                    open_blobs(self._target, store).put(values)
                    self._chunks[store].update(digest for digest, _ in values)
                case Entries(raws):
                    self._append(raws)
                case Cut(head):
                    self.cut = frame
                    self._write([("HSET", "head", "format", head[b"format"])])
        at = format_position(self.cut.manifest.position).encode()
        head = self.cut.head | dict.fromkeys((b"snapshot", b"snapshot_request", b"archived"), at)
        self._write([("HSET", "head", *chain(*head.items()))])
        self._put_manifest(0)
        make_secret(self._staged)

    def _begin_anew(self, replaced: Head) -> int:
        """End the staged log with an entry that is later than all in either log."""
        own = Log(self._staged).head()
        latest_ms = position_time_us(max(own.position, replaced.position)) // 1000
        first = parse_position(at := f"{max(latest_ms + 1, self._target.now_ms())}-0")
        entry = entries.Entry(
            first, own.position, own.changes, b"", entries.encode(entries.Empty())
        )
        head = dict.fromkeys(("first", "position", "scenario"), at)
        head |= {"replaced": format_position(replaced.first), "origin": format_position(own.origin)}
        fields = chain(*raw_of(entry)[1].items())
        self._write([("XADD", "log", at, *fields), ("HSET", "head", *chain(*head.items()))])
        self._put_manifest(first)
        return first

    def commit(self) -> int | None:
        """Gives the position, or None if the tenant has just been written to."""
        target, head = self._target, _require_empty(self._target)
        self.erased |= apply_erasures(target, self._staged)
        position, checked = self._begin_anew(head), self._lease.checkpoint()
        has_blobs = all(open_blobs(target, n).list() >= held for n, held in self._chunks.items())
        if not (has_blobs and int(self._staged.call("GET", _WRITES) or 0) == self._writes):
            raise UnavailableError("Redis lost part of the restore, as in a failover; try again")
        names = target.names(keys.STAGED) - {_WRITES}
        old = [n for n in target.names() if not keys.is_among(n, keys.BLOBS + keys.LEFT_OUT)]
        old.append(keys.STAGED + _WRITES)
        pairs = chain(*((keys.STAGED + name, name) for name in names))
        arguments = format_position(head.position), len(old)
        done = checked.fenced("restore", *arguments, keys=[*old, *pairs], when_full=True)
        return position if done else None

    def clear(self) -> None:
        """Remove what is staged, and the blobs that nothing names."""
        target, lease = self._target, self._lease.checkpoint()
        for name in target.names(keys.STAGED):
            lease.call("UNLINK", keys.STAGED + name)
        manifest = read_manifest(target)
        used: dict[Kind, Iterable[Iterable[bytes]]] = {
            "archive": [manifest.chunks()],
            "pages": [snapshot.read(target).digests for snapshot in manifest.snapshots],
            "import_blobs": [used_blobs(target)],
        }
        for name, blobs in used.items():
            keep_only(open_blobs(target, name), blobs, lease)
        # The trainer may be storing a model, so only the backup's own are touched.
        models = (record.blob for record in Registry(target).records().values())
        open_blobs(target, "model_blobs").delete(
            self._chunks["model_blobs"].difference(*models), lease
        )
        tidy_store(target, lease, manifest.history_chunks())


def restore(
    database: Database, backup: Backup, admit: Callable[[dict[str, int]], None]
) -> tuple[int, int]:
    """Gives the position at which it is all there, and how many ids were erased since the backup.

    `admit` may refuse the backup's counts.
    """
    _require_empty(database)
    for frame in backup.frames():  # nothing is written unless all are known
        if isinstance(frame, Cut):
            admit(frame.counts)
    with no_snapshots(database) as lease:
        (work := _Restore(database, lease)).clear()
        try:
            work.stage(backup)
            position = next(filter(None, (work.commit() for _ in range(_MOST_TRIES))), None)
        finally:
            with suppress(FreshrankError):
                work.clear()
    if position is None:
        raise UnavailableError("writes keep coming, so nothing was restored; stop them, and retry")
    database.barrier()
    return position, len(work.erased)
