"""The updater's process: one blocking read for all the logs, and a step for each shop that is due.

Steps run in a few threads, so one that takes long holds up its own shop alone. A shop with
nothing to do gets no step. Its keys are only glanced at, together with all the others'.
"""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from math import inf

from freshrank.models.errors import IncompatibleError
from freshrank.store.redis.database import DEFAULT_TENANT, UnavailableError
from freshrank.store.replica.heartbeat import Heartbeat
from freshrank.store.shop import Shop, Shops
from freshrank.store.tenants import CHANGES, glance
from freshrank.workers.background import working_for
from freshrank.workers.settings import WorkerSettings
from freshrank.workers.updater.clearing import Clearer
from freshrank.workers.updater.follower import ENTRIES_A_READ
from freshrank.workers.updater.loop import LAST_SNAPSHOT_S, TICK_S, Updater
from freshrank.workers.updater.safekeeping import AUDIT_S

log = logging.getLogger(__name__)

_STEP_THREADS, _LOAD_THREADS, _SLOW_LOAD_S = 8, 3, 0.25
# A read costs more the more logs it names, so with many of them it is repeated less often.
_POLL_S, _POLL_S_A_SHOP, _BLOCK_S_A_SHOP, _LONGEST_BLOCK_S = 0.004, 2e-5, 0.01, 2.0
_LOOK_S_A_SHOP = 0.005
# All the journals together hold this many times `journal_bytes`.
_JOURNALS = 8


def fair_share(sizes: list[int], total: int) -> float:
    """The limit for each under which they fit together, if they do not fit as they are."""
    for n, size in enumerate(sorted(sizes)):
        if size > (share := total / (len(sizes) - n)):
            return share
        total -= size
    return inf


