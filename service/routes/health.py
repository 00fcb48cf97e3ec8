"""Probes, status and metrics. They answer whether or not Redis does."""

import contextlib
import time
from typing import Any

from fastapi import Request, Response

from models.live import tables
from service import answers, metrics
from service.context import Context, Ctx
from service.problems import ProblemError
from service.routes import make_router
from service.routes.training import describe_job
from store import catalogue, queries, tallies
from store.database import UnavailableError
from store.jobs import Job, Jobs
from store.log import format_position
from store.registry import Registry
from store.state import UNITS

router = make_router("", "health")


@router.get("/healthz", response_model=answers.Health)
async def alive() -> Response:
    """This process is alive."""
    return answers.json({"status": "ok"})


@router.get("/readyz", response_model=answers.Health)
async def ready(context: Ctx) -> Response:
    """It has loaded, caught up and warmed up. It stays ready through lag or a Redis outage."""
    if not context.is_ready():
        raise ProblemError(503, "shutting down" if context.draining else "starting; retry shortly")
    return answers.json({"status": "ready"})


async def _status(context: Context, requests: metrics.RequestTallies) -> dict[str, Any]:
    jobs, warnings = Jobs(context.database), context.replica.warnings()
    pending: list[Job] = []
    head = set_aside = None
    try:
        head, pending, set_aside = await context.redis(
            lambda: (
                context.log.head(),
                [*jobs.pending(), *filter(None, [jobs.last_ended()])],
                context.database.call("HLEN", "set_aside"),
            )
        )
    except UnavailableError as error:
        warnings.append(str(error))
    state = context.view.state
    position, units = state.position, int(state.progress[UNITS])
    described = {job.id: describe_job(job, state) for job in pending}.values()
    counts = tallies.total(context.replica, "updater", tallies.UPDATER_SIZE)
    sampled = float(counts[tallies.SAMPLED])
    return {
        "events": state.events,
        "users": state.count(tables.ACTIVE_USERS),
        "items": int(catalogue.exists(state.ledger.items[: state.count(tables.ITEMS)]).sum()),
        "lag": head and max(head.units - units, int(head.position > position)),
        "model": state.about.model,
        "position": format_position(position),
        "jobs": [job for job in described if job["state"] in ("queued", "running")],
        "processes": context.replica.processes(),
        "ready": context.is_ready(),
        "quality": {
            "sampled": round(sampled),
            "hit_rate": float(counts[tallies.HITS]) / sampled if sampled else None,
            "trending_hit_rate": float(counts[tallies.TRENDING_HITS]) / sampled
            if sampled
            else None,
        },
        "applied": int(counts[tallies.APPLIED]),
        "visible": metrics.histogram(counts[tallies.VISIBLE :]),
        "latency": requests.latency("/v1/recommend"),
        "set_aside": set_aside,
        "warnings": warnings,
    }


@router.get("/v1/admin/status", response_model=answers.Status)
async def status(context: Ctx, request: Request) -> Response:
    """Counts, lag, jobs, processes and live quality."""
    return answers.json(await _status(context, request.app.state.requests))


@router.get("/v1/admin/consistency", response_model=answers.Consistency)
async def consistency(context: Ctx) -> Response:
    """Each eALS cache's relative error against a recomputation. Learning pauses meanwhile."""

    def measure() -> dict[str, float]:
        with context.replica.paused(context.settings.wait_timeout_s):
            return queries.cache_errors(context.view.state)

    return answers.json(await context.scan(measure))


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def prometheus(context: Ctx, request: Request) -> Response:
    """Metrics of all this replica's processes, for Prometheus."""
    figures = await _status(context, request.app.state.requests)
    if figures["lag"] is not None:
        with contextlib.suppress(UnavailableError):
            figures["outcomes"] = await context.redis(Jobs(context.database).outcomes)
            records = await context.redis(Registry(context.database).records)
            if record := records.get(figures["model"]):
                figures["model_age_s"] = time.time() - record.created
    text = metrics.exposition(figures, request.app.state.requests)
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")
