"""The second stage: kernel RankSVM reorders a query's best items.

Its features depend on the user and the item alone, never on the rest of the list, so pages and
`candidates` agree with each other.
"""

import math

import numpy as np

from models.arrays import F32, I32
from models.jit import inline, kernel
from models.live.index import TINY
from models.live.lanes import LANES
from models.live.query import RECENT_ITEMS, Query
from models.live.tables import NORM, TREND, Factors, Ledger, Reranker
from models.live.topk import trend_scale

DEPTH = 50
FEATURES = (
    "score",
    "interest",
    "trend",
    "log_popularity",
    "log_history",
    "last_cosine",
    "best_cosine",
)
_FEATURE_COUNT = len(FEATURES)


@kernel
def features(ledger: Ledger, factors: Factors, query: Query, items: I32, scores: F32) -> F32:
    """One row of `FEATURES` for each item."""
    rank, known = len(query.interest), len(query.last)
    last = np.zeros((rank, RECENT_ITEMS), np.float32)
    for n in range(known):
        for f in range(rank):
            last[f, n] = query.last[n, f]
    table = np.zeros((len(items), _FEATURE_COUNT), np.float32)
    cosines = np.empty(RECENT_ITEMS, np.float32)
    scale, history = trend_scale(ledger), math.log(1.0 + query.history)
    for row in range(len(items)):
        item = items[row]
        interest = np.float32(0.0)
        for n in range(RECENT_ITEMS):
            cosines[n] = 0.0
        for f in range(rank):
            value = factors.items[item, f]
            interest += value * query.interest[f]
            for n in range(RECENT_ITEMS):
                cosines[n] += value * last[f, n]
        best = cosines[0]
        for n in range(known):
            best = max(best, cosines[n])
        norm = max(factors.sizes[item // LANES, NORM, item % LANES], TINY)
        table[row, 0], table[row, 1] = scores[row], interest
        table[row, 2] = scale * factors.sizes[item // LANES, TREND, item % LANES]
        table[row, 3], table[row, 4] = math.log(1.0 + ledger.items[item].count), history
        table[row, 5], table[row, 6] = cosines[0] / norm, best / norm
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
    """f(x) = Σⱼ coefficientⱼ exp(−|x − centreⱼ|²) for each row of features."""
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
        values[row] = total
    return values


@kernel
def rerank(
    ledger: Ledger, factors: Factors, reranker: Reranker, query: Query, items: I32, scores: F32
) -> None:
    """Reorder the first `DEPTH` of a sorted list in place. Their scores stay above the rest."""
    depth = min(DEPTH, len(items))
    if depth < 2:
        return
    values = expand(reranker, features(ledger, factors, query, items[:depth], scores))
    for n in range(1, depth):
        item, value = items[n], values[n]
        while n and (values[n - 1] < value or (values[n - 1] == value and items[n - 1] > item)):
            items[n], values[n] = items[n - 1], values[n - 1]
            n -= 1
        items[n], values[n] = item, value
    floor = scores[depth - 1]
    for n in range(depth):
        scores[n] = floor + np.float32(values[n] - values[depth - 1])
