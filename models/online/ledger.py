"""Recording events in their users' and their items' lists, and taking them out again.

A user's list is in order of time, and of arrival within one time. An item's list is roughly so,
which is all that walks need of it.
"""

import math
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, I32, Array
from freshrank.models.kernels.jit import as_int, borrowing, helper, inline, inner, kernel
from freshrank.models.kernels.vectors import prefetch_row
from freshrank.models.online import tables as t
from freshrank.models.online.atomics import fence, load, store
from freshrank.models.online.clock import move_clock, same_basket
from freshrank.models.online.people import DEEP, WINDOW, count_liked, set_counted
from freshrank.models.online.scale import is_dislike, is_stray
from freshrank.models.online.tables import NONE, Ledger, Rows
from freshrank.models.online.trend import find_top

# How far into an item's list a late event is put, and how far a removed one is looked for.
_LATE_STEPS, _REMOVED_STEPS = 8, 256
# Records are fetched into the cache so many rows ahead, and the events that they name half as many.
_AHEAD = 16


@helper
def item_exists(ledger: Ledger, item: int) -> bool:
    """Whether an event or the catalogue names an item, and it is neither deleted nor an alias."""
    record = ledger.items[item]
    named = (record.count + record.losses > 0) | (record.flags & t.LISTED > 0)
    return bool(named & (record.flags & (t.DELETED | t.ALIAS) == 0))


@helper
def product_of(ledger: Ledger, item: int) -> int:
    """The row that holds what is learnt of an item. Without groups, its record is not read."""
    return as_int(ledger.items[item].product if ledger.counters[t.FOLLOWERS] else item)


@kernel
def existing(ledger: Ledger, items: I32) -> Array:
    """`item_exists` for each of these rows, which may be NONE or lie beyond the last."""
    found, count = np.empty(len(items), np.bool_), load(ledger.counters, t.ITEMS)
    for n in range(len(items)):
        found[n] = 0 <= items[n] < count and item_exists(ledger, items[n])
    return found


@borrowing
@inline
def span_bounds(span: int) -> tuple[int, int]:
    """Where the values that a span points at start and stop in their pool."""
    start = span >> t.SPAN_BITS
    return start, start + (span & t.SPAN_LENGTH)


@kernel
def grow(ledger: Ledger, users: int, items: int) -> None:
    """Add empty rows, up to these counts."""
    for user in range(ledger.counters[t.USERS], users):
        ledger.users[user].newest = ledger.users[user].newest_idle = NONE
    for item in range(ledger.counters[t.ITEMS], items):
        ledger.items[item].newest = ledger.items[item].next_variant = NONE
        ledger.items[item].product = item
    store(ledger.counters, t.USERS, users)
    store(ledger.counters, t.ITEMS, items)


@helper
def _set_newest(user: Any, event: Any, row: int) -> None:
    if event.flags & t.IDLE:
        user.newest_idle = row
    else:
        user.newest = row


@helper
def link_to_user(ledger: Ledger, row: int) -> None:
    """An event older than its user's whole `WINDOW` goes just behind it, until the next model."""
    events, event = ledger.events, ledger.events[row]
    user = ledger.users[event.user]
    after, before = NONE, as_int(user.newest_idle if event.flags & t.IDLE else user.newest)
    for _ in range(WINDOW):
        if before == NONE or events[before].time <= event.time:
            break
        after, before = before, events[before].user_before
    event.user_before, event.user_after = before, after
    fence()
    if before != NONE:
        events[before].user_after = row
    if after == NONE:
        _set_newest(user, event, row)
    else:
        events[after].user_before = row
    ledger.counters[t.ACTIVE_USERS] += user.count + user.impressions == 0
    user.count += 1
    ledger.counters[t.LONGEST] = max(ledger.counters[t.LONGEST], user.count)
    if event.flags & t.IDLE:
        user.idle += 1
    else:
        user.recount = max(user.recount, DEEP if ledger.types[event.type].refund else WINDOW)


