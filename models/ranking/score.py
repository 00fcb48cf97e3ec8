"""The first stage's score. Serving, the reranker's features, explanations and tuning all use this.

score(i) = interest·qᵢ + β taste·bᵢ + (γ recent − η dislikes)·qᵢ/|qᵢ| + δ √trendᵢ
"""

from enum import IntEnum
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, I32
from freshrank.models.kernels.jit import as_int, helper, kernel, strict
from freshrank.models.kernels.vectors import (
    LANES,
    WIDE,
    Pointer,
    address,
    load,
    prefetch,
    splat,
    total,
)
from freshrank.models.online.atomics import begin_read, unchanged
from freshrank.models.online.index import TINY
from freshrank.models.online.tables import BLOCK, DIRECTION_WEIGHT, NORM, TREND, Factors, Ledger
from freshrank.models.ranking.profile import Profile


class Head(IntEnum):
    INTEREST, TASTE, RECENT, DISLIKES, TREND = range(5)


HEADS = tuple(head.name.lower() for head in Head)
_HEAD_COUNT = len(Head)
Heads = tuple[float, float, float, float, float]


@helper
def trend_scale(ledger: Ledger) -> float:
    """What makes the top item's trend 1."""
    top = ledger.parameters[0].trend_top
    return 1.0 / top if top > 0 else 0.0


@helper
def prefetch_item(ledger: Ledger, factors: Factors, item: int) -> None:
    """Ask for all that `head_scores` will read."""
    prefetch(address(ledger.items, item), 0)
    for table in (factors.items, factors.taste_items):
        for f in range(0, table.shape[1], WIDE):
            prefetch(address(table, item * table.shape[1]), f)


@helper
def _three_products(profile: Profile, row: Pointer) -> tuple[float, float, float]:
    """An item's factors times the interest, the recent and the dislike vectors."""
    interest = recent = dislikes = splat(0)
    for f in range(0, len(profile.interest), LANES):
        left = len(profile.interest) - f
        some = load(row, f, left)
        interest += some * load(address(profile.interest, 0), f, left)
        recent += some * load(address(profile.recent, 0), f, left)
        dislikes += some * load(address(profile.dislikes, 0), f, left)
    return total(interest), total(recent), total(dislikes)


@helper
def head_scores(
    ledger: Ledger, factors: Factors, profile: Profile, item: int, scale: float
) -> Heads:
    """What each of `HEADS` gives an item, before its weight. `scale` is `trend_scale`."""
    block, lane, sizes = item // BLOCK, item % BLOCK, factors.sizes
    rank, taste_rank = len(profile.interest), len(profile.taste)
    while True:
        version = begin_read(ledger.items, item)
        interest, recent, dislikes = _three_products(profile, address(factors.items, item * rank))
        share = sizes[block, DIRECTION_WEIGHT, lane] / max(sizes[block, NORM, lane], TINY)
        if unchanged(ledger.items, item, version):
            break
    taste, row = splat(0), address(factors.taste_items, item * taste_rank)
    for f in range(0, taste_rank, LANES):
        taste += load(address(profile.taste, 0), f, taste_rank - f) * load(row, f, taste_rank - f)
    trend = scale * sizes[block, TREND, lane]
    return interest * 1.0, total(taste) * 1.0, recent * share, -dislikes * share, trend


@strict
@helper
def _blend(weights: Heads, heads: Heads) -> float:
    score = 0.0
    for head in range(_HEAD_COUNT):
        score += weights[head] * heads[head]
    return score


@helper
def score_of(ledger: Ledger, factors: Factors, profile: Profile, item: int) -> Any:
    heads = head_scores(ledger, factors, profile, item, trend_scale(ledger))
    return np.float32(_blend(profile.weights, heads))


@helper
def score_scale(weights: Heads) -> float:
    """About the highest score that a blend gives."""
    return weights[Head.INTEREST.value] + weights[Head.RECENT.value] + weights[Head.TREND.value]


@kernel
def head_table(ledger: Ledger, factors: Factors, profile: Profile, items: I32) -> F32:
    """`head_scores`, with a row for each head and a column for each item."""
    table, scale = np.empty((_HEAD_COUNT, len(items)), np.float32), trend_scale(ledger)
    for item in items:
        prefetch_item(ledger, factors, as_int(item))
    for n in range(len(items)):
        heads = head_scores(ledger, factors, profile, as_int(items[n]), scale)
        for head in range(_HEAD_COUNT):
            table[head, n] = heads[head]
    return table
