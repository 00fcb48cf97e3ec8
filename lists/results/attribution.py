"""The kernels behind results: which list earned each purchase, and what refunds left of it."""

import math
from typing import Any

import numpy as np

from freshrank.models.arrays import F64, I32, I64, Array
from freshrank.models.kernels.jit import helper, kernel
from freshrank.store.live.rules import PURCHASE, REFUND

WINDOW_US = 86_400_000_000
_SECOND_US = 1_000_000
# A refund looks for its purchase among this many of its user's noted events for the item.
_LOOK_BACK = 1000


def is_since(time: Any, since: int) -> Any:
    """A time in whole seconds may have been cut short, so it stands for that second's end."""
    return time + (time % _SECOND_US == 0) * (_SECOND_US - 1) >= since


_is_since = helper(is_since)


@helper
def _refund(outcomes: Array, values: F64, first: int, refund: int) -> None:
    """Take from the purchases in its own basket if there are any, and newest first."""
    owed, basket = outcomes[refund].value, outcomes[refund].basket
    earlier, named = range(refund - 1, max(first, refund - _LOOK_BACK) - 1, -1), False
    for n in earlier:
        named |= basket != 0 and outcomes[n].kind == PURCHASE and outcomes[n].basket == basket
    for n in earlier:
        if values[n] > 0 and (not named or outcomes[n].basket == basket):
            if math.isnan(owed):  # all of one purchase
                values[n] = 0.0
                return
            taken = min(owed, values[n])
            values[n], owed = values[n] - taken, owed - taken


@kernel
def kept_values(pairs: I64, outcomes: Array) -> F64:
    """The value that refunds have left of each outcome. They come sorted by pair, then by time."""
    values, first = np.zeros(len(pairs)), 0
    for n in range(len(pairs)):
        outcome = outcomes[n]
        if pairs[n] != pairs[first]:
            first = n
        if outcome.kind == REFUND:
            _refund(outcomes, values, first, n)
        elif outcome.kind == PURCHASE and not math.isnan(outcome.value):
            values[n] = outcome.value
    return values


@kernel
def credit(pairs: I64, outcomes: Array, weighty: Array, tags: I64) -> I64:
    """Which of one scenario's lists each of the sorted outcomes counts for, by tag; 0 for none.

    A purchase goes to the last of them that was named, but an event without weight, such as an
    impression, takes it from no other. Lists of other scenarios or versions play no part.
    """
    lists = np.zeros(len(pairs), np.int64)
    touch = click = -1  # the pair's last outcome that named one of these, and its last with weight
    for n in range(len(pairs)):
        outcome = outcomes[n]
        if n and pairs[n] != pairs[n - 1]:
            touch = click = -1
        for tag in tags:
            if outcome.list == tag:
                lists[n] = tag
        if lists[n] and outcome.kind != REFUND:
            touch, click = n, n if weighty[n] else click
        elif outcome.kind == PURCHASE:
            for earlier in (click, touch):
                if earlier >= 0 and outcome.sent - outcomes[earlier].sent <= WINDOW_US:
                    lists[n] = lists[earlier]
                    break
    return lists


@kernel
def count_events(events: Array, since: int, users: int) -> I32:
    """Each user's events since then."""
    counts = np.zeros(users, np.int32)
    for event in events:
        user = event.user
        if 0 <= user < users and _is_since(event.time, since):
            counts[user] += 1
    return counts
