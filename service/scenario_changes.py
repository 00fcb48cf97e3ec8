"""Versions of a scenario or a document: their tags, conditions, goals, and the counts to free."""

import time
from typing import NamedTuple

from fastapi import Response

from freshrank.lists.requests.scenarios import MAX_SCENARIO_BYTES
from freshrank.lists.results.credits import Credits
from freshrank.lists.scenarios import UnknownScenarioError, stored_scenarios, versions_of
from freshrank.service.context import Context
from freshrank.service.http.problems import ProblemError
from freshrank.store.live.read.documents import body_of, stored
from freshrank.store.live.rules import Placed
from freshrank.store.live.state import State
from freshrank.store.records.entries import ScenarioChange
from freshrank.store.records.positions import format_position
from freshrank.store.records.scenarios import DOCUMENT, MAX_EARLIER
from freshrank.store.replica.folder import NotReadyError


def _etag_of(position: int) -> str:
    return f'"{format_position(position)}"'


def as_stored(state: State, placed: Placed) -> Response:
    """A version as it was put, with the `ETag` that a change may name."""
    headers = {"ETag": _etag_of(placed.position)}
    return Response(body_of(state, placed), headers=headers, media_type="application/json")


def _names(header: str, placed: Placed | None) -> bool:
    """Whether a header names a version. A proxy that compresses answers makes their tags weak."""
    tags = {tag.strip().removeprefix("W/") for tag in header.split(",")}
    return placed is not None and not tags.isdisjoint(("*", _etag_of(placed.position)))


class Conditions(NamedTuple):
    match: str | None
    none_match: str | None

    def require(self, placed: Placed | None) -> None:
        if self.match is not None and not _names(self.match, placed):
            cause = "it has changed since it was read; GET it again for its ETag"
            raise ProblemError(412, f"If-Match: {cause}")
        if self.none_match is not None and _names(self.none_match, placed):
            raise ProblemError(412, "If-None-Match: it is there already")


def _dropped_tags(state: State, change: ScenarioChange) -> list[int]:
    """Those of the lists that no result will show after a change."""
    if change.name not in stored_scenarios(state):
        return []
    dropped = versions_of(state, change.name)[MAX_EARLIER if change.body else 0 :]
    return [tag for scenario, _ in dropped if scenario.position for tag in scenario.tags]


async def _store(
    context: Context, change: ScenarioChange, needs_goal: bool, conditions: Conditions
) -> tuple[int, int] | None:
    """The positions to wait for and of the version, or None if the conditions went unchecked.

    A body that is stored already changes nothing, so a retry does not restart the results.
    """
    head, conditional = (await context.storage.head()).position, conditions != (None, None)
    current, state = await context.reached(head), context.view.state
    seen, known = state.position, list(stored_scenarios(state))
    if current:
        conditions.require(placed := stored(state).everything.get(change.name))
        if placed is None and change.body is None:
            raise UnknownScenarioError(change.name)
        if placed and body_of(state, placed).decode() == change.body:
            return head, placed.position
    elif conditional:
        return None
    if needs_goal:
        change.goal = await context.scan(lambda: Credits(state).goal())
    dropped = await context.scan(lambda: _dropped_tags(state, change))
    position = await context.storage.change_scenario(change, known, seen, conditional)
    if position is None:
        return None
    await context.storage.forget_lists(dropped)
    return position, position


async def change_scenario(
    context: Context, change: ScenarioChange, needs_goal: bool, conditions: Conditions, wait: bool
) -> Response:
    if change.body is not None and len(change.body.encode()) > MAX_SCENARIO_BYTES:
        raise ProblemError(413, f"body: must be at most {MAX_SCENARIO_BYTES:,} bytes")
    deadline = time.monotonic() + context.settings.wait_timeout_s
    while not (positions := await _store(context, change, needs_goal, conditions)):
        if time.monotonic() > deadline:
            raise NotReadyError("If-Match: this replica is too far behind to tell; retry shortly")
    response = await context.stored(positions[0], wait)
    if change.body is not None:
        response.headers["ETag"] = _etag_of(positions[1])
    return response


async def change_document(
    context: Context, name: str, text: str, wait: bool, conditions: Conditions
) -> Response:
    """Store one of a shop's documents, which `store.live.read.documents` reads."""
    change = ScenarioChange(DOCUMENT + name, text)
    return await change_scenario(context, change, False, conditions, wait)
