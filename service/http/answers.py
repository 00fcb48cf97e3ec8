"""JSON responses, and the types that several families of routes answer with.

Types of answers only describe the OpenAPI document; routes build plain dictionaries.
"""

from typing import Any

import msgspec
from fastapi import Response
from pydantic import BaseModel


def json(content: Any, status: int = 200) -> Response:
    return Response(msgspec.json.encode(content), status, media_type="application/json")


class Label(BaseModel):
    item: str
    title: str | None = None


class Stored(BaseModel):
    position: str


class Accepted(Stored):
    accepted: int
