"""Retraining, jobs, models and rollback."""

import asyncio
import time
from typing import Annotated, Any

from fastapi import Query, Response

from service import answers
from service.context import Ctx
from service.problems import ProblemError
from service.requests import RetrainIn, Wait
from service.routes import make_router, written
from store.events import format_timestamp
from store.jobs import Job, Jobs
from store.log import format_position, parse_position
from store.registry import Registry
from store.state import State

router = make_router("/v1/admin", "administration")

_POLL_S = 0.05


def describe_job(job: Job, state: State) -> dict[str, Any]:
    """A job as this replica sees it: running until its model is live here."""
    fields = {name: getattr(job, name) for name in answers.Job.model_fields}
    if job.position and state.about.built_at < parse_position(job.position):
        fields |= {"state": "running", "progress": 0.99, "stage": "going live"}
    return fields


@router.post("/retrain", **written(answers.Job))
async def retrain(
    context: Ctx, query: Annotated[Wait, Query()], body: RetrainIn | None = None
) -> Response:
    """Train a new model. A request made while one is queued joins it."""
    jobs, tune = Jobs(context.database), body.tune if body else None
    job = await context.redis(lambda: jobs.request("request", tune, release=True))
    deadline = time.monotonic() + (context.settings.admin_timeout_s if query.wait else 0)
    while (seen := describe_job(job, context.view.state))["state"] in ("queued", "running"):
        if time.monotonic() >= deadline or context.draining:
            return answers.json(seen, 202)
        await asyncio.sleep(_POLL_S)
        latest = await context.redis(lambda: jobs.get(seen["id"]))
        job = latest or job
    return answers.json(seen)


@router.get("/jobs/{id}", response_model=answers.Job)
async def get_job(context: Ctx, id: str) -> Response:
    """A retraining job."""
    if (job := await context.redis(lambda: Jobs(context.database).get(id))) is None:
        raise ProblemError(404, "id: there is no such job, or it ended long ago; check the id")
    return answers.json(describe_job(job, context.view.state))


@router.get("/models", response_model=answers.Models)
async def list_models(context: Ctx) -> Response:
    """The models that are kept, oldest first."""
    head = await context.redis(context.log.head)
    models = [
        {
            "version": record.version,
            "active": record.version == head.model,
            "created": format_timestamp(int(record.created) * 1_000_000),
            "events": record.events,
            "tuned": record.tuned_events > 0,
            "settings": record.settings,
            "metrics": record.metrics,
        }
        for record in (await context.redis(Registry(context.database).records)).values()
    ]
    return answers.json({"models": models, "held": head.held})


@router.post("/models/{version}/activate", **written(answers.Activated))
async def activate_model(context: Ctx, version: int, query: Annotated[Wait, Query()]) -> Response:
    """Roll back or forward, keeping every event. The model stays until a retrain is asked for."""
    position = await context.redis(lambda: Registry(context.database).activate(version))
    if position is None:
        raise ProblemError(404, f"version: model {version} is not kept; see /v1/admin/models")
    live = query.wait and await context.until(
        lambda state: state.about.built_at >= position, context.settings.admin_timeout_s
    )
    answer = {"model": version, "position": format_position(position)}
    return answers.json(answer, 200 if live else 202)
