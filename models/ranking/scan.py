"""Exact top-k in one pass over the items, filters included.

The pass looks at sixteen items at a time, and stops at the first upper bound on their scores
that the k-th best so far already beats:

1. from lengths alone, by Cauchy–Schwarz;
2. with the recent head from the byte codes, plus its largest possible error;
3. with the interest head too;
4. with the taste head too.

Only items that survive all four are scored from their float factors. A reranker needs good
candidates and not the exact best, so a rough pass takes the codes' word for the scores.

In a large catalogue the time goes into reading the codes. So beyond the most popular items, a rough
pass first tries each block with the sketches, which are half their size.
"""

import math
from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I32, U8, Array
from freshrank.models.kernels.jit import as_bool, as_int, borrowing, helper, inner
from freshrank.models.kernels.vectors import (
    Vector,
    above,
    address,
    greatest,
    load_wide,
    prefetch,
    store_wide,
    trailing_zeros,
)
from freshrank.models.online import tables as t
from freshrank.models.online.atomics import load
from freshrank.models.online.index import CODE_SCALE, CODE_ZERO, TINY, length
from freshrank.models.online.ledger import item_exists, span_bounds
from freshrank.models.online.tables import BLOCK, Factors, Ledger
from freshrank.models.ranking.dots import QUERY_SCALE, dots, sketch_dots
from freshrank.models.ranking.heap import best_first, empty_heap, offer, unsorted
from freshrank.models.ranking.profile import BLOCKED, Profile, has_bit
from freshrank.models.ranking.request import Request
from freshrank.models.ranking.score import prefetch_item, score_of, trend_scale

# Bounds are widened by this share, which covers the rounding of float32 sums.
_SLACK = 1e-4
_SCORED_AT_ONCE = 6  # so that their cache misses overlap
FIRST_SKETCHED = 2048  # the codes of this many blocks stay in a cache, and many of them pass
_BLOCKS_AHEAD = 12
# A sketch drops 0 to 15 from each code. This is the mean of that, and three standard deviations of
# what is then left in a product with a unit vector.
_DROPPED, _SKETCH_ERROR = 7.5, 3 * math.sqrt((16**2 - 1) / 12) / CODE_SCALE


@helper
def open_in_block(profile: Profile, block: int) -> int:
    """A bit for each of a block's items that is not blocked."""
    bits = address(profile.bitmaps, BLOCKED * profile.bitmaps.shape[1] + 2 * block)
    return 0xFFFF ^ (as_int(bits[0]) | as_int(bits[1]) << 8)


@helper
def eligible(ledger: Ledger, profile: Profile, request: Request, item: int) -> bool:
    """Whether an item may be in this request's list."""
    if item >= profile.items or has_bit(profile.bitmaps, BLOCKED, item):
        return False
    if ledger.items[item].flags & t.HIDDEN or not item_exists(ledger, item):
        return False
    wanted = request.categories
    start, stop = span_bounds(ledger.items[item].categories)
    for slot in range(start, stop if len(wanted) else start):
        low, high = 0, len(wanted) - 1
        while low < high:
            middle = (low + high) // 2
            if wanted[middle] >= ledger.categories[slot]:
                high = middle
            else:
                low = middle + 1
        if wanted[low] == ledger.categories[slot]:
            return True
    return len(wanted) == 0


