"""Sending events, and taking them back."""

import time
from typing import Annotated

from fastapi import Body, Query, Response

from service import answers
from service.context import Ctx
from service.requests import EventsIn, TakeBackQuery, Wait
from service.routes import make_router, written
from service.routes.users import require_user
from store.entries import TakeBack
from store.events import MAX_ID_BYTES
from store.state import UNITS

router = make_router("/v1", "events")


@router.post("/events", **written(answers.Accepted))
async def send_events(
    context: Ctx, body: Annotated[EventsIn, Body()], query: Annotated[Wait, Query()]
) -> Response:
    """Store one event, an array of them, or NDJSON: all or none."""
    settings, now = context.settings, time.time_ns() // 1000
    if settings.max_id_bytes < MAX_ID_BYTES:
        for event in body:
            event.check(settings)
    events = [event.event(now) for event in body]
    most_units = int(context.view.state.progress[UNITS]) + settings.max_lag
    position = await context.redis(lambda: context.log.append_events(events, most_units))
    return await context.stored(position, query.wait, accepted=len(events))


@router.delete("/events", **written(answers.Stored))
async def take_back_events(context: Ctx, query: Annotated[TakeBackQuery, Query()]) -> Response:
    """Take back a user's events for an item, as an unlike does."""
    await require_user(context, query.check(context.settings).user)
    edit = TakeBack(query.user, query.item, query.type)
    return await context.stored(
        await context.redis(lambda: context.log.append_edit(edit)), query.wait
    )
