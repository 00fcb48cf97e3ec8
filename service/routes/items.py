"""The catalogue."""

from typing import Annotated

import pyarrow as pa
from fastapi import Body, Path, Query, Response

from models.live.tables import NONE
from service import answers
from service.context import Context, Ctx
from service.problems import ProblemError
from service.requests import After, Id, ItemChange, ItemQuery, ItemsIn, SearchQuery, Wait
from service.routes import make_router, written
from store import catalogue
from store.events import ITEM_SCHEMA
from store.state import State

router = make_router("/v1", "items")


def _unknown(item: str) -> ProblemError:
    return ProblemError(404, f"item: {item!r} is unknown or deleted; check the id")


def item_row(state: State, item: str) -> int:
    if (row := catalogue.item_row(state, item)) == NONE:
        raise _unknown(item)
    return row


async def _get(context: Context, item: str, after: str | None) -> Response:
    state = await context.state(after)
    return answers.json(catalogue.describe(state, item_row(state, item)))


async def _delete(context: Context, item: str, wait: bool) -> Response:
    if not await context.knows(lambda state: catalogue.item_row(state, item) != NONE):
        raise _unknown(item)
    position = await context.redis(lambda: context.log.append_items(catalogue.deletion(item)))
    return await context.stored(position, wait)


@router.put("/items", **written(answers.Accepted))
async def put_items(
    context: Ctx, body: Annotated[ItemsIn, Body()], query: Annotated[Wait, Query()]
) -> Response:
    """Add or change one item or many. Omitted fields stay as they are."""
    changes = [item.check(context.settings).change() for item in body]

    def store() -> int:
        context.log.admit_categories(name for item in body for name in item.categories or ())
        return context.log.append_items(
            catalogue.upserts(pa.Table.from_pylist(changes, ITEM_SCHEMA))
        )

    return await context.stored(await context.redis(store), query.wait, accepted=len(body))


@router.get("/items/{id:id}", response_model=answers.Item)
async def get_item(
    context: Ctx, id: Annotated[Id, Path()], query: Annotated[After, Query()]
) -> Response:
    """One item."""
    return await _get(context, id, query.after)


@router.get("/items", response_model=answers.Item)
async def get_item_by_query(context: Ctx, query: Annotated[ItemQuery, Query()]) -> Response:
    """One item, for an id that a client would rewrite in a path."""
    return await _get(context, query.item, query.after)


@router.delete("/items/{id:id}", **written(answers.Stored))
async def delete_item(
    context: Ctx, id: Annotated[Id, Path()], query: Annotated[Wait, Query()]
) -> Response:
    """Remove an item from every list. Its events stay, and a PUT brings it back."""
    return await _delete(context, id, query.wait)


@router.delete("/items", **written(answers.Stored))
async def delete_item_by_query(context: Ctx, query: Annotated[ItemChange, Query()]) -> Response:
    """Remove an item, for an id that a client would rewrite in a path."""
    return await _delete(context, query.item, query.wait)


@router.get("/search/items", response_model=answers.Found)
async def search_items(context: Ctx, query: Annotated[SearchQuery, Query()]) -> Response:
    """Items whose id or title holds these words, most popular first. It scans the catalogue."""
    state = await context.state(query.check(context.settings).after)
    rows = await context.scan(lambda: catalogue.search(state, query.q, query.k))
    return answers.json({"items": [catalogue.describe(state, row) for row in rows]})
