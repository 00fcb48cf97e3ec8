"""The routes, a file for each family, with the types of its requests and answers."""

import copy
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field
from starlette.convertors import PathConvertor, register_url_convertor

from freshrank.service.http.access import Need
from freshrank.service.http.bodies import JsonRoute
from freshrank.store.records.fields import Fields


class _IdConvertor(PathConvertor):
    regex = r"[\s\S]+"


# An id in a path may hold slashes and line breaks.
register_url_convertor("id", _IdConvertor())


# Refuses query parameters on a route that would otherwise ignore them.
NoQuery = Annotated[Fields, Query()]


class Wait(Fields):
    wait: bool = Field(False, description="Answer 200 once this replica's lists reflect it.")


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
