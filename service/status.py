"""Gathering the status of this replica. It answers whether or not Redis does."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from freshrank.models.errors import FormatError
from freshrank.service.context import Context
from freshrank.service.storage import Storage, describe_job
from freshrank.store.live.read.status import data_warnings, sizes, unknown_types
from freshrank.store.log.quotas import quota_warnings
from freshrank.store.log.stream import Head
from freshrank.store.records.events import format_timestamp
from freshrank.store.records.jobs import HOLD_S, PENDING, Job
from freshrank.store.records.positions import format_position
from freshrank.store.redis import server
from freshrank.store.redis.database import DEFAULT_TENANT, Database, UnavailableError
from freshrank.store.redis.heartbeats import SILENT_S, Beat, alive, read_beats
from freshrank.store.redis.lease import Lease
from freshrank.store.repair.check import quick_findings
from freshrank.store.replica.figures import read_figures
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import read_pulse


class _Stored(NamedTuple):
    """What Redis has to say."""

    head: Head | None = None
    jobs: Sequence[Job] = ()
    set_aside: int | None = None
    beats: Sequence[Beat] = ()
    warnings: Sequence[str] = ()


def _trainer_trouble(database: Database, beats: list[Beat], jobs: list[Job]) -> list[str]:
    """The lease speaks for a trainer that is reading history."""
    if alive(beats, "trainer") or not Lease.is_free(database.of_tenant(DEFAULT_TENANT), "trainer"):
        return []
    if any(beat.role == "trainer" for beat in beats):
        return ["the trainer is stuck or dead: its heartbeat has stopped; see its log"]
    if any(not job.ended and time.time() - job.created > SILENT_S for job in jobs):
        return ["no trainer is running, so a job is waiting; start one"]
    return []


def _ask_redis(storage: Storage) -> _Stored:
    database, head = storage.database, storage.log.head()
    jobs = [*storage.jobs.pending(), *filter(None, [storage.jobs.last_ended()])]
    beats, warnings = read_beats(database), server.risks(database)
    try:
        warnings += quick_findings(database)
    except FormatError as error:
        warnings.append(str(error))
    warnings += _trainer_trouble(database, beats, jobs)
    if head.held:
        until = format_timestamp((head.held + HOLD_S) * 1_000_000)
        warnings.append(
            f"a rollback holds off retraining until {until}; ask for a retrain to end it"
        )
    return _Stored(head, jobs, database.call("HLEN", "set_aside"), beats, warnings)


def _worker_trouble(replica: Replica, processes: list[dict[str, Any]]) -> list[str]:
    found = []
    for role, pid in ((process["role"], process["pid"]) for process in processes):
        pulse = read_pulse(replica, role, pid)
        if pulse and pulse.age_s > pulse.limit_s / 3:
            found.append(
                f"the {role} seems stuck: it has given no heartbeat for {pulse.age_s:.0f} s, "
                f"and is restarted after {pulse.limit_s:g} s"
            )
    if all(process["role"] != "updater" for process in processes):
        found.append("no updater is running, so lists stand still; see this replica's log")
    return found


async def gather_status(context: Context, of_host: bool) -> dict[str, Any]:
    """Unless `of_host`, it leaves out the processes and the machines that all tenants share."""
    figures = await asyncio.to_thread(read_figures, context.view.folder)
    try:
        stored = await context.storage.redis(lambda: _ask_redis(context.storage))
    except UnavailableError as error:
        stored = _Stored(warnings=[str(error)])
    head, pending, processes = stored.head, stored.jobs, context.host.replica.processes()
    warnings = [*context.view.warnings(), *stored.warnings]
    warnings += _worker_trouble(context.host.replica, processes)
    warnings += context.host.budget.warnings() * of_host
    state = context.view.state
    position, changes = state.position, state.changes
    warnings += quota_warnings(state, context.shop.tenant.quotas)
    described = {job.id: describe_job(job, state) for job in pending}.values()
    return {
        **sizes(state),
        "lag": head and max(head.changes - changes, int(head.position > position)),
        "model": state.about.model,
        "position": format_position(position),
        "jobs": [job for job in described if job["state"] in PENDING],
        "processes": processes if of_host else [],
        "heartbeats": [
            {name: getattr(beat, name) for name in ("role", "host", "revision", "age_s")}
            for beat in (stored.beats if of_host else ())
        ],
        "ready": context.host.is_ready(),
        **figures,
        "memory_budget": context.host.budget.figures() if of_host else None,
        "set_aside": stored.set_aside,
        "dropped": head and head.dropped,
        "unknown_types": unknown_types(state),
        "warnings": warnings
        + context.host.access.clients.warnings * of_host
        + data_warnings(state),
    }
