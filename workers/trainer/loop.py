"""The trainer: it holds a lease, decides when to retrain, runs jobs and publishes models."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any

import numpy as np

from freshrank.models.errors import FreshrankError, NewerFormatError
from freshrank.models.online.recipe import Recipe
from freshrank.store.archive.history import History, open_log, read_history
from freshrank.store.archive.registry import ModelRecord, Registry
from freshrank.store.jobs import Jobs
from freshrank.store.live.memory import release_memory
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.coding import coded_events
from freshrank.store.log.imported import IMPORTING
from freshrank.store.log.stream import Head, Log
from freshrank.store.records.jobs import Job
from freshrank.store.records.positions import format_position
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.heartbeats import Presence
from freshrank.store.redis.lease import Lease, LeaseLostError
from freshrank.store.redis.server import require_usable
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import Heartbeat
from freshrank.workers.background import in_background, spare_threads
from freshrank.workers.settings import WorkerSettings
from freshrank.workers.trainer.cluster import connect
from freshrank.workers.trainer.ratings import fit_ratings
from freshrank.workers.trainer.tuning import Live, Outcome, train
from freshrank.workers.trainer.tuning.training import Progress

log = logging.getLogger(__name__)

POLL_S, ANNOUNCE_S = 0.1, 2.0
# A job that computes for this long with no progress is stuck.
LONGEST_STAGE_S = 3600.0
MAX_ATTEMPTS = 3
# Above this many events the first model is not tuned, so that it comes sooner.
TUNE_FIRST_UP_TO = 1_000_000
# A burst of events gets this long to finish; a handful of first events gets longer.
SETTLE_S, FEW_EVENTS, FEW_EVENTS_SETTLE_S = 1.0, 10, 10.0
RETRY_FIRST_MODEL_S = 60.0


class CancelledError(Exception):
    """The job is no longer ours to finish."""


class Trainer:
    def __init__(
        self,
        settings: WorkerSettings,
        database: Database,
        replica: Replica,
        heartbeat: Heartbeat,
        beside_api: bool,
    ) -> None:
        self._beside_api, self._heartbeat = beside_api, heartbeat
        self._settings, self._database, self._replica = settings, database, replica
        self._log, self._jobs, self._registry = Log(database), Jobs(database), Registry(database)
        self._presence = Presence(database, "trainer", replica.name)
        self._due_since: float | None = None
        self._next_announcement = 0.0

    def run(self, stop: threading.Event) -> None:
        """Work whenever we hold the lease, until `stop`."""
        trouble = None
        while not stop.is_set():
            self._heartbeat.beat()
            try:
                require_usable(self._database)
                open_log(self._database)
                self._announce()
                if lease := Lease.take(self._database, "trainer"):
                    trouble = None
                    with lease.kept(self._heartbeat.is_alive):
                        self._work(lease, stop)
            except LeaseLostError:
                log.warning("the trainer lost its lease")
            except NewerFormatError:
                raise
            except FreshrankError as error:
                if trouble != (trouble := str(error)):
                    log.warning("the trainer is waiting: %s", error)
            stop.wait(2 * POLL_S)
        with contextlib.suppress(UnavailableError):
            self._presence.withdraw()

    def _announce(self) -> None:
        if time.monotonic() > self._next_announcement and self._heartbeat.is_alive():
            self._next_announcement = time.monotonic() + ANNOUNCE_S
            with contextlib.suppress(UnavailableError):
                self._presence.announce()

    def _work(self, lease: Lease, stop: threading.Event) -> None:
        while not stop.is_set():
            self._heartbeat.beat()
            self._announce()
            if job := self._jobs.next(lease):
                with self._heartbeat.long_steps(
                    LONGEST_STAGE_S, bool(self._settings.dask_scheduler)
                ):
                    self._run(lease, job, stop)
                release_memory()
            elif reason := self._settled(self._reason_to_retrain()):
                self._jobs.request(reason)
            else:
                stop.wait(POLL_S)

    def _reason_to_retrain(self) -> str | None:
        head, settings = self._log.head(), self._settings
        importing = self._replica.loading.exists() or self._database.call("EXISTS", IMPORTING)
        if head.held or not head.events or importing:
            return None
        last = self._jobs.last_ended() or Job("", "", 0.0)
        growth = settings.retrain_growth
        if growth and head.events - last.accepted >= max(1, growth * last.events):
            return "growth"
        interval_s = settings.retrain_interval_s if head.model else RETRY_FIRST_MODEL_S
        if settings.retrain_interval_s and time.time() - last.started >= interval_s:
            live = self._registry.records().get(head.model or 0)
            if live is None or live.changes != head.changes:
                return "schedule"
        return None

    def _settled(self, reason: str | None) -> str | None:
        if reason is None:
            self._due_since = None
            return None
        self._due_since = self._due_since or time.monotonic()
        wait_s = SETTLE_S if self._log.head().events >= FEW_EVENTS else FEW_EVENTS_SETTLE_S
        if time.monotonic() - self._due_since < wait_s:
            return None
        self._due_since = None
        return reason

    def _run(self, lease: Lease, job: Job, stop: threading.Event) -> None:
        job.state, job.started, job.attempts = "running", time.time(), job.attempts + 1
        job.accepted = self._log.head().events
        try:
            if job.attempts > MAX_ATTEMPTS:
                raise FreshrankError("the trainer died on each try; it may need more memory")
            self._jobs.save(lease, job)
            self._retrain(lease, job, stop)
        except (CancelledError, UnavailableError):
            job.attempts -= 1
            self._jobs.save(lease, job)
            return
        except (LeaseLostError, NewerFormatError):
            raise
        except Exception as error:
            log.error("job %s failed", job.id, exc_info=not isinstance(error, FreshrankError))
            job.state, job.error = "failed", str(error) or repr(error)
        job.progress, job.stage = 1.0, None
        self._jobs.save(lease, job)
        log.info("job %s %s: %s", job.id, job.state, job.error or f"model {job.model}")

    def _read(self, history: History) -> tuple[Builder, Any, Head]:
        events = coded_events(history.tables(), time.time_ns() // 1000)
        return Builder(events, None, self._settings.types()), history.catalogue(), history.head

    def _retrain(self, lease: Lease, job: Job, stop: threading.Event) -> None:
        builder, catalogue, head = read_history(self._database, self._read)
        release_memory()
        job.accepted, job.events = head.events, len(builder.events)
        live = self._registry.records().get(head.model or 0)
        tuned_events = live.tuned_events if live else 0
        quick_first = live is None and job.events > TUNE_FIRST_UP_TO and job.tune is None
        tune = job.tune if job.tune is not None else job.events >= 2 * tuned_events
        work = partial(self._train, builder, catalogue, live, tune and not quick_first)
        outcome = self._watch(lease, job, stop, work)
        del builder, work
        release_memory()
        if outcome.rejection:
            job.state, job.error = "rejected", outcome.rejection
            return
        published = self._registry.publish(
            lease,
            outcome.model,
            self._settings.keep_models,
            created=time.time(),
            settings=asdict(outcome.model.recipe),
            metrics=outcome.metrics,
            position=head.position,
            changes=head.changes,
            events=job.events,
            tuned_events=job.events if outcome.tuned else tuned_events,
        )
        if published is None:
            job.state, job.error = "rejected", "a rollback holds the live model; ask for a retrain"
            return
        job.state, job.model, job.position = (
            "succeeded",
            published[0],
            format_position(published[1]),
        )
        if quick_first:
            self._jobs.request("first tuning", tune=True)

    def _watch(
        self, lease: Lease, job: Job, stop: threading.Event, work: Callable[[Progress], Outcome]
    ) -> Outcome:
        """Train at low priority, while this thread reports progress."""

        def progress(fraction: float, stage: str) -> None:
            if stop.is_set() or lease.lost:
                raise CancelledError
            self._heartbeat.beat()
            job.progress, job.stage = round(min(fraction, 0.99), 3), stage

        training = in_background(lambda: work(progress))
        saved = job.progress
        while not wait([training], 2 * POLL_S).done:
            if stop.is_set():
                raise CancelledError
            self._announce()
            if job.progress != saved:
                saved = job.progress
                with contextlib.suppress(UnavailableError, LeaseLostError):
                    self._jobs.save(lease, job)
        return training.result()

    def _train(
        self,
        builder: Builder,
        catalogue: Any,
        record: ModelRecord | None,
        tune: bool,
        progress: Progress,
    ) -> Outcome:
        settings, live = self._settings, None
        if record:
            known = {field.name for field in fields(Recipe)} & record.settings.keys()
            live = Live(
                Recipe(**{name: record.settings[name] for name in known}),
                bool(record.metrics.get("reranker", {}).get("live")),
            )
        threads = settings.threads or spare_threads(self._beside_api and record is not None)
        with connect(settings.dask_scheduler, threads) as cluster:
            outcome = train(
                builder,
                tune=tune,
                live=live,
                fixed=settings.fixed(),
                catalogue=catalogue,
                threads=threads,
                progress=progress,
                cluster=cluster,
                frugal=True,
            )
        if outcome.rejection:
            return outcome
        ratings, scale = fit_ratings(builder, threads, lambda: progress(1.0, "ratings"))
        if scale is None or not np.isfinite(ratings).all():
            return outcome
        return replace(
            outcome,
            model=replace(outcome.model, ratings=ratings, rating_scale=scale),
            metrics=outcome.metrics | {"ratings": {"rank": scale["rank"], "rmse": scale["rmse"]}},
        )
