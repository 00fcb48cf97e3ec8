"""Exact top-k in one pass over the items, filters included.

The pass looks at sixteen items at a time, and stops at the first upper bound on their scores
that the k-th best so far already beats:

1. from lengths alone, by Cauchy–Schwarz;
2. with the interest and recent heads from the byte codes, plus their largest possible error;
3. with the taste head from its codes too.

Only items that survive all three are scored from their float factors. Ties go to the lower row.
"""

import math

import numpy as np

from models.arrays import F32, I32, Array
from models.jit import as_int, borrowing, inline, kernel
from models.live.atomics import begin_read, load, unchanged
from models.live.index import CODE_SCALE, CODE_ZERO, TINY, length
from models.live.lanes import LANES, above, dots, lanes
from models.live.query import BLOCKED, Query, mark, marked
from models.live.tables import (
    CHANGE_RING,
    CHANGES,
    DELETED,
    HIDDEN,
    LISTED,
    NORM,
    REACH,
    SPAN_BITS,
    TASTE_NORM,
    TREND,
    Factors,
    Ledger,
)

# Bounds are widened by this share, which covers the rounding of float32 sums.
_SLACK = 1e-4
HEADS = ("interest", "taste", "recent", "dislikes", "trend")


@inline
def trend_scale(ledger: Ledger) -> float:
    """What makes the top item's trend 1."""
    top = ledger.dials[0].trend_top
    return 1.0 / math.sqrt(top) if top > 0 else 0.0


@borrowing
@inline
def eligible(ledger: Ledger, item: int, categories: I32) -> bool:
    """Whether an item may be listed, and is in one of the sorted `categories`, if there are any."""
    record = ledger.items[item]
    if record.flags & (HIDDEN | DELETED):
        return False
    if record.count + record.losses == 0 and not record.flags & LISTED:
        return False
    if len(categories) == 0:
        return True
    span = record.categories
    for slot in range(span >> SPAN_BITS, (span >> SPAN_BITS) + (span & (1 << SPAN_BITS) - 1)):
        low, high = 0, len(categories) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (low, middle)
                if categories[middle] >= ledger.categories[slot]
                else (middle + 1, high)
            )
        if categories[low] == ledger.categories[slot]:
            return True
    return False


@borrowing
@inline
def head_scores(
    ledger: Ledger, factors: Factors, query: Query, item: int, scale: float
) -> tuple[float, float, float, float, float]:
    """What each of `HEADS` gives an item. `scale` is `trend_scale`."""
    block, lane = item // LANES, item % LANES
    interest = taste = recent = dislikes = reach = np.float32(0.0)
    while True:
        version = begin_read(ledger.items, item)
        interest = recent = dislikes = np.float32(0.0)
        for f in range(len(query.interest)):
            interest += query.interest[f] * factors.items[item, f]
            recent += query.recent[f] * factors.items[item, f]
            dislikes -= query.dislikes[f] * factors.items[item, f]
        reach = factors.sizes[block, REACH, lane] / max(factors.sizes[block, NORM, lane], TINY)
        if unchanged(ledger.items, item, version):
            break
    for f in range(len(query.taste)):
        taste += query.taste[f] * factors.taste_items[item, f]
    trend = query.trend * scale * factors.sizes[block, TREND, lane]
    return interest * 1.0, taste * 1.0, recent * reach, dislikes * reach, trend  # type: ignore[return-value]


@inline
def _worse(score: float, item: int, other_score: float, other: int) -> bool:
    return score < other_score or (score == other_score and item > other)


@borrowing
@inline
def _sink(scores: F32, items: I32, count: int, score: float, item: int) -> None:
    """Put an entry at the root of a heap that keeps its worst there, and let it settle."""
    slot = 0
    while 2 * slot + 1 < count:
        child = 2 * slot + 1
        if child + 1 < count:
            child += _worse(scores[child + 1], items[child + 1], scores[child], items[child])
        if not _worse(scores[child], items[child], score, item):
            break
        scores[slot], items[slot] = scores[child], items[child]
        slot = child
    scores[slot], items[slot] = score, item


@kernel
def empty_heap(k: int) -> tuple[I32, F32]:
    return np.full(k, np.int32(2**31 - 1)), np.full(k, np.float32(-np.inf))


@borrowing
@inline
def offer(items: I32, scores: F32, item: int, score: float) -> None:
    """Keep an entry if it beats the heap's worst."""
    if _worse(scores[0], items[0], score, item):
        _sink(scores, items, len(scores), score, item)


@kernel
def best_first(items: I32, scores: F32) -> tuple[I32, F32]:
    """Sort a heap in place, and drop the places that were never filled."""
    count = len(items)
    for end in range(len(items) - 1, -1, -1):
        score, item = scores[end], items[end]
        scores[end], items[end] = scores[0], items[0]
        _sink(scores, items, end, score, item)
        count -= scores[end] == -np.inf
    return items[:count], scores[:count]


