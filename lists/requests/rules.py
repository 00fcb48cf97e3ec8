"""The fields that steer a list. A request, a scenario and a variant all hold these."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Self, TypeVar

from msgspec.structs import replace
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from freshrank.lists.requests.filters import (
    MAX_DEPTH,
    MAX_VARIABLES,
    Filter,
    in_categories,
    parse_filter,
)
from freshrank.lists.requests.limits import LEAST_BOOST, MAX_PLACES, MOST_BOOST
from freshrank.lists.requests.operands import A_DATE, date_of
from freshrank.store.records.attributes import IN_STOCK, MAX_NAME_BYTES, MAX_NAMES, name_fault
from freshrank.store.records.fields import MAX_K, MAX_OFFSET, Fields, Id, Ids, Type, listed, refuse

MAX_RULES = 50
MAX_CAPS = 10
MAX_TYPES = 100
# How many of a list's promotions may explore, and how many items each draws. A cursor names those.
MAX_EXPLORING, MAX_DRAWN = 4, 100
# How much deeper than other bodies one with rules may nest. Each $and is a list and an object.
RULES_DEPTH = 2 * MAX_DEPTH + 8

Model = TypeVar("Model", bound=BaseModel)
_set = object.__setattr__


def changed(model: Model, fields: dict[str, Any]) -> Model:
    """A copy with other values, which are not checked. Pydantic takes three times as long."""
    copy = object.__new__(type(model))
    _set(copy, "__dict__", model.__dict__ | fields)
    _set(copy, "__pydantic_fields_set__", model.__pydantic_fields_set__)
    _set(copy, "__pydantic_extra__", None)
    _set(copy, "__pydantic_private__", model.__pydantic_private__)
    return copy


def _name(name: str) -> str:
    if fault := name_fault(name):
        raise ValueError(fault)
    return name


Name = Annotated[
    str,
    AfterValidator(_name),
    WithJsonSchema({"type": "string", "minLength": 1, "maxLength": MAX_NAME_BYTES}),
]
Where = Annotated[
    Filter,
    PlainValidator(parse_filter),
    PlainSerializer(lambda found: found.source),
    WithJsonSchema({"type": "object", "additionalProperties": True}),
]
Place = Annotated[int, Field(strict=True, ge=1, le=MAX_OFFSET + MAX_K)]
Caps = Annotated[dict[Name, Place], Field(max_length=MAX_CAPS)]


def _date(text: Any) -> str:
    if type(text) is not str or date_of(text) is None:
        raise ValueError(f"must be {A_DATE}")
    return text


DateText = Annotated[str, PlainValidator(_date, json_schema_input_type=str)]


class Placing(Fields):
    """A rule that moves the items that match."""

    model_config = ConfigDict(serialize_by_alias=True)

    where: Where = Field(description="A filter.")
    start: DateText | None = Field(
        default=None, alias="from", description="When it starts, as ISO 8601."
    )
    until: DateText | None = Field(default=None, description="When it ends, as ISO 8601.")
    _label: str = ""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        start, end = self.period()
        if start >= end:
            refuse(("until",), "must be later than `from`; a day alone stands for its start")
        return self

    def period(self) -> tuple[float, float]:
        """In epoch seconds. It holds from the first, and no longer at the second."""
        start, end = (date_of(text) if text else None for text in (self.start, self.until))
        return -math.inf if start is None else start, math.inf if end is None else end

    @property
    def label(self) -> str:
        """Its name in explanations, such as `boost[0]`."""
        return self._label

    @label.setter
    def label(self, label: str) -> None:
        self._label = label


class Boost(Placing):
    """It moves the items that match up or down."""

    model_config = ConfigDict(strict=True)

    by: float = Field(
        ge=LEAST_BOOST, le=MOST_BOOST, description="A match at place p sorts as if at p ÷ by."
    )


class Promotion(Placing):
    """It gives places to the best items that match."""

    places: list[Place] = Field(min_length=1, max_length=MAX_PLACES, description="Counted from 1.")
    explore: bool = Field(
        default=False,
        strict=True,
        description="Draw among the matches, so that each is tried and the wanted ones get more.",
    )


def _labelled(field: str) -> AfterValidator:
    def check(rules: list[Placing]) -> list[Placing]:
        if sum(len(rule.where.variables) for rule in rules) > MAX_VARIABLES:
            raise ValueError(f"has over {MAX_VARIABLES} variables in all")
        for n, rule in enumerate(rules):
            rule.label = f"{field}[{n}]"
        return rules

    return AfterValidator(check)


def _few_places(rules: list[Promotion]) -> list[Promotion]:
    if sum(len(rule.places) for rule in rules) > MAX_PLACES:
        raise ValueError(f"names over {MAX_PLACES:,} places in all")
    if sum(rule.explore for rule in rules) > MAX_EXPLORING:
        raise ValueError(f"has over {MAX_EXPLORING} promotions that explore")
    return rules


Boosts = Annotated[list[Boost], Field(max_length=MAX_RULES), _labelled("boost")]
Promotions = Annotated[
    list[Promotion], Field(max_length=MAX_RULES), _labelled("promote"), AfterValidator(_few_places)
]


class Rules(Fields):
    category: Ids = Field(
        default_factory=list, description="Keep items that are in any of these categories."
    )
    exclude: Ids = Field(default_factory=list, description="Leave out these items.")
    filter: Where | None = Field(
        default=None, description="Keep the items that match, in MongoDB's query form."
    )
    boost: Boosts | None = Field(default=None, description="Move the items that match up or down.")
    at_most: Caps | None = Field(
        default=None, description="List at most this many items for each value of an attribute."
    )
    promote: Promotions | None = Field(
        default=None, description="Give these places to the best items that match."
    )
    fields: Annotated[list[Name], Field(max_length=MAX_NAMES)] | None = Field(
        default=None, description="Add these of each item's `attributes` to the answer."
    )
    include_seen: bool = Field(
        default=False, description="Keep items that the user has events for."
    )
    only_seen: bool = Field(
        default=False, description="List nothing but the user's own items: buy it again."
    )
    exclude_types: Annotated[list[Type], Field(max_length=MAX_TYPES)] | None = Field(
        default=None, description="Leave out only what the user has an event of these types for."
    )
    only_types: Annotated[list[Type], Field(max_length=MAX_TYPES)] | None = Field(
        default=None, description="List only what the user has an event of these types for."
    )
    fill: bool = Field(
        default=True, description="`false` leaves out the items that would be marked `filled`."
    )
    fade: bool = Field(default=True, description="False ignores what this user was shown.")
    rotate: float = Field(
        default=0, ge=0, le=1, description="How far the list may differ from one visit to the next."
    )

    @field_validator("fields")
    @classmethod
    def _each_once(cls, names: list[str] | None) -> list[str] | None:
        return names and list(dict.fromkeys(names))

    def narrowing(self) -> list[Filter]:
        """The filters that every item must pass."""
        found = [self.filter, *self.filter.within] if self.filter else []
        return [*found, in_categories(self.category)] if self.category else found

    def needs_stock(self) -> bool:
        """Whether what is sold out is left out. A filter that names `in_stock` decides that."""
        return not any(IN_STOCK in found.names for found in self.narrowing())

    def filters(self) -> list[Filter]:
        found = self.narrowing()
        for rules in (self.boost, self.promote):
            found += [rule.where for rule in rules or ()]
        return found

    def with_filters(self, bind: Callable[[Filter], Filter]) -> Self:
        """A copy in which `bind` has replaced each filter that has variables."""
        fields: dict[str, Any] = {}
        if found := self.filter:
            fields["filter"] = bind(found) if found.variables else found
            if found.within:
                within = tuple([bind(one) if one.variables else one for one in found.within])
                fields["filter"] = replace(fields["filter"], within=within)
        for name, rules in ("boost", self.boost), ("promote", self.promote):
            if rules:
                fields[name] = [
                    changed(rule, {"where": bind(rule.where)}) if rule.where.variables else rule
                    for rule in rules
                ]
        return changed(self, fields)

    def over(self, defaults: dict[str, Any]) -> dict[str, Any]:
        """The fields that were given, laid over defaults. `filter` and `exclude` narrow theirs."""
        values = self.__dict__
        given = {n: values[n] for n in self.model_fields_set if values[n] is not None}
        if self.filter and "filter" in defaults:
            given["filter"] = defaults["filter"] & self.filter
        if "exclude" in defaults:
            given["exclude"] = defaults["exclude"] + self.exclude
        return defaults | given


class JsonRules(Rules):
    """Rules as JSON, of exactly these types."""

    model_config = ConfigDict(strict=True)

    category: Annotated[Ids, BeforeValidator(listed, json_schema_input_type=Id | Ids)] = Field(
        default_factory=list,
        description="Keep items that are in this category, or in any of these.",
    )
