"""Verifying what is stored, and rebuilding what can be rebuilt.

`quick_findings` only looks whether things are there, and is cheap enough for the status.
`check` reads and decodes every byte.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa
from msgspec.structs import replace

from freshrank.models.errors import DamagedError, FormatError, NewerFormatError
from freshrank.store.archive.compaction import replace_manifest
from freshrank.store.archive.history import History, read_history
from freshrank.store.archive.manifest import Manifest, archive_blobs, find_manifest
from freshrank.store.archive.registry import Registry
from freshrank.store.archive.snapshots import Pages
from freshrank.store.jobs import Jobs
from freshrank.store.log import imported
from freshrank.store.log.cursor import BrokenChainError, Cursor
from freshrank.store.log.stream import ID_KEYS, Log
from freshrank.store.records import entries
from freshrank.store.records.columns import last_texts
from freshrank.store.records.items import CHANGE_FORMAT
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.lease import Lease
from freshrank.store.repair import incidents
from freshrank.store.repair.lost_keys import fill_hole, find_hole
from freshrank.store.repair.salvage import salvage_manifest

_LEASE_WAIT_S = 600
_IDS_AT_ONCE = 10_000
REPAIR = "run 'freshrank check --repair'"
ACCEPT = "restore a backup, or go on without it: 'freshrank check --repair --accept-loss'"
_RESTORE = "restore a backup"
_DAMAGE = FormatError, BrokenChainError, pa.ArrowException, msgspec.MsgspecError, OSError


class Finding(NamedTuple):
    """`mend` takes the lease under which snapshots are taken. With `loses`, it gives data up."""

    problem: str
    mend: Callable[[Lease], object] | None = None
    loses: bool = False

    def __str__(self) -> str:
        return f"{self.problem}; {ACCEPT if self.loses else REPAIR if self.mend else _RESTORE}"


def _damage(read: Callable[[], object]) -> str | None:
    try:
        read()
    except NewerFormatError:
        raise
    except _DAMAGE as error:
        return str(error)
    return None


class _Inspection:
    def __init__(self, database: Database, deep: bool) -> None:
        self._database, self._deep, self._store = database, deep, archive_blobs(database)
        self._head, self.found = Log(database).head(), find_manifest(database)

    def findings(self) -> Iterator[Finding]:
        manifest, _, trouble, _ = self.found
        if trouble:
            manifest = manifest or (salvage_manifest(self._database) if self._deep else None)
            mendable = manifest or not self._deep
            yield Finding(trouble, partial(self._edit, lambda _: manifest) if mendable else None)
        if manifest:
            if self._deep or not self._store.has(manifest.history_blobs()):
                yield from self._history(manifest)
            yield from self._snapshots(manifest)
            yield from self._log(manifest)
        yield from self._models()
        yield from self._ids()
        yield from self._imports()
        losses, rebuilt = incidents.read_incidents(self._database)
        for name in rebuilt:
            problem = f"the key {self._database.key(name)} vanished and was rebuilt, so Redis may "
            problem += "be evicting keys"
            forget = partial(lambda n, _: incidents.forget_key(self._database, n), name)
            yield Finding(problem, forget)
        for after, count in losses.items():
            forget = partial(lambda p, _: incidents.forget_loss(self._database, p), after)
            yield Finding(incidents.describe_loss(after, count), forget, loses=True)

    def _edit(self, change: Callable[[Any], Any], lease: Lease) -> None:
        found = find_manifest(self._database)
        replace_manifest(lease, found.stored, change(found.manifest))

    def _history(self, manifest: Manifest) -> Iterator[Finding]:
        def cause(blobs: list[Any], read: Callable[[], object]) -> str | None:
            if not self._store.has(filter(None, blobs)):
                return f"missing from the key {self._database.key('archive')}"
            return (error := _damage(read)) and f"damaged ({error})" if self._deep else None

        causes = {
            segment: why
            for segment in manifest.segments
            if (why := cause([segment.blob, segment.extension], partial(segment.read, self._store)))
        }

        def drop_segments(lease: Lease) -> None:
            kept = tuple(segment for segment in manifest.segments if segment not in causes)
            self._edit(lambda now: replace(now, segments=kept, snapshots=()), lease)
            imported.forget(self._database, imported.ROWS)

        if causes:
            rows = sum(segment.rows for segment in causes)
            problem = f"{rows} events of history are {min(causes.values())}"
            yield Finding(problem, drop_segments, loses=True)

        def drop_catalogue(lease: Lease) -> None:
            without = {"catalogue": None, "catalogue_extension": None, "snapshots": ()}
            self._edit(lambda now: replace(now, **without), lease)
            imported.forget(self._database, imported.CATALOGUES)

        if first := manifest.catalogue:
            later = manifest.catalogue_extension
            read = partial(self._store.read_table, CHANGE_FORMAT, first, later)
            if why := cause([first, later], read):
                yield Finding(f"the catalogue is {why}", drop_catalogue, loses=True)

    def _snapshots(self, manifest: Manifest) -> Iterator[Finding]:
        pages = Pages(self._database)

        def drop(blob: object, lease: Lease) -> None:
            def without(now: Manifest) -> Manifest:
                return replace(now, snapshots=tuple(s for s in now.snapshots if s.blob != blob))

            self._edit(without, lease)
            pages.drop_damaged()

        for snapshot in manifest.snapshots if self._deep else ():
            if why := _damage(partial(snapshot.verify, self._store, pages)):
                yield Finding(f"a snapshot is damaged ({why})", partial(drop, snapshot.blob))

    def _log(self, manifest: Manifest) -> Iterator[Finding]:
        def read() -> None:
            for batch in Cursor(self._database, manifest.position).read_until(self._head.position):
                for entry, cause in entries.decode(batch)[1]:
                    if entry.previous is not None:
                        raise DamagedError(cause)

        if hole := find_hole(self._database):
            lacks = hole.end_changes - hole.start_changes
            problem = f"the key {self._database.key('log')} lacks {lacks} events or other changes"
            yield Finding(problem, lambda _: fill_hole(self._database, hole, (), True), lacks > 0)
        elif self._deep and (why := _damage(read)):
            yield Finding(f"the log is damaged ({why})")

    def _models(self) -> Iterator[Finding]:
        registry, jobs, active = Registry(self._database), Jobs(self._database), self._head.model

        def forget(version: int, _: Lease) -> None:
            registry.forget(version)
            if version == active:
                jobs.request("repair", tune=None, release=True)

        versions = {*registry.records(), active} if self._deep else {active}
        for version in sorted(filter(None, versions)):
            if not registry.has(version):
                if version != active or all(job.reason != "repair" for job in jobs.pending()):
                    yield Finding(f"model {version} is missing", partial(forget, version))
            elif self._deep and (why := _damage(partial(registry.load, version))):
                yield Finding(f"model {version} is damaged ({why})", partial(forget, version))

    def _ids(self) -> Iterator[Finding]:
        database = self._database

        def newest(history: History) -> Any:
            ids = (table["id"] for table in history.tables())
            return last_texts(ids, database.settings.dedupe_ids)

        def remember(_: Lease) -> None:
            ids = read_history(database, newest)
            database.call("HDEL", "head", "ids_since")
            for start in range(0, len(ids), _IDS_AT_ONCE):
                Log(database).remember_ids(ids[start : start + _IDS_AT_ONCE].to_pylist())
            database.call("HDEL", "head", "ids_lost")

        since, lost = database.call("HMGET", "head", "ids_since", "ids_lost")
        if lost or (since and not any(database.call("EXISTS", key) for key in ID_KEYS)):
            problem = f"the key {database.key('ids')} vanished, so a retry may count twice"
            yield Finding(problem, remember)

    def _imports(self) -> Iterator[Finding]:
        harms = {
            imported.ROWS: "importing a file again may bring back erased rows, or double some",
            imported.CATALOGUES: "loading a catalogue again may undo later changes to its items",
        }
        for name, harm in harms.items():
            if imported.is_lost(self._database, name):
                accept = partial(lambda n, _: imported.accept_loss(self._database, n), name)
                yield Finding(f"the key {self._database.key(name)} vanished, so {harm}", accept)


def _inspect(database: Database, deep: bool) -> list[Finding]:
    """A snapshot that ends meanwhile makes things seem missing, so then it looks again."""
    while True:
        inspection = _Inspection(database, deep)
        findings = list(inspection.findings())
        if not findings or find_manifest(database).stored == inspection.found.stored:
            return findings


def quick_findings(database: Database) -> list[str]:
    return [str(finding) for finding in _inspect(database, deep=False)]


class Report(NamedTuple):
    repaired: list[str]
    problems: list[str]  # that remain, each with its remedy
    events: int | None  # in the archive
    models: int


@contextlib.contextmanager
def _no_snapshots(database: Database) -> Iterator[Lease]:
    deadline = time.monotonic() + _LEASE_WAIT_S
    while not (lease := Lease.take(database, Log(database).head().archive_lease)):
        if time.monotonic() > deadline:
            raise UnavailableError("a snapshot is taking very long; try again when it has ended")
        time.sleep(0.05)
    with lease.kept():
        yield lease


def check(database: Database, repair: bool = False, accept_loss: bool = False) -> Report:
    """With `repair`, rebuild what can be. With `accept_loss` too, give up what cannot."""
    findings = _inspect(database, deep=True)
    tried: dict[str, None] = {}

    def mendable() -> list[Finding]:
        allowed = [f for f in findings if f.mend and (accept_loss or not f.loses)]
        return [finding for finding in allowed if finding.problem not in tried]

    # One repair can uncover the need for another, or make it possible.
    while repair and mendable():
        with _no_snapshots(database) as lease:
            findings = _inspect(database, deep=True)
            for problem, mend, _ in mendable():
                assert mend
                tried[problem] = None
                with contextlib.suppress(FormatError):  # it then stays among the findings
                    mend(lease)
        database.barrier()
        findings = _inspect(database, deep=True)
    remaining, manifest = {f.problem for f in findings}, find_manifest(database).manifest
    return Report(
        [problem for problem in tried if problem not in remaining],
        [str(finding) for finding in findings],
        sum(segment.rows for segment in manifest.segments) if manifest else None,
        len(Registry(database).records()),
    )
