"""What responses hold. These describe the OpenAPI document; routes build plain dictionaries."""

from typing import Any, Literal

import msgspec
from fastapi import Response
from pydantic import BaseModel, Field

from store.files import Report
from store.jobs import JobState


def json(content: Any, status: int = 200) -> Response:
    return Response(msgspec.json.encode(content), status, media_type="application/json")


class Problem(BaseModel):
    """RFC 9457. `detail` names the field, the cause and the remedy."""

    type: str
    title: str
    status: int
    detail: str


class Label(BaseModel):
    item: str
    title: str | None = None


class Scored(Label):
    score: float


class Recommended(Scored):
    because: list[Label] | None = Field(None, description="The user's items that counted most.")
    parts: dict[str, float] | None = Field(None, description="Each head's share of the score.")


class Items(BaseModel):
    items: list[Scored]


class Recommendations(BaseModel):
    items: list[Recommended]
    source: Literal["personal", "recent", "trending"]
    model: int | None
    position: str


class ScoredUser(BaseModel):
    user: str
    score: float


class Users(BaseModel):
    users: list[ScoredUser]


class SampledUser(BaseModel):
    user: str
    events: int


class SampledUsers(BaseModel):
    users: list[SampledUser]


class Prediction(Label):
    rating: float = Field(description="A level of the data's own scale.")
    expected: float = Field(description="A continuous estimate.")
    fallback: bool = Field(description="True if the model knows no ratings of the user or item.")


class Predictions(BaseModel):
    items: list[Prediction]


class Stored(BaseModel):
    position: str


class Accepted(Stored):
    accepted: int


class Item(Label):
    categories: list[str]
    hidden: bool
    events: int


class Found(BaseModel):
    items: list[Item]


class Event(BaseModel):
    user: str
    item: str
    type: str
    timestamp: str
    rating: float | None = None
    over: str | None = None
    id: str | None = None


class UserHistory(BaseModel):
    user: str
    events: list[Event]
    total: int


class Imported(BaseModel):
    imported: int = Field(description="Rows that this request stored.")
    skipped: int = Field(description="Rows left out: see `report` and `already_stored`.")
    already_stored: int
    position: str | None
    report: Report


class Job(BaseModel):
    id: str
    state: JobState
    progress: float
    stage: str | None
    reason: str
    model: int | None
    error: str | None


class Model(BaseModel):
    version: int
    active: bool
    created: str
    events: int
    tuned: bool
    settings: dict[str, Any]
    metrics: dict[str, Any]


class Models(BaseModel):
    models: list[Model]
    held: bool = Field(description="Whether a rollback keeps the active model from being replaced.")


class Activated(Stored):
    model: int


class Process(BaseModel):
    role: Literal["api", "updater", "trainer", "redis"]
    pid: int


class Quality(BaseModel):
    """How often a sample of recent events had their item in the top ten just before."""

    sampled: int
    hit_rate: float | None
    trending_hit_rate: float | None


class Histogram(BaseModel):
    """Totals since the replica started. `counts` has one more entry than `bounds_s`."""

    bounds_s: list[float]
    counts: list[int]
    sum_s: float


class Status(BaseModel):
    events: int
    users: int
    items: int
    lag: int | None = Field(description="Events not yet applied here; null if Redis is down.")
    model: int | None
    position: str
    jobs: list[Job]
    processes: list[Process]
    ready: bool
    quality: Quality
    applied: int = Field(description="Events applied since the replica started.")
    visible: Histogram = Field(description="The time from storing an event to serving it.")
    latency: Histogram = Field(description="The time taken by recommendation requests.")
    set_aside: int | None = Field(description="Log entries that could not be applied.")
    warnings: list[str]


class Consistency(BaseModel):
    sp_error: float
    sq_error: float


class Health(BaseModel):
    status: str
