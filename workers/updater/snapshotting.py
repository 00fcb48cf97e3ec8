"""When to ask for a snapshot, and storing one when its request comes by in the log."""

import time
from concurrent.futures import Future
from math import inf

from freshrank.models.errors import NewerFormatError
from freshrank.store.archive.compaction import TAIL_BYTES, store_ahead, store_events, store_snapshot
from freshrank.store.archive.manifest import find_manifest, read_manifest
from freshrank.store.archive.objects import StoreError
from freshrank.store.archive.snapshots import Pages
from freshrank.store.archive.tidying import must_move
from freshrank.store.live.paging import NoSpaceError, Scratch
from freshrank.store.live.state import About, State
from freshrank.store.live.write.capture import capture, pages_of
from freshrank.store.log.imported import IMPORTING
from freshrank.store.log.stream import Head, Log
from freshrank.store.records.capture import Capture
from freshrank.store.records.positions import position_time_s
from freshrank.store.redis import server
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.errors import FullError
from freshrank.store.redis.heartbeats import alive, read_beats
from freshrank.store.redis.lease import Lease, LeaseLostError
from freshrank.workers.background import in_background, is_crowded
from freshrank.workers.settings import WorkerSettings
from freshrank.workers.updater.alerts import Alerts, Backoff
from freshrank.workers.updater.store_watch import StoreWatch

# Stops that are closer together than this are one rollout.
_ROLLOUT_GAP_MS = 300_000
_LOOK_AGAIN_S = 3.0
MOST_COPIED_BYTES = 128 << 20
# A snapshot costs more the longer history is, so the log may then grow by this much for each event.
_LOG_BYTES_AN_EVENT = 4


