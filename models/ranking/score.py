"""The first stage's score. Serving, the reranker's features, explanations and tuning all use this.

score(i) = interest·qᵢ + β taste·bᵢ + (γ recent − η dislikes)·qᵢ/|qᵢ| + δ √trendᵢ + σ sequence·oᵢ

The next-item head has no oᵢ for an item that is new or rare. Against rivals that it lifts, a zero
would sink such an item. So it gets a multiple of its other parts, by which it keeps its place.
"""

from typing import Any

import numpy as np

from freshrank.models.arrays import F32, F64, I32
from freshrank.models.kernels.jit import borrowing, helper, kernel, strict
from freshrank.models.kernels.vectors import LANES, WIDE, address, load, prefetch, splat, total
from freshrank.models.online import tables as t
from freshrank.models.online.atomics import begin_read, unchanged
from freshrank.models.online.index import TINY
from freshrank.models.ranking.heads import (
    INTEREST,
    RECENT,
    SEQUENCE,
    TABLE_OF,
    TREND,
    ItemTable,
    LiveModel,
)
from freshrank.models.ranking.person import decaying_mean
from freshrank.models.ranking.profile import Profile, set_query
from freshrank.models.sequence.query import UNKNOWN


@helper
def _start(table: ItemTable, item: int) -> int:
    """Where an item's row starts."""
    return int(table.rows.shape[1] * (table.places[item, 0] if table.places.shape[1] else item))


@helper
def prefetch_item(live: LiveModel, item: int) -> None:
    """Ask for all that `score_of` will read."""
    prefetch(address(live.ledger.items, item), 0)
    for table in live.tables:
        rank = table.rows.shape[1]
        for f in range(0, rank if table.size == table.norm else 0, WIDE):
            prefetch(address(table.rows, _start(table, item)), f)


@helper
def _part(profile: Profile, head: int, item: int) -> float:
    if profile.lengths[head] == 0:
        return 0.0
    table, sizes = profile.live.tables[TABLE_OF[head]], profile.live.factors.sizes
    rank, block, lane, sums = table.rows.shape[1], item // t.BLOCK, item % t.BLOCK, splat(0)
    row, query = address(table.rows, _start(table, item)), address(profile.queries[head], 0)
    for f in range(0, rank, LANES):
        sums += load(row, f, rank - f) * load(query, f, LANES)
    if table.size == table.norm:
        return float(total(sums) * 1.0)
    share = sizes[block, table.size, lane] / max(sizes[block, table.norm, lane], TINY)
    return float(total(sums) * share)


@strict
@borrowing
@kernel
def score_of(profile: Profile, item: int) -> Any:
    """It leaves in the profile's `parts` what each head gives the item, before its weight."""
    locks, parts = profile.live.ledger.items, profile.parts
    while True:
        version = begin_read(locks, item)
        for head in range(TREND):
            parts[head] = _part(profile, head, item)
        if unchanged(locks, item, version):
            break
    trend = profile.live.factors.sizes[item // t.BLOCK, t.TREND, item % t.BLOCK]
    parts[TREND], score = profile.trend_scale * trend, 0.0
    for head in range(TREND + 1):
        score += profile.weights[head] * parts[head]
    if profile.lengths[SEQUENCE] > 0 and profile.live.factors.sequence_rows[item, 0] == UNKNOWN:
        parts[SEQUENCE] = profile.live.ledger.parameters[0].sequence_guess * score
        score += profile.weights[SEQUENCE] * parts[SEQUENCE]
    return np.float32(score)


@helper
def score_scale(weights: F64) -> float:
    """About the highest score that a blend gives."""
    return float(weights[INTEREST] + weights[RECENT] + weights[SEQUENCE] + weights[TREND])


@kernel
def head_table(profile: Profile, items: I32) -> F32:
    """The `parts` of these items' scores, with a row for each head and a column for each item."""
    table, parts = np.empty((TREND + 1, len(items)), np.float32), profile.parts
    for item in items:
        prefetch_item(profile.live, item)
    for n in range(len(items)):
        score_of(profile, items[n])
        for head in range(TREND + 1):
            table[head, n] = parts[head]
    return table


@kernel
def recent_table(profile: Profile, items: I32, decays: F64) -> F32:
    """The recent head's row of that table under each of these decays. It uses up the profile."""
    table = np.empty((len(decays), len(items)), np.float32)
    for row in range(len(decays)):
        weights, ties = profile.last_weights, profile.last_ties
        towards = decaying_mean(profile.last, weights, decays[row], ties)[0]
        set_query(profile, RECENT, towards, 1.0)
        for n in range(len(items)):
            table[row, n] = _part(profile, RECENT, items[n])
    return table
