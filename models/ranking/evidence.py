"""What is known of each candidate, gathered once into one table of facts for all features."""

import math
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F32, F64, I32, Array
from freshrank.models.kernels import vectors
from freshrank.models.kernels.jit import borrowing, helper, inner
from freshrank.models.kernels.pinning import pin
from freshrank.models.kernels.vectors import LANES, WIDE, Pointer, Vector, address
from freshrank.models.online.clock import present
from freshrank.models.online.embeddings import has_content
from freshrank.models.online.index import TINY
from freshrank.models.online.tables import BLOCK, DAY, NORM, Factors, Ledger
from freshrank.models.online.tally import Tally, find
from freshrank.models.online.trend import remaining
from freshrank.models.ranking import baskets, habits, walk
from freshrank.models.ranking.bits import has
from freshrank.models.ranking.content import history_matches, word_cosines
from freshrank.models.ranking.cooccurrence import cooccurrence
from freshrank.models.ranking.heads import HEADS
from freshrank.models.ranking.person import RECENT_ITEMS
from freshrank.models.ranking.profile import Profile
from freshrank.models.ranking.score import head_table
from freshrank.models.ranking.shown import Shown
from freshrank.models.ranking.sources import Found
from freshrank.models.sequence.ties import fading, level, with_tied

# Of an item's cosines with the last items: that with the very last or its mean over a tie, the
# best, their mean with a fade, and the sum of their cubes.
LAST, BEST, MEAN, CUBES, _SUMMARY = range(5)
_FADE, _USUAL_ITEMS = 0.7, 8

# Where each group of facts starts, after the heads.
COSINES = len(HEADS)  # by factors
WORDS = COSINES + _SUMMARY  # by words
WALKED = WORDS + _SUMMARY
SHARED = WALKED + walk.SUMS
OWN = SHARED + baskets.SUMS
# How well its words match the user's items that the factors do not know. The two after it are
# dear, and stay zero unless a feature reads them.
NOVEL, COOCCURRENCE, HISTORY_MATCHES, PERSON = range(OWN + habits.SUMS, OWN + habits.SUMS + 4)
# These are the same for all candidates.
OF_PERSON = (
    *("visit_length", "last_pause", "absence"),
    *("usual_people", "usual_week", "usual_age"),
    *("user_baskets", "user_repeat_rate", "chance_per_sale", "usual_part"),
)
USUAL, FACTS = PERSON + OF_PERSON.index("usual_people"), PERSON + len(OF_PERSON)
PER_SALE = PERSON + OF_PERSON.index("chance_per_sale")
USUAL_PART = PERSON + OF_PERSON.index("usual_part")


