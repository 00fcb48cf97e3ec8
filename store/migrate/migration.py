"""Moving what a release stored into the default tenant.

History, models and the log are copied beside the old keys, a piece at a time. One last script then
switches to the copies, if the old keys are still as they were read. So the migration can be killed
at any point, and a released replica may go on writing until that script shuts it out.

Entries keep their positions, which list ids, jobs and each replica's bookmark rest on. Snapshots
are left behind, since the live tables can be built from history.
"""

import contextlib
import hashlib
import logging
import re
import secrets
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.models.errors import DamagedError, IncompatibleError
from freshrank.store.archive.blobs import keep_only, open_blobs, write_blob
from freshrank.store.archive.manifest import CATALOGUE, SCENARIOS, Manifest
from freshrank.store.archive.registry import ModelRecord
from freshrank.store.archive.segments import Segment
from freshrank.store.log.cursor import Raw, packed, raw_of
from freshrank.store.log.facts import SECRET
from freshrank.store.log.imported import INHERITED
from freshrank.store.migrate import released
from freshrank.store.records import entries
from freshrank.store.records.entries import Entry
from freshrank.store.records.events import CLOCK_SKEW_US, HISTORY_FORMAT, happened
from freshrank.store.records.formats import refuse_newer
from freshrank.store.records.items import CHANGE_FORMAT
from freshrank.store.records.positions import format_position, parse_position, position_time_us
from freshrank.store.records.users import user_id, user_ids
from freshrank.store.redis.database import DEFAULT_TENANT, Database
from freshrank.store.redis.errors import NotOpenError
from freshrank.store.redis.lease import Lease, LeaseLostError
from freshrank.store.redis.server import evicts_if_doubled

log = logging.getLogger(__name__)

ENTRIES_AT_ONCE = 50
# These keys move to the tenant. So do the counts of lists.
_MOVED = """head ids ids:older imported imported:items jobs jobs:ended queue incidents copies types
    categories attributes set_aside""".split()  # noqa: SIM905
# Format 1 did not mark a demo's store, so that is known by one of its viewers.
_DEMO_VIEWER = "sci-fi-fan-1"


def migrate(database: Database) -> None:
    """Return once the store has today's format, and no earlier release can write to it."""
    database = database.of_tenant(DEFAULT_TENANT)
    if not _is_due(database):
        return
    if evicts_if_doubled(database):
        raise IncompatibleError(
            "Redis might evict data while the store is migrated; set maxmemory-policy noeviction, "
            "or raise maxmemory to twice what it uses. Nothing was changed."
        )
    if lease := Lease.take(database, "migration"):
        log.info("migrating the store to this version's format")
        with contextlib.suppress(LeaseLostError), lease.kept():
            migration = _Migration(database, lease)
            while _is_due(database):
                migration.attempt()
            database.barrier()
            log.info("the store is migrated")
            return
    raise NotOpenError("another process is migrating the store; retry shortly")


def _is_due(database: Database) -> bool:
    found_format, is_due, is_taken = database.script("survey", when_full=True)
    refuse_newer("the store", found_format)
    if is_due and is_taken:
        raise IncompatibleError(
            f"an earlier release has stored data in {database.key('/log')}, beside that in "
            f"{database.key('log')}; delete the keys of one of the two. Nothing was changed."
        )
    return bool(is_due)


def _moving(database: Database) -> list[str]:
    """The old and the new name of each key that moves as it is."""
    counts = database.names("/", "lists:*")
    names = _MOVED + [name for name in counts if re.fullmatch("lists:(writer:)?[0-9a-f]+", name)]
    return [key for name in names for key in (f"/{name}", name)]


def _with_user_ids(events: Any) -> Any:
    """The releases kept the case of an e-mail address, unless a platform's export brought it."""
    return events.set_column(0, "user", user_ids(events["user"]))