class Snapshotter:
    def __init__(
        self,
        settings: WorkerSettings,
        database: Database,
        alerts: Alerts,
        store_watch: StoreWatch,
        scratch: Scratch,
    ) -> None:
        self._settings, self._database, self._alerts = settings, database, alerts
        self._log, self.backoff, self._store_watch = Log(database), Backoff(), store_watch
        self.storing: Future[None] | None = None
        self.changes_at_request, self._next_look = 0, 0.0
        # What the log has gained since the last request, and how much of it was archived here.
        self.log_bytes = self._archived_bytes = 0
        self.deleted = False  # whether events were deleted since the last request
        self._scratch = scratch
        # The snapshot after which we have stored pages ahead, and the state whose they were.
        self._ahead_of: tuple[int, About] | None = None

    def on_request(self, state: State, able: bool) -> None:
        self.changes_at_request, self.deleted = state.changes, False
        self.log_bytes = self._archived_bytes = 0
        if not able or self.storing or is_crowded() or self._store_watch.trouble:
            return
        head = self._log.head()
        if not (lease := Lease.take(self._database, "archive")):
            return
        ours, stored = (head.snapshot, state.about), Pages(self._database).blobs.list()
        overflow = self._scratch if self._ahead_of == ours else None
        try:
            captured = capture(state, stored, MOST_COPIED_BYTES, overflow)
        except NoSpaceError as error:
            with lease.kept():
                self._ended(error)
            return
        self._ahead_of = None if captured else ours
        self.storing = in_background(lambda: self._store(lease, state, captured))

    def _store(self, lease: Lease, state: State, captured: Capture | None) -> None:
        """With too much to copy, most is stored while learning goes on. It is then asked again."""
        with lease.kept():
            if captured:
                store_snapshot(self._database, lease, captured)
            else:
                store_ahead(self._database, lease, pages_of(state))

    def archive_import(self, position: int) -> None:
        """Keep the log short while snapshots wait for the end of a file.

        It has the import's own priority, or on a busy machine it would fall ever further behind.
        """

        def store(lease: Lease) -> None:
            with lease.kept():
                store_events(self._database, lease, position)

        if (
            self._database.settings.store
            and self.log_bytes - self._archived_bytes >= TAIL_BYTES
            and self.backoff.over
            and not (is_crowded() or self._store_watch.trouble)
            and (lease := Lease.take(self._database, "archive"))
        ):
            self._archived_bytes = self.log_bytes
            self.storing = in_background(lambda: store(lease), gives_way=False)

    def finish(self) -> None:
        assert self.storing
        error, self.storing = self.storing.exception(), None
        self._ended(error)

    def _ended(self, error: BaseException | None) -> None:
        if isinstance(error, NewerFormatError):
            raise error
        error = None if isinstance(error, LeaseLostError) else error  # it is asked for again
        self._alerts.warn("snapshot", f"a snapshot failed: {error}" if error else None)
        lasts = isinstance(error, FullError | StoreError) or not isinstance(error, UnavailableError)
        if not (error and lasts):
            self.backoff.reset()
        if error:
            self.backoff.fail()

    def request_if_due(self, state: State, head: Head) -> float:
        """Gives how long it need not be asked again, unless the log moves."""
        if self._store_watch.trouble:
            self.backoff.cut_short()
            return _LOOK_AGAIN_S
        if self._is_due(state, head):
            if not is_crowded() and Lease.is_free(self._database, "archive"):
                self._log.request_snapshot()
            return _LOOK_AGAIN_S
        if self._database.settings.store and self.log_bytes >= TAIL_BYTES:
            if self._database.call("EXISTS", IMPORTING):
                self.archive_import(state.position)
            return _LOOK_AGAIN_S
        left_s = self._left_s(head)
        new = state.changes - self.changes_at_request
        waits = new >= self._settings.snapshot_events or (new > 0 and left_s <= 0)  # for an import
        if waits or self.deleted or self.backoff.failures:
            return _LOOK_AGAIN_S
        return left_s if left_s > 0 else inf

    def _left_s(self, head: Head) -> float:
        age_s = time.time() - position_time_s(head.snapshot or head.first)
        return self._settings.snapshot_interval_s - age_s

    def _is_due(self, state: State, head: Head) -> bool:
        if self.deleted and server.is_full(self._database):
            return True  # only a snapshot frees what was deleted
        if head.snapshot_request <= head.snapshot and not self.storing and self.backoff.failures:
            self._alerts.warn("snapshot", None)  # another replica has succeeded
            self.backoff.reset()
        if not self.backoff.over:
            return False
        new = state.changes - self.changes_at_request
        due = self._left_s(head) <= 0
        wanted = new >= max(self._settings.snapshot_events, state.events // 4) or (
            due and (new > 0 or bool(read_manifest(self._database).unpurged))
        )
        if self._database.settings.store:
            is_long = self.log_bytes >= max(TAIL_BYTES, _LOG_BYTES_AN_EVENT * state.events)
            owed = bool(self._archived_bytes) or (new > 0 and self._is_full())
            wanted = wanted or is_long or owed or must_move(self._database)
        asked = head.snapshot_request > head.snapshot
        return asked or (wanted and not self._database.call("EXISTS", IMPORTING))

    def _is_full(self) -> bool:
        """It is asked at every tick, and Redis only now and then."""
        if time.monotonic() < self._next_look:
            return False
        self._next_look = time.monotonic() + _LOOK_AGAIN_S
        return server.is_full(self._database)

    def request_last(self) -> int:
        """Ask for a snapshot before stopping, if one is worth it. Gives its position, or 0."""
        head = self._log.head()
        if head.snapshot == head.position or find_manifest(self._database).trouble:
            return 0
        if self._store_watch.trouble:
            return 0
        # The first replica to leave others behind takes one, and says so.
        if self._database.call("PEXPIRE", "rollout", _ROLLOUT_GAP_MS):
            return 0
        claim = "SET", "rollout", 1, "NX", "PX", _ROLLOUT_GAP_MS
        others = alive(read_beats(self._database), "updater")
        first = not others or self._database.call(*claim, when_full=True)
        return self._log.request_snapshot() if first else 0
