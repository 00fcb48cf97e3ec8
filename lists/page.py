"""Ranked lists of items: from a query, through its scenario and its rules, to the answer."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from freshrank.lists.requests.filters import passes_unknown
from freshrank.lists.requests.queries import (
    ListQuery,
    RecommendQuery,
    SimilarItemsQuery,
    TogetherQuery,
)
from freshrank.lists.requests.scenarios import DEFAULT
from freshrank.lists.rules.bitmaps import bitmap_of
from freshrank.lists.rules.steering import Steering
from freshrank.lists.scenarios import scenario_named
from freshrank.models.arrays import F32, I32, U8
from freshrank.models.online import tables as t
from freshrank.models.online.ledger import existing
from freshrank.models.ranking import pipeline
from freshrank.models.ranking.explain import explain, sources
from freshrank.models.ranking.plans import is_repeating
from freshrank.models.ranking.request import NO_ROWS, Kind, Request, changed
from freshrank.models.ranking.score import HEADS
from freshrank.store.live.read.attributes import attributes_of, unheld
from freshrank.store.live.read.items import existing_rows, labels
from freshrank.store.live.state import State
from freshrank.store.records.positions import format_position
from freshrank.store.records.texts import Texts
from freshrank.store.records.vocabulary import same_meaning

Answer = dict[str, Any]
Query = TypeVar("Query", bound=ListQuery)

_LONG_LIST, _LONG_DETAILED, _LONG_HISTORY, _LONG_SCAN = 1000, 100, 5000, 500_000
_FEW_IDS = 4  # are found sooner one by one
_NOTHING = np.zeros(8, np.uint8)


def known_items(state: State, items: Sequence[str]) -> I32:
    """The rows of those of these items that have one."""
    if not items:
        return NO_ROWS
    if len(items) <= _FEW_IDS:
        count, found = state.count(t.ITEMS), map(state.item_ids.find_one, items)
        return np.array([row for row in found if 0 <= row < count], np.int32)
    rows = state.item_ids.find(Texts.of(items))
    return np.compress((rows != t.NONE) & (rows < state.count(t.ITEMS)), rows)


def _with_scenario(state: State, query: Query) -> tuple[Query, bool, Answer]:
    """The query with its defaults, whether it is to get what trends, and the answer's start."""
    scenario = scenario_named(state, DEFAULT if query.scenario is None else query.scenario)
    arm = scenario.arm_of(query.user)
    if arm.defaults:
        query = query.model_copy(update=query.over(arm.defaults))
    answer: Answer = {"items": [], "id": arm.list_id}
    if scenario.body.variants:
        answer["variant"] = arm.name
    return query, arm.trending, answer


def is_long(state: State, query: ListQuery) -> bool:
    """Whether a list may take some milliseconds, and so should not hold up other requests."""
    query = _with_scenario(state, query)[0]
    if query.offset + query.k > (_LONG_DETAILED if query.explain or query.fields else _LONG_LIST):
        return True
    if query.user is not None and state.count(t.LONGEST) > _LONG_HISTORY:
        user = state.user_row(query.user)
        if user != t.NONE and state.user_counts[user] > _LONG_HISTORY:
            return True
    if not (query.filter or query.boost or query.at_most or query.promote):
        return False
    passes = len(query.at_most or ()) + sum(found.conditions for found in query.filters())
    return passes * state.count(t.ITEMS) > _LONG_SCAN


def _seen_types(state: State, words: Sequence[str]) -> U8:
    names = [state.type_ids.text(row) or "" for row in range(state.count(t.TYPES))]
    return np.array([*(any(same_meaning(n, word) for word in words) for n in names), 0], np.uint8)


def _request(state: State, query: ListQuery, kind: Kind, recent: I32 = NO_ROWS) -> Request:
    more: dict[str, Any] = {}
    if query.category:
        more["categories"] = np.unique(state.category_ids.find(Texts.of(query.category)))
    if query.filter:
        more["allowed"] = bitmap_of(state, query.filter).view(np.uint8)
    if query.exclude_types is not None:
        more["seen_types"] = _seen_types(state, query.exclude_types)
    return Request(
        kind=int(kind),
        user=t.NONE if query.user is None else state.user_row(query.user),
        recent=recent,
        include_seen=query.include_seen,
        only_seen=query.only_seen,
        exclude=known_items(state, query.exclude),
        reranked=kind != Kind.TRENDING,
        k=query.k,
        offset=query.offset,
        **more,
    )


def _entries(state: State, rows: I32, scores: F32, unknown: Sequence[str]) -> list[Answer]:
    entries = labels(state, rows[rows >= 0] if unknown else rows)
    if unknown:
        known = iter(entries)
        entries = [next(known) if row >= 0 else {"item": unknown[~row]} for row in rows.tolist()]
    for entry, score in zip(entries, scores.tolist(), strict=True):
        entry["score"] = score
    return entries


def _add_reasons(
    state: State, request: Request, rows: I32, entries: list[Answer], own: list[float]
) -> None:
    """`own` are the items' scores before any rule moved them."""
    known = np.flatnonzero(rows >= 0)
    heads, reasons = explain(state.live, request, rows[known])
    for entry in entries:
        entry |= {"parts": {}, "because": []}
    for n, parts, because in zip(known.tolist(), heads.tolist(), reasons, strict=True):
        entry = entries[n]
        entry["parts"] = dict(zip(HEADS, parts, strict=True))
        if state.about.centres or not math.isclose(own[n], sum(parts), rel_tol=1e-4, abs_tol=1e-6):
            entry["parts"]["rerank"] = own[n] - sum(parts)
        if entry["score"] != own[n]:
            entry["parts"]["rules"] = entry["score"] - own[n]
        entry["because"] = labels(state, because)


