"""What one user's events, or a visitor's last items, give. It serves all the shelves of a page.

The dislike vector, like the recent one, is made from the items' current factors at each request,
so it needs no storage and never goes stale.
"""

import math
from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, F64, I32, I64, Array
from freshrank.models.eals.rows import solve_row
from freshrank.models.kernels.jit import as_int, borrowing, inner, kernel
from freshrank.models.kernels.pinning import pin
from freshrank.models.online.atomics import begin_read, fence, load, unchanged
from freshrank.models.online.index import TINY, length
from freshrank.models.online.learn import NEW_ROW_SWEEPS, row_reg
from freshrank.models.online.ledger import product_of
from freshrank.models.online.scale import is_dislike, place_on_scale
from freshrank.models.online.tables import GRAM_VERSION, ITEMS, LIKED, NONE, Ledger
from freshrank.models.ranking.bits import add, has, no_items
from freshrank.models.ranking.heads import LiveModel
from freshrank.models.ranking.orders import count_lines, is_ordering
from freshrank.models.ranking.shown import Shown, read_shown
from freshrank.models.sequence.ties import fading

RECENT_ITEMS = 32
DISLIKED_ITEMS = 32
DISLIKE_DECAY = 0.9
# A rating below this share of the scale is poor. Among better events it still shows what a user
# turns to. If there are so many, and they make up half of what the user met, they turn lists away.
_POOR_SHARE, _LEAST_POOR = 0.35, 2


class Person(NamedTuple):
    live: LiveModel
    user: int  # or NONE, also if they have only impressions
    recent: I32  # products just looked at, oldest first
    recent_variants: I32
    newest: int  # where their list of events started
    events: int  # how long it was
    items: int  # how many there were. No later one is listed for this person.
    interest: F32
    taste: F32
    dislikes: F32
    last_items: I32  # newest first
    last_weights: F32  # of their events
    last_ties: int  # which are lines of one order, as `ties` explains
    seen: I64  # bitmaps. This one leaves out idle events.
    met: I64
    disliked: I64
    shown: Shown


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
def read_gram(counters: I64, gram: F64) -> F64:
    """A whole copy of Sp or Sq."""
    while True:
        version, copy = begin_read(counters, GRAM_VERSION), gram.copy()
        if unchanged(counters, GRAM_VERSION, version):
            return copy


@kernel
def directions(live: LiveModel, items: I32, weights: F32) -> tuple[F32, F32]:
    """These items' unit vectors, and their weights. One that has no direction loses its weight."""
    locks, table, kept = live.ledger.items, live.factors.items, np.empty(len(items), np.float32)
    units = np.empty((len(items), table.shape[1]), np.float32)
    for n in range(len(items)):
        row = units[n]
        read_row(locks, table, items[n], row)
        norm = length(row)
        scale = np.float32(1.0 / norm if norm > TINY else 0.0)
        for f in range(len(row)):
            row[f] *= scale
        kept[n] = weights[n] * (norm > TINY)
    return units, kept


@kernel
def decaying_mean(units: F32, weights: F32, decay: float, ties: int) -> tuple[F32, F32]:
    """The mean of vectors that come newest first, and each one's share in it."""
    shares, total = np.empty(len(weights), np.float32), 0.0
    fades = fading(1.0, decay, len(weights), ties)
    for n in range(len(weights)):
        shares[n] = weights[n] * fades[n]
        total += shares[n]
    mean = np.zeros(units.shape[1], np.float32)
    for n in range(len(weights) if total > 0 else 0):
        shares[n] /= total
        share, row = shares[n], units[n]
        for f in range(len(mean)):
            mean[f] += share * row[f]
    return mean, shares


@inner
def _fold_in(live: LiveModel, items: I32, interest: F32) -> None:
    """The p that a visitor would have as a user who had viewed these items."""
    records, parameters, count = live.ledger.items, live.ledger.parameters[0], 0
    rows, columns = (
        np.empty((len(items), len(interest)), np.float32),
        np.empty(len(items), np.int32),
    )
    weights, missing = np.empty(len(items), np.float32), np.empty(len(items), np.float32)
    for n in range(len(items)):
        repeated = False
        for earlier in range(n):
            repeated |= items[earlier] == items[n]
        if not repeated:
            read_row(records, live.factors.items, items[n], rows[count])
            columns[count], weights[count] = count, parameters.new_weight
            missing[count] = records[items[n]].missing_weight
            count += 1
    gram = read_gram(live.ledger.counters, live.factors.item_gram)
    reg = row_reg(parameters.reg, parameters.reg_power, count)
    solve_row(interest, rows, columns[:count], weights, missing, gram, 1.0, reg, NEW_ROW_SWEEPS)


