"""What requests may hold."""

from typing import Annotated, Any, Self

from fastapi import Query
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    WithJsonSchema,
    model_validator,
)

from service.settings import MAX_K, MAX_LIST_LENGTH, MAX_OFFSET, ApiSettings
from store import events
from store.events import FieldError
from store.files import ReadOptions
from store.log import parse_position


def _text(most_bytes: int, *, number: bool = True, least: int = 1) -> Any:
    def check(value: Any) -> str:
        if number and type(value) is int:
            value = str(value)
        elif type(value) is not str:
            raise ValueError("must be text or an integer" if number else "must be text")
        if not least <= len(value.encode()) <= most_bytes:
            raise ValueError(f"must be {least} to {most_bytes} bytes of UTF-8")
        return str(value)

    return PlainValidator(check)


def _text_schema(most_bytes: int) -> dict[str, Any]:
    return {"type": "string", "minLength": 1, "maxLength": most_bytes}


def _timestamp(value: Any) -> int:
    if type(value) not in (str, int, float):
        raise ValueError("must be ISO 8601 text, or epoch seconds or milliseconds")
    return events.parse_timestamp(value)


def _position(text: str) -> str:
    parse_position(text)
    return text


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) or value is None else [value]


_ID_SCHEMA = _text_schema(events.MAX_ID_BYTES)
Id = Annotated[
    str, _text(events.MAX_ID_BYTES), WithJsonSchema({"anyOf": [_ID_SCHEMA, {"type": "integer"}]})
]
Ids = Annotated[list[Id], Field(max_length=MAX_LIST_LENGTH)]
Type = Annotated[
    str,
    _text(events.MAX_TYPE_BYTES, number=False),
    WithJsonSchema(_text_schema(events.MAX_TYPE_BYTES)),
]
Title = Annotated[
    str,
    _text(events.MAX_TITLE_BYTES, number=False, least=0),
    WithJsonSchema({"type": "string", "maxLength": events.MAX_TITLE_BYTES}),
]
Timestamp = Annotated[
    int,
    PlainValidator(_timestamp),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "number", "minimum": 0}]}),
]
Rating = Annotated[
    float, Field(strict=True, allow_inf_nan=False, ge=-events.MAX_RATING, le=events.MAX_RATING)
]
Position = Annotated[
    str,
    AfterValidator(_position),
    WithJsonSchema({"type": "string", "pattern": "^[0-9]{1,13}-[0-9]{1,6}$"}),
]
K = Annotated[int, Field(ge=1, le=MAX_K)]
Offset = Annotated[int, Field(ge=0, le=MAX_OFFSET)]

_ID_FIELDS = frozenset(("user", "item", "over", "id", "source", "into"))


class Fields(BaseModel):
    model_config = ConfigDict(extra="forbid")

    def check(self, settings: ApiSettings) -> Self:
        """Enforce the limits that settings may have lowered."""
        if "k" in self.__dict__ and "k" not in self.model_fields_set:
            self.__dict__["k"] = min(self.__dict__["k"], settings.max_k)
        for name, value in self.__dict__.items():
            if name == "k" and value > settings.max_k:
                raise FieldError(name, f"must be at most {settings.max_k}; ask for pages")
            if isinstance(value, list) and len(value) > settings.max_list_length:
                raise FieldError(name, f"holds over {settings.max_list_length} ids; shorten it")
            if settings.max_id_bytes < events.MAX_ID_BYTES and value:
                ids = value if isinstance(value, list) else [value] if name in _ID_FIELDS else []
                if any(len(text.encode()) > settings.max_id_bytes for text in ids):
                    raise FieldError(name, f"must be at most {settings.max_id_bytes} bytes")
        return self


