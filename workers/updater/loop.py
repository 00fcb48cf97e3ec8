"""One shop's updater: apply the log, switch to new models, and keep snapshots coming."""

import contextlib
import logging
import sqlite3
import time
from concurrent.futures import wait
from copy import copy
from math import inf

from freshrank.models.errors import FormatError, FreshrankError, IncompatibleError
from freshrank.store.archive.manifest import read_manifest
from freshrank.store.archive.place import join_store
from freshrank.store.live.memory import Memory, release_memory
from freshrank.store.live.paging import NoSpaceError
from freshrank.store.live.write.build import discarding
from freshrank.store.log.cursor import BrokenChainError, Cursor, Raw, size_of
from freshrank.store.log.imported import IMPORTING
from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records import entries
from freshrank.store.records.entries import Change, Entry, Expire
from freshrank.store.records.positions import format_position, position_time_s
from freshrank.store.redis import server
from freshrank.store.redis.database import UnavailableError
from freshrank.store.redis.errors import NotOpenError
from freshrank.store.redis.heartbeats import Presence
from freshrank.store.repair.check import quick_findings
from freshrank.store.replica.budget import Budget
from freshrank.store.replica.figures import Figures
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import Heartbeat
from freshrank.store.replica.metrics import Metrics
from freshrank.store.shop import Shop
from freshrank.store.tenants import Glance
from freshrank.workers.settings import WorkerSettings
from freshrank.workers.updater.alerts import RETRY_S, Alerts, Backoff
from freshrank.workers.updater.follower import Follower
from freshrank.workers.updater.loading import Loader
from freshrank.workers.updater.quality import Quality
from freshrank.workers.updater.safekeeping import AUDIT_S, Safekeeper
from freshrank.workers.updater.snapshotting import Snapshotter
from freshrank.workers.updater.store_watch import StoreWatch
from freshrank.workers.updater.switching import Switcher
from freshrank.workers.updater.visitors import Sweeper

log = logging.getLogger(__name__)

TICK_S = 0.2
# The default shop watches Redis for all. Another looks only when it has a reason, and less often.
_TENANT_TICK_S, _TENANT_AUDIT_S = 1.0, 60.0
_BACKGROUND_POLL_S = 0.01
LAST_SNAPSHOT_S, LONGEST_RELOAD_WAIT_S = 20.0, 60.0


