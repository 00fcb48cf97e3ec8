"""What shares a basket with given items, read from those items' newest baskets.

A basket weighs the product of the two events' weights ÷ √size, and an item's baskets are averaged
as if it had a few empty ones too. There is no table of pairs, so an order counts at once, and a
refund or an erasure leaves no trace.
"""

import math

import numpy as np

from freshrank.models.arrays import I32
from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.online.atomics import fence
from freshrank.models.online.clock import same_basket
from freshrank.models.online.tables import LIKED, NONE, TYPES, Ledger
from freshrank.models.online.tally import Tally, enter, new_tally
from freshrank.models.ranking.profile import Profile
from freshrank.models.ranking.walk import distinct_items, prefetch_around

# What is summed for each item: the weight above, the same ÷ places between the two events, and
# how many of the given items it was met with.
BASKETS, ADJACENT, SUPPORT, _OWN_BASKETS, _OWN_ADJACENT, _LAST_BASKET, _LAST_GAIN, _WIDTH = range(8)
SUMS = SUPPORT + 1

_ITEMS = 12
_STEPS = 2600  # for the whole request
# How far it looks to each side of an event, which bounds what a huge basket costs. The newest few
# baskets are read further. Of the others, many short looks say more than a few long ones.
_NEWEST_BASKETS, _LONG_REACH, _REACH = 3, 32, 6
_STRANGERS = 6  # events in a row that are not of a named basket, before it is taken to have ended
_EMPTY_BASKETS = 10.0


@helper
def _basket(ledger: Ledger, row: int, reach: int, rows: I32, places: I32) -> tuple[int, int]:
    """List the liked events around one in its basket. Gives their count, and the steps taken."""
    start, count, steps = ledger.events[row], 0, 1
    for later in range(2):
        event, time, strangers = start, start.time, 0
        for place in range(1, reach + 1):
            row = event.user_after if later else event.user_before
            if row == NONE:
                break
            event, steps = ledger.events[row], steps + 1
            if same_basket(start.basket, time, event):
                rows[count], places[count] = row, place
                count += event.flags & LIKED
                time, strangers = event.time, 0
            elif event.basket == start.basket or strangers == _STRANGERS:
                break
            else:
                strangers += 1
    return count, steps


@inner
def _add_baskets(ledger: Ledger, item: int, budget: int, met: Tally) -> None:
    """Add one given item's baskets. Once half the budget is spent, views no longer count."""
    events, types = ledger.events, ledger.types
    rows, places = np.empty(2 * _LONG_REACH, np.int32), np.empty(2 * _LONG_REACH, np.int32)
    row, previous = as_int(ledger.items[item].newest), NONE
    fence()
    spent, baskets, total, heaviest = 0, 0, 0.0, 0.0
    for kind in range(ledger.counters[TYPES]):
        heaviest = max(heaviest, types[kind].weight * (types[kind].count > 0))
    while row != NONE and spent < budget:
        start, spent = events[row], spent + 2
        prefetch_around(ledger, max(start.item_before, 0), _REACH)
        weight = types[start.type].weight / heaviest
        again = previous != NONE and events[previous].user == start.user
        again = again and same_basket(start.basket, start.time, events[previous])
        if start.flags & LIKED and not again and (2 * spent < budget or weight >= 0.5):
            reach, baskets = _LONG_REACH if baskets < _NEWEST_BASKETS else _REACH, baskets + 1
            count, steps = _basket(ledger, row, reach, rows, places)
            spent, total, previous = spent + steps, total + weight, row
            scale = np.float32(weight / heaviest / math.sqrt(count + 1.0))
            mark = np.float32(spent)
            for n in range(count):
                other = events[rows[n]]
                at, gain = enter(met, other.item), scale * types[other.type].weight
                # An item counts once in a basket, by its weightiest event.
                counted = met.sums[at, _LAST_GAIN] * np.float32(met.sums[at, _LAST_BASKET] == mark)
                more = max(gain - counted, np.float32(0.0))
                met.sums[at, _OWN_BASKETS] += more
                met.sums[at, _OWN_ADJACENT] += more / np.float32(places[n])
                met.sums[at, _LAST_BASKET], met.sums[at, _LAST_GAIN] = mark, counted + more
        row = start.item_before
    scale, sums = np.float32(1.0 / (total + _EMPTY_BASKETS)), met.sums
    for at in range(1, met.keys[0] + 1):
        sums[at, BASKETS] += sums[at, _OWN_BASKETS] * scale
        sums[at, ADJACENT] += sums[at, _OWN_ADJACENT] * scale
        sums[at, SUPPORT] += np.float32(sums[at, _OWN_BASKETS] > 0)
        sums[at, _OWN_BASKETS] = sums[at, _OWN_ADJACENT] = sums[at, _LAST_BASKET] = 0.0


@inner
def shared_baskets(profile: Profile) -> Tally:
    """The items that were in a basket with the profile's last items."""
    met = new_tally(_STEPS + 2 * _LONG_REACH * _ITEMS, profile.person.items, _WIDTH)
    items = distinct_items(profile.last_items, _ITEMS)
    for item in items:
        _add_baskets(profile.live.ledger, item, _STEPS // len(items), met)
    return met
