"""The routes, a file for each family, with the types of its requests and answers."""

import copy
from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, FailFast, Field, TypeAdapter, ValidationError, WrapValidator
from starlette.convertors import PathConvertor, register_url_convertor

from freshrank.service.http.access import Need
from freshrank.service.http.bodies import JsonRoute
from freshrank.service.http.problems import MOST_ERRORS
from freshrank.store.records.fields import Fields, listed


class _IdConvertor(PathConvertor):
    regex = r"[\s\S]+"


# An id in a path may hold slashes and line breaks.
register_url_convertor("id", _IdConvertor())


# Refuses query parameters on a route that would otherwise ignore them.
NoQuery = Annotated[Fields, Query()]


class Wait(Fields):
    wait: bool = Field(False, description="Answer 200 once this replica's lists reflect it.")


def one_or_many(kind: Any) -> WrapValidator:
    """For a list that may be given as its one element. Only its first few faults are worked out."""
    until_a_fault: TypeAdapter[Any] = TypeAdapter(Annotated[list[kind], FailFast()])

    def validate(value: Any, every_fault: Callable[[Any], Any]) -> Any:
        try:
            return until_a_fault.validate_python(value := listed(value))
        except ValidationError as error:
            place = error.errors(include_url=False, include_input=False)[0]["loc"]
        return every_fault(value[: int(place[0]) + MOST_ERRORS] if place else value)

    return WrapValidator(validate, json_schema_input_type=kind | list[kind])


class Router(APIRouter):
    def needing(self, needs: Need) -> "Router":
        """The same router, for routes that need something else of their caller."""
        other = copy.copy(self)
        other.route_class = type("Route", (self.route_class,), {"needs": needs})
        return other


def make_router(
    prefix: str, tag: str, needs: Need, route_class: type[JsonRoute] = JsonRoute
) -> Router:
    """A route cannot be made without saying what it needs."""
    return Router(
        prefix=prefix,
        tags=[tag],
        route_class=route_class,
        generate_unique_id_function=lambda route: route.name,
    ).needing(needs)


def written(answer: type[BaseModel]) -> dict[str, Any]:
    """The documented answers of a route that takes `wait`."""
    return {
        "status_code": 202,
        "response_model": answer,
        "response_description": "Stored",
        "responses": {200: {"model": answer, "description": "Stored, and in effect here"}},
    }