@inner
def _history(
    ledger: Ledger, row: int, items: int, displeased: bool
) -> tuple[int, I64, I64, I64, I32, bool]:
    """How many events there are, the items seen, met and disliked, and the last dislikes.

    Last comes whether the user is `displeased`. Given that, poor ratings count as dislikes.
    """
    seen, met, disliked, rated = no_items(items), no_items(items), no_items(items), no_items(items)
    events, newest, count, dislikes = ledger.events, np.empty(DISLIKED_ITEMS, np.int32), 0, 0
    poor = liked = 0
    while row != NONE:
        event = events[row]
        item, over, row = event.item, event.over, event.user_before
        if not 0 <= item < items:  # it is being removed, or came late and names a newer item
            continue
        count += 1
        add(seen, item)
        if over != NONE:
            add(seen, product_of(ledger, over))
        if event.flags & LIKED:
            liked += not has(met, item)
            add(met, item)
        rating, low = event.rating, False  # only a pair's newest counts
        if not math.isnan(rating):
            rating = np.float32(math.nan) if has(rated, item) else rating
            add(rated, item)
            low = place_on_scale(ledger.parameters, rating) < _POOR_SHARE  # type: ignore[arg-type]
            poor += low and event.flags & LIKED != 0
        if (is_dislike(ledger, event.type, rating) or (low and displeased)) and not has(
            disliked, item
        ):
            add(disliked, item)
            if dislikes < DISLIKED_ITEMS:
                newest[dislikes] = item
                dislikes += 1
    return count, seen, met, disliked, newest[:dislikes], poor >= max(liked / 2, _LEAST_POOR)


@kernel
def last_items(ledger: Ledger, given: I32, row: int, disliked: I64) -> tuple[I32, F32, int]:
    """Given items and then those of the events from `row` on, newest first, with weights and ties.

    An order with more lines than there is room for gives an even sample of them.
    """
    items, weights = np.empty(RECENT_ITEMS, np.int32), np.empty(RECENT_ITEMS, np.float32)
    count, ties, known, ordering = 0, 0, load(ledger.counters, ITEMS), is_ordering(ledger, row)
    for n in range(len(given) - 1, -1, -1):
        if count < RECENT_ITEMS and not has(disliked, given[n]):
            items[count], weights[count] = given[n], 1.0
            count += 1
    while row != NONE and count < RECENT_ITEMS:
        lines = 1 if ordering else count_lines(ledger, row)
        first, room = count, RECENT_ITEMS - count
        for line in range(lines):
            if row == NONE:  # some were removed meanwhile
                break
            event, sampled = ledger.events[row], lines <= room or line * room % lines < room
            item, row = event.item, event.user_before
            if sampled and 0 <= item < known and event.flags & LIKED and not has(disliked, item):
                items[count], weights[count] = item, ledger.types[event.type].weight
                ties |= as_int(count > first) << count
                count += 1
    return items[:count], weights[:count], ties


@kernel
def _make_person(live: LiveModel, user: int, variants: I32, impressions: int, now: int) -> Person:
    whose = user
    ledger, factors, newest = live.ledger, live.factors, as_int(NONE)
    interest = np.zeros(factors.users.shape[1], np.float32)
    taste = np.zeros(factors.taste_users.shape[1], np.float32)
    user = user if user != NONE and ledger.users[user].count else NONE
    if user != NONE:
        newest = ledger.users[user].newest
        fence()
        read_row(ledger.users, factors.users, user, interest)
        read_row(ledger.users, factors.taste_users, user, taste)
    items, recent = load(ledger.counters, ITEMS), variants.copy()
    for n in range(len(variants)):
        recent[n] = product_of(ledger, variants[n])
    events, seen, met, disliked, dislikes, displeased = _history(ledger, newest, items, False)
    avoided = disliked
    if displeased:
        avoided, dislikes = _history(ledger, newest, items, True)[3:5]
        interest[:] = 0.0
    for item in recent:
        add(seen, item)
        add(met, item)
    last, weights, ties = last_items(ledger, recent, newest, avoided)
    if (newest == NONE or displeased) and len(last) and len(interest):
        _fold_in(live, last, interest)
    units, equal = directions(live, dislikes, np.full(len(dislikes), np.float32(1.0)))
    away = decaying_mean(units, equal, DISLIKE_DECAY, 0)[0]
    history = live, user, recent, variants, newest, events, items
    shown = read_shown(ledger, whose, impressions, now, met, items)
    wishes = interest, taste, away, last, weights, ties
    return pin(Person(*history, *wishes, seen, met, disliked, shown))


def make_person(
    live: LiveModel, user: int, recent: I32, impressions: int = 0, now: int = 0
) -> Person:
    """With no user and no items, it is someone who gets what trends.

    The user's first so many `impressions` count, as they stand at the time `now`.
    """
    return _make_person(live, user, recent, impressions, now)