class EventIn(Fields):
    """Something that a user did with an item."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"user": "ann", "item": "sku-1", "type": "purchase"}]}
    )

    user: Id
    item: Id
    type: Type | None = Field(
        None, description="view (default), click, like, cart, purchase, dislike, or your own word."
    )
    rating: Rating | None = Field(None, description="On any scale; it is learnt from the data.")
    over: Id | None = Field(None, description="An item that `item` was preferred to.")
    timestamp: Timestamp | None = Field(
        None, description="ISO 8601, or epoch seconds or milliseconds. Default: now."
    )
    id: Id | None = Field(None, description="An event whose id was seen lately counts once.")

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        self.__dict__["type"] = events.resolve_type(self.item, self.type, self.rating, self.over)
        return self

    def event(self, now: int) -> events.Event:
        moment = now if self.timestamp is None else self.timestamp
        return events.Event(
            self.user, self.item, self.type or "", self.rating, self.over, moment, self.id
        )


class ItemIn(Fields):
    """An item of the catalogue. An omitted field stays as it is; null clears it."""

    item: Id
    title: Title | None = None
    categories: Annotated[list[Id], Field(max_length=events.MAX_ITEM_CATEGORIES)] | None = None
    hidden: StrictBool | None = None

    def change(self) -> dict[str, Any]:
        cleared = {
            "item": self.item,
            "title": self.title or "",
            "categories": list(dict.fromkeys(self.categories or ())),
            "hidden": bool(self.hidden),
        }
        return {name: cleared[name] for name in self.model_fields_set}


EventsIn = Annotated[
    list[EventIn], BeforeValidator(_listed, json_schema_input_type=EventIn | list[EventIn])
]
ItemsIn = Annotated[
    list[ItemIn], BeforeValidator(_listed, json_schema_input_type=ItemIn | list[ItemIn])
]


# Refuses query parameters on a route that would otherwise ignore them.
NoQuery = Annotated[Fields, Query()]


class Wait(Fields):
    wait: bool = Field(False, description="Answer 200 once this replica's lists reflect it.")


class After(Fields):
    after: Position | None = Field(None, description="Wait until this position is applied here.")


class Page(After):
    k: K = Field(10, description="How many to list.")
    offset: Offset = Field(0, description="How many to skip.")


class FilteredPage(Page):
    category: Ids = Field([], description="Keep items that are in any of these categories.")
    exclude: Ids = Field([], description="Leave out these items.")


class RecommendQuery(FilteredPage):
    user: Id | None = Field(None, description="An unknown user gets the trending list.")
    recent: Ids = Field([], description="Items that a visitor just looked at, oldest first.")
    candidates: Ids | None = Field(None, description="Rank just these items, seen or not.")
    include_seen: bool = Field(False, description="Keep items that the user has events for.")
    explain: bool = Field(False, description="Add `because` and `parts` to each item.")


class RecommendIn(RecommendQuery):
    """The fields of a query, as JSON of exactly these types."""

    model_config = ConfigDict(strict=True)

    category: Annotated[Ids, BeforeValidator(_listed, json_schema_input_type=Id | Ids)] = Field(
        [], description="Keep items that are in this category, or in any of these."
    )


class SimilarItemsQuery(FilteredPage):
    item: Id


class SimilarUsersQuery(Page):
    user: Id


class HistoryPage(Page):
    k: K = Field(100, description="How many events to list.")


class HistoryQuery(HistoryPage):
    user: Id


class UserChange(Wait):
    user: Id


class ItemQuery(After):
    item: Id


class ItemChange(Wait):
    item: Id


class SearchQuery(After):
    q: str = Field("", max_length=200, description="Words that the id or title must hold.")
    k: K = 10


class SampleQuery(Fields):
    k: K = Field(10, description="How many to pick.")


class TakeBackQuery(UserChange):
    item: Id
    type: Type | None = Field(None, description="Take back only events of this type.")


class MergeIn(Fields):
    source: Id = Field(alias="from")
    into: Id


class PredictIn(After):
    user: Id
    items: Ids


class RetrainIn(Fields):
    tune: StrictBool | None = Field(None, description="Default: only if history has doubled.")


class ImportQuery(ReadOptions):
    dry_run: bool = Field(False, description="Check the file, and store nothing.")
    wait: bool = Field(True, description="Answer once this replica's lists reflect the file.")
    catalogue: bool = Field(False, description="The file holds items, not events.")