@helper
def _unlink_from_user(ledger: Ledger, event: Any) -> None:
    user = ledger.users[event.user]
    if event.user_before != NONE:
        ledger.events[event.user_before].user_after = event.user_after
    if event.user_after == NONE:
        _set_newest(user, event, event.user_before)
    else:
        ledger.events[event.user_after].user_before = event.user_before
    user.count -= 1
    user.idle -= event.flags & t.IDLE > 0
    user.recount = DEEP
    ledger.counters[t.ACTIVE_USERS] -= user.count + user.impressions == 0


@helper
def is_reload(event: Any, other: Any) -> bool:
    """Whether an event only repeats another of its item."""
    same = other.user == event.user and other.type == event.type
    return bool(same and same_basket(event.basket, event.time, other))


@helper
def link_to_item(ledger: Ledger, row: int) -> None:
    """Reloads and events from long ago go to the end, where they hide nobody from a walk."""
    events, event = ledger.events, ledger.events[row]
    item = ledger.items[event.item]
    after, before = NONE, as_int(item.newest)
    for step in range(_LATE_STEPS + 1):
        if before == NONE:
            break
        other = events[before]
        if step == _LATE_STEPS or is_reload(event, other):
            after, before = item.last, NONE
        elif other.time > event.time or other.item == NONE:
            after, before = before, other.item_before
        else:
            break
    event.item_before = before
    fence()
    if before == NONE:
        item.last = row
    if after == NONE:
        item.newest = row
    else:
        events[after].item_before = row


@borrowing
@inner
def prune(ledger: Ledger, item: int, steps: int) -> None:
    """Unlink the removed events among this many at the start of an item's list."""
    events, record = ledger.events, ledger.items[item]
    kept, row = NONE, as_int(record.newest)
    while row != NONE and steps > 0:
        before = events[row].item_before
        if events[row].item != NONE:
            kept = row
        elif kept == NONE:
            record.newest = before
        else:
            events[kept].item_before = before
        row, steps = before, steps - 1
    if row == NONE:
        record.last = kept


@helper
def _tally(ledger: Ledger, event: Any, sign: int) -> None:
    ledger.types[event.type].count += sign
    if ledger.types[event.type].uncounted:
        return
    ledger.items[event.item].count += sign
    count_liked(ledger, event.item, event.flags, sign)
    ledger.items[event.variant].own += sign
    ledger.items[event.variant].wanted += sign * ledger.types[event.type].weight
    if event.over != NONE:
        ledger.items[event.over].losses += sign
    if not math.isnan(event.rating):
        ledger.counters[t.RATINGS] += sign
        if is_stray(ledger, event.rating):
            ledger.counters[t.STRAY_RATINGS] += sign
            if sign > 0:
                ledger.parameters[0].stray_rating = event.rating


@helper
def _first_flags(ledger: Ledger, event: Any) -> int:
    kind = ledger.types[event.type]
    if is_dislike(ledger, event.type, event.rating):
        return 0
    if kind.weight > 0:
        return t.LIKED
    return t.IDLE if math.isnan(event.rating) and event.over == NONE and kind.idle else 0


@helper
def enter_event(ledger: Ledger, event: Any, rows: Rows, n: int) -> None:
    """Write and count the n-th of these rows, which follow the recorded ones. It gets no links."""
    event.user, event.item, event.over = rows.users[n], rows.items[n], rows.overs[n]
    event.rating, event.type, event.outcome = rows.ratings[n], rows.types[n], rows.outcomes[n]
    event.time, event.basket = rows.times[n], rows.baskets[n]
    event.sequence = ledger.counters[t.EVENTS] + n - ledger.counters[t.UNCOUNTED]
    event.variant, event.flags = event.item, _first_flags(ledger, event)
    if not event.flags & t.IDLE:
        event.item = product_of(ledger, event.item)
    _tally(ledger, event, 1)
    if ledger.types[event.type].uncounted:
        ledger.counters[t.UNCOUNTED] += 1
    else:
        move_clock(ledger, event)
        ledger.shown[t.NEWEST] = max(ledger.shown[t.NEWEST], event.time)