@borrowing
@inner
def any_met(ledger: Ledger, profile: Profile, request: Request) -> bool:
    """Whether people have met any eligible item. Popular items come first, so it soon knows."""
    for block in range((profile.items + BLOCK - 1) // BLOCK):
        lanes = open_in_block(profile, block)
        while lanes:
            item, lanes = block * BLOCK + trailing_zeros(lanes), lanes & lanes - 1
            if eligible(ledger, profile, request, item) and ledger.items[item].people:
                return True
    return False


class Coded(NamedTuple):
    """A head's vector in bytes. Its product with an item's unit vector, times the head's weight,
    is step × `dots` + offset, to within `error`."""

    codes: Array
    step: np.float32
    offset: np.float32
    error: np.float32
    norm: np.float32


@inner
def _quantise(vector: F32, weight: float, words: int, rounding: float) -> Coded:
    """With vector = step × bytes + rest, and each of an item's codes off by at most a half,
    the error is at most step × |bytes|₁ ÷ 254 + |rest|₂."""
    codes = np.zeros(4 * words, np.int8)
    largest = np.float32(TINY)
    for f in range(len(vector)):
        largest = max(largest, abs(vector[f]))
    step = largest / QUERY_SCALE
    total, spread, rest = 0, 0, 0.0
    for f in range(len(vector)):
        code = math.floor(vector[f] / step + 0.5)
        codes[f] = code
        total += code
        spread += abs(code)
        rest += (vector[f] - step * code) ** 2
    norm, unit = length(vector), float(step / CODE_SCALE)
    error = weight * (unit * spread / 2 + math.sqrt(rest) + _SLACK * norm) + rounding
    offset = -weight * unit * CODE_ZERO * total
    most = np.float32(weight * norm * (1 + _SLACK) + rounding)
    return Coded(codes, np.float32(weight * unit), np.float32(offset), np.float32(error), most)


class Scan(NamedTuple):
    """What all passes over the items for one list share."""

    interest: Coded
    recent: Coded  # less the dislikes
    taste: Coded
    trend: np.float32  # what to multiply √trend by
    first_change: int  # items that were rewritten from here on may have been read half-written
    ceilings: F32  # if kept, the lowest bound so far on each block's scores


@inner
def start_scan(ledger: Ledger, factors: Factors, profile: Profile, repeated: bool) -> Scan:
    """If passes will be `repeated`, each spares the next the blocks that it found to be poor."""
    interest_weight, taste_weight, recent_weight, dislike_weight, trend_weight = profile.weights
    words, taste_words = 2 * factors.sketches.shape[1], factors.taste_codes.shape[1]
    turn = np.empty(len(profile.recent), np.float32)
    for f in range(len(turn)):
        turn[f] = recent_weight * profile.recent[f] - dislike_weight * profile.dislikes[f]
    return Scan(
        _quantise(profile.interest, interest_weight, words, 0.0),
        _quantise(turn, 1.0, words, _SLACK * dislike_weight * length(profile.dislikes)),
        _quantise(profile.taste, taste_weight, taste_words, 0.0),
        np.float32(trend_weight * trend_scale(ledger)),
        load(ledger.counters, t.ITEM_WRITES) - 1,
        np.full(profile.items // BLOCK + 1 if repeated else 0, np.float32(np.inf)),
    )


@helper
def _products(codes: U8, block: int, head: Coded, margin: np.float32) -> Vector:
    """A head's products with a block's unit vectors, plus `margin` times their error."""
    words = codes.shape[1]
    found = dots(address(codes, block * words * 4 * BLOCK), address(head.codes, 0), words)
    return found * head.step + (head.offset + margin * head.error)


@helper
def _sketched_products(sketches: U8, block: int, head: Coded) -> Vector:
    """Numbers that a head's products with a block's unit vectors very seldom exceed."""
    pairs = sketches.shape[1]
    found = sketch_dots(address(sketches, block * pairs * 4 * BLOCK), address(head.codes, 0), pairs)
    offset = head.offset * np.float32(1 - _DROPPED / CODE_ZERO)
    return found * head.step + (offset + np.float32(_SKETCH_ERROR) * head.norm)


@helper
def _interest_products(
    factors: Factors, block: int, head: Coded, margin: np.float32, sketched: bool
) -> Vector:
    if sketched:
        return _sketched_products(factors.sketches, block, head)
    return _products(factors.codes, block, head, margin)


@helper
def _sizes(factors: Factors, block: int) -> tuple[Vector, Vector, Vector, Vector]:
    sizes = address(factors.sizes, block * 4 * BLOCK)
    norm, share = load_wide(sizes, t.NORM * BLOCK), load_wide(sizes, t.DIRECTION_WEIGHT * BLOCK)
    return norm, share, load_wide(sizes, t.TASTE_NORM * BLOCK), load_wide(sizes, t.TREND * BLOCK)


@helper
def _bounds(
    factors: Factors,
    scan: Scan,
    block: int,
    lanes: int,
    floor: float,
    margin: np.float32,
    sketched: bool,
) -> Vector:
    """Bounds on a block's scores, made tighter for as long as one of these lanes beats `floor`."""
    p, z, a = scan.interest, scan.recent, scan.taste
    norm, share, taste_norm, trend = _sizes(factors, block)
    known, most_taste = trend * (scan.trend * np.float32(1 + _SLACK)), taste_norm * a.norm
    bounds = known + most_taste + norm * p.norm + share * z.norm
    if not above(bounds, floor) & lanes:
        return bounds
    if z.norm > 0:
        known = known + share * _interest_products(factors, block, z, margin, sketched)
        bounds = known + most_taste + norm * p.norm
        if not above(bounds, floor) & lanes:
            return bounds
    if p.norm > 0:
        known = known + norm * _interest_products(factors, block, p, margin, sketched)
    bounds = known + most_taste
    if a.norm > 0 and above(bounds, floor) & lanes:
        return known + taste_norm * _products(factors.taste_codes, block, a, margin)
    return bounds


@helper
def _ask_for(factors: Factors, block: int) -> None:
    """Start fetching a block's sizes and sketches. The processor's own guess ends with a page."""
    pairs = factors.sketches.shape[1]
    for line in range(4):
        prefetch(address(factors.sizes, 0), (4 * block + line) * BLOCK)
    for line in range(pairs):
        prefetch(address(factors.sketches, 0), (pairs * block + line) * 4 * BLOCK)


@helper
def next_block(
    factors: Factors, profile: Profile, scan: Scan, first: int, floor: float, rough: bool, out: F32
) -> tuple[int, int]:
    """The next block with open items that may score above `floor`, and a bit for each of those.

    `out` gets the bounds on its scores. At the end there are no bits.
    """
    margin, ceilings = np.float32(not rough), address(scan.ceilings, 0)
    kept = len(scan.ceilings) > 0 and not rough
    for block in range(first, (profile.items + BLOCK - 1) // BLOCK):
        lanes = open_in_block(profile, block)
        if lanes == 0 or (kept and ceilings[block] <= floor):
            continue
        if rough and block >= FIRST_SKETCHED:
            _ask_for(factors, block + _BLOCKS_AHEAD)
            bounds = _bounds(factors, scan, block, lanes, floor, margin, as_bool(True))
            if not above(bounds, floor) & lanes:
                continue
        bounds = _bounds(factors, scan, block, lanes, floor, margin, as_bool(False))
        if kept:
            ceilings[block] = min(ceilings[block], greatest(bounds))
        if lanes := lanes & above(bounds, floor):
            store_wide(address(out, 0), 0, bounds)
            return block, lanes
    return first, 0


@helper
def uncertainty(factors: Factors, scan: Scan, block: int) -> Vector:
    """How far a block's scores may lie below the bounds that `next_block` gives."""
    norm, share, taste_norm, trend = _sizes(factors, block)
    errors = norm * scan.interest.error + share * scan.recent.error + taste_norm * scan.taste.error
    return (errors + trend * (scan.trend * _SLACK)) * 2.0


@borrowing
@inner
def _consider(
    ledger: Ledger,
    factors: Factors,
    profile: Profile,
    request: Request,
    pending: I32,
    again: bool,
    items: I32,
    scores: F32,
) -> None:
    """Score these items exactly. If they come `again`, those that the heap holds are left alone."""
    for n in range(len(pending)):
        item, held = as_int(pending[n]), False
        for place in range(len(items) if again else 0):
            held |= items[place] == item
        if not held and eligible(ledger, profile, request, item):
            offer(items, scores, item, score_of(ledger, factors, profile, item))


@inner
def top_among(
    ledger: Ledger, factors: Factors, profile: Profile, request: Request, k: int
) -> tuple[I32, F32]:
    """The best k of the request's own candidates."""
    items, scores = empty_heap(k)
    _consider(ledger, factors, profile, request, request.candidates, as_bool(False), items, scores)
    return best_first(items, scores)


@inner
def rough_top_k(
    ledger: Ledger, factors: Factors, profile: Profile, request: Request, scan: Scan, k: int
) -> I32:
    """About the best k of all eligible items, in no order."""
    items, scores = empty_heap(k)
    estimates, block = np.empty(BLOCK, np.float32), -1
    while k:
        block, lanes = next_block(factors, profile, scan, block + 1, scores[0], True, estimates)
        if lanes == 0:
            break
        while lanes:
            lane, lanes = trailing_zeros(lanes), lanes & lanes - 1
            item = block * BLOCK + lane
            if estimates[lane] > scores[0] and eligible(ledger, profile, request, item):
                offer(items, scores, item, estimates[lane])
    return unsorted(items, scores)[0]


@inner
def top_k(
    ledger: Ledger, factors: Factors, profile: Profile, request: Request, scan: Scan, k: int
) -> tuple[I32, F32]:
    """The best k of all eligible items, in order."""
    items, scores = empty_heap(k)
    bounds, block = np.empty(BLOCK, np.float32), -1
    pending, count, lanes = np.empty(2 * BLOCK, np.int32), 0, 1
    while lanes:
        block, lanes = next_block(factors, profile, scan, block + 1, scores[0], False, bounds)
        left = lanes
        while left:
            item, left = block * BLOCK + trailing_zeros(left), left & left - 1
            pending[count], count = item, count + 1
            prefetch_item(ledger, factors, item)
        if count >= _SCORED_AT_ONCE or lanes == 0:
            found, count = pending[:count], 0
            _consider(ledger, factors, profile, request, found, as_bool(False), items, scores)

    last_change = load(ledger.counters, t.ITEM_WRITES)
    pending = np.empty(min(last_change - max(scan.first_change, 0), t.CHANGE_RING), np.int32)
    for n in range(len(pending)):
        pending[n] = factors.changed[(last_change - 1 - n) % t.CHANGE_RING]
    _consider(ledger, factors, profile, request, pending, as_bool(True), items, scores)
    return best_first(items, scores)