class Updater:
    """Follows one shop's log."""

    def __init__(
        self,
        shop: Shop[WorkerSettings],
        replica: Replica,
        heartbeat: Heartbeat,
        metrics: Metrics,
        seat: str,
        in_shared_memory: bool,
        budget: Budget,
        store_watch: StoreWatch,
    ) -> None:
        settings, database, tables = shop.settings, shop.database, shop.tables
        self.shop, self._settings, self._database, self._tables = shop, settings, database, tables
        self._log, self._heartbeat, self._metrics = Log(database), heartbeat, metrics
        tables.free_unpublished()
        tables.awaits_rebuild[0] = False
        self._alerts, folders = Alerts(tables), tables.folders(in_shared_memory)
        self._loader = Loader(database, settings.types(), folders, self._alerts.warn, budget)
        self._budget, self._backlog_to = budget, 0  # the log's count of changes, as last seen
        self._switcher = Switcher(database, tables, self._loader, self._alerts, settings.threads)
        self._snapshots = Snapshotter(
            settings, database, self._alerts, store_watch, self._loader.scratch
        )
        self._store_watch, rescued = store_watch, replica.rescued / shop.namespace
        self._safe = Safekeeper(database, tables, rescued, self._alerts, heartbeat)
        self.journal = self._safe.journal
        self._presence = Presence(database, "updater", replica.name) if shop.is_default else None
        self._start_up_files = replica.loading
        self._figures = Figures(tables.folder, seat)
        self._quality = Quality(self._figures, metrics if shop.is_default else None)
        self._loading = Backoff(LONGEST_RELOAD_WAIT_S)
        self._sweeper = Sweeper(settings, self._log)
        if self._switcher.backoff.failures and not shop.is_default:
            self._loading = copy(self._switcher.backoff)  # it may kill the process again
        self._live: Follower | None = None
        self._published: Memory | None = None
        self._tick_s = TICK_S if shop.is_default else _TENANT_TICK_S
        self._next_tick = self._next_audit = 0.0
        self._keys_seen = b""
        # After a failure its log is left out of the read for all, which it might fail too.
        self.reads_alone = False

    @property
    def is_loaded(self) -> bool:
        return self._live is not None

    @property
    def cursor(self) -> Cursor | None:
        """Where it waits for more entries, if it does."""
        if (live := self._live) is None or self.reads_alone or live.pending:
            return None
        return None if live.cursor.delivered else live.cursor

    def notice(self, found: Glance, audit: bool) -> bool:
        """Whether it needs a step, because Redis is not as it left it or an audit is asked for."""
        if self._live is None:
            return False
        keys, self._keys_seen = self._keys_seen, found.keys
        if audit := audit or found.keys < keys:
            self._next_tick = self._next_audit = 0.0
        ours = format_position(self._safe.first), format_position(self._live.cursor.position)
        return audit or ours != (found.first.decode(), found.position.decode())

    def step(self) -> float:
        """Do what is due. Gives how long it may rest, unless entries come."""
        if not self._loading.over:
            return self._tick_s
        try:
            rest_s = self._step()
            self._alerts.warn("stalled", None)
            return rest_s
        except IncompatibleError:
            raise
        except BrokenChainError as error:
            if self._is_restored():
                log.info("a backup has been restored; loading it")
            else:
                log.warning("%s; reloading", error)
            pause_s, self._live = 0.0 if self._live else TICK_S, None
            return pause_s
        except (FreshrankError, sqlite3.Error) as error:
            self._alerts.warn("stalled", f"the updater is waiting: {error}")
            self.reads_alone = True
            return self._tick_s if isinstance(error, UnavailableError) else RETRY_S

    def _is_restored(self) -> bool:
        with contextlib.suppress(FreshrankError):
            return 0 != Log(self._database).head().replaced == self._safe.first
        return False

    def crashed(self, error: Exception) -> float:
        """Start afresh after an error that would end a process with no other shop."""
        log.error("the updater failed", exc_info=not isinstance(error, FreshrankError))
        self._alerts.warn("stalled", f"the updater is waiting: {error}")
        self._live = None
        self._loading.fail()
        return self._tick_s

    def _step(self) -> float:
        live = self._live or self._load()
        # At most one of these runs at a time, in a thread of low priority.
        building, storing = self._switcher.building, self._snapshots.storing
        if self.reads_alone or live.cursor.delivered:
            live.fetch()
            self.reads_alone = False
        self._skim_if_overrun(live)
        while live.pending:
            with self._tables.writing():
                change = live.apply_next()
                self._publish(live)
            self._heartbeat.beat()
            self._applied(live, change)
        if building and building.done():
            if built := self._switcher.finish(live):
                if self._start_up_files.exists() and built.state.about.model:
                    self._require_room(built)
                self._serve(built)
                changes = min(self._snapshots.changes_at_request, live.state.changes - 1)
                self._snapshots.changes_at_request = changes
        elif storing and storing.done():
            self._snapshots.finish()
        elif time.monotonic() > self._next_tick:
            self._next_tick = time.monotonic() + self._tick_s
            rest_s = self._tick(live)
            if not (self.shop.is_default or self._safe.is_busy):
                return self._rest_s(max(rest_s, self._tick_s))
        return self._rest_s(self._next_tick - time.monotonic())

    def _skim_if_overrun(self, live: Follower) -> None:
        """Leave its pending changes, and all after them, to a rebuild if that is quicker."""
        if live.skims:
            live.skim()
        elif live.pending and not self._switcher.backoff.failures:
            changes = max(self._backlog_to, live.pending[-1].last.changes)
            if self._loader.is_overrun(live.state, changes):
                live.skim()
        self._tables.awaits_rebuild[0] = live.skims

    def _rest_s(self, longest_s: float) -> float:
        if self.cursor is None:
            return 0.0
        return (
            _BACKGROUND_POLL_S if self._switcher.building or self._snapshots.storing else longest_s
        )

    def _load(self) -> Follower:
        marked = contextlib.nullcontext() if self.shop.is_default else self._switcher.marked()
        with self._heartbeat.long_steps(inf):
            self._switcher.abandon()
            server.require_usable(self._database)
            self._safe.mend_redis(open_store(self._database))
            join_store(self._database)
            with marked:
                live = self._first_follower()
            if not self._tables.current.exists():
                self._require_room(live)
            self._backlog_to = 0
            self._snapshots.changes_at_request = read_manifest(self._database).changes
            self._safe.start(live.cursor.position)
            self._serve(live)
        self._alerts.warn("loading", None)
        if not self.shop.is_default:  # loading has looked at most of it, and the others wait
            self._next_audit = time.monotonic() + _TENANT_AUDIT_S
        return live

    def _require_room(self, follower: Follower) -> None:
        """A budget that is too small stops only a service that is still starting."""
        if self.shop.is_default:
            with discarding(follower.state) as state:
                self._budget.require_room_for(state.memory.item_bytes())

    def _first_follower(self) -> Follower:
        """After a build that failed, a snapshot of any model is better than trying that again."""
        try:
            live = self._loader.load(self._settings.threads, bool(self._switcher.backoff.failures))
        except (FormatError, NoSpaceError) as error:
            if not isinstance(error, IncompatibleError):
                self._switcher.failed(error)
                self._loading.fail()
            raise
        self._loading.reset()
        if not live.outdated:
            self._switcher.succeeded()
        return live

    def _serve(self, follower: Follower) -> None:
        try:
            self._safe.catch_up(follower.cursor.position)
        except BaseException:
            follower.state.memory.discard()
            raise
        follower.cursor.listener = self._note
        follower.before_learning = self._quality.sample
        self._live = follower
        self._publish(follower)
        release_memory()
        state = follower.state
        log.info("serving model %s with %d events", state.about.model, state.events)

    def _note(self, entry: Entry, raw: Raw) -> None:
        self._safe.note(entry, raw)
        self._snapshots.log_bytes += size_of(raw)

    def _publish(self, live: Follower) -> None:
        if live.state.memory is not self._published:
            self._tables.publish(live.state.memory)
            if self._published:
                self._published.serve(keep_items=False)
            self._published = live.state.memory
            self._published.serve(keep_items=True)

    def _applied(self, live: Follower, change: Change) -> None:
        if isinstance(change.content, entries.Events):
            age_s = max(time.time() - position_time_s(change.first), 0.0)
            self._metrics.applied(len(change.content.table), age_s)
            self._figures.count(len(change.content.table), age_s)
        elif isinstance(change.content, entries.SnapshotRequest):
            self._snapshots.on_request(live.state, not (live.outdated or self._switcher.building))
        elif isinstance(change.content, entries.Erase | entries.TakeBack | Expire):
            self._snapshots.deleted = True
        elif isinstance(change.content, entries.ModelActivated):
            self._switcher.backoff.reset()  # a rollback may be the remedy for a failed build
            self._next_tick = 0.0

    def _tick(self, live: Follower) -> float:
        """Gives how long nothing more will be due, if the log stands still."""
        try:
            head = self._log.head()
        except NotOpenError:
            with self._heartbeat.long_steps(inf):
                head = open_store(self._database)
        if head.first != self._safe.first or head.position < live.cursor.position:
            raise BrokenChainError("Redis lacks entries that were already read")
        if head.position > live.cursor.position:
            live.fetch()
            if not live.pending:
                live.cursor.require(head.position)
        self._backlog_to = head.changes
        self._safe.step(audit := time.monotonic() > self._next_audit)
        if audit:
            audit_s = AUDIT_S if self.shop.is_default else _TENANT_AUDIT_S
            self._next_audit = time.monotonic() + audit_s
            self._audit()
        if self._switcher.building or self._snapshots.storing:
            return 0.0
        if live.skims and self._database.call("EXISTS", IMPORTING):
            self._snapshots.archive_import(live.cursor.position)
            return 0.0
        if live.outdated:
            self._switcher.start(live)
            return 0.0
        if head.snapshot_request > live.state.position:
            return 0.0
        if self._sweeper.step(live.state):
            return 0.0
        if days := self._database.settings.retention_days:
            cutoff = time.time() - days * 86400
            # Expiry rewrites a segment, so it waits for a little to gather.
            if live.state.oldest / 1e6 < cutoff - min(days * 86400 / 20, 3600):
                self._log.append(Expire(int(cutoff * 1e6)))
                return 0.0
        return self._snapshots.request_if_due(live.state, head)

    def _audit(self) -> None:
        risks = server.risks(self._database) if self.shop.is_default else []
        if self._alerts.log_changes(risks + quick_findings(self._database)):
            self._snapshots.backoff.cut_short()
        if self._presence:
            self._presence.announce()
        self._alerts.warn("store", trouble := self._store_watch.trouble)
        if self.shop.is_default and (trouble or self._database.settings.store):
            self._alerts.warn("abandoned", self._store_watch.abandoned)
            self._metrics.store_up.set(not trouble)

    def leave(self, deadline: float) -> None:
        """Spare the next start some work. Nothing is lost without it."""
        presence, self._presence = self._presence, None
        try:
            if self._live and time.monotonic() < deadline:
                if presence:
                    presence.withdraw()
                asked = 0 if self._live.skims else self._snapshots.request_last()
                while asked and self._log.head().snapshot < asked and time.monotonic() < deadline:
                    self.reads_alone = True
                    time.sleep(min(self._step(), _BACKGROUND_POLL_S))
        except FreshrankError as error:
            log.warning("no last snapshot: %s", error)
        self.journal.save()
        self._tables.building.unlink(missing_ok=True)

    def retire(self) -> None:
        """End, since its tenant was deleted or has other settings."""
        with self._heartbeat.long_steps(inf):
            self._switcher.abandon()
            wait(filter(None, [self._snapshots.storing]))
        self._safe.save()
        self._live = self._published = None