class _Migration:
    def __init__(self, database: Database, lease: Lease) -> None:
        self._database, self._lease = database, lease
        self._archive = open_blobs(database, "archive", when_full=True)
        self._models = open_blobs(database, "model_blobs", when_full=True)
        self._segments: dict[released.Segment, Segment] = {}  # kept from attempt to attempt
        self._notes: set[str] = set()  # fields for the head
        self._latest_us = 0  # the time of the latest event so far

    def attempt(self) -> None:
        """It comes to nothing if a snapshot, a new model or a failover comes between."""
        stored = self._database.call("GET", "/manifest") or b""
        try:
            manifest = self._copy_archive(released.read_manifest(self._database))
            records = self._database.call("HVALS", "/models")
            models = {record: self._copy_model(record) for record in records}
            chunks = {digest for model in models.values() for digest in model.blob if digest}
            if released.has_rows_of_format_1(self._database):
                self._notes.add(INHERITED)
            self._keep_only(lease := self._lease.checkpoint(), manifest.chunks(), chunks)
            if manifest.chunks() <= self._archive.list() and chunks <= self._models.list():
                self._copy_log_and_switch(lease, stored, manifest, models)
            else:
                self._segments.clear()
        except (DamagedError, msgspec.MsgspecError) as error:
            if stored == (self._database.call("GET", "/manifest") or b""):
                self._keep_only(self._lease, set(), set())
                raise IncompatibleError(
                    f"the store cannot be migrated: {error}; restore a backup, or run "
                    "'freshrank check --repair' of version 0.2. Nothing was changed."
                ) from None

    def _keep_only(self, lease: Lease, archive: set[bytes], models: set[bytes]) -> None:
        """What an earlier attempt copied may hold users who have been erased since."""
        lease.call("UNLINK", "migration:log")
        keep_only(self._archive, [archive], lease)
        keep_only(self._models, [models], lease)

    def _copy_archive(self, found: released.Manifest) -> Manifest:
        for segment in found.segments:
            if segment not in self._segments:
                files = segment.blob, segment.extension
                events = released.read_table(self._database, HISTORY_FORMAT, *files)
                self._note_demo(events := _with_user_ids(events))
                events = self._with_arrivals(events, position_time_us(found.position))
                self._segments[segment] = Segment.write(self._archive, events)
        tables = {}
        if found.catalogue:
            files = found.catalogue, found.catalogue_extension
            items = released.read_table(self._database, CHANGE_FORMAT, *files)
            tables[CATALOGUE] = write_blob(self._archive, CHANGE_FORMAT.encode(items))
        if found.scenarios:
            tables[SCENARIOS] = write_blob(self._archive, msgspec.json.encode(found.scenarios))
        born = self._database.call("HGET", "/head", "born")
        return Manifest(
            first=parse_position(born) if born else found.first,
            position=found.position,
            changes=found.units,
            segments=tuple(self._segments[segment] for segment in found.segments),
            tables=tables,
            unpurged=found.unpurged,
        )

    def _with_arrivals(self, events: Any, archived_us: int) -> Any:
        """Format 1 kept no arrivals. An event of the future gets the time of those before it."""
        times = happened(events).to_numpy()
        early = times > archived_us + CLOCK_SKEW_US
        before = np.maximum.accumulate(np.where(early, self._latest_us, times))
        self._latest_us = int(before.max(initial=self._latest_us))
        guessed = pa.array(np.where(before > 0, before, archived_us), mask=~early)
        return events.drop_columns("arrived").append_column(
            "arrived", pc.coalesce(guessed, events["arrived"])
        )

    def _note_demo(self, events: Any) -> None:
        if pc.any(pc.equal(events["user"], _DEMO_VIEWER)).as_py():
            self._notes.add("demo")

    def _copy_model(self, record: bytes) -> ModelRecord:
        """A damaged model keeps its record, so that it is reported and can be replaced."""
        fields = msgspec.json.decode(record)
        old = msgspec.convert(fields["blob"], released.Blob)
        try:
            file = old.read(self._database, "/model_blobs")
            blob = write_blob(self._models, released.model_file(file))
        except DamagedError:
            blob = (b"",)
        return msgspec.convert(fields | {"changes": fields["units"], "blob": blob}, ModelRecord)

    def _copy_log_and_switch(
        self, lease: Lease, stored: bytes, manifest: Manifest, models: dict[bytes, ModelRecord]
    ) -> None:
        plan = {
            "old_manifest": hashlib.sha1(stored, usedforsecurity=False).hexdigest(),
            "manifest": msgspec.json.encode(manifest).decode(),
            "archived": format_position(manifest.position),
            "secret": (SECRET.decode(), secrets.token_hex(16)),
            "models": [
                (model.version, record.decode(), msgspec.json.encode(model).decode())
                for record, model in models.items()
            ],
        }
        copied, end, outcome, keys = 0, manifest.position, b"more", list[str]()
        start = read_to = format_position(end)
        while outcome == b"more":
            copies = []
            page = self._database.call("XRANGE", "/log", start, "+", "COUNT", ENTRIES_AT_ONCE)
            for raw in page:
                start = f"({(read_to := raw[0].decode())}"
                if (entry := released.entry_of(raw)).previous is not None:
                    if end not in (entry.previous, entry.position):
                        raise DamagedError(f"the log has a gap after {format_position(end)}")
                    end = entry.position
                copies += self._copy_entry(entry, raw[1])
            # Only a page that may be the last takes all that the last step needs.
            last_step = b""
            if len(page) < ENTRIES_AT_ONCE:
                keys = keys or _moving(self._database)
                last_step = msgspec.json.encode(plan | {"notes": self._notes})
            arguments = copied, read_to, format_position(end), last_step, *packed(copies)
            outcome = lease.fenced("switch", *arguments, keys=keys, when_full=True)
            copied += len(copies)
        if outcome == b"gap":
            raise DamagedError(f"the log lacks what came after {format_position(end)}")

    def _copy_entry(self, entry: Entry, fields: dict[bytes, bytes]) -> list[Raw]:
        """One that is damaged, or is not ours, is set aside as an updater would."""
        try:
            content = released.read_entry(entry.encoded, fields.get(b"extension", b""))
        except MemoryError:
            raise
        except entries.DAMAGE as error:
            record = msgspec.msgpack.encode({"cause": str(error), "data": fields})
            position = format_position(entry.position)
            self._database.call("HSETNX", "/set_aside", position, record, when_full=True)
            content = entries.Empty()
        keys = fields.get(b"keys", b"").removeprefix(released.KEYS_MARK)
        if isinstance(content, entries.UserEdit):
            content.user = user_id(content.user)
        if isinstance(content, entries.Merge):
            content.into = user_id(content.into)
        if isinstance(content, entries.Events):
            content = entries.Events(_with_user_ids(content.table))
            self._note_demo(content.table)
            self._notes |= set() if keys else {INHERITED}
        if isinstance(content, list):
            encoded = entries.encode_events([e._replace(user=user_id(e.user)) for e in content])
        else:
            encoded = entries.encode(content)
        return [] if entry.previous is None else [raw_of(entry._replace(encoded=encoded), keys)]
