"""A user's own items: how often they had each, and how long ago.

"How long ago" is counted from their own newest event, in baskets and in events. So it means the
same whenever they come back.
"""

from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import I32
from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.online.atomics import fence
from freshrank.models.online.clock import moment, same_basket
from freshrank.models.online.tables import DAY, EVENTS, LIKED, NONE, TRAINED, Ledger
from freshrank.models.online.tally import Tally, enter, new_tally
from freshrank.models.ranking.request import Request

# What is noted for each item. Its events; its baskets, fading quickly and slowly; its newest and
# oldest basket and its newest event, counted back from 1; the days since; its weightiest event;
# and the chance that it is wanted again.
TIMES, FADED, LASTING, NEWEST, OLDEST, PLACE, DAYS, WEIGHT, CHANCE, _WIDTH = range(10)

_EVENTS = 2048
_VISIT_EVENTS = 64
_UNKNOWN = 1e18  # longer than any pause
_FADE, _SLOW_FADE = 0.8, 0.95


class Habits(NamedTuple):
    items: Tally
    baskets: int
    repeat_rate: float


@helper
def repeat_rate(item: Any) -> float:
    """The share of an item's people who came back to it, as if a few more had and had not."""
    return float((item.repeaters + 1.0) / (item.people + 4.0))


@helper
def _note(
    own: Tally,
    item: int,
    weight: float,
    basket: int,
    place: int,
    days: float,
    fades: tuple[float, float],
) -> None:
    sums = own.sums[enter(own, item)]
    if sums[TIMES] == 0:
        sums[NEWEST], sums[PLACE], sums[DAYS] = basket, place, days
    if sums[OLDEST] != basket:
        sums[FADED] += weight * fades[0]
        sums[LASTING] += weight * fades[1]
    sums[TIMES] += 1
    sums[OLDEST], sums[WEIGHT] = basket, max(sums[WEIGHT], weight)


@inner
def habits(ledger: Ledger, request: Request, items: int) -> Habits:
    """The request's `recent` items count as the newest basket."""
    recent: I32 = request.recent[-_EVENTS:]
    row, most = as_int(NONE), 0
    if request.user != NONE:
        row, most = (
            ledger.users[request.user].newest,
            min(ledger.users[request.user].count, _EVENTS),
        )
        fence()
    own = new_tally(as_int(most + len(recent)), items, as_int(_WIDTH))
    baskets, place, fades, heaviest = as_int(len(recent) > 0), 0, (1.0, 1.0), 1.0
    for n in range(len(recent) - 1, -1, -1):
        place += 1
        _note(own, as_int(recent[n]), 1.0, baskets, place, 0.0, fades)
    newest, basket, time = ledger.events[row].time if row != NONE else 0, NONE, 0
    for _ in range(most):
        if row == NONE:
            break
        event = ledger.events[row]
        item, row = event.item, event.user_before
        if event.flags & LIKED and item != NONE:
            if not same_basket(basket, time, event):
                fades = (fades[0] * _FADE, fades[1] * _SLOW_FADE) if baskets else fades
                baskets += 1
            basket, time, place = as_int(event.basket), event.time, place + 1
            weight = np.float64(ledger.types[event.type].weight)
            heaviest = max(heaviest, weight)
            _note(own, as_int(item), weight, baskets, place, (newest - time) / DAY, fades)
    for at in range(1, own.keys[0] + 1):
        sums = own.sums[at]
        sums[FADED] /= heaviest
        sums[LASTING] /= heaviest
        sums[CHANCE] = (sums[FADED] + 0.5 / sums[PLACE]) * repeat_rate(ledger.items[own.keys[at]])
    return Habits(own, baskets, 1.0 - own.keys[0] / max(place, 1))


@helper
def visit(ledger: Ledger, request: Request) -> tuple[float, float, float]:
    """The events of the user's newest basket, and the pauses before their last one and after it."""
    length, row = len(request.recent), as_int(NONE)
    if request.user != NONE and length == 0:
        row = ledger.users[request.user].newest
        fence()
    if row == NONE:
        return min(length, _VISIT_EVENTS), 0.0, 0.0
    event = last = ledger.events[row]
    before = (
        last.time - ledger.events[last.user_before].time if last.user_before != NONE else _UNKNOWN
    )
    length = 1
    while length < _VISIT_EVENTS and event.user_before != NONE:
        time, event = event.time, ledger.events[event.user_before]
        if not same_basket(as_int(last.basket), time, event):
            break
        length += 1
    # Until an event has come since history was loaded, the clock says nothing of the present.
    running = ledger.counters[EVENTS] > ledger.counters[TRAINED]
    absence = ledger.parameters[0].now - moment(ledger, last) if running else _UNKNOWN
    return length, before / DAY, absence / DAY
