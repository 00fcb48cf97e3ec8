"""A `read` key gets lists, but none that spells out what a user did."""

from collections.abc import Mapping
from typing import Any

from freshrank.lists.requests.scenarios import DEFAULT
from freshrank.lists.scenarios import scenario_named, stored_scenarios
from freshrank.service.http.problems import ProblemError
from freshrank.store.live.state import State

_NO = (None, False, "false", "False", "0")
# Each field that tells, with the values that leave it off. In a list of types, "0" is a type.
_OFF = {"explain": _NO, "only_seen": _NO, "only_types": (None,)}


def _first_on(fields: Mapping[str, Any]) -> str | None:
    return next((name for name, off in _OFF.items() if fields.get(name) not in off), None)


def _telling(state: State, part: Mapping[str, Any]) -> str | None:
    if part.get("list") == "because":
        return "list"
    name = DEFAULT if part.get("scenario") is None else part["scenario"]
    if type(name) is str and name in stored_scenarios(state):
        arms = scenario_named(state, name).arms
        if any(_first_on(arm.defaults) for arm in arms):
            return "scenario"
    return _first_on(part)


def refuse_history(state: State, given: Any) -> None:
    """`given` is a request for a list or a page, as it came. Its route words any other fault."""
    if not isinstance(given, Mapping) or given.get("user") is None:
        return
    shelves = given.get("shelves")
    for part in shelves if type(shelves) is list else [given]:
        if isinstance(part, Mapping) and (field := _telling(state, part)):
            raise ProblemError(
                403, f"{field}: would show a user's history, which a read key may not; use api"
            )
