"""A user's own items: how often they had each, and how long ago.

"How long ago" is counted from their own newest event, in baskets and in events. So it means the
same whenever they come back.
"""

from typing import Any

import numpy as np

from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.online.clock import moment, same_basket
from freshrank.models.online.tables import DAY, EVENTS, LIKED, NONE, TRAINED
from freshrank.models.online.tally import Tally, enter, new_tally
from freshrank.models.ranking.profile import Profile

# What is noted for each item. Its events; its baskets, fading quickly and slowly; its newest and
# oldest basket and its newest event, counted back from 1; the days since; its weightiest event;
# and the chance that it is wanted again.
TIMES, FADED, LASTING, NEWEST, OLDEST, PLACE, DAYS, WEIGHT, CHANCE, SUMS = range(10)

_EVENTS = 2048
_VISIT_EVENTS = 64
_UNKNOWN = 1e18  # longer than any pause
_FADE, _SLOW_FADE = 0.8, 0.95


@helper
def repeat_rate(item: Any) -> float:
    """The share of an item's people who came back to it, as if a few more had and had not."""
    return float((item.repeaters + 1.0) / (item.people + 4.0))


@inner
def habits(profile: Profile) -> tuple[Tally, tuple[float, float]]:
    """The user's own items, their baskets, and their share of repeats.

    The items that came with the request count as the newest basket.
    """
    ledger, person, given = profile.live.ledger, profile.person, profile.given[-_EVENTS:]
    row, steps = person.newest, len(given) + min(person.events, _EVENTS)
    own = new_tally(steps, person.items, SUMS)
    baskets, place, fades, heaviest = as_int(len(given) > 0), 0, (1.0, 1.0), 1.0
    newest, basket, time = ledger.events[row].time if row != NONE else 0, NONE, 0
    for step in range(steps):
        if step < len(given):
            item, weight, days = given[-1 - step], 1.0, 0.0
        elif row == NONE:
            break
        else:
            event = ledger.events[row]
            item, row = event.item, event.user_before
            if not event.flags & LIKED or item == NONE:
                continue
            if not same_basket(basket, time, event):
                fades = (fades[0] * _FADE, fades[1] * _SLOW_FADE) if baskets else fades
                baskets += 1
            basket, time = as_int(event.basket), event.time
            weight, days = np.float64(ledger.types[event.type].weight), (newest - time) / DAY
        sums, place, heaviest = own.sums[enter(own, item)], place + 1, max(heaviest, weight)
        if sums[TIMES] == 0:
            sums[NEWEST], sums[PLACE], sums[DAYS] = baskets, place, days
        if sums[OLDEST] != baskets:
            sums[FADED] += weight * fades[0]
            sums[LASTING] += weight * fades[1]
        sums[TIMES] += 1
        sums[OLDEST], sums[WEIGHT] = baskets, max(sums[WEIGHT], weight)
    for at in range(1, own.keys[0] + 1):
        sums = own.sums[at]
        sums[FADED] /= heaviest
        sums[LASTING] /= heaviest
        sums[CHANCE] = (sums[FADED] + 0.5 / sums[PLACE]) * repeat_rate(ledger.items[own.keys[at]])
    return own, (float(baskets), 1.0 - own.keys[0] / max(place, 1))


@helper
def visit(profile: Profile) -> tuple[float, float, float]:
    """The events of the user's newest basket, and the pauses before their last one and after it."""
    ledger, length = profile.live.ledger, len(profile.given)
    if length or profile.person.newest == NONE:
        return float(min(length, _VISIT_EVENTS)), 0.0, 0.0
    last = ledger.events[profile.person.newest]
    length, time, row = 1, last.time, last.user_before
    before = time - ledger.events[row].time if row != NONE else _UNKNOWN
    while (
        length < _VISIT_EVENTS
        and row != NONE
        and same_basket(as_int(last.basket), time, ledger.events[row])
    ):
        length, time, row = length + 1, ledger.events[row].time, ledger.events[row].user_before
    # Until an event has come since history was loaded, the clock says nothing of the present.
    running = ledger.counters[EVENTS] > ledger.counters[TRAINED]
    absence = ledger.parameters[0].now - moment(ledger, last) if running else _UNKNOWN
    return float(length), before / DAY, absence / DAY
