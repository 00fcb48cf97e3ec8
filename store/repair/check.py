"""Verifying what is stored, and rebuilding what can be rebuilt.

`quick_findings` only looks whether things are there, and is cheap enough for the status.
`check` reads and decodes every byte.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from freshrank.models.errors import DamagedError, FormatError, NewerFormatError
from freshrank.store.archive import row_keys
from freshrank.store.archive.blobs import Blob, open_blobs, read_blob, read_chunk
from freshrank.store.archive.history import History, read_history, read_scenarios
from freshrank.store.archive.manifest import (
    CATALOGUE,
    SCENARIOS,
    USERS,
    Manifest,
    find_manifest,
    no_snapshots,
    read_manifest,
    swap_manifest,
)
from freshrank.store.archive.registry import Registry
from freshrank.store.archive.segments import Segment
from freshrank.store.archive.snapshots import Pages, Snapshot
from freshrank.store.jobs import Jobs
from freshrank.store.log import imported
from freshrank.store.log.cursor import BrokenChainError, Cursor
from freshrank.store.log.facts import ORDERS, PEOPLE
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.columns import last_texts
from freshrank.store.records.items import CHANGE_FORMAT
from freshrank.store.records.user_attributes import USER_FORMAT
from freshrank.store.redis.database import Database
from freshrank.store.redis.lease import Lease
from freshrank.store.repair import incidents
from freshrank.store.repair.lost_keys import fill_hole, find_hole

_REPAIR = "run 'freshrank check --repair'"
_ACCEPT = "restore a backup, or go on without it: 'freshrank check --repair --accept-loss'"
_RESTORE = "restore a backup"
_HARMS = {
    PEOPLE: "late events may bring back erased users, or miss the user that a visitor became",
    ORDERS: "an order or a refund that is sent again may count twice",
    imported.ROWS: "importing a file again may bring back deleted rows, or double some",
    imported.CATALOGUES: "loading a catalogue again may undo later changes to its items",
}


class Finding(NamedTuple):
    """With `loses`, `mend` gives data up."""

    problem: str
    mend: Callable[[], object] | None = None
    loses: bool = False

    def __str__(self) -> str:
        return f"{self.problem}; {_ACCEPT if self.loses else _REPAIR if self.mend else _RESTORE}"


def _damage(read: Callable[[], object]) -> str | None:
    try:
        read()
    except (NewerFormatError, MemoryError):
        raise
    except (*entries.DAMAGE, BrokenChainError) as error:
        return str(error)
    return None


class _Inspection:
    """Its findings can be mended if it has the lease under which snapshots are taken."""

    def __init__(self, database: Database, deep: bool, lease: Lease | None) -> None:
        self._database, self._deep, self._lease = database, deep, lease
        self._head, self.found = Log(database).head(), find_manifest(database)
        self._store = open_blobs(database)

    def findings(self) -> Iterator[Finding]:
        database, (manifest, _, trouble, copied) = self._database, self.found
        if not copied:
            trouble = trouble or f"the key {database.key('manifest:copy')} is missing or damaged"
            yield Finding(trouble, self._edit if manifest else None)
        if manifest:
            yield from self._history(manifest)
            yield from self._snapshots(manifest)
            yield from self._log(manifest)
        yield from self._models()
        yield from self._ids()
        yield from self._row_keys()
        for name, harm in _HARMS.items():
            if imported.is_lost(database, name):
                accept = partial(imported.accept_loss, database, name)
                yield Finding(f"the key {database.key(name)} vanished, so {harm}", accept)
        losses, rebuilt = incidents.read_incidents(database)
        for name in rebuilt:
            problem = f"the key {database.key(name)} vanished and was rebuilt, so Redis may "
            problem += "be evicting keys"
            yield Finding(problem, partial(incidents.forget_key, database, name))
        for after, count in losses.items():
            forget = partial(incidents.forget_loss, database, after)
            yield Finding(incidents.describe_loss(after, count), forget, loses=True)

    def _edit(self, **changes: Any) -> None:
        manifest, stored, _, _ = find_manifest(self._database)
        assert manifest and self._lease
        swap_manifest(self._lease, stored, replace(manifest, **changes))

    def _history(self, manifest: Manifest) -> Iterator[Finding]:
        stored = self._store.list()

        def cause(blob: Blob, read: Callable[[], object]) -> str | None:
            if not stored.issuperset(blob):
                return f"missing from the key {self._database.key('archive')}"
            return (error := _damage(read)) and f"damaged ({error})" if self._deep else None

        def drop_segments(kept: tuple[Segment, ...]) -> None:
            self._edit(snapshots=(), segments=kept)
            imported.forget(self._database, imported.ROWS)

        def drop_table(name: str) -> None:
            tables = read_manifest(self._database).tables
            self._edit(snapshots=(), tables={n: blob for n, blob in tables.items() if n != name})
            if name != SCENARIOS:
                imported.forget(self._database, imported.CATALOGUES)

        def data(name: str) -> bytes:
            return read_blob(self._store, manifest.tables[name])

        causes = [(s, cause(s.blob, partial(s.read, self._store))) for s in manifest.segments]
        if whys := [why for _, why in causes if why]:
            rows = sum(segment.rows for segment, why in causes if why)
            kept = tuple(segment for segment, why in causes if not why)
            mend = partial(drop_segments, kept)
            yield Finding(f"{rows} events of history are {min(whys)}", mend, loses=True)

        for name, subject, read in (
            (CATALOGUE, "the catalogue is", lambda: CHANGE_FORMAT.decode(data(CATALOGUE))),
            (USERS, "users' attributes are", lambda: USER_FORMAT.decode(data(USERS))),
            (SCENARIOS, "the scenarios are", lambda: read_scenarios(self._store, manifest)),
        ):
            if (blob := manifest.tables.get(name)) and (why := cause(blob, read)):
                yield Finding(f"{subject} {why}", partial(drop_table, name), loses=True)

    def _snapshots(self, manifest: Manifest) -> Iterator[Finding]:
        def drop(snapshot: Snapshot) -> None:
            now = read_manifest(self._database).snapshots
            self._edit(snapshots=tuple(other for other in now if other != snapshot))
            Pages(self._database).drop_damaged()

        for snapshot in manifest.snapshots if self._deep else ():
            if why := _damage(partial(snapshot.verify, self._database)):
                yield Finding(f"a snapshot is damaged ({why})", partial(drop, snapshot))

    def _log(self, manifest: Manifest) -> Iterator[Finding]:
        def read() -> None:
            for batch in Cursor(self._database, manifest.position).read_until(self._head.position):
                for entry, cause in entries.decode(batch)[1]:
                    if entry.previous is not None:
                        raise DamagedError(cause)

        if hole := find_hole(self._database):
            lacks = hole.end_changes - hole.start_changes
            problem = f"the key {self._database.key('log')} lacks {lacks} events or other changes"
            yield Finding(problem, partial(fill_hole, self._database, hole, (), True), lacks > 0)
        elif self._deep and (why := _damage(read)):
            yield Finding(f"the log is damaged ({why})")

    def _models(self) -> Iterator[Finding]:
        registry, jobs, active = Registry(self._database), Jobs(self._database), self._head.model

        def forget(version: int) -> None:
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

    def _row_keys(self) -> Iterator[Finding]:
        database, store = self._database, open_blobs(self._database, row_keys.BLOBS)
        used = row_keys.used_blobs(database) if self._deep else ()
        if whys := {d: why for d in used if (why := _damage(partial(read_chunk, store, d)))}:
            problem = f"the record of imported rows is damaged ({min(whys.values())})"
            yield Finding(problem, partial(row_keys.give_up, database, whys), loses=True)

    def _ids(self) -> Iterator[Finding]:
        database = self._database

        def newest(history: History) -> Any:
            ids = (table["id"] for table in history.tables())
            return last_texts(ids, database.settings.dedupe_ids)

        def remember() -> None:
            ids = read_history(database, newest)
            database.call("HDEL", "head", "ids_since")
            Log(database).remember_ids(ids)
            database.call("HDEL", "head", "ids_lost")

        since, lost = database.call("HMGET", "head", "ids_since", "ids_lost")
        if lost or (since and not database.call("EXISTS", "ids", database.key("ids:older"))):
            problem = f"the key {database.key('ids')} vanished, so a retry may count twice"
            yield Finding(problem, remember)


def _inspect(database: Database, deep: bool, lease: Lease | None = None) -> list[Finding]:
    """A snapshot that ends meanwhile makes things seem missing, so then it looks again."""
    while True:
        inspection = _Inspection(database, deep, lease)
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


def check(database: Database, repair: bool = False, accept_loss: bool = False) -> Report:
    """With `repair`, rebuild what can be. With `accept_loss` too, give up what cannot."""
    findings = _inspect(database, deep=True)
    tried: dict[str, None] = {}

    def mendable() -> list[Finding]:
        allowed = [f for f in findings if f.mend and (accept_loss or not f.loses)]
        return [finding for finding in allowed if finding.problem not in tried]

    # One repair can uncover the need for another, or make it possible.
    while repair and mendable():
        with no_snapshots(database) as lease:
            findings = _inspect(database, deep=True, lease=lease)
            for problem, mend, _ in mendable():
                assert mend
                tried[problem] = None
                with contextlib.suppress(FormatError):  # it then stays among the findings
                    mend()
        database.barrier()
        findings = _inspect(database, deep=True)
    remaining, manifest = {f.problem for f in findings}, find_manifest(database).manifest
    return Report(
        [problem for problem in tried if problem not in remaining],
        [str(finding) for finding in findings],
        sum(segment.rows for segment in manifest.segments) if manifest else None,
        len(Registry(database).records()),
    )
