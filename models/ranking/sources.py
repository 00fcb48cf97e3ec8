"""Where a reranker's candidates come from. Each of `SOURCES` offers its best eligible items."""

from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I32, U8
from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.kernels.vectors import address
from freshrank.models.online.tables import SOURCES, Factors, Ledger
from freshrank.models.online.tally import Tally, enter, new_tally
from freshrank.models.ranking.baskets import BASKETS, shared_baskets
from freshrank.models.ranking.content import shared_words
from freshrank.models.ranking.habits import CHANCE, Habits, habits
from freshrank.models.ranking.heap import empty_heap, offer, unsorted
from freshrank.models.ranking.profile import BLOCKED, Profile, has_bit
from freshrank.models.ranking.request import Request
from freshrank.models.ranking.scan import Scan, eligible, rough_top_k
from freshrank.models.ranking.walk import VOTE, WALK, walk

_FACTORS, _WALK, _SIMILAR_USERS, _TREND, _OWN, _BASKETS, _WORDS = range(len(SOURCES))
# The least that two sources offer where they matter most.
_NOVEL_WORDS, _ONLY_OWN = 50, 60
_ABOVE_ZERO = np.finfo(np.float32).tiny
_HALVINGS = 8


class Found(NamedTuple):
    """The candidates, and what the sources learnt of items on the way."""

    items: I32
    sources: U8  # the first that offered each
    walked: Tally
    baskets: Tally
    habits: Habits


@inner
def _contenders(profile: Profile, tally: Tally, column: int) -> tuple[I32, F32]:
    """The items that are not blocked and have a sum above zero, with no branch to mispredict."""
    most, width = as_int(tally.keys[0]), tally.sums.shape[1]
    items, sums = np.empty(most, np.int32), np.empty(most, np.float32)
    keys, given = address(tally.keys, 1), address(tally.sums, width + column)
    count, limit = np.uint64(0), np.uint64(profile.items)
    for at in range(most):
        item = min(np.uint64(keys[at]), limit)  # NONE too lies beyond the last
        items[count], sums[count] = item, given[at * width]
        is_open = (item < limit) & ~has_bit(profile.bitmaps, BLOCKED, as_int(item))
        count += np.uint64(is_open & (given[at * width] >= _ABOVE_ZERO))
    return items[:count], sums[:count]


@helper
def _likely_floor(sums: F32, count: int) -> np.float32:
    """A number that `count` of these reach, and not many more."""
    low = high = _ABOVE_ZERO
    for n in range(len(sums)):
        high = max(high, sums[n])
    for _ in range(_HALVINGS):
        middle, reached = (low + high) * np.float32(0.5), np.int32(0)
        for n in range(len(sums)):
            reached = np.int32(reached + (sums[n] >= middle))
        low, high = (middle, high) if reached >= count else (low, middle)
    return low


@inner
def _best(
    ledger: Ledger, profile: Profile, request: Request, tally: Tally, column: int, count: int
) -> I32:
    if count == 0 or tally.keys[0] == 0:
        return tally.keys[:0]
    items, scores = empty_heap(count)
    found, sums = _contenders(profile, tally, column)
    likely = _likely_floor(sums, count)
    # Those below it count only if some of those above it are not eligible.
    for upper in (True, False):
        for n in range(len(found) if scores[0] < likely else 0):
            wanted = ((sums[n] >= likely) == upper) & (sums[n] >= scores[0])
            if wanted and eligible(ledger, profile, request, as_int(found[n])):
                offer(items, scores, found[n], sums[n])
    return unsorted(items, scores)[0]


@inner
def _fast_trend(ledger: Ledger, items: int) -> Tally:
    hot, hottest = new_tally(as_int(len(ledger.hot)), items, as_int(1)), 0.0
    for entry in ledger.hot:
        hottest = max(hottest, entry.heat)
    for entry in ledger.hot:
        if entry.heat > 0:
            hot.sums[enter(hot, entry.item), 0] = 1.0 / (1.0 + hottest - entry.heat)
    return hot


@helper
def _take(chosen: Tally, items: I32, source: int) -> None:
    for item in items:
        at = enter(chosen, item)
        chosen.sums[at, 0] = chosen.sums[at, 0] or source + 1


@inner
def find_candidates(
    ledger: Ledger, factors: Factors, profile: Profile, request: Request, scan: Scan, wanted: I32
) -> Found:
    """`wanted` says how many each source offers."""
    quotas, count = wanted.astype(np.int64), profile.items
    quotas[_WORDS] = max(quotas[_WORDS], _NOVEL_WORDS * profile.last_novelties.any())
    quotas[_OWN] = max(quotas[_OWN], _ONLY_OWN * request.only_seen)
    nothing = new_tally(as_int(0), as_int(0), as_int(16))
    walks = quotas[_WALK] + quotas[_SIMILAR_USERS]
    walked = walk(ledger, profile, request.user) if walks else nothing
    baskets = shared_baskets(ledger, profile) if quotas[_BASKETS] else nothing
    own = habits(ledger, request, count) if quotas[_OWN] else Habits(nothing, 0, 0.0)
    words = shared_words(ledger, profile) if quotas[_WORDS] else nothing
    hot = _fast_trend(ledger, count) if quotas[_TREND] else nothing

    chosen = new_tally(quotas.sum(), count, as_int(1))
    # An item is put down to the most particular source that offers it.
    for source, tally, column in ((_OWN, own.items, CHANCE), (_BASKETS, baskets, BASKETS)):
        _take(chosen, _best(ledger, profile, request, tally, column, quotas[source]), source)
    best = rough_top_k(ledger, factors, profile, request, scan, quotas[_FACTORS])
    others = (
        (_WALK, walked, WALK),
        (_SIMILAR_USERS, walked, VOTE),
        (_WORDS, words, 0),
        (_TREND, hot, 0),
    )
    if factors.items.shape[1]:
        _take(chosen, best, _FACTORS)
    for source, tally, column in others:
        _take(chosen, _best(ledger, profile, request, tally, column, quotas[source]), source)
    _take(chosen, best, _TREND)  # with no factors, the score is the trend
    sources = np.empty(chosen.keys[0], np.uint8)
    for n in range(len(sources)):
        sources[n] = chosen.sums[n + 1, 0] - 1
    return Found(chosen.keys[1 : len(sources) + 1], sources, walked, baskets, own)
