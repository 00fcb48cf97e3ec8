"""Scenarios: named rules for a list, and what they have earned."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated, Any

import msgspec
from fastapi import Depends, Header, Path, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from freshrank.lists.requests.scenarios import Goal, Scenario, ScenarioName
from freshrank.lists.scenarios import UnknownScenarioError, stored_scenarios
from freshrank.service.context import Ctx
from freshrank.service.http import answers
from freshrank.service.results import results_of
from freshrank.service.routes import Wait, make_router, written
from freshrank.service.routes.rules import RulesRoute
from freshrank.service.scenario_changes import Conditions, as_stored, change_scenario
from freshrank.store.live.read.documents import body_of
from freshrank.store.records.entries import ScenarioChange
from freshrank.store.records.events import format_timestamp
from freshrank.store.records.fields import After
from freshrank.store.records.positions import position_time_us

router = make_router("/v1/admin", "scenarios", "admin", RulesRoute)

Name = Annotated[ScenarioName, Path()]


class NamedScenario(Scenario):
    name: str
    since: str = Field(description="When it last changed.")


class Scenarios(BaseModel):
    scenarios: list[NamedScenario]


class Counts(BaseModel):
    events: int
    purchases: int
    value: float = Field(description="Of the purchases, less refunds.")


class Lift(BaseModel):
    """How much more a user yields than under the baseline: 0.1 is a tenth more."""

    estimate: float | None = Field(description="Null while the baseline has nothing.")
    low: float
    high: float | None


class VariantResults(BaseModel):
    share: float
    users: int = Field(description="Those of its users who have events since the change.")
    lists: int
    impressions: int = Field(description="Those that name one of its lists.")
    clicks: int = Field(description="Signs of interest that name one, purchases aside.")
    click_rate: float | None = Field(description="Clicks for each impression, if there are any.")
    orders: int = Field(description="All that its users placed, and did not send back whole.")
    via: Counts = Field(description="What its lists led to.")
    all: Counts = Field(description="All that its users did. Divide by `share` to compare.")
    lift: Lift | None = None


class Steps(BaseModel):
    lists: list[float]
    clicks: list[float]
    purchases: list[float]
    value: list[float]


class Series(BaseModel):
    """Lists, and what they led to, in each hour or day."""

    start: str
    step_s: int
    variants: dict[str, Steps]


class _Results(BaseModel):
    since: str
    goal: Goal
    winner: str | None = Field(description="Null until one variant is known to beat all others.")
    baseline: str | None = Field(None, description="The variant that lifts are measured against.")
    advice: str | None = Field(None, description="One sentence on what to do.")
    warnings: list[str]
    variants: dict[str, VariantResults]
    series: Series


class EarlierResults(_Results):
    until: str
    scenario: dict[str, Any] | None = Field(None, description="As it was put, unless over 8 kB.")


class Results(_Results):
    earlier: list[EarlierResults] = Field(description="Of its last 20 versions, newest first.")


async def _conditions(
    if_match: Annotated[
        str | None, Header(description="The `ETag` of the version that this may replace.")
    ] = None,
    if_none_match: Annotated[
        str | None, Header(description="`*`: only if there is no such scenario.")
    ] = None,
) -> Conditions:
    return Conditions(if_match, if_none_match)


If = Annotated[Conditions, Depends(_conditions)]


def _described(name: str, position: int, body: bytes) -> bytes:
    """As JSON, into which the stored body goes unread."""
    since = format_timestamp(position_time_us(position))
    start = msgspec.json.encode({"name": name, "since": since})
    return start if body == b"{}" else b"%b,%b" % (start[:-1], body[1:])


@router.get("/scenarios", response_model=Scenarios)
async def list_scenarios(context: Ctx, query: Annotated[After, Query()]) -> Response:
    """Every stored scenario."""
    state = await context.state(query.after)

    async def pieces() -> AsyncIterator[bytes]:
        yield b'{"scenarios":['
        for n, (name, placed) in enumerate(sorted(stored_scenarios(state).items())):
            yield b"," * (n > 0) + _described(name, placed.position, body_of(state, placed))
            await asyncio.sleep(0)
        yield b"]}"

    return StreamingResponse(pieces(), media_type="application/json")


@router.put("/scenarios/{name}", **written(answers.Stored))
async def put_scenario(
    context: Ctx, name: Name, body: Scenario, query: Annotated[Wait, Query()], conditions: If
) -> Response:
    """Store a scenario, or replace it whole. Its results so far move to `earlier`."""
    for fields in (body, *(body.variants or {}).values()):
        context.checked(fields)
    text = body.model_dump_json(exclude_unset=True)
    needs_goal = len(body.variants or ()) > 1 and not body.goal
    return await change_scenario(
        context, ScenarioChange(name, text), needs_goal, conditions, query.wait
    )


@router.get("/scenarios/{name}", response_model=Scenario)
async def get_scenario(context: Ctx, name: Name, query: Annotated[After, Query()]) -> Response:
    """One scenario, as it was put. Its `ETag` is for the `If-Match` of a change."""
    state = await context.state(query.after)
    if (placed := stored_scenarios(state).get(name)) is None:
        raise UnknownScenarioError(name)
    return as_stored(state, placed)


@router.delete("/scenarios/{name}", **written(answers.Stored))
async def delete_scenario(
    context: Ctx, name: Name, query: Annotated[Wait, Query()], conditions: If
) -> Response:
    """Remove a scenario and its results. A list that still names it is a 404."""
    return await change_scenario(context, ScenarioChange(name, None), False, conditions, query.wait)


@router.get("/scenarios/{name}/results", response_model=Results)
async def scenario_results(context: Ctx, name: Name, query: Annotated[After, Query()]) -> Response:
    """What each variant has earned since the last change. Read it as often as you like."""
    return answers.json(await results_of(context, await context.state(query.after), name))