class Draft:
    """A list that is made in three steps: this, `rank` and `finish`.

    Several lists are made sooner if each step is taken for all of them in turn, since its code
    then stays in the processor's caches.
    """

    def __init__(
        self,
        answer: Answer,
        state: State,
        query: ListQuery,
        request: Request,
        unknown: Sequence[str] = (),
    ) -> None:
        self._answer, self._state, self._query = answer, state, query
        self._request, self._unknown = request, unknown
        self._steering: Steering | None = None
        if query.boost or query.at_most or query.promote or unknown:
            self._steering = Steering(state, query, request, unknown)

    def rank(self) -> "Draft":
        if self._steering:
            self._rows, self._scores = self._steering.page()
        else:
            self._rows, self._scores = pipeline.recommend(self._state.pinned, self._request)
        return self

    def _explain(self, entries: list[Answer]) -> None:
        state, request, rows = self._state, self._request, self._rows
        own, moves = self._steering.explain() if self._steering else (self._scores.tolist(), [])
        if isinstance(self._query, RecommendQuery):
            _add_reasons(state, request, rows, entries, own)
        for entry, row, source in zip(
            entries, rows, sources(state.live, request, rows), strict=True
        ):
            entry |= {"source": source} if row >= 0 else {}
        for entry, rules in zip(entries, moves, strict=False):
            entry |= {"rules": rules} if rules else {}

    def finish(self) -> Answer:
        answer, state, query, rows = self._answer, self._state, self._query, self._rows
        answer["items"] = entries = _entries(state, rows, self._scores, self._unknown)
        if query.explain:
            self._explain(entries)
        if query.fields:
            for entry, found in zip(entries, attributes_of(state, rows, query.fields), strict=True):
                entry["attributes"] = found
        if (self._steering or query.filter or query.fields) and (
            missing := unheld(state, query.attribute_names())
        ):
            answer["notes"] = [f"no item has the attribute '{name}'" for name in missing]
        return answer


def _about(state: State, query: ListQuery, kind: Kind, items: I32 = NO_ROWS) -> Draft:
    query, trends, answer = _with_scenario(state, query)
    request = _request(
        state, query, Kind.TRENDING if trends else kind, NO_ROWS if trends else items
    )
    if trends:
        request = changed(request, exclude=np.concatenate([request.exclude, items]))
    return Draft(answer, state, query, request)


def draft_trending(state: State, query: ListQuery) -> Draft:
    return _about(state, query, Kind.TRENDING)


def draft_similar(state: State, query: SimilarItemsQuery) -> Draft | None:
    """None if the item does not exist."""
    item = existing_rows(state, [query.item])
    return None if item[0] == t.NONE else _about(state, query, Kind.SIMILAR, item)


def draft_together(state: State, query: TogetherQuery) -> Draft:
    return _about(state, query, Kind.TOGETHER, known_items(state, list(dict.fromkeys(query.item))))


def _among_candidates(
    state: State, query: RecommendQuery, request: Request
) -> tuple[Request, list[str]]:
    """A request for the known ones, and those that nothing is known of, which come last."""
    left_out = set(query.exclude)
    names = [name for name in dict.fromkeys(query.candidates or ()) if name not in left_out]
    rows = state.item_ids.find(Texts.of(names))
    known = (rows != t.NONE) & (rows < state.count(t.ITEMS))
    known[known] = existing(state.ledger, rows[known]) | (
        state.ledger.items["flags"][rows[known]] != 0
    )
    unknown = (
        []
        if query.category or query.only_seen
        else [names[n] for n in np.flatnonzero(~known).tolist()]
    )
    if query.filter:
        unknown = [name for name in unknown if passes_unknown(query.filter.condition, name)]
    if known.any():
        return changed(request, candidates=rows[known]), unknown
    return changed(request, allowed=_NOTHING), unknown


def _can_tailor(state: State, query: ListQuery) -> bool:
    """Whether a model, the items' words or a user's repeats can make a list their own."""
    if state.about.rank or state.count(t.DESCRIBED) or query.only_seen:
        return True
    return bool(query.include_seen or query.exclude_types) and is_repeating(state.ledger)


def draft_personal(state: State, query: RecommendQuery) -> Draft:
    """One page of a user's or a visitor's list, and what it came from."""
    position = format_position(state.position)
    query, trends, answer = _with_scenario(state, query)
    kind = Kind.TRENDING if trends else Kind.PERSONAL
    request = _request(state, query, kind, known_items(state, query.recent))
    unknown: Sequence[str] = ()
    if query.candidates is not None:
        request, unknown = _among_candidates(state, query, request)
    source = "personal" if request.user != t.NONE else "recent" if len(request.recent) else None
    answer["source"] = source if source and not trends and _can_tailor(state, query) else "trending"
    answer["model"], answer["position"] = state.about.model, position
    return Draft(answer, state, query, request, unknown)


def recommend(state: State, query: RecommendQuery) -> Answer:
    return draft_personal(state, query).rank().finish()
