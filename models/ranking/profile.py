"""Turning a user's events, or a visitor's last items, into the vectors that score items.

The recent and dislike vectors are made from the items' current factors at each request, so they
need no storage and never go stale.
"""

import math
from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, F64, I32, U8, Array
from freshrank.models.eals.rows import solve_row
from freshrank.models.kernels.jit import as_int, borrowing, helper, inner, kernel
from freshrank.models.online.atomics import begin_read, fence, load, unchanged
from freshrank.models.online.index import TINY, length
from freshrank.models.online.learn import NEW_ROW_SWEEPS, row_reg
from freshrank.models.online.scale import is_dislike
from freshrank.models.online.tables import GRAM_VERSION, ITEMS, LIKED, NONE, Factors, Ledger
from freshrank.models.online.young import youth
from freshrank.models.ranking.request import Kind, Request

RECENT_ITEMS = 32
DISLIKED_ITEMS = 32
DISLIKE_DECAY = 0.9
# Items that come with a request fade the user's older ones at least this fast.
REQUEST_DECAY = 0.6
# In a list about given items their direction alone counts, and what people want now breaks ties.
_ABOUT_ITEMS = 0.0, 0.0, 1.0, 0.0, 0.05
_TREND_ALONE = 0.0, 0.0, 0.0, 0.0, 1.0
_LEAST_NOVELTY = 0.01


class Profile(NamedTuple):
    """What a request's user is like."""

    interest: F32
    taste: F32
    recent: F32
    dislikes: F32
    weights: tuple[float, float, float, float, float]  # of each of `HEADS`
    last: F32  # unit vectors of the last items, newest first
    last_items: I32
    last_weights: F32  # of their events
    last_shares: F32  # each one's part in `recent`
    last_novelties: F32  # its share again, as far as only its words can speak for it
    history: int  # how many events describe this user
    items: int  # how many items there were when the profile was made
    bitmaps: U8  # a bit an item, in the rows BLOCKED, DISLIKED and MET


BLOCKED, DISLIKED, MET, _RATED = range(4)


@helper
def set_bit(bitmaps: U8, row: int, item: int) -> None:
    bitmaps[row, item >> 3] |= 1 << (item & 7)


@helper
def has_bit(bitmaps: U8, row: int, item: int) -> bool:
    return bool(bitmaps[row, item >> 3] >> (item & 7) & 1)


@borrowing
@kernel
def read_row(locks: Array, table: F32, index: int, row: F32) -> None:
    """Copy a whole row of `table`, guarded by the sequence lock of `locks[index]`."""
    while True:
        version = begin_read(locks, index)
        for f in range(len(row)):
            row[f] = table[index, f]
        if unchanged(locks, index, version):
            return


@kernel
def read_gram(ledger: Ledger, gram: F64) -> F64:
    """A whole copy of Sp or Sq."""
    copy = np.empty(gram.shape, np.float64)
    while True:
        version = begin_read(ledger.counters, GRAM_VERSION)
        for f in range(len(gram)):
            for g in range(len(gram)):
                copy[f, g] = gram[f, g]
        if unchanged(ledger.counters, GRAM_VERSION, version):
            return copy


@inner
def _directions(ledger: Ledger, factors: Factors, items: I32, weights: F32) -> F32:
    """These items' unit vectors. One that has no direction loses its weight."""
    directions = np.empty((len(items), factors.items.shape[1]), np.float32)
    for n in range(len(items)):
        row = directions[n]
        read_row(ledger.items, factors.items, as_int(items[n]), row)
        norm = length(row)
        scale = np.float32(1.0 / norm if norm > TINY else 0.0)
        for f in range(len(row)):
            row[f] *= scale
        weights[n] *= norm > TINY
    return directions


@inner
def decaying_mean(directions: F32, weights: F32, decay: float) -> tuple[F32, F32]:
    """The mean of vectors that come newest first, and each one's share in it."""
    shares, total, fade = np.empty(len(weights), np.float32), 0.0, 1.0
    for n in range(len(weights)):
        shares[n] = weights[n] * fade
        total += shares[n]
        fade *= decay
    mean = np.zeros(directions.shape[1], np.float32)
    for n in range(len(weights) if total > 0 else 0):
        shares[n] /= total
        share, row = shares[n], directions[n]
        for f in range(len(mean)):
            mean[f] += share * row[f]
    return mean, shares


