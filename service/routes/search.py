"""A shop's settings for search. Searches themselves are a kind of list."""

from typing import Annotated

from fastapi import Query, Response

from freshrank.service.context import Ctx
from freshrank.service.http import answers
from freshrank.service.routes import Wait, make_router, written
from freshrank.service.routes.scenarios import If
from freshrank.service.scenario_changes import as_stored, change_document
from freshrank.store.live.read.documents import stored_document
from freshrank.store.records.fields import After
from freshrank.store.records.search import SEARCH, SearchSettings

router = make_router("/v1/admin", "items", "admin")


@router.put("/search", **written(answers.Stored))
async def put_search_settings(
    context: Ctx, body: SearchSettings, query: Annotated[Wait, Query()], conditions: If
) -> Response:
    """Replace the language, the synonyms and the attributes that search uses."""
    return await change_document(context, SEARCH, body.model_dump_json(), query.wait, conditions)


@router.get("/search", response_model=SearchSettings)
async def get_search_settings(context: Ctx, query: Annotated[After, Query()]) -> Response:
    """The settings for search. Their `ETag` is for the `If-Match` of a change."""
    state = await context.state(query.after)
    if (placed := stored_document(state, SEARCH)) is None:
        return answers.json(SearchSettings().model_dump())
    return as_stored(state, placed)
