"""The routes, a file for each family."""

from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel
from starlette.convertors import PathConvertor, register_url_convertor

from service.bodies import JsonRoute


class _IdConvertor(PathConvertor):
    regex = r"[\s\S]+"


# An id in a path may hold slashes and line breaks.
register_url_convertor("id", _IdConvertor())


def make_router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=JsonRoute,
        generate_unique_id_function=lambda route: route.name,
    )


def written(answer: type[BaseModel]) -> dict[str, Any]:
    """The documented answers of a route that takes `wait`."""
    return {
        "status_code": 202,
        "response_model": answer,
        "response_description": "Stored",
        "responses": {200: {"model": answer, "description": "Stored, and in effect here"}},
    }
