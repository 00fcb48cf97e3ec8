"""A user's history, erasure and merging."""

from typing import Annotated

import numpy as np
from fastapi import Path, Query, Response

from models.live.tables import NONE, USERS
from service import answers
from service.context import Context, Ctx
from service.problems import ProblemError
from service.requests import HistoryPage, HistoryQuery, Id, MergeIn, SampleQuery, UserChange, Wait
from service.routes import make_router, written
from store.entries import Erase, Merge
from store.events import FieldError, records
from store.history import read_history

router = make_router("/v1", "users")


def unknown_user(user: str, field: str = "user") -> ProblemError:
    return ProblemError(404, f"{field}: {user!r} has no events; check the id")


async def require_user(context: Context, user: str, field: str = "user") -> None:
    if not await context.knows(lambda state: state.user_row(user) != NONE):
        raise unknown_user(user, field)


async def _history(context: Context, user: str, page: HistoryPage) -> Response:
    await context.state(page.check(context.settings).after)
    await context.redis(context.log.head)  # fails quickly if Redis is down
    events = (await context.bulk(lambda: read_history(context.patient_database, user))).events
    if not len(events):
        raise unknown_user(user)
    end = max(len(events) - page.offset, 0)
    newest_first = records(events[max(end - page.k, 0) : end])[::-1]
    return answers.json({"user": user, "events": newest_first, "total": len(events)})


async def _erase(context: Context, user: str, wait: bool) -> Response:
    await require_user(context, user)
    position = await context.redis(lambda: context.log.append_edit(Erase(user)))
    return await context.stored(position, wait)


@router.post("/users/merge", **written(answers.Stored))
async def merge_users(context: Ctx, body: MergeIn, query: Annotated[Wait, Query()]) -> Response:
    """Move a visitor's events to the user that they logged in as."""
    if body.check(context.settings).source == body.into:
        raise FieldError("into", "is the same user as 'from'; name another")
    await require_user(context, body.source, "from")
    position = await context.redis(lambda: context.log.append_edit(Merge(body.source, body.into)))
    return await context.stored(position, query.wait)


@router.get("/users/{id:id}", response_model=answers.UserHistory)
async def get_user(
    context: Ctx, id: Annotated[Id, Path()], page: Annotated[HistoryPage, Query()]
) -> Response:
    """A user's events, newest first."""
    return await _history(context, id, page)


@router.get("/users", response_model=answers.UserHistory)
async def get_user_by_query(context: Ctx, query: Annotated[HistoryQuery, Query()]) -> Response:
    """A user's events, newest first, for an id that a client would rewrite in a path."""
    return await _history(context, query.user, query)


@router.delete("/users/{id:id}", **written(answers.Stored))
async def erase_user(
    context: Ctx, id: Annotated[Id, Path()], query: Annotated[Wait, Query()]
) -> Response:
    """Erase a user and all their events."""
    return await _erase(context, id, query.wait)


@router.delete("/users", **written(answers.Stored))
async def erase_user_by_query(context: Ctx, query: Annotated[UserChange, Query()]) -> Response:
    """Erase a user, for an id that a client would rewrite in a path."""
    return await _erase(context, query.user, query.wait)


@router.get("/admin/users", response_model=answers.SampledUsers)
async def sample_users(context: Ctx, query: Annotated[SampleQuery, Query()]) -> Response:
    """A few users, picked at random, whose lists you can then look at."""
    state, k = context.view.state, query.check(context.settings).k

    def pick() -> list[dict[str, object]]:
        counts = state.ledger.users["count"][: state.count(USERS)]
        rows = np.flatnonzero(counts)
        rows = np.random.default_rng().choice(rows, min(k, len(rows)), replace=False)
        named = ((state.user_ids.text(row), int(counts[row])) for row in rows.tolist())
        return [{"user": user, "events": events} for user, events in named if user is not None]

    return answers.json({"users": await context.bulk(pick)})