class Evidence(NamedTuple):
    facts: F32  # a column for each candidate
    items: I32
    records: Array  # of all items
    weights: F64
    best_walk: float  # of any item that is new to the user
    best_basket: float
    history: int
    now: float
    ledger: Ledger
    shown: Shown
    fade: bool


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
    rank, groups, rows, sizes = last.shape[1], -(-len(last) // WIDE), factors.items, factors.sizes
    columns = np.zeros((groups * rank, WIDE), np.float32)
    for n in range(len(last)):
        for f in range(rank):
            columns[n // WIDE * rank + f, n % WIDE] = last[n, f]
    cosines = np.empty((len(items), RECENT_ITEMS), np.float32)
    for n in range(0, len(items), 2):
        pair = n, min(n + 1, len(items) - 1)
        row, other = address(rows, items[n] * rank), address(rows, items[pair[1]] * rank)
        for group in range(groups):
            products = _products(address(columns, group * rank * WIDE), row, other, rank)
            for side in range(2):
                item, target = items[pair[side]], address(cosines, pair[side] * RECENT_ITEMS)
                scale = 1.0 / max(sizes[item // BLOCK, NORM, item % BLOCK], TINY)
                vectors.store_wide(target, group * WIDE, products[side] * scale)
    return cosines


@inner
def _summarise(cosines: F32, count: int, ties: int, facts: F32, first: int) -> None:
    shares, share = np.zeros(RECENT_ITEMS, np.float32), (1 - _FADE) / (1 - _FADE**count)
    for place in range(count):
        shares[place], share = share, share * _FADE
    level(shares, ties)
    newest = with_tied(1, ties)
    for n in range(len(cosines)):
        last = cosines[n, 0]
        for place in range(1, newest):
            last += cosines[n, place]
        best = mean = cubes = vectors.splat(0)
        for start in range(0, count, LANES):
            some = vectors.load(address(cosines, n * RECENT_ITEMS), start, LANES)
            mean += some * vectors.load(address(shares, 0), start, LANES)
            best, cubes = vectors.maximum(best, some), cubes + some * some * some
        facts[first + LAST, n], facts[first + BEST, n] = last / newest, vectors.greatest(best)
        facts[first + MEAN, n], facts[first + CUBES, n] = vectors.total(mean), vectors.total(cubes)


@borrowing
@inner
def _copy_sums(tally: Tally, items: I32, facts: F32, first: int, sums: int) -> None:
    for n in range(len(items) if tally.keys[0] else 0):
        at = find(tally, items[n])
        for column in range(sums):
            facts[first + column, n] = tally.sums[at, column]


@borrowing
@inner
def _best_new(profile: Profile, tally: Tally, column: int) -> float:
    best, met, items = np.float32(TINY), profile.met, profile.person.items
    for at in range(1, tally.keys[0] + 1):
        item = tally.keys[at]
        if tally.sums[at, column] > best and 0 <= item < items and not has(met, item):
            best = tally.sums[at, column]
    return float(best)


@helper
def traits(item: Any, now: float) -> tuple[float, float, float]:
    """The logarithms of an item's people, of those of the last week, and of its age in days."""
    week = item.week * remaining(item, now, 7 * DAY)
    age = (now - item.first) / DAY if item.latest else 0.0
    return (
        math.log(np.float32(1.0 + item.people)),
        math.log(np.float32(1.0 + week)),
        math.log(np.float32(1.0 + max(age, 0.0))),
    )


@inner
def _usual(records: Array, items: I32, ties: int, now: float) -> tuple[float, float, float]:
    """The mean `traits` of the last few items, with a fade."""
    people = week = age = total = 0.0
    shares = fading(1.0, _FADE, min(len(items), with_tied(_USUAL_ITEMS, ties)), ties)
    for n in range(len(shares)):
        own, share = traits(records[items[n]], now), shares[n]
        people, week, age = people + share * own[0], week + share * own[1], age + share * own[2]
        total += share
    total = max(total, 1.0)
    return people / total, week / total, age / total


@inner
def gather_evidence(profile: Profile, found: Found, cooccurs: bool, matches: bool) -> Evidence:
    """The last two say whether the dear facts are needed."""
    ledger, items, last = profile.live.ledger, found.items, profile.last_items
    facts, heads = np.zeros((FACTS, len(items)), np.float32), head_table(profile, items)
    for head in range(COSINES):
        for n in range(len(items)):
            facts[head, n] = heads[head, n]
    if len(last):
        cosines = _factor_cosines(profile.live.factors, profile.last, items)
        _summarise(cosines, len(last), profile.last_ties, facts, COSINES)
    if len(last) and has_content(ledger.counters):
        cosines = word_cosines(ledger, last, items)
        _summarise(cosines, len(last), profile.last_ties, facts, WORDS)
        for place in range(len(last) if profile.novel else 0):
            for n in range(len(items)):
                facts[NOVEL, n] += profile.last_novelties[place] * cosines[n, place]
    _copy_sums(found.walked, items, facts, WALKED, walk.SUMS)
    _copy_sums(found.baskets, items, facts, SHARED, baskets.SUMS)
    _copy_sums(found.own, items, facts, OWN, habits.SUMS)
    if cooccurs:
        cooccurrence(profile, items, facts[COOCCURRENCE])
    if matches:
        history_matches(profile, items, facts[HISTORY_MATCHES])
    now = present(ledger)
    usual = _usual(ledger.items, last, profile.last_ties, now)
    of_person = habits.visit(profile) + usual + found.habits
    for fact in range(len(of_person)):
        facts[PERSON + fact] = of_person[fact]
    best = (
        _best_new(profile, found.walked, walk.WALK),
        _best_new(profile, found.baskets, baskets.BASKETS),
    )
    of_user = profile.history, now, ledger, profile.person.shown, profile.shelf.fade
    return pin(Evidence(facts, items, ledger.items, profile.weights, best[0], best[1], *of_user))