class Rounds:
    def __init__(
        self,
        shops: Shops[WorkerSettings],
        make: Callable[[Shop[WorkerSettings]], Updater],
        heartbeat: Heartbeat,
    ) -> None:
        self._shops, self._make, self._heartbeat = shops, make, heartbeat
        self._clearer = Clearer(shops)
        # All these go by namespace. An updater that is busy is touched by its own thread alone.
        self._updaters: dict[str, Updater] = {}
        self._due_at: dict[str, float] = {}
        self._busy: set[str] = set()
        self._done = queue.SimpleQueue[tuple[str, Future[float | None]]]()
        self._wanted: dict[str, Shop[WorkerSettings]] = {}
        self._listed: object = None
        self._announced = "0-0"  # the last change to the tenants that Redis told of
        self._steps = ThreadPoolExecutor(_STEP_THREADS, "step")
        self._loads = ThreadPoolExecutor(_LOAD_THREADS, "load")
        self._turn, self._loading_since = (
            threading.Condition(),
            0.0,
        )  # of the latest, while it lasts
        self._next_look, self._audits = 0.0, iter(list[str]())

    def run(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self._heartbeat.beat()
                if time.monotonic() > self._next_look:
                    self._look()
                self._start_steps()
                self._collect(_POLL_S + _POLL_S_A_SHOP * len(self._updaters))
                try:
                    self._read()
                except UnavailableError:
                    self._find_trouble()
                    stop.wait(TICK_S)
            self._leave()
        finally:
            for pool in (self._steps, self._loads):
                pool.shutdown(wait=False, cancel_futures=True)

    def _idle(self) -> Iterator[tuple[str, Updater]]:
        return (pair for pair in self._updaters.items() if pair[0] not in self._busy)

    def _look(self) -> None:
        """See which tenants there are, and whether one that rests has lost something."""
        self._next_look = time.monotonic() + max(AUDIT_S, len(self._updaters) * _LOOK_S_A_SHOP)
        with contextlib.suppress(UnavailableError):
            self._refresh()
            resting = [pair for pair in self._idle() if pair[0] != DEFAULT_TENANT]
            glances = glance(self._shops.database, [namespace for namespace, _ in resting])
            if (audited := next(self._audits, None)) is None:
                audited = next(audits := iter(list(self._updaters)[1:]), None)
                self._audits = audits
            sizes = [updater.journal.nbytes for updater in self._updaters.values()]
            most = fair_share(sizes, _JOURNALS * self._shops.database.settings.journal_bytes)
            for _, updater in self._idle():
                updater.journal.limit(most)
            for (namespace, updater), found in zip(resting, glances, strict=True):
                if updater.notice(found, audit=namespace == audited):
                    self._due_at[namespace] = 0.0
            self._clearer.step(self._updaters.keys())

    def _refresh(self) -> None:
        try:
            self._shops.refresh()
        finally:
            if (current := self._shops.current) is not self._listed:
                self._listed, self._wanted = current, {s.namespace: s for s in current.values()}
                for namespace in self._wanted | self._updaters:
                    if not self._is_current(namespace):
                        self._due_at[namespace] = 0.0

    def _is_current(self, namespace: str) -> bool:
        updater, shop = self._updaters.get(namespace), self._wanted.get(namespace)
        return bool(updater and shop and updater.shop.settings is shop.settings)

    def _start_steps(self) -> None:
        now = time.monotonic()
        for namespace in [n for n, at in self._due_at.items() if at <= now and n not in self._busy]:
            del self._due_at[namespace]
            if not (updater := self._updaters.get(namespace) or self._open(namespace)):
                continue
            if not self._is_current(namespace):
                self._submit(self._steps, updater, updater.retire)
            elif len(self._updaters) == 1 and updater.is_loaded:
                pause_s = updater.step()
                self._due_at[namespace] = time.monotonic() + pause_s
            elif updater.is_loaded:
                self._submit(self._steps, updater, updater.step)
            else:
                self._submit(self._loads, updater, partial(self._load, updater))

    def _load(self, updater: Updater) -> float:
        """Small loads would only fight for the GIL, so one joins another only if that is slow."""
        with self._turn:
            self._turn.wait_for(
                lambda: not self._loading_since,
                self._loading_since + _SLOW_LOAD_S - time.monotonic(),
            )
            self._loading_since = began = time.monotonic()
        try:
            return updater.step()
        finally:
            with self._turn:
                if self._loading_since == began:
                    self._loading_since = 0.0
                    self._turn.notify()

    def _open(self, namespace: str) -> Updater | None:
        if shop := self._wanted.get(namespace):
            try:
                with working_for(shop.name):
                    self._updaters[namespace] = self._make(shop)
            except OSError as error:
                if len(self._wanted) == 1:
                    raise
                log.error("cannot open the tenant %s: %s", shop.name, error)
                self._due_at[namespace] = time.monotonic() + AUDIT_S
        return self._updaters.get(namespace)

    def _submit(
        self, pool: ThreadPoolExecutor, updater: Updater, task: Callable[[], float | None]
    ) -> None:
        """A task gives the pause until the next step, or None if the updater has ended."""

        def run() -> float | None:
            with working_for(updater.shop.name), self._heartbeat.watching():
                try:
                    return task()
                except Exception as error:
                    fatal = updater.shop.is_default and isinstance(error, IncompatibleError)
                    if fatal or len(self._updaters) == 1:
                        raise
                    return updater.crashed(error)

        self._busy.add(namespace := updater.shop.namespace)
        pool.submit(run).add_done_callback(lambda future: self._done.put((namespace, future)))

    def _collect(self, wait_s: float) -> None:
        with contextlib.suppress(queue.Empty):
            while self._busy:
                (namespace, future), wait_s = self._done.get(timeout=wait_s), 0.0
                self._busy.remove(namespace)
                if (pause_s := 0.0 if future.cancelled() else future.result()) is None:
                    del self._updaters[namespace]
                    self._due_at[namespace] = self._next_look = 0.0
                elif pause_s < inf:
                    self._due_at.setdefault(namespace, time.monotonic() + pause_s)

    def _read(self) -> None:
        """Hand each log's new entries to its updater. It waits for some if nothing else is due."""
        database, shops = self._shops.database, len(self._updaters)
        cursors = {
            cursor.key: (namespace, cursor)
            for namespace, updater in self._idle()
            if (cursor := updater.cursor)
        }
        streams = {key: cursor.read_to for key, (_, cursor) in cursors.items()}
        streams[database.key(CHANGES).encode()] = self._announced
        wait_s = min([self._next_look, *self._due_at.values()]) - time.monotonic()
        if wait_s > TICK_S / 2:
            longest_s = min(_LONGEST_BLOCK_S, self._heartbeat.period_s)
            wait_s = min(max(wait_s, shops * _BLOCK_S_A_SHOP), longest_s)
        block_ms = None if self._busy or wait_s <= 0 else 1 + int(1000 * wait_s)
        with database.client() as client:
            reply = client.xread(streams, ENTRIES_A_READ, block_ms)
        for key, page in reply or ():
            if key in cursors:
                namespace, cursor = cursors[key]
                cursor.deliver(page, in_pieces=shops > 1)
                self._due_at[namespace] = 0.0
            else:
                self._announced = page[-1][0].decode()
                self._refresh()

    def _find_trouble(self) -> None:
        """If Redis answers, one log may be at fault. Each is then read by itself once."""
        suspects = [DEFAULT_TENANT]
        with contextlib.suppress(UnavailableError):
            self._refresh()
            suspects = list(self._updaters)
        for namespace in suspects:
            if namespace not in self._busy and (updater := self._updaters.get(namespace)):
                updater.reads_alone, self._due_at[namespace] = True, 0.0

    def _leave(self) -> None:
        deadline = time.monotonic() + LAST_SNAPSHOT_S
        self._loads.shutdown(wait=False, cancel_futures=True)
        left = set[str]()
        while time.monotonic() < deadline + TICK_S and (self._busy or self._updaters.keys() - left):
            self._heartbeat.beat()
            for namespace, updater in list(self._idle()):
                if namespace not in left:
                    left.add(namespace)
                    self._submit(self._steps, updater, partial(updater.leave, deadline))
            self._collect(TICK_S)
