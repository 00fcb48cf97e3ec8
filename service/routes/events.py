"""Sending events, and taking them back."""

import time
from operator import itemgetter
from typing import Annotated, Any, Self

from fastapi import Body, Query, Response
from pydantic import ConfigDict, Field, WithJsonSchema, field_validator, model_validator

from freshrank.models.errors import BehindError
from freshrank.service.context import Ctx
from freshrank.service.http import answers
from freshrank.service.routes import Wait, make_router, one_or_many, written
from freshrank.store.live.read.users import spellings
from freshrank.store.records.batches import Batch
from freshrank.store.records.entries import TakeBack
from freshrank.store.records.events import HINTS, MAX_ID_BYTES, Event, resolve_type
from freshrank.store.records.fields import (
    Amount,
    Fields,
    Id,
    Rating,
    Someone,
    Timestamp,
    Type,
    User,
    refuse,
)
from freshrank.store.records.vocabulary import REFUND, meaning

router = make_router("/v1", "events", "api")

_event_fields = itemgetter(*(name for name in Event._fields if name != "visitor"))


class EventIn(Fields):
    """Something that a user did with an item."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"user": "ann", "item": "sku-1", "type": "purchase"}],
            # So that a generated client still notices an event that forgot its item.
            "required": ["user", "item"],
        }
    )

    user: Someone
    item: Id = Field(default_factory=str, description="Only a refund of a whole `basket` has none.")
    type: Type | None = Field(
        None, description="view (default), click, like, cart, purchase, dislike, or your own word."
    )
    rating: Rating | None = Field(None, description="On any scale; it is learnt from the data.")
    over: Id | None = Field(None, description="An item that `item` was preferred to.")
    timestamp: Timestamp | None = Field(
        None, description="ISO 8601, or epoch seconds or milliseconds. Default: now."
    )
    id: Id | None = Field(None, description="An event whose id was seen lately counts once.")
    value: Amount | None = Field(None, description="What it earned: 0 or more.")
    basket: Id | None = Field(None, description="An id shared by the items of one order or visit.")
    via: Annotated[str | None, WithJsonSchema({})] = Field(
        None, description="The `id` of the list that led to it. One that makes no sense is ignored."
    )

    @field_validator(*HINTS, mode="plain")
    @classmethod
    def _hint(cls, value: Any) -> str | None:
        text = str(value) if type(value) in (str, int) else ""
        return text if 0 < len(text.encode()) <= MAX_ID_BYTES else None

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if not (self.item or (self.basket and meaning(self.type or "") == REFUND)):
            refuse(("item",), "is missing; only the refund of a whole basket needs none")
        self.__dict__["type"] = resolve_type(self.item, self.type, self.rating, self.over)
        return self

    def event(self, now: int) -> Event:
        if self.timestamp is None:
            self.__dict__["timestamp"] = now
        return Event(*_event_fields(self.__dict__))


EventsIn = Annotated[list[EventIn], one_or_many(EventIn)]


class TakeBackQuery(Wait):
    user: User
    item: Id
    type: Type | None = Field(None, description="Take back only this type, in any spelling.")


@router.post("/events", **written(answers.Accepted))
async def send_events(
    context: Ctx, body: Annotated[EventsIn, Body()], query: Annotated[Wait, Query()]
) -> Response:
    """Store one event, an array of them, or NDJSON: all or none."""
    if context.settings.max_id_bytes < MAX_ID_BYTES:
        for event in body:
            context.checked(event)
    now = time.time_ns() // 1000
    taken = await context.storage.take(Batch([event.event(now) for event in body]))
    return await context.stored(taken.position, query.wait, accepted=len(body))


@router.delete("/events", **written(answers.Stored))
async def take_back_events(context: Ctx, query: Annotated[TakeBackQuery, Query()]) -> Response:
    """Take back a user's events for an item, as an unlike does."""
    await context.require_user(context.checked(query).user)
    user, item, word = query.user, query.item, query.type
    if word is not None:
        # An entry takes back one exact spelling, and the newest events may have brought another.
        if not await context.reached((await context.storage.head()).position):
            raise BehindError
        state = context.view.state
        for other in await context.scan(lambda: spellings(state, user, item, word) - {word}):
            await context.storage.append(TakeBack(user, item, other))
    position = await context.storage.append(TakeBack(user, item, word))
    return await context.stored(position, query.wait)