@inner
def _fold_in(ledger: Ledger, factors: Factors, items: I32, interest: F32) -> None:
    """The p that a visitor would have as a user who had viewed these items."""
    parameters = ledger.parameters[0]
    rows = np.empty((len(items), len(interest)), np.float32)
    columns = np.empty(len(items), np.int32)
    weights, missing = np.empty(len(items), np.float32), np.empty(len(items), np.float32)
    count = 0
    for n in range(len(items)):
        repeated = False
        for earlier in range(n):
            repeated |= items[earlier] == items[n]
        if not repeated:
            read_row(ledger.items, factors.items, as_int(items[n]), rows[count])
            columns[count], weights[count] = count, parameters.new_weight
            missing[count] = ledger.items[items[n]].missing_weight
            count += 1
    gram, reg = (
        read_gram(ledger, factors.item_gram),
        row_reg(parameters.reg, parameters.reg_power, count),
    )
    sweeps = as_int(NEW_ROW_SWEEPS)
    solve_row(
        interest, rows, columns[:count], weights[:count], missing[:count], gram, 1.0, reg, sweeps
    )


@helper
def _makes_seen(request: Request, kind: int) -> bool:
    types = request.seen_types
    return len(types) == 0 or (kind < len(types) and types[kind] != 0)


@helper
def _note_history(
    ledger: Ledger, request: Request, row: int, bitmaps: U8, disliked: I32
) -> tuple[int, int]:
    """Mark a user's items, and list the newest dislikes. Gives the events and those dislikes."""
    by_type = len(request.seen_types) > 0
    hide_seen = by_type or not (
        request.include_seen or request.only_seen or len(request.candidates)
    )
    idle = ledger.users[request.user].newest_idle if request.user != NONE and hide_seen else NONE
    fence()
    while idle != NONE:
        event = ledger.events[idle]
        item, idle = event.item, event.user_before
        if 0 <= item < 8 * bitmaps.shape[1] and _makes_seen(request, event.type):
            set_bit(bitmaps, BLOCKED, item)
    history = dislikes = 0
    while row != NONE:
        event = ledger.events[row]
        item, over, row = event.item, event.over, event.user_before
        if item == NONE:  # it is being removed
            continue
        history += 1
        if event.flags & LIKED:
            set_bit(bitmaps, MET, item)
        if hide_seen and _makes_seen(request, event.type):
            set_bit(bitmaps, BLOCKED, item)
            if over != NONE:
                set_bit(bitmaps, BLOCKED, over)
        rating = event.rating  # only a pair's newest counts
        if not math.isnan(rating):
            rating = np.float32(math.nan) if has_bit(bitmaps, _RATED, item) else rating
            set_bit(bitmaps, _RATED, item)
        if is_dislike(ledger, event.type, rating) and not has_bit(bitmaps, DISLIKED, item):
            set_bit(bitmaps, DISLIKED, item)
            set_bit(bitmaps, BLOCKED, item)
            if dislikes < len(disliked):
                disliked[dislikes] = item
                dislikes += 1
    about_items = request.kind in (Kind.SIMILAR.value, Kind.TOGETHER.value)
    hide_recent = about_items or (hide_seen and not by_type)
    for item in request.recent:
        set_bit(bitmaps, MET, item)
        if hide_recent:
            set_bit(bitmaps, BLOCKED, item)
    return history + len(request.recent), dislikes


@helper
def block_others(bitmaps: U8, allowed: U8) -> None:
    blocked = bitmaps[BLOCKED]
    shared = min(len(blocked), len(allowed))
    for n in range(shared):
        blocked[n] |= ~allowed[n]
    blocked[shared:] = 0xFF