@inline
def _quantise(vector: F32, words: int) -> tuple[Array, float, float, float]:
    """Bytes for `dots`, then (a, b) such that vector·unit ≤ a × dots + b, then the length.

    With vector = step × bytes + rest, and each of an item's codes off by at most a half:
    vector·unit ≤ step × bytes·codes ÷ 127 + step × |bytes|₁ ÷ 254 + |rest|₂.
    """
    codes = np.zeros(4 * words, np.int8)
    largest = np.float32(TINY)
    for f in range(len(vector)):
        largest = max(largest, abs(vector[f]))
    step = largest / CODE_SCALE
    total, spread, rest = 0, 0, 0.0
    for f in range(len(vector)):
        code = math.floor(vector[f] / step + 0.5)
        codes[f] = code
        total += code
        spread += abs(code)
        rest += (vector[f] - step * code) ** 2
    norm = length(vector)
    error = step * (spread / 2 - CODE_ZERO * total) / CODE_SCALE + math.sqrt(rest) + _SLACK * norm
    return codes, float(step / CODE_SCALE), float(error), norm * (1 + _SLACK)


@borrowing
@kernel
def _consider(
    ledger: Ledger,
    factors: Factors,
    query: Query,
    pending: I32,
    count: int,
    categories: I32,
    scale: float,
    items: I32,
    scores: F32,
) -> None:
    """Score the first `count` pending items exactly, each at most once in a query's life."""
    for n in range(count):
        item = as_int(pending[n])
        if item < query.items and not marked(query.marks, BLOCKED, item):
            mark(query.marks, BLOCKED, item)
            if eligible(ledger, item, categories):
                heads = head_scores(ledger, factors, query, item, scale)
                total = heads[0] + heads[1] + heads[2] + heads[3] + heads[4]
                offer(items, scores, item, np.float32(total))  # type: ignore[arg-type]


@kernel
def top_among(
    ledger: Ledger, factors: Factors, query: Query, candidates: I32, categories: I32, k: int
) -> tuple[I32, F32]:
    """The best k of these known items."""
    items, scores = empty_heap(k)
    scale = trend_scale(ledger)
    _consider(ledger, factors, query, candidates, len(candidates), categories, scale, items, scores)
    return best_first(items, scores)


@kernel
def top_k(
    ledger: Ledger, factors: Factors, query: Query, categories: I32, k: int
) -> tuple[I32, F32]:
    """The best k of all eligible items that the query does not block. It uses up the query."""
    items, scores = empty_heap(k)
    codes, taste_codes, sizes = factors.codes, factors.taste_codes, factors.sizes
    turn = np.empty(len(query.recent), np.float32)
    for f in range(len(turn)):
        turn[f] = query.recent[f] - query.dislikes[f]
    p_codes, p_step, p_error, p_norm = _quantise(query.interest, codes.shape[1])
    z_codes, z_step, z_error, z_norm = _quantise(turn, codes.shape[1])
    a_codes, a_step, a_error, a_norm = _quantise(query.taste, taste_codes.shape[1])
    rounding = _SLACK * length(query.dislikes)
    z_error, z_norm = z_error + rounding, z_norm + rounding
    scale = trend_scale(ledger)
    trend_bound = query.trend * scale * (1 + _SLACK)
    first_change = load(ledger.counters, CHANGES) - 1

    pending, count, floor = np.empty(3 * LANES, np.int32), 0, scores[0]
    for block in range((query.items + LANES - 1) // LANES):
        norm, reach = lanes(sizes, block, NORM), lanes(sizes, block, REACH)
        taste_norm = lanes(sizes, block, TASTE_NORM)
        bound = lanes(sizes, block, TREND) * trend_bound
        most_taste = taste_norm * a_norm
        if not above(bound + most_taste + norm * p_norm + reach * z_norm, floor):
            continue
        bound = bound + norm * (dots(codes, block, p_codes) * p_step + p_error)
        if z_norm > 0:
            bound = bound + reach * (dots(codes, block, z_codes) * z_step + z_error)
        if not above(bound + most_taste, floor):
            continue
        if a_norm > 0:
            bound = bound + taste_norm * (dots(taste_codes, block, a_codes) * a_step + a_error)
        survivors = above(bound, floor)
        if survivors:
            for lane in range(LANES):
                pending[count] = block * LANES + lane
                count += survivors >> lane & 1
            if count >= LANES:
                _consider(ledger, factors, query, pending, count, categories, scale, items, scores)
                count, floor = 0, scores[0]
    _consider(ledger, factors, query, pending, count, categories, scale, items, scores)

    # The bound of an item that was rewritten during the pass may have been read half-written.
    last_change = load(ledger.counters, CHANGES)
    count = min(last_change - max(first_change, 0), CHANGE_RING)
    pending = np.empty(count, np.int32)
    for n in range(count):
        pending[n] = factors.changed[(last_change - 1 - n) % CHANGE_RING]
    _consider(ledger, factors, query, pending, count, categories, scale, items, scores)
    return best_first(items, scores)
