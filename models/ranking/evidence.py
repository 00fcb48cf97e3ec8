"""What is known of each candidate, gathered once for all features to read."""

import math
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I32, Array
from freshrank.models.kernels import vectors
from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.kernels.vectors import LANES, WIDE, Pointer, Vector, address
from freshrank.models.online.index import TINY
from freshrank.models.online.tables import BLOCK, DAY, DESCRIBED, NORM, Factors, Ledger
from freshrank.models.online.tally import Tally, find
from freshrank.models.ranking.baskets import BASKETS
from freshrank.models.ranking.content import history_matches, word_cosines
from freshrank.models.ranking.cooccurrence import cooccurrence
from freshrank.models.ranking.habits import visit
from freshrank.models.ranking.profile import MET, RECENT_ITEMS, Profile, has_bit
from freshrank.models.ranking.request import Request
from freshrank.models.ranking.score import Heads, head_table
from freshrank.models.ranking.sources import Found
from freshrank.models.ranking.walk import WALK

# The columns of `cosines` and `words`: with the last item, the best with any of the last items,
# their mean with a fade, and the sum of their cubes.
LAST, BEST, MEAN, CUBES, _WIDTH = range(5)
_FADE, _USUAL_ITEMS = 0.7, 8


class Evidence(NamedTuple):
    """The tables have a row for each candidate, but `heads` a column."""

    items: I32
    records: Array  # of all items
    heads: F32
    weights: Heads
    cosines: F32  # by factors
    words: F32  # by words
    novel: F32  # how well its words match the user's items that the factors do not know
    walked: F32
    best_walk: float  # of any item that is new to the user
    baskets: F32
    best_basket: float
    own: F32
    own_baskets: int
    own_repeat_rate: float
    history: int
    visit: tuple[float, float, float]
    now: float
    usual: tuple[float, float, float]  # `_usual`
    cooccurrence: F32  # these two are dear, and empty unless a feature reads them
    history_matches: F32


@helper
def _products(columns: Pointer, row: Pointer, other: Pointer, rank: int) -> tuple[Vector, Vector]:
    """Two rows' products with each of 16 columns."""
    first = second = vectors.splat_wide(0)
    for f in range(rank):
        some = vectors.load_wide(columns, f * WIDE)
        first, second = first + some * row[f], second + some * other[f]
    return first, second


@inner
def _factor_cosines(factors: Factors, last: F32, items: I32) -> F32:
    """Only the groups of 16 columns that hold a last item are filled."""
    rank, groups = last.shape[1], -(-len(last) // WIDE)
    columns = np.zeros((groups, rank, WIDE), np.float32)
    for n in range(len(last)):
        for f in range(rank):
            columns[n // WIDE, f, n % WIDE] = last[n, f]
    cosines = np.empty((len(items), RECENT_ITEMS), np.float32)
    for n in range(0, len(items), 2):
        pair = n, min(n + 1, len(items) - 1)
        row, other = (
            address(factors.items, items[n] * rank),
            address(factors.items, items[pair[1]] * rank),
        )
        for group in range(groups):
            products = _products(address(columns, group * rank * WIDE), row, other, rank)
            for side in range(2):
                item, target = items[pair[side]], address(cosines, pair[side] * RECENT_ITEMS)
                scale = 1.0 / max(factors.sizes[item // BLOCK, NORM, item % BLOCK], TINY)
                vectors.store_wide(target, group * WIDE, products[side] * scale)
    return cosines


@inner
def _summary(cosines: F32, count: int) -> F32:
    table, shares = np.empty((len(cosines), _WIDTH), np.float32), np.zeros(RECENT_ITEMS, np.float32)
    share = (1 - _FADE) / (1 - _FADE**count)
    for place in range(count):
        shares[place], share = share, share * _FADE
    lanes = np.empty(LANES, np.float32)
    for n in range(len(cosines)):
        best = mean = cubes = vectors.splat(0)
        for start in range(0, count, LANES):
            some = vectors.load(address(cosines, n * RECENT_ITEMS), start, LANES)
            mean += some * vectors.load(address(shares, 0), start, LANES)
            best, cubes = vectors.maximum(best, some), cubes + some * some * some
        vectors.store(address(lanes, 0), 0, LANES, best)
        table[n, LAST], table[n, BEST] = cosines[n, 0], 0.0
        for lane in range(LANES):
            table[n, BEST] = max(table[n, BEST], lanes[lane])
        table[n, MEAN], table[n, CUBES] = vectors.total(mean), vectors.total(cubes)
    return table


@inner
def _rows(tally: Tally, items: I32) -> F32:
    table = np.empty((len(items), tally.sums.shape[1]), np.float32)
    for n in range(len(items)):
        at = find(tally, items[n])
        for column in range(table.shape[1]):
            table[n, column] = tally.sums[at, column]
    return table


@helper
def _best_new(profile: Profile, tally: Tally, column: int) -> float:
    best = np.float32(TINY)
    for at in range(1, tally.keys[0] + 1):
        item = tally.keys[at]
        if tally.sums[at, column] > best and 0 <= item < profile.items:
            best = best if has_bit(profile.bitmaps, MET, item) else tally.sums[at, column]
    return float(best)


@helper
def traits(item: Any, now: float) -> tuple[float, float, float]:
    """The logarithms of an item's people, of those of the last week, and of its age in days."""
    week = item.week * math.exp(np.float32(max((item.latest - now) / (7 * DAY), -30.0)))
    age = (now - item.first) / DAY if item.latest else 0.0
    return (
        math.log(np.float32(1.0 + item.people)),
        math.log(np.float32(1.0 + week)),
        math.log(np.float32(1.0 + max(age, 0.0))),
    )


@helper
def _usual(ledger: Ledger, profile: Profile) -> tuple[float, float, float]:
    """The mean `traits` of the last few items, with a fade."""
    people = week = age = total = 0.0
    share = 1.0
    for item in profile.last_items[:_USUAL_ITEMS]:
        own = traits(ledger.items[item], ledger.parameters[0].now)
        people, week, age = people + share * own[0], week + share * own[1], age + share * own[2]
        total, share = total + share, share * _FADE
    return people / total, week / total, age / total


@inner
def gather_evidence(
    ledger: Ledger,
    factors: Factors,
    profile: Profile,
    request: Request,
    found: Found,
    dear: tuple[bool, bool],
) -> Evidence:
    """`dear` says whether the last two tables are needed."""
    items, count = found.items, as_int(len(profile.last_items))
    novel, words = np.zeros(len(items), np.float32), np.zeros((len(items), _WIDTH), np.float32)
    if ledger.counters[DESCRIBED]:
        cosines = word_cosines(ledger, profile.last_items, items)
        words = _summary(cosines, count)
        for n in range(len(items)):
            for place in range(count):
                novel[n] += profile.last_novelties[place] * cosines[n, place]
    return Evidence(
        items,
        ledger.items,
        head_table(ledger, factors, profile, items),
        profile.weights,
        _summary(_factor_cosines(factors, profile.last, items), count),
        words,
        novel,
        _rows(found.walked, items),
        _best_new(profile, found.walked, WALK),
        _rows(found.baskets, items),
        _best_new(profile, found.baskets, BASKETS),
        _rows(found.habits.items, items),
        found.habits.baskets,
        found.habits.repeat_rate,
        profile.history,
        visit(ledger, request),
        ledger.parameters[0].now,
        _usual(ledger, profile),
        cooccurrence(ledger, profile, items) if dear[0] else novel[:0],
        history_matches(ledger, request, profile, items) if dear[1] else novel[:0],
    )
