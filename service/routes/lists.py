"""Recommendations, and the other ranked lists. None of these touches Redis."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
from fastapi import Query, Response
from pydantic import BaseModel, BeforeValidator, Field

from freshrank.lists import page as lists
from freshrank.lists.requests.queries import (
    ListQuery,
    RecommendQuery,
    SimilarItemsQuery,
    TogetherQuery,
)
from freshrank.lists.requests.rules import JsonRules
from freshrank.lists.scenarios import PLAIN, UnknownScenarioError
from freshrank.service.context import Context, Ctx
from freshrank.service.http import answers
from freshrank.service.http.access import Need
from freshrank.service.http.problems import ProblemError, unknown_item, unknown_user
from freshrank.service.routes import NoQuery, make_router
from freshrank.service.routes.rules import RulesRoute, UrlRules
from freshrank.store.live.read import ratings, users
from freshrank.store.records.attributes import Value
from freshrank.store.records.fields import MAX_LIST_LENGTH, After, Id, Ids, Page, listed

NEEDS: Need = "api"
router = make_router("/v1", "recommendations", NEEDS, RulesRoute)

_encode = msgspec.json.Encoder().encode


class RecommendInUrl(UrlRules, RecommendQuery):
    pass


class RecommendIn(JsonRules, RecommendQuery):
    """The fields of a query, as JSON of exactly these types."""


class TrendingInUrl(UrlRules, ListQuery):
    pass


class TrendingIn(JsonRules, ListQuery):
    """The fields of a query, as JSON of exactly these types."""


class SimilarItemsInUrl(UrlRules, SimilarItemsQuery):
    pass


class SimilarItemsIn(JsonRules, SimilarItemsQuery):
    """The fields of a query, as JSON of exactly these types."""


class TogetherInUrl(UrlRules, TogetherQuery):
    pass


class TogetherIn(JsonRules, TogetherQuery):
    """The fields of a query, as JSON of exactly these types."""

    item: Annotated[
        list[Id],
        Field(min_length=1, max_length=MAX_LIST_LENGTH),
        BeforeValidator(listed, json_schema_input_type=Id | Ids),
    ] = Field(description="What is in the basket. Unknown items are ignored.")


class ListRoute(NamedTuple):
    draft: Callable[[Any, Any], lists.Draft | None]
    in_url: type[ListQuery]
    in_body: type[ListQuery]


# `ShortCut` answers these by itself wherever it can.
LIST_ROUTES = {
    "/v1/recommend": ListRoute(lists.draft_personal, RecommendInUrl, RecommendIn),
    "/v1/trending": ListRoute(lists.draft_trending, TrendingInUrl, TrendingIn),
    "/v1/similar/items": ListRoute(lists.draft_similar, SimilarItemsInUrl, SimilarItemsIn),
    "/v1/together": ListRoute(lists.draft_together, TogetherInUrl, TogetherIn),
}


class SimilarUsersQuery(Page):
    user: Id


class PredictIn(After):
    user: Id
    items: Ids


class Scored(answers.Label):
    score: float
    attributes: dict[str, Value] | None = Field(None, description="Those that `fields` names.")
    source: str | None = Field(None, description="With `explain`: what offered it for the list.")
    rules: list[str] | None = Field(None, description="The rules that moved it, as `boost[0]`.")


class Recommended(Scored):
    because: list[answers.Label] | None = Field(
        None, description="The user's items that counted most."
    )
    parts: dict[str, float] | None = Field(None, description="Each head's share of the score.")


class _List(BaseModel):
    id: str = Field(description="Send it as `via` with the events that this list leads to.")
    variant: str | None = Field(None, description="The user's, if the scenario has variants.")
    notes: list[str] | None = Field(None, description="Attributes that no item has.")


class Items(_List):
    items: list[Scored]


class Recommendations(_List):
    items: list[Recommended]
    source: Literal["personal", "recent", "trending"]
    model: int | None
    position: str


class ScoredUser(BaseModel):
    user: str
    score: float


class Users(BaseModel):
    users: list[ScoredUser]


class Prediction(answers.Label):
    rating: float = Field(description="A level of the data's own scale.")
    expected: float = Field(description="A continuous estimate.")
    fallback: bool = Field(description="True if the model knows no ratings of the user or item.")


class Predictions(BaseModel):
    items: list[Prediction]


def served(context: Context, query: ListQuery, ranked: lists.Draft) -> bytes:
    """A list as JSON, counted as served unless it is a preview."""
    found = ranked.finish()
    if query.scenario == PLAIN:
        del found["id"]
    else:
        context.lists.count(found["id"])
    return _encode(found)


async def _list(context: Context, draft: Callable[..., Any], query: ListQuery) -> Response:
    state = await context.state(context.checked(query).after)

    def answer() -> bytes:
        if (found := draft(context.view.state, query)) is None:
            raise unknown_item(getattr(query, "item", ""))
        return served(context, query, found.rank())

    try:
        body = await context.scan(answer) if lists.is_long(state, query) else answer()
    except UnknownScenarioError as error:
        raise ProblemError(404, str(error)) from None
    return Response(body, media_type="application/json")


@router.get("/recommend", response_model=Recommendations)
async def recommend(context: Ctx, query: Annotated[RecommendInUrl, Query()]) -> Response:
    """The best items for a user or a visitor. Repeat a parameter to give a list."""
    return await _list(context, lists.draft_personal, query)


@router.post("/recommend", response_model=Recommendations)
async def recommend_by_body(context: Ctx, body: RecommendIn, _: NoQuery) -> Response:
    """The best items for a user or a visitor, with rules and lists as JSON."""
    return await _list(context, lists.draft_personal, body)


@router.get("/trending", response_model=Items)
async def trending(context: Ctx, query: Annotated[TrendingInUrl, Query()]) -> Response:
    """The items that the most people wanted lately."""
    return await _list(context, lists.draft_trending, query)


@router.post("/trending", response_model=Items)
async def trending_by_body(context: Ctx, body: TrendingIn, _: NoQuery) -> Response:
    """The items that the most people wanted lately, with rules and lists as JSON."""
    return await _list(context, lists.draft_trending, body)


@router.get("/similar/items", response_model=Items)
async def similar_items(context: Ctx, query: Annotated[SimilarItemsInUrl, Query()]) -> Response:
    """Items that the same people like."""
    return await _list(context, lists.draft_similar, query)


@router.post("/similar/items", response_model=Items)
async def similar_items_by_body(context: Ctx, body: SimilarItemsIn, _: NoQuery) -> Response:
    """Items that the same people like, with rules and lists as JSON."""
    return await _list(context, lists.draft_similar, body)


@router.get("/together", response_model=Items)
async def together(context: Ctx, query: Annotated[TogetherInUrl, Query()]) -> Response:
    """What goes into the same basket as these items. Repeat `item` for a whole cart."""
    return await _list(context, lists.draft_together, query)


@router.post("/together", response_model=Items)
async def together_by_body(context: Ctx, body: TogetherIn, _: NoQuery) -> Response:
    """What goes into the same basket as these items, with rules and lists as JSON."""
    return await _list(context, lists.draft_together, body)


def _add_preview(path: str, route: ListRoute) -> None:
    """For the console alone: a list by its body's rules only, which is counted nowhere."""
    body_type: Any = route.in_body

    @router.needing("admin").post(
        f"/admin/preview{path.removeprefix(router.prefix)}", include_in_schema=False
    )
    async def preview(context: Ctx, body: body_type, _: NoQuery) -> Response:
        query: ListQuery = body
        return await _list(context, route.draft, query.model_copy(update={"scenario": PLAIN}))


for _path, _route in LIST_ROUTES.items():
    _add_preview(_path, _route)


@router.get("/similar/users", response_model=Users)
async def similar_users(context: Ctx, query: Annotated[SimilarUsersQuery, Query()]) -> Response:
    """Users with the same interests."""
    state = await context.state(context.checked(query).after)
    found = await context.scan(
        lambda: users.similar_users(state, query.user, query.k, query.offset)
    )
    if found is None:
        raise unknown_user(query.user)
    return answers.json({"users": found})


@router.post("/ratings/predict", response_model=Predictions)
async def predict_ratings(context: Ctx, body: PredictIn, _: NoQuery) -> Response:
    """The ratings that a user would give, on the data's own scale."""
    state = await context.state(context.checked(body).after)
    found = await context.scan(lambda: ratings.predict(state, body.user, body.items))
    return answers.json({"items": found})
