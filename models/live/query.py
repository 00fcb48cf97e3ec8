"""Turning a user's events, or a visitor's last items, into the vectors that score items.

    score(i) = interest·qᵢ + taste·bᵢ + (recent − dislikes)·qᵢ/|qᵢ| + trend × √countᵢ

Each vector already carries its head's weight. The recent and dislike vectors are made from the
items' current factors at each request, so they need no storage and never go stale.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import F32, F64, I32, U8, Array
from models.eals.rows import solve_row
from models.jit import as_int, borrowing, inline, kernel
from models.live.atomics import begin_read, fence, load, unchanged
from models.live.index import TINY, length
from models.live.learn import NEW_ROW_SWEEPS, row_reg
from models.live.ledger import is_low
from models.live.tables import GRAM_VERSION, ITEMS, NONE, Factors, Ledger

RECENT_ITEMS = 32
DISLIKED_ITEMS = 32
DISLIKE_DECAY = 0.9
# Items that come with a request fade the user's older ones at least this fast.
REQUEST_DECAY = 0.6

# Rows of Query.marks, each a bit an item.
BLOCKED, DISLIKED, _RATED = range(3)


class Query(NamedTuple):
    interest: F32
    taste: F32
    recent: F32
    dislikes: F32
    trend: float
    last: F32  # unit vectors of the last items, newest first
    last_items: I32
    last_shares: F32  # each one's part in `recent`
    history: int  # how many events describe this user
    items: int  # how many items there were when the query was made
    marks: U8


@borrowing
@inline
def mark(marks: U8, row: int, item: int) -> None:
    marks[row, item >> 3] |= 1 << (item & 7)


@borrowing
@inline
def marked(marks: U8, row: int, item: int) -> bool:
    return bool(marks[row, item >> 3] >> (item & 7) & 1)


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


@kernel
def _decaying_mean(
    ledger: Ledger,
    factors: Factors,
    items: I32,
    shares: F32,
    decay: float,
    weight: float,
    units: F32,
) -> F32:
    """`weight` × the mean of unit vectors, newest first. Fills `units`; `shares` become final."""
    total, fade = 0.0, 1.0
    for n in range(len(items)):
        unit = units[n]
        read_row(ledger.items, factors.items, as_int(items[n]), unit)
        norm = length(unit)
        scale = np.float32(1.0 / norm if norm > TINY else 0.0)
        for f in range(len(unit)):
            unit[f] *= scale
        shares[n] *= fade if norm > TINY else 0.0
        total += shares[n]
        fade *= decay
    mean = np.zeros(units.shape[1], np.float32)
    for n in range(len(items) if total > 0 else 0):
        shares[n] *= weight / total
        share, unit = shares[n], units[n]
        for f in range(len(mean)):
            mean[f] += share * unit[f]
    return mean


@kernel
def _fold_in(ledger: Ledger, factors: Factors, items: I32, interest: F32) -> None:
    """The p that a visitor would have as a user who had viewed these items."""
    dials = ledger.dials[0]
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
            columns[count], weights[count] = count, dials.new_weight
            missing[count] = ledger.items[items[n]].missing_weight
            count += 1
    gram, reg = read_gram(ledger, factors.item_gram), row_reg(dials.reg, dials.reg_power, count)
    sweeps = as_int(NEW_ROW_SWEEPS)
    solve_row(
        interest, rows, columns[:count], weights[:count], missing[:count], gram, 1.0, reg, sweeps
    )


@kernel
def make_query(
    ledger: Ledger, factors: Factors, user: int, recent: I32, include_seen: bool
) -> Query:
    """The query of `user` (or NONE), who has just looked at the known items `recent`."""
    dials, events, types = ledger.dials[0], ledger.events, ledger.types
    rank = factors.users.shape[1]
    interest, taste = np.zeros(rank, np.float32), np.zeros(factors.taste_users.shape[1], np.float32)
    newest = NONE
    if user != NONE:
        newest = ledger.users[user].newest
        fence()
        read_row(ledger.users, factors.users, user, interest)
        read_row(ledger.users, factors.taste_users, user, taste)
        for f in range(len(taste)):
            taste[f] *= dials.taste_weight
    items = load(ledger.counters, ITEMS)
    marks = np.zeros((3, items // 8 + 1), np.uint8)

    disliked = np.empty(DISLIKED_ITEMS, np.int32)
    history, dislikes, row = len(recent), 0, newest
    while row != NONE:
        event = events[row]
        item, over, row = event.item, event.over, event.user_before
        if item == NONE:
            continue
        history += 1
        if not include_seen:
            mark(marks, BLOCKED, item)
            if over != NONE:
                mark(marks, BLOCKED, over)
        against = types[event.type].dislike
        if not math.isnan(event.rating) and not marked(marks, _RATED, item):
            mark(marks, _RATED, item)
            against |= is_low(ledger.dials, event.rating)
        if against and not marked(marks, DISLIKED, item):
            mark(marks, DISLIKED, item)
            mark(marks, BLOCKED, item)
            if dislikes < DISLIKED_ITEMS:
                disliked[dislikes] = item
                dislikes += 1

    last_items, shares = np.empty(RECENT_ITEMS, np.int32), np.empty(RECENT_ITEMS, np.float32)
    count, row = 0, newest
    for n in range(len(recent) - 1, -1, -1):
        if not include_seen:
            mark(marks, BLOCKED, recent[n])
        if count < RECENT_ITEMS and not marked(marks, DISLIKED, recent[n]):
            last_items[count], shares[count] = recent[n], 1.0
            count += 1
    if user == NONE and count and rank:
        _fold_in(ledger, factors, last_items[:count], interest)
    while row != NONE and count < RECENT_ITEMS:
        item, weight = events[row].item, types[events[row].type].weight
        if item != NONE and weight > 0 and not marked(marks, DISLIKED, item):
            last_items[count], shares[count] = item, weight
            count += 1
        row = events[row].user_before

    last_items, shares = last_items[:count], shares[:count]
    last = np.empty((count, rank), np.float32)
    decay = min(dials.recent_decay, REQUEST_DECAY) if len(recent) else dials.recent_decay
    towards = _decaying_mean(ledger, factors, last_items, shares, decay, dials.recent_weight, last)
    away = _decaying_mean(
        ledger,
        factors,
        disliked[:dislikes],
        np.ones(dislikes, np.float32),
        DISLIKE_DECAY,
        dials.dislike_weight,
        np.empty((dislikes, rank), np.float32),
    )
    trend = dials.trend_weight if history else 1.0
    return Query(
        interest, taste, towards, away, trend, last, last_items, shares, history, items, marks
    )
