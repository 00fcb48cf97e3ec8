"""A list in its boosted order, of which only as much is ranked as is asked for.

An item at place p sorts by the key p ÷ factor. The list's start is ranked, and nearly always that
settles what is asked. Where it does not, the best of the items in question are found by one more
scan, and their places are counted only if their factors could change their order.
"""

from typing import NamedTuple

import numpy as np

from freshrank.lists.requests.rules import LEAST_BOOST, MOST_BOOST
from freshrank.models.arrays import F32, F64, I32, I64
from freshrank.models.kernels.jit import as_bool, as_int, helper, inline, inner, strict
from freshrank.models.online.tables import LiveModel
from freshrank.models.ranking.pipeline import list_start
from freshrank.models.ranking.places import places
from freshrank.models.ranking.profile import BLOCKED, Profile, block_others, make_profile, set_bit
from freshrank.models.ranking.request import Request
from freshrank.models.ranking.scan import Scan, start_scan, top_k
from freshrank.store.live.cells import LANES

_LEAST_BATCH, _GROWTH = 8, 4


class Boosts(NamedTuple):
    bitmaps: I64  # a row for each rule
    factors: F64


class Boosted(NamedTuple):
    """A list's start in the boosted order, and what it takes to go on from there."""

    items: I32
    scores: F32
    keys: F64
    settled: int  # this many come before any item that was not ranked
    whole: bool
    plain_scores: F32  # in the plain order
    boosts: Boosts
    profile: Profile
    scan: Scan


@inline
def has(bitmap: I64, row: int) -> bool:
    """Rows below zero count back from the bitmap's end."""
    return bool(row < LANES * len(bitmap) and bitmap[row >> 6] >> (row & 63) & 1)


@helper
def drop(bitmap: I64, row: int) -> None:
    bitmap[row >> 6] &= ~(1 << (row & 63))


@helper
def _clamped(factor: float) -> float:
    return min(max(factor, LEAST_BOOST), MOST_BOOST)


@strict
@helper
def _key(place: int, factor: float) -> float:
    return place / factor


@strict
@helper
def _factor(boosts: Boosts, row: int) -> float:
    factor = 1.0
    for rule in range(len(boosts.factors)):
        if has(boosts.bitmaps[rule], row):
            factor *= boosts.factors[rule]
    return _clamped(factor)


@strict
@inner
def _greatest_factor(boosts: Boosts, among: I64) -> float:
    """Each word's items are split into the groups that the same rules match."""
    greatest, groups, products = 0.0, np.empty(LANES, np.int64), np.empty(LANES)
    for word in range(len(among)):
        groups[0], products[0], count = among[word], 1.0, as_int(among[word] != 0)
        for rule in range(len(boosts.factors)):
            for group in range(count):
                inside = groups[group] & boosts.bitmaps[rule, word]
                if inside == groups[group]:
                    products[group] *= boosts.factors[rule]
                elif inside:
                    groups[count], products[count] = inside, products[group] * boosts.factors[rule]
                    groups[group] ^= inside
                    count += 1
        for group in range(count):
            greatest = max(greatest, products[group])
    return _clamped(greatest)


@inner
def _by_key(items: I32, scores: F32, keys: F64) -> tuple[I32, F32, F64]:
    """Of two with one key, the earlier stays first."""
    order, merged, width = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32), 1
    for n in range(len(keys)):
        order[n] = n
    while width < len(keys):  # Numba's own stable sort takes seconds to compile
        for low in range(0, len(keys), 2 * width):
            middle, high = min(low + width, len(keys)), min(low + 2 * width, len(keys))
            left, right = low, middle
            for n in range(low, high):
                if right == high or (left < middle and keys[order[left]] <= keys[order[right]]):
                    merged[n], left = order[left], left + 1
                else:
                    merged[n], right = order[right], right + 1
        order, merged, width = merged, order, 2 * width
    sorted_items, sorted_scores, sorted_keys = (
        np.empty_like(items),
        np.empty_like(scores),
        np.empty(len(keys)),
    )
    for n in range(len(keys)):
        old = order[n]
        sorted_items[n], sorted_scores[n], sorted_keys[n] = items[old], scores[old], keys[old]
    return sorted_items, sorted_scores, sorted_keys


@helper
def _up_to(keys: F64, most: float) -> int:
    count = 0
    while count < len(keys) and keys[count] <= most:
        count += 1
    return count


@strict
@inner
def boosted_start(
    live: LiveModel, request: Request, boosts: Boosts, unknown: int, length: int
) -> Boosted:
    """It is long enough for `length` places. The `unknown` candidates get the rows from −1 down."""
    most = 1.0
    for factor in boosts.factors:
        most *= max(factor, 1.0)
    most = _clamped(most)
    profile = make_profile(live.ledger, live.factors, request)
    scan = start_scan(live.ledger, live.factors, profile, as_bool(True))
    depth = len(request.candidates) + 1 if len(request.candidates) else int(length * most)
    ranked, own = list_start(live, profile, request, scan, depth)

    count, last = len(ranked) + unknown, own[-1] if len(own) else np.float32(0.0)
    items, scores, keys = np.empty(count, np.int32), np.full(count, last), np.empty(count)
    for n in range(count):
        if n < len(ranked):
            items[n], scores[n] = ranked[n], own[n]
            set_bit(profile.bitmaps, BLOCKED, ranked[n])
        else:
            items[n] = len(ranked) - 1 - n
        keys[n] = _key(n + 1, _factor(boosts, as_int(items[n])))
    items, their_scores, keys = _by_key(items, scores, keys)
    whole = len(ranked) < depth
    settled = count if whole else _up_to(keys, _key(count + 1, most))
    return Boosted(items, their_scores, keys, settled, whole, scores, boosts, profile, scan)


