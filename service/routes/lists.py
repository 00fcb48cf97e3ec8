"""Recommendations, and the other ranked lists. None of these touches Redis."""

from typing import Annotated, Any

from fastapi import Query, Response

from models.live.tables import NONE
from service import answers
from service.context import Context, Ctx
from service.requests import (
    FilteredPage,
    NoQuery,
    PredictIn,
    RecommendIn,
    RecommendQuery,
    SimilarItemsQuery,
    SimilarUsersQuery,
)
from service.routes import make_router
from service.routes.items import item_row
from service.routes.users import unknown_user
from store import queries, ratings
from store.log import format_position
from store.state import State

router = make_router("/v1", "recommendations")


def recommendations(state: State, *arguments: Any, **options: Any) -> dict[str, Any]:
    """The answer to `queries.recommend`'s arguments."""
    position = format_position(state.position)
    items, source = queries.recommend(state, *arguments, **options)
    return {"items": items, "source": source, "model": state.about.model, "position": position}


async def _recommend(context: Context, query: RecommendQuery) -> Response:
    answer = recommendations(
        await context.state(query.check(context.settings).after),
        query.user,
        query.k,
        query.offset,
        query.include_seen,
        recent=query.recent,
        category=query.category,
        exclude=query.exclude,
        candidates=query.candidates,
        explained=query.explain,
    )
    return answers.json(answer)


@router.get("/recommend", response_model=answers.Recommendations)
async def recommend(context: Ctx, query: Annotated[RecommendQuery, Query()]) -> Response:
    """The best items for a user or a visitor. Repeat a parameter to give a list."""
    return await _recommend(context, query)


@router.post("/recommend", response_model=answers.Recommendations)
async def recommend_by_body(context: Ctx, body: RecommendIn, _: NoQuery) -> Response:
    """The best items for a user or a visitor, with lists that are too long for a URL."""
    return await _recommend(context, body)


@router.get("/trending", response_model=answers.Items)
async def trending(context: Ctx, query: Annotated[FilteredPage, Query()]) -> Response:
    """The items with the most events lately."""
    state = await context.state(query.check(context.settings).after)
    items, _ = queries.recommend(
        state, None, query.k, query.offset, category=query.category, exclude=query.exclude
    )
    return answers.json({"items": items})


@router.get("/similar/items", response_model=answers.Items)
async def similar_items(context: Ctx, query: Annotated[SimilarItemsQuery, Query()]) -> Response:
    """Items that the same people like."""
    state = await context.state(query.check(context.settings).after)
    row = item_row(state, query.item)
    items = queries.similar_items(state, row, query.k, query.offset, query.category, query.exclude)
    return answers.json({"items": items})


@router.get("/similar/users", response_model=answers.Users)
async def similar_users(context: Ctx, query: Annotated[SimilarUsersQuery, Query()]) -> Response:
    """Users with the same interests."""
    state = await context.state(query.check(context.settings).after)
    if (row := state.user_row(query.user)) == NONE:
        raise unknown_user(query.user)
    users = await context.scan(lambda: queries.similar_users(state, row, query.k, query.offset))
    return answers.json({"users": users})


@router.post("/ratings/predict", response_model=answers.Predictions)
async def predict_ratings(context: Ctx, body: PredictIn, _: NoQuery) -> Response:
    """The ratings that a user would give, on the data's own scale."""
    state = await context.state(body.check(context.settings).after)
    items = await context.scan(lambda: ratings.predict(state, body.user, body.items))
    return answers.json({"items": items})
