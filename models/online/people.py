"""Counting people, not events: which of a user's events count, and for how much.

Of a user's events with one item, one stands for them: the newest, unless a weightier one came
shortly before it. Only those among the user's newest `WINDOW` events add to the trend, and those
of one hour share a budget. A purchase is cancelled once later refunds have taken all its value.

All of it is worked out again from the user's list whenever that changes, and only the difference
is written. So late events, merges and erasure need no rules of their own.
"""

import math
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, I32, Array
from freshrank.models.kernels.jit import borrowing, helper, inner, kernel
from freshrank.models.kernels.vectors import address, prefetch, prefetch_row
from freshrank.models.online import tables as t
from freshrank.models.online.scale import is_dislike
from freshrank.models.online.tables import DAY, HOUR, NONE, Ledger
from freshrank.models.online.trend import add_share, find_top, follow_clock, share_of

WINDOW = 1024
# After a refund or an edit, this many of the user's events are looked at again.
DEEP = 65_536
# One user's shares in an hour are halved until they come to no more than this many events'.
HOURLY_BUDGET = 32
_SHORTLY = 7 * DAY

# A refund looks at this many of its user's purchases of the item.
_LOOK_BACK = 256
# Shares of a discount are rounded, so a purchase is cancelled if no more than this part is left.
_CRUMB = 0.01

# So many events are fetched into the cache together, before their users are counted.
_FETCHED = 1024

_STEP = np.dtype(
    [
        *((name, "i4") for name in ("row", "pair", "flags", "share")),
        ("bought", "i4"),  # for a purchase: the step of its pair's purchase before it
        ("left", "f4"),  # and what refunds have left of its value
    ]
)
_PAIR = np.dtype(
    [
        *((name, "i4") for name in ("bought", "chosen", "strongest")),  # these are steps
        *((name, "?") for name in ("rated", "disliked", "repeated")),
        ("newest", "i8"),
    ],
    align=True,
)


@helper
def count_liked(ledger: Ledger, item: int, flags: int, sign: int) -> None:
    """Count an event that has these flags for an item, or take it out."""
    ledger.items[item].liked += sign * (flags & t.LIKED)
    ledger.counters[t.LIKES] += sign * (flags & t.LIKED)


@helper
def set_counted(ledger: Ledger, sizes: F32, row: int, flags: int, share: int) -> bool:
    """Give an event these flags and this share. True if the trend's top may have fallen."""
    event, fell = ledger.events[row], False
    if flags != event.flags:
        item = ledger.items[event.item]
        people = int(flags & t.PERSON > 0) - int(event.flags & t.PERSON > 0)
        repeaters = int(flags & t.REPEATER > 0) - int(event.flags & t.REPEATER > 0)
        item.people += people
        item.repeaters += repeaters
        ledger.counters[t.PAIRS] += people
        ledger.counters[t.REPEATS] += repeaters
        count_liked(ledger, event.item, event.flags, -1)
        count_liked(ledger, event.item, flags, 1)
        event.flags = flags
    if share != event.share:
        before = share_of(ledger, event)
        ledger.users[event.user].shares += int(share > 0) - int(event.share > 0)
        event.share = share
        fell = add_share(ledger, sizes, row, share_of(ledger, event) - before)
    return fell


@helper
def _weight(ledger: Ledger, step: Any) -> float:
    return float(ledger.types[ledger.events[step.row].type].weight)


@helper
def _value(ledger: Ledger, step: Any) -> float:
    outcome = ledger.events[step.row].outcome
    return float(ledger.values[outcome]) if 0 < outcome < len(ledger.values) else math.nan


@helper
def _refund(ledger: Ledger, steps: Array, refund: Any, newest: int) -> None:
    """Take its value from the purchases in its own basket if there are any, and newest first.

    If it or a purchase has no value, it cancels that one purchase.
    """
    owed, event = _value(ledger, refund), ledger.events[refund.row]
    named, at = False, newest
    for _ in range(_LOOK_BACK):
        if at == NONE or named or event.basket == 0:
            break
        bought, at = ledger.events[steps[at].row], int(steps[at].bought)
        named = bought.basket == event.basket and bought.variant == event.variant
    at = newest
    for _ in range(_LOOK_BACK):
        if at == NONE:
            return
        step = steps[at]
        bought, at = ledger.events[step.row], int(step.bought)
        if (
            step.flags
            or bought.variant != event.variant
            or (named and bought.basket != event.basket)
        ):
            continue
        if math.isnan(owed) or not step.left > 0:
            step.flags = t.CANCELLED
            return
        taken, crumb = min(owed, float(step.left)), _CRUMB * _value(ledger, step)
        step.left, owed = step.left - taken, owed - taken
        if step.left <= crumb:
            step.flags = t.CANCELLED
        if owed <= crumb:
            return


@helper
def _cancel(ledger: Ledger, steps: Array, pairs: Array, first: int, count: int) -> None:
    """Flag the purchases among these steps that their refunds cancel."""
    for n in range(count - 1, first - 1, -1):
        step, pair = steps[n], pairs[steps[n].pair]
        kind = ledger.types[ledger.events[step.row].type]
        if kind.purchase:
            step.bought, step.left, pair.bought = pair.bought, _value(ledger, step), n
        elif kind.refund:
            _refund(ledger, steps, step, int(pair.bought))