@inner
def _best_beyond(
    live: LiveModel, request: Request, start: Boosted, among: I64, count: int
) -> tuple[I32, F32]:
    """The first of a bitmap's items that come after the start, in the plain order."""
    profile = start.profile
    blocked = np.empty(profile.bitmaps.shape[1], np.uint8)
    for n in range(len(blocked)):
        blocked[n] = profile.bitmaps[BLOCKED, n]
    block_others(profile.bitmaps, among.view(np.uint8))
    found = top_k(live.ledger, live.factors, profile, request, start.scan, count)
    for n in range(len(blocked)):
        profile.bitmaps[BLOCKED, n] = blocked[n]
    return found


@inner
def _merged(
    live: LiveModel,
    request: Request,
    start: Boosted,
    waiting: I32,
    beyond: tuple[I32, F32],
    wanted: int,
    most: float,
) -> tuple[I32, F32, F64, float]:
    """Unsettled items of the start and later ones, by their keys, and the least key of any other.

    The first `wanted` are given their places. Of the others, only one with a greater factor can
    pass them, and only from a place that their keys bound.
    """
    (rows, own), count, before = beyond, len(waiting), len(start.items)
    size, first = count + len(rows), min(wanted - count, len(rows))
    items, scores, keys = np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size)
    for n, at in enumerate(waiting):
        items[n], scores[n], keys[n] = start.items[at], start.scores[at], start.keys[at]
    least, chosen = most, count
    for item in items[:count]:
        least = min(least, _factor(start.boosts, as_int(item)))
    for n in range(len(rows)):
        factor = _factor(start.boosts, as_int(rows[n]))
        least = min(least, factor) if n < first else least
        if n < first or factor > least or n == len(rows) - 1:
            items[chosen], scores[chosen], chosen = rows[n], own[n], chosen + 1
    deepest, place = as_int(start.profile.items), before
    # Where the others lie little deeper than the first, one scan counts for all.
    for stop in (count + first if len(rows) > 2 * wanted else chosen, chosen):
        some, theirs = items[count:stop], scores[count:stop]
        for ahead in places(live, start.profile, request, start.scan, some, theirs, deepest):
            place = before + ahead + 1
            keys[count], count = _key(place, _factor(start.boosts, as_int(items[count]))), count + 1
        deepest = 0
        for key in keys[:count]:
            deepest = max(deepest, int(key * most) + 1 - before)
    bar = _key(place + 1, most) if count == chosen else np.inf
    items, scores, keys = _by_key(items[:count], scores[:count], keys[:count])
    return items, scores, keys, bar


@inner
def _from_start(start: Boosted, places: I32) -> tuple[I32, F32]:
    items, scores = np.empty(len(places), np.int32), np.empty(len(places), np.float32)
    for n, at in enumerate(places):
        items[n], scores[n] = start.items[at], start.scores[at]
    return items, scores


@inner
def next_among(
    live: LiveModel, request: Request, start: Boosted, among: I64, wanted: int
) -> tuple[I32, F32]:
    """The first of a bitmap's items, and their scores: up to `wanted`, and none only at the end."""
    found, count = np.empty(min(wanted, len(start.items)), np.int32), 0
    for n in range(len(start.items)):
        if count == wanted or (count and n == start.settled):
            break
        if has(among, as_int(start.items[n])):
            found[count], count = n, count + 1
    waiting = found[:count]
    if start.whole or (count and waiting[0] < start.settled):
        return _from_start(start, waiting)

    boosts = start.boosts
    batch = max(2 * wanted, _LEAST_BATCH) if len(boosts.factors) else wanted
    while True:
        batch = min(batch, start.profile.items + 1)
        rows, own = _best_beyond(live, request, start, among, batch)
        if len(rows) == 0:
            return _from_start(start, waiting)
        last, most, leading = len(rows) < batch, 0.0, 0
        for row in rows:
            most = max(most, _factor(boosts, as_int(row)))
        most = most if last else _greatest_factor(boosts, among)
        while leading < min(wanted, len(rows)) and _factor(boosts, as_int(rows[leading])) == most:
            leading += 1
        if leading == min(wanted, len(rows)) and not count:
            return rows[:leading], own[:leading]
        items, scores, keys, bar = _merged(live, request, start, waiting, (rows, own), wanted, most)
        sure = len(items) if last else _up_to(keys, bar)
        sure = min(sure, wanted)
        if sure:
            return items[:sure], scores[:sure]
        batch *= _GROWTH
