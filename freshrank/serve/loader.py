"""`--demo`, `--items`, `--users` and `--load`: import, then wait for a model trained on it."""

import functools
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from freshrank import demo
from freshrank.files import BadFileError, ReadOptions
from freshrank.files.importing.catalogue import import_items
from freshrank.files.importing.importer import import_events
from freshrank.files.importing.pace import Pace
from freshrank.files.importing.users import import_users
from freshrank.files.options import Holds
from freshrank.files.reader import READERS
from freshrank.serve import embedded
from freshrank.serve.demo_guard import claim_for_demo
from freshrank.settings import Settings
from freshrank.store.jobs import Jobs
from freshrank.store.log.imported import inherited_imports
from freshrank.store.log.stream import Log
from freshrank.store.records.entries import ScenarioChange
from freshrank.store.records.positions import parse_position
from freshrank.store.redis.database import DEFAULT_TENANT, Database, UnavailableError
from freshrank.store.replica.budget import Budget
from freshrank.store.replica.folder import NotReadyError, Replica
from freshrank.store.replica.tables import LiveTables
from freshrank.terminal import progress_bar

log = logging.getLogger(__name__)

Result = TypeVar("Result")
_POLL_S = 0.05


def _persist(task: Callable[[], Result]) -> Result:
    """Try until Redis and the updater are there."""
    complain_at = time.monotonic() + 10
    while True:
        try:
            return task()
        except (UnavailableError, NotReadyError) as error:
            if time.monotonic() > complain_at and isinstance(error, UnavailableError):
                complain_at += 60
                log.warning("waiting: %s", error)
            time.sleep(_POLL_S)


def _import(
    settings: Settings,
    database: Database,
    path: Path,
    options: ReadOptions,
    holds: Holds,
    pace_of: Callable[[int], Pace] | None = None,
) -> int:
    read, upsert = READERS[holds], {"items": import_items, "users": import_users}.get(holds)
    try:
        with progress_bar(f"Checking {path.name}") as advance:
            file = read(path, options, max_id_bytes=settings.max_id_bytes, progress=advance)
    except BadFileError as error:
        # A service that started with this file before an upgrade must start after it too.
        if holds == "users" or not (
            path.is_file() and _persist(lambda: inherited_imports(database))
        ):
            raise
        log.error("%s. Nothing of it was stored now; version 0.1 may have loaded it", error)
        return 0
    with file:
        for line in file.report.lines():
            log.info("%s: %s", path.name, line)
        noted, pace = len(file.report.notes), pace_of and pace_of(file.report.rows)
        with progress_bar(f"Storing {path.name}") as advance:

            def after_chunk(share: float, position: int) -> None:
                advance(share)
                if pace:
                    pace(share, position)

            done = _persist(
                lambda: (
                    upsert(database, file, once=True)
                    if upsert
                    else import_events(database, file, after_chunk)
                )
            )
    for note in file.report.notes[noted:]:
        log.info("%s: Note: %s", path.name, note)
    log.info("%s: stored %d rows; %d were already stored", path.name, *done[:2])
    if done.too_old:
        log.warning("%s: dropped %d rows from before retention_days", path.name, done.too_old)
    if done.refunded:
        log.info("%s: cancelled %d purchases", path.name, done.refunded)
    return 0 if upsert else done.rows + done.refunded


def _train(database: Database, tune: bool | None) -> int:
    """Wait for a job, and give the position at which its model went live."""
    jobs = Jobs(database)
    job = _persist(lambda: jobs.request("load", tune))
    log.info("training on the loaded events; 'freshrank status' shows how far that is")
    with progress_bar("Training") as advance:
        while not job.ended:
            time.sleep(_POLL_S)
            job = _persist(functools.partial(jobs.get, job.id)) or job
            advance(job.progress, job.stage or "waiting for a trainer")
    return parse_position(job.position) if job.position else 0


def load(settings: Settings, replica: Replica) -> None:
    database, options = embedded.connect(settings, replica), settings.read_options()
    new_events, view = 0, LiveTables(replica, DEFAULT_TENANT)
    if settings.demo:
        _persist(lambda: claim_for_demo(database))
        with tempfile.TemporaryDirectory() as folder:
            items, events = demo.write(Path(folder))
            _import(settings, database, items, ReadOptions(), "items")
            new_events += _import(settings, database, events, ReadOptions(), "events")
        if new_events:
            _persist(lambda: Log(database).append(ScenarioChange(*demo.SCENARIO)))
    if settings.items:  # first, since orders may have to find their items in it
        _import(settings, database, settings.items, settings.read_options(items=True), "items")
    if settings.load:
        pace = None
        if settings.store and "updater" in settings.roles:  # which moves the log to the store
            _persist(lambda: view.state)
            pace = functools.partial(Pace, view, Budget(replica), database, settings.wait_timeout_s)
        new_events += _import(settings, database, settings.load, options, "events", pace)
    if settings.users:
        _import(settings, database, settings.users, settings.user_options(), "users")

    head, model_at = _persist(Log(database).head), 0
    # Tuning would be most of the demo's start, so it follows a quick first model.
    quick = settings.demo and head.model is None
    if head.events and not head.held and (new_events or head.model is None):
        model_at = _train(database, False if quick else None)
    if settings.roles != ("trainer",):
        while (state := _persist(lambda: view.state)).position < head.position or (
            state.about.built_at < model_at
        ):
            time.sleep(_POLL_S)
    if quick:
        _persist(lambda: Jobs(database).request("first tuning", tune=True))
