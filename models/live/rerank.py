"""The second stage: kernel RankSVM reorders a query's best items.

Its features depend on the user and the item alone, never on the rest of the list, so pages and
`candidates` agree with each other.
"""

import math

import numpy as np

from models import vectors
from models.arrays import F32, I32
from models.jit import inline, kernel
from models.live.atomics import fence, load
from models.live.index import TINY
from models.live.lanes import LANES
from models.live.ledger import is_low
from models.live.query import RECENT_ITEMS, Query
from models.live.tables import EVENTS, NONE, NORM, REACH, TREND, Factors, Ledger, Reranker
from models.live.topk import trend_scale
from models.vectors import Pointer, address

DEPTH = 50
FEATURES = (
    "score",  # without the dislike head, which is added afterwards and so can only push down
    "interest",
    "taste",
    "trend",
    "log_popularity",
    "log_history",
    "last_cosine",
    "best_cosine",
    "log_company",
)
_FEATURE_COUNT = len(FEATURES)
# Far from every centre the expansion is flat. This much of the first stage's score orders the
# items there, such as unlikely `candidates`.
FIRST_STAGE_SHARE = 0.15

# Company is counted for the user's last few items, over so many of the very last one's events
# and half as many of the others', and so far to both sides of each event.
_COMPANY_ITEMS, _COMPANY_EVENTS, _COMPANY_REACH = 4, 32, 4
_COMPANY_DECAY = 0.7
_SLOTS, _STRIDE = 1024, 633


@inline
def _slot(keys: Pointer, item: int) -> int:
    """An item's place in a small hash table, or the empty place where it would go."""
    slot = (item * _STRIDE) & (_SLOTS - 1)
    while (keys[slot] != NONE) & (keys[slot] != item):
        slot = (slot + 1) & (_SLOTS - 1)
    return slot


@kernel
def company(ledger: Ledger, query: Query, items: I32) -> F32:
    """How often people took each item just before or after one of the query's last items.

    Low-rank factors blur this, and it needs no table: the ledger's links lead to the neighbours.
    """
    events, types, dials = ledger.events, ledger.types, ledger.dials
    keys, sums = np.full(_SLOTS, np.int32(NONE)), np.zeros(_SLOTS, np.float32)
    table = address(keys, 0)
    for n in range(len(items)):
        keys[_slot(table, items[n])] = items[n]
    sources = min(len(query.last_items), _COMPANY_ITEMS)
    rows, largest = np.empty(sources, np.int32), TINY
    for n in range(sources):
        rows[n] = ledger.items[query.last_items[n]].newest
        largest = max(largest, query.last_shares[n])
    fence()
    end = load(ledger.counters, EVENTS)
    # The lists take turns, so that their cache misses overlap.
    for turn in range(_COMPANY_EVENTS):
        for source in range(sources if 2 * turn < _COMPANY_EVENTS else min(sources, 1)):
            start = np.int64(rows[source])
            if start == NONE:
                continue
            rows[source] = events[start].item_before
            for later in range(2 * (events[start].item != NONE)):
                row, share = start, query.last_shares[source] / largest
                for _ in range(_COMPANY_REACH):
                    # Links only lead back. But a user's next event is in the next row if both are
                    # from before training, or came with no other between them.
                    if later and (row + 1 >= end or events[row + 1].user_before != row):
                        break
                    row = row + 1 if later else np.int64(events[row].user_before)
                    if row == NONE:
                        break
                    event = events[row]
                    # Other items add to empty places, which costs less than a branch.
                    liked = (types[event.type].weight > 0) & (not is_low(dials, event.rating))
                    sums[_slot(table, event.item)] += share * liked
                    share *= _COMPANY_DECAY
    counts = np.empty(len(items), np.float32)
    for n in range(len(items)):
        counts[n] = sums[_slot(address(keys, 0), items[n])]
    return counts


@inline
def _dot(left: Pointer, right: Pointer, rank: int) -> np.float32:
    sums = vectors.splat(0)
    for at in range(0, rank, 8):
        sums += vectors.load(left, at, rank - at) * vectors.load(right, at, rank - at)
    product: np.float32 = vectors.total(sums)
    return product