@helper
def _note(ledger: Ledger, steps: Array, n: int, pair: Any) -> None:
    """Note what step `n`, the oldest so far, says of its pair."""
    event = ledger.events[steps[n].row]
    kind = ledger.types[event.type]
    pair.disliked |= is_dislike(ledger, event.type, math.nan if pair.rated else event.rating)
    pair.rated |= not math.isnan(event.rating)
    if kind.weight > 0 and not steps[n].flags:
        steps[n].flags = t.LIKED
        if pair.chosen == NONE:
            pair.chosen, pair.strongest, pair.newest = n, n, event.time
            return
        near = pair.newest - event.time <= _SHORTLY and n < WINDOW
        if near and kind.weight > _weight(ledger, steps[pair.chosen]):
            pair.chosen = n
        # A view and then a purchase are no repeat. Two purchases are, and so are two views alone.
        strongest = _weight(ledger, steps[pair.strongest])
        if kind.weight > strongest:
            pair.strongest, pair.repeated = n, False
        elif kind.weight == strongest:
            other = ledger.events[steps[pair.strongest].row]
            pair.repeated |= other.time != event.time or other.basket != event.basket


@helper
def _share_out(ledger: Ledger, steps: Array, count: int) -> None:
    """Give a share to each step that stands for its user, an hour at a time."""
    start = 0
    while start < count:
        hour, stop, people = ledger.events[steps[start].row].time // HOUR, start, 0
        while stop < count and ledger.events[steps[stop].row].time >= hour * HOUR:
            people += steps[stop].flags & t.PERSON > 0
            stop += 1
        share = 1
        while people > HOURLY_BUDGET << share - 1:
            share += 1
        for n in range(start, stop):
            steps[n].share = share if steps[n].flags & t.PERSON else 0
        start = stop


@borrowing
@inner
def _recount(ledger: Ledger, sizes: F32, user: int, slots: I32, steps: Array, pairs: Array) -> bool:
    record, events = ledger.users[user], ledger.events
    row, count, found, shares, refund = record.newest, 0, 0, 0, NONE
    while row != NONE and count < record.recount:
        item, step = events[row].item, steps[count]
        if slots[item] == 0:
            pair = pairs[found]
            pair.bought = pair.chosen = NONE
            pair.rated = pair.disliked = pair.repeated = False
            found += 1
            slots[item] = found
        step.row, step.pair, step.flags, step.share = row, slots[item] - 1, 0, 0
        if refund == NONE and ledger.types[events[row].type].refund:
            refund = count  # what is older must wait until refunds are settled
        if refund == NONE:
            _note(ledger, steps, count, pairs[step.pair])
        shares += events[row].share > 0
        row, count = events[row].user_before, count + 1
    if refund != NONE:
        _cancel(ledger, steps, pairs, refund, count)
        for n in range(refund, count):
            _note(ledger, steps, n, pairs[steps[n].pair])
    for n in range(count):
        step, pair = steps[n], pairs[steps[n].pair]
        slots[events[step.row].item] = 0
        if pair.disliked:
            step.flags &= ~t.LIKED
        elif pair.chosen == n:
            step.flags |= t.PERSON | t.REPEATER * pair.repeated
    _share_out(ledger, steps, min(count, WINDOW))

    # Events that have left the window lose their shares, and keep their flags.
    beyond, fell = record.shares - shares, False
    for n in range(count):
        fell |= set_counted(ledger, sizes, steps[n].row, steps[n].flags, steps[n].share)
    while beyond > 0 and row != NONE:
        beyond -= events[row].share > 0
        fell |= set_counted(ledger, sizes, row, events[row].flags, 0)
        row = events[row].user_before
    record.recount = 0
    return fell


@borrowing
@inner
def _fetch(ledger: Ledger, users: I32, start: int, slots: I32, rows: I32) -> int:
    """Walk the lists of some users from `start` on side by side, and give the place after them.

    In a long history every step misses the cache. In this way many of them wait at once.
    """
    stop, lists, steps = start, 0, 0
    while stop < len(users) and steps < _FETCHED:
        record = ledger.users[users[stop]]
        if record.recount and record.newest != NONE:
            rows[lists] = record.newest
            prefetch_row(ledger.events, record.newest)
            lists, steps = lists + 1, steps + min(record.recount, record.count)
        stop += 1
    for row in rows[:lists]:  # the newest event's item is the likeliest to be counted
        prefetch_row(ledger.items, ledger.events[row].item)
    for _ in range(WINDOW):
        if lists < 2:
            break
        walked, lists = lists, 0
        for n in range(walked):
            event = ledger.events[rows[n]]
            prefetch(address(slots, 0), event.item)
            if event.user_before != NONE:
                prefetch_row(ledger.events, event.user_before)
                rows[lists] = event.user_before
                lists += 1
    return stop


@kernel
def recount(ledger: Ledger, sizes: F32, users: I32, slots: I32) -> None:
    """Count these users anew, as deep as their `recount` asks.

    `slots` is scratch: zeros, one for each item. It is left as it was.
    """
    follow_clock(ledger, sizes)
    most, fetched, fallen_from = 0, 0, -1.0
    for user in users:
        most = max(most, min(ledger.users[user].recount, ledger.users[user].count))
    steps, pairs = np.empty(most, _STEP), np.empty(most, _PAIR)
    rows = np.empty(min(len(users), _FETCHED), np.int32)
    for n, user in enumerate(users):
        if n == fetched:
            fetched = _fetch(ledger, users, n, slots, rows)
        if ledger.users[user].recount and _recount(ledger, sizes, user, slots, steps, pairs):
            fallen_from = ledger.parameters[0].trend_top
    if ledger.parameters[0].trend_top <= fallen_from:  # or else an item has since risen past it
        find_top(ledger, sizes)