@helper
def _narrow(request: Request, bitmaps: U8) -> None:
    """Block what the request itself rules out."""
    for item in request.exclude:
        set_bit(bitmaps, BLOCKED, item)
    if len(request.allowed):
        block_others(bitmaps, request.allowed)
    for n in range(bitmaps.shape[1] if request.only_seen else 0):
        bitmaps[BLOCKED, n] |= ~bitmaps[MET, n]
    if len(request.candidates):
        bitmaps[_RATED] = 0  # it has served its purpose
        for item in request.candidates:
            set_bit(bitmaps, _RATED, item)
        for n in range(bitmaps.shape[1]):
            bitmaps[BLOCKED, n] |= ~bitmaps[_RATED, n]


@inner
def _last_items(ledger: Ledger, recent: I32, row: int, bitmaps: U8) -> tuple[I32, F32]:
    """The request's items and then the user's, newest first, with the weights of their events."""
    items, weights = np.empty(RECENT_ITEMS, np.int32), np.empty(RECENT_ITEMS, np.float32)
    count = 0
    for n in range(len(recent) - 1, -1, -1):
        if count < RECENT_ITEMS and not has_bit(bitmaps, DISLIKED, recent[n]):
            items[count], weights[count] = recent[n], 1.0
            count += 1
    while row != NONE and count < RECENT_ITEMS:
        event = ledger.events[row]
        item, row = event.item, event.user_before
        if item != NONE and event.flags & LIKED and not has_bit(bitmaps, DISLIKED, item):
            items[count], weights[count] = item, ledger.types[event.type].weight
            count += 1
    return items[:count], weights[:count]


@inner
def _novelties(ledger: Ledger, items: I32, weights: F32, decay: float, by_youth: bool) -> F32:
    novelties, total, fade = np.empty(len(items), np.float32), 0.0, 1.0
    for n in range(len(items)):
        item = ledger.items[items[n]]
        novelty = (1.0 if by_youth else item.novelty) * youth(item) * (item.words != 0)
        novelties[n] = weights[n] * fade * novelty
        total += weights[n] * fade
        fade *= decay
    for n in range(len(items)):
        novelties[n] = novelties[n] / total if novelties[n] > _LEAST_NOVELTY * total else 0.0
    return novelties


@kernel
def make_profile(ledger: Ledger, factors: Factors, request: Request) -> Profile:
    user, recent, parameters = request.user, request.recent, ledger.parameters[0]
    personal, rank = request.kind == Kind.PERSONAL.value, factors.users.shape[1]
    interest, taste = np.zeros(rank, np.float32), np.zeros(factors.taste_users.shape[1], np.float32)
    newest = as_int(NONE)
    if user != NONE:
        newest = ledger.users[user].newest
        fence()
        read_row(ledger.users, factors.users, user, interest)
        read_row(ledger.users, factors.taste_users, user, taste)
    items = load(ledger.counters, ITEMS)
    bitmaps = np.zeros((4, items // 16 * 2 + 2), np.uint8)
    disliked = np.empty(DISLIKED_ITEMS, np.int32)
    history, dislikes = _note_history(ledger, request, newest, bitmaps, disliked)
    _narrow(request, bitmaps)

    last_items, weights = _last_items(ledger, recent, newest if personal else NONE, bitmaps)
    if personal and user == NONE and len(last_items) and rank:
        _fold_in(ledger, factors, last_items, interest)
    decay = min(parameters.recent_decay, REQUEST_DECAY) if len(recent) else parameters.recent_decay
    decay = decay if personal else 1.0
    novelties = _novelties(ledger, last_items, weights, decay, request.kind == Kind.SIMILAR.value)
    last = _directions(ledger, factors, last_items, weights)
    towards, shares = decaying_mean(last, weights, decay)
    equal = np.ones(dislikes, np.float32)
    against = _directions(ledger, factors, disliked[:dislikes], equal)
    away = decaying_mean(against, equal, DISLIKE_DECAY)[0]

    trend = parameters.trend_weight if history else 1.0
    blend = 1.0, parameters.taste_weight, parameters.recent_weight, parameters.dislike_weight, trend
    if not personal:
        blend = _TREND_ALONE if request.kind == Kind.TRENDING.value else _ABOUT_ITEMS
    return Profile(
        interest,
        taste,
        towards,
        away,
        blend,
        last,
        last_items,
        weights,
        shares,
        novelties,
        history if personal else len(recent),
        items,
        bitmaps,
    )
