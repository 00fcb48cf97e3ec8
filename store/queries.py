"""Reading live state by ids: the answers behind the query routes. A read stores nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from models.arrays import F32, I32
from models.eals.batch import gram
from models.live import serve
from models.live import tables as t
from models.live.explain import explain
from models.live.topk import HEADS
from store.catalogue import exists, labels
from store.ids import Ids, Texts
from store.state import State

NOTHING = np.zeros(0, np.int32)

Entries = list[dict[str, Any]]


def _find(ids: Ids, texts: Sequence[str]) -> I32:
    return ids.find(Texts.of(texts)) if texts else NOTHING


def _categories(state: State, names: Sequence[str]) -> I32:
    return np.unique(_find(state.category_ids, names)) if names else NOTHING


def known_items(state: State, items: Sequence[str]) -> I32:
    """The rows of those of these items that have one."""
    if not items:
        return NOTHING
    rows = _find(state.item_ids, items)
    return np.compress((rows != t.NONE) & (rows < state.count(t.ITEMS)), rows)


def _entries(state: State, rows: I32, scores: F32) -> Entries:
    entries = labels(state, rows)
    for entry, score in zip(entries, scores.tolist(), strict=True):
        entry["score"] = score
    return entries


def recommend(
    state: State,
    user: str | None = None,
    k: int = 10,
    offset: int = 0,
    include_seen: bool = False,
    *,
    recent: Sequence[str] = (),
    category: Sequence[str] = (),
    exclude: Sequence[str] = (),
    candidates: Sequence[str] | None = None,
    explained: bool = False,
) -> tuple[Entries, str]:
    """One page of a list, and its source."""
    row = t.NONE if user is None else state.user_row(user)
    last, among = known_items(state, recent), known_items(state, candidates or ())
    rows, scores = NOTHING, np.zeros(0, np.float32)
    if candidates is None or len(among):
        rows, scores = serve.recommend(
            state.ledger,
            state.factors,
            state.reranker,
            row,
            last,
            include_seen,
            known_items(state, exclude),
            _categories(state, category),
            among,
            offset + k,
        )
    entries = _entries(state, rows[offset:], scores[offset:])
    if explained:
        _explain(state, row, last, rows[offset:], entries)
    if candidates and not category:
        lowest = float(scores[-1]) if len(scores) else 0.0
        rest = _unknown(state, candidates, exclude)[max(offset - len(rows), 0) :]
        extra: dict[str, Any] = {"because": [], "parts": {}} if explained else {}
        entries += [{"item": item, "score": lowest, **extra} for item in rest[: k - len(entries)]]
    if not state.about.rank:
        return entries, "trending"
    return entries, "personal" if row != t.NONE else "recent" if len(last) else "trending"


def _unknown(state: State, candidates: Sequence[str], exclude: Sequence[str]) -> list[str]:
    """The candidates that nothing is known of, once each, in the order given."""
    left_out = set(exclude)
    names = [name for name in dict.fromkeys(candidates) if name not in left_out]
    rows = _find(state.item_ids, names)
    known = (rows != t.NONE) & (rows < state.count(t.ITEMS))
    records = state.ledger.items[rows[known]]
    known[known] = exists(records) | (records["flags"] != 0)
    return [name for name, is_known in zip(names, known, strict=True) if not is_known]


def _explain(state: State, user: int, recent: I32, rows: I32, entries: Entries) -> None:
    heads, reasons = explain(state.ledger, state.factors, user, recent, rows)
    for entry, parts, because in zip(entries, heads.tolist(), reasons, strict=True):
        entry["parts"] = dict(zip(HEADS, parts, strict=True))
        if len(state.reranker.coefficients):
            entry["parts"]["rerank"] = entry["score"] - sum(parts)
        entry["because"] = labels(state, because)


def similar_items(
    state: State, row: int, k: int, offset: int, category: Sequence[str], exclude: Sequence[str]
) -> Entries:
    filters = known_items(state, exclude), _categories(state, category)
    rows, scores = serve.similar_items(state.ledger, state.factors, row, *filters, offset + k)
    return _entries(state, rows[offset:], scores[offset:])


def similar_users(state: State, row: int, k: int, offset: int) -> Entries:
    rows, scores = serve.similar_users(state.ledger, state.factors, row, offset + k)
    found = zip(map(state.user_ids.text, rows[offset:]), scores[offset:].tolist(), strict=True)
    return [{"user": user, "score": score} for user, score in found if user is not None]


def cache_errors(state: State) -> dict[str, float]:
    """Each eALS cache's relative error against a recomputation. The writer must stand still."""
    users, items, factors = state.count(t.USERS), state.count(t.ITEMS), state.factors
    if not state.about.rank:
        return {"sp_error": 0.0, "sq_error": 0.0}
    weights = state.ledger.items["missing_weight"][:items].copy()
    pairs = {
        "sp_error": (factors.user_gram, gram(factors.users[:users])),
        "sq_error": (factors.item_gram, gram(factors.items[:items], weights)),
    }
    return {
        name: float(np.linalg.norm(cache - truth) / max(float(np.linalg.norm(truth)), 1e-6))
        for name, (cache, truth) in pairs.items()
    }
