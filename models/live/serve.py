"""Whole questions in one call: what serving and replay both ask."""

import numpy as np

from models.arrays import F32, I32
from models.jit import as_bool, as_int, kernel
from models.live.atomics import begin_read, load, unchanged
from models.live.index import TINY, length
from models.live.query import BLOCKED, Query, make_query, mark, read_row
from models.live.rerank import DEPTH, rerank
from models.live.tables import NONE, TREND_VERSION, USERS, Factors, Ledger, Reranker
from models.live.topk import (
    HEADS,
    best_first,
    empty_heap,
    head_scores,
    offer,
    top_among,
    top_k,
    trend_scale,
)

_HEAD_COUNT = len(HEADS)
# Among items that are about equally similar, the one that people want now comes first.
_SIMILAR_TREND = 0.05


@kernel
def _block(query: Query, items: I32) -> None:
    for n in range(len(items)):
        mark(query.marks, BLOCKED, items[n])


@kernel
def recommend(
    ledger: Ledger,
    factors: Factors,
    reranker: Reranker,
    user: int,
    recent: I32,
    include_seen: bool,
    exclude: I32,
    categories: I32,
    candidates: I32,
    k: int,
) -> tuple[I32, F32]:
    """The best k items and their scores; of the `candidates` alone, if there are any.

    Every row given must be known. With no user and no recent items, this is the trending list.
    """
    tries = 0
    while True:
        version = begin_read(ledger.counters, TREND_VERSION)
        query = make_query(ledger, factors, user, recent, include_seen or len(candidates) > 0)
        _block(query, exclude)
        second_stage = len(reranker.coefficients) > 0 and len(query.last) > 0
        depth = max(k, DEPTH) if second_stage else k
        if len(candidates):
            items, scores = top_among(ledger, factors, query, candidates, categories, depth)
        else:
            items, scores = top_k(ledger, factors, query, categories, depth)
        if second_stage:
            rerank(ledger, factors, reranker, query, items, scores)
        tries += 1
        if unchanged(ledger.counters, TREND_VERSION, version) or tries == 5:
            return items[:k], scores[:k]


@kernel
def head_table(ledger: Ledger, factors: Factors, query: Query, items: I32) -> F32:
    """What each of `HEADS` gives each of these items."""
    table = np.empty((len(items), _HEAD_COUNT), np.float32)
    scale = trend_scale(ledger)
    for n in range(len(items)):
        heads = head_scores(ledger, factors, query, as_int(items[n]), scale)
        for head in range(_HEAD_COUNT):
            table[n, head] = heads[head]
    return table


@kernel
def similar_items(
    ledger: Ledger, factors: Factors, item: int, exclude: I32, categories: I32, k: int
) -> tuple[I32, F32]:
    """The items closest in direction to this one."""
    seen = make_query(ledger, factors, as_int(NONE), np.full(1, np.int32(item)), as_bool(False))
    nothing = np.zeros(len(seen.interest), np.float32)
    query = Query(
        nothing,
        seen.taste,
        seen.last[0],
        nothing,
        _SIMILAR_TREND,
        seen.last,
        seen.last_items,
        seen.last_shares,
        seen.history,
        seen.items,
        seen.marks,
    )
    _block(query, exclude)
    return top_k(ledger, factors, query, categories, k)


@kernel
def similar_users(ledger: Ledger, factors: Factors, user: int, k: int) -> tuple[I32, F32]:
    """The users closest in direction to this one."""
    users, scores = empty_heap(k)
    own, row = np.empty(factors.users.shape[1], np.float32), np.empty_like(factors.users[user])
    read_row(ledger.users, factors.users, user, own)
    own_length = length(own)
    for other in range(load(ledger.counters, USERS)):
        if other != user and ledger.users[other].count > 0:
            read_row(ledger.users, factors.users, other, row)
            product = np.float32(0.0)
            for f in range(len(row)):
                product += own[f] * row[f]
            offer(users, scores, other, np.float32(product / max(own_length * length(row), TINY)))  # type: ignore[arg-type]
    return best_first(users, scores)