@inline
def _products(columns: Pointer, row: Pointer, rank: int, products: Pointer) -> None:
    """A row's product with each of 32 columns."""
    a = b = c = d = vectors.splat(0)
    for f in range(rank):
        at, value = f * RECENT_ITEMS, row[f]
        a += vectors.load(columns, at, 8) * value
        b += vectors.load(columns, at + 8, 8) * value
        c += vectors.load(columns, at + 16, 8) * value
        d += vectors.load(columns, at + 24, 8) * value
    vectors.store(products, 0, 8, a)
    vectors.store(products, 8, 8, b)
    vectors.store(products, 16, 8, c)
    vectors.store(products, 24, 8, d)


@kernel
def features(ledger: Ledger, factors: Factors, query: Query, items: I32, scores: F32) -> F32:
    """One row of `FEATURES` for each of at most `DEPTH` items."""
    rank, taste_rank, known = len(query.interest), len(query.taste), len(query.last)
    # The last row takes each item's products with the rows above.
    last = np.zeros((rank + 1, RECENT_ITEMS), np.float32)
    for n in range(known):
        for f in range(rank):
            last[f, n] = query.last[n, f]
    columns, products = address(last, 0), address(last, rank * RECENT_ITEMS)
    interest, dislikes = address(query.interest, 0), address(query.dislikes, 0)
    taste = address(query.taste, 0)
    table, counts = (
        np.empty((len(items), _FEATURE_COUNT), np.float32),
        company(ledger, query, items),
    )
    scale, sizes, history = trend_scale(ledger), factors.sizes, math.log(1.0 + query.history)
    for row in range(len(items)):
        item = items[row]
        block, lane, own = item // LANES, item % LANES, address(factors.items, item * rank)
        _products(columns, own, rank, products)
        best = last[rank, 0]
        for n in range(known):
            best = max(best, last[rank, n])
        norm = max(sizes[block, NORM, lane], TINY)
        table[row, 0] = scores[row] + _dot(own, dislikes, rank) * sizes[block, REACH, lane] / norm
        table[row, 1] = _dot(own, interest, rank)
        table[row, 2] = _dot(address(factors.taste_items, item * taste_rank), taste, taste_rank)
        table[row, 3] = scale * sizes[block, TREND, lane]
        table[row, 4], table[row, 5] = math.log(1.0 + ledger.items[item].count), history
        table[row, 6], table[row, 7] = last[rank, 0] / norm, best / norm
        table[row, 8] = math.log(1.0 + counts[row])
    return table


@inline
def _decay(distance: np.float32) -> np.float32:
    """exp(−distance) to five digits, as (a Taylor series at −distance/32)³², which vectorises."""
    x = min(distance, np.float32(24.0)) * np.float32(-1 / 32)
    value = np.float32(1 / 5040)
    for term in (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        value = value * x + np.float32(term)
    for _ in range(5):
        value *= value
    return value


@kernel
def expand(reranker: Reranker, table: F32) -> F32:
    """Σⱼ coefficientⱼ exp(−|x − centreⱼ|²), plus a share of the score, for each row of features."""
    centres, coefficients, scaling = reranker.centres, reranker.coefficients, reranker.scaling
    values = np.empty(len(table), np.float32)
    point = np.empty(_FEATURE_COUNT, np.float32)
    for row in range(len(table)):
        for f in range(_FEATURE_COUNT):
            point[f] = (table[row, f] - scaling[0, f]) * scaling[1, f]
        total = np.float32(0.0)
        for j in range(len(coefficients)):
            distance = np.float32(0.0)
            for f in range(_FEATURE_COUNT):
                gap = point[f] - centres[f, j]
                distance += gap * gap
            total += coefficients[j] * _decay(distance)
        values[row] = total + FIRST_STAGE_SHARE * table[row, 0]
    return values


@kernel
def rerank(
    ledger: Ledger, factors: Factors, reranker: Reranker, query: Query, items: I32, scores: F32
) -> None:
    """Reorder the first `DEPTH` of a sorted list in place. Their scores stay above the rest."""
    depth = min(DEPTH, len(items))
    if depth < 2:
        return
    table = features(ledger, factors, query, items[:depth], scores)
    values = expand(reranker, table)
    for n in range(depth):
        values[n] += scores[n] - table[n, 0]
    for n in range(1, depth):
        item, value = items[n], values[n]
        while n and (values[n - 1] < value or (values[n - 1] == value and items[n - 1] > item)):
            items[n], values[n] = items[n - 1], values[n - 1]
            n -= 1
        items[n], values[n] = item, value
    floor = scores[depth - 1]
    for n in range(depth):
        scores[n] = floor + np.float32(values[n] - values[depth - 1])