@helper
def count_entered(ledger: Ledger, count: int) -> None:
    ledger.shown[t.NOW] = max(ledger.shown[t.NOW], ledger.shown[t.NEWEST])
    store(ledger.counters, t.EVENTS, ledger.counters[t.EVENTS] + count)


@helper
def _fetch_ahead(ledger: Ledger, rows: Rows, n: int) -> None:
    far, near = n + _AHEAD, n + _AHEAD // 2
    if far < len(rows.users):
        prefetch_row(ledger.users, rows.users[far])
        prefetch_row(ledger.items, rows.items[far])
    if near < len(rows.users):
        prefetch_row(ledger.events, max(ledger.users[rows.users[near]].newest, 0))
        prefetch_row(ledger.events, max(ledger.items[rows.items[near]].newest, 0))


@borrowing
@kernel
def append(ledger: Ledger, rows: Rows) -> None:
    """Link events into their lists; `recount` must follow."""
    for n in range(len(rows.users)):
        row = ledger.counters[t.EVENTS] + n
        _fetch_ahead(ledger, rows, n)
        enter_event(ledger, ledger.events[row], rows, n)
        link_to_user(ledger, row)
        if not ledger.events[row].flags & t.IDLE:
            link_to_item(ledger, row)
    count_entered(ledger, len(rows.users))


@kernel
def take_out(ledger: Ledger, sizes: F32, rows: I32, heir: int) -> None:
    """Blank these events. If there is an `heir` they go to that user, and come newest first."""
    fell = False
    for n in range(len(rows) - 1, -1, -1):
        row = as_int(rows[n])
        event = ledger.events[row]
        fell |= set_counted(ledger, sizes, row, event.flags & ~(t.PERSON | t.REPEATER), 0)
        _unlink_from_user(ledger, event)
        if heir != NONE:
            event.user = heir
            link_to_user(ledger, row)
            ledger.users[heir].recount = DEEP
        else:
            item = as_int(event.item)
            _tally(ledger, event, -1)
            event.user = event.item = event.variant = event.over = NONE
            event.rating = math.nan
            event.type = event.flags = event.basket = event.time = event.outcome = 0
            prune(ledger, item, _REMOVED_STEPS)
    ledger.counters[t.REMOVED if heir == NONE else t.MOVED] += len(rows)
    if fell:
        find_top(ledger, sizes)


@kernel
def user_events(ledger: Ledger, user: int) -> I32:
    """The rows of a user's events, newest first, and then likewise those of the idle ones."""
    firsts = ledger.users[user].newest, ledger.users[user].newest_idle
    fence()
    rows = np.empty(ledger.users[user].count, np.int32)
    found = 0
    for row in firsts:
        while row != NONE and found < len(rows):
            if ledger.events[row].item != NONE:
                rows[found] = row
                found += 1
            row = ledger.events[row].user_before
    return rows[:found]


@kernel
def older_than(ledger: Ledger, before: int, rows: I32) -> tuple[int, int]:
    """List the events before a time, until `rows` is full. Gives their count, and the next time."""
    count, oldest = 0, np.iinfo(np.int64).max
    for row in range(ledger.counters[t.EVENTS]):
        event = ledger.events[row]
        if event.item != NONE and event.time >= before:
            oldest = min(oldest, event.time)
        elif event.item != NONE and count < len(rows):
            rows[count] = row
            count += 1
    return count, oldest


@kernel
def count_off(groups: I32, counts: I32) -> I32:
    """Number each member within its group, going on from that group's count, which grows."""
    numbers = np.empty(len(groups), np.int32)
    for n in range(len(groups)):
        numbers[n] = counts[groups[n]]
        counts[groups[n]] += 1
    return numbers
