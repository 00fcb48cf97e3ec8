"""House rules: those that hold for every list."""

from typing import Annotated

from fastapi import Query, Response

from freshrank.lists.blueprints import HOUSE_RULES
from freshrank.lists.requests.house import HouseRules
from freshrank.service.context import Ctx
from freshrank.service.http import answers
from freshrank.service.routes import Wait, make_router, written
from freshrank.service.routes.rules import RulesRoute
from freshrank.service.routes.scenarios import If
from freshrank.service.scenario_changes import as_stored, change_document
from freshrank.store.live.read.documents import stored_document
from freshrank.store.records.fields import After

router = make_router("/v1/admin", "scenarios", "admin", RulesRoute)


@router.put("/rules", **written(answers.Stored))
async def put_house_rules(
    context: Ctx, body: HouseRules, query: Annotated[Wait, Query()], conditions: If
) -> Response:
    """Replace the rules that hold for every list, search and mailing. `{}` leaves none."""
    text = body.model_dump_json(exclude_unset=True)
    return await change_document(context, HOUSE_RULES, text, query.wait, conditions)


@router.get("/rules", response_model=HouseRules)
async def get_house_rules(context: Ctx, query: Annotated[After, Query()]) -> Response:
    """The house rules, as they were put. Their `ETag` is for the `If-Match` of a change."""
    state = await context.state(query.after)
    if (placed := stored_document(state, HOUSE_RULES)) is None:
        return answers.json({})
    return as_stored(state, placed)
