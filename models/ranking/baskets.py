"""What shares a basket with given items more often than by chance, read from their newest baskets.

A basket weighs the product of the two events' weights ÷ √size, and a user's nth basket 1 ÷ √n of
that. An item's baskets are averaged as if it had a few empty ones too. One that has few borrows
those of the items with the closest words. Had the same lines been filled by chance, an item would
have its share of all liked events. So

    unexplained = 1 − 1.5 × what all the lines weigh × its share ÷ what it weighs in them
    excess = what it weighs × unexplained × the same for its first category, or else for itself.

One milk among many is bound to be lucky in a hundred baskets, but not milk as a whole.

An excess is *proven* if the given items' own baskets beat chance even without one of those that
they share with the item. A given item with few people can prove nothing, so all of its lines count.

There is no table of pairs, so an order counts at once, and a refund or an erasure leaves no trace.
"""

import math
from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I32, U8
from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.kernels.pinning import pin
from freshrank.models.online.atomics import fence, load
from freshrank.models.online.clock import same_basket
from freshrank.models.online.embeddings import add_known
from freshrank.models.online.index import TINY
from freshrank.models.online.ledger import span_bounds
from freshrank.models.online.tables import LIKED, LIKES, NONE, TYPES, USERS, Ledger
from freshrank.models.online.tally import Tally, enter, new_tally
from freshrank.models.online.words import first_posting
from freshrank.models.ranking.habits import BESTSELLERS
from freshrank.models.ranking.heap import best_first, empty_heap, offer
from freshrank.models.ranking.profile import Profile
from freshrank.models.ranking.walk import distinct_items, prefetch_around

# What is summed for each item. From the given items' own baskets: the weight above, the same ÷
# places between the two events, and how many of them it was met with. With the borrowed baskets:
# its excess, which is never below 0, what chance gives it, and its two unexplained shares' product.
BASKETS, ADJACENT, SUPPORT, EXCESS, CHANCE, SURPRISE, SUMS = range(7)
PROVEN, _TIMES, _LAST_GIVEN, _LAST_BASKET, _LAST_GAIN, _WIDTH = range(SUMS, SUMS + 6)

_ITEMS = 12
_STEPS = 3200  # for the whole request
# How far it looks to each side of an event, which bounds what a huge basket costs. The newest few
# baskets are read further. Of the others, many short looks say more than a few long ones.
_NEWEST_BASKETS, _LONG_REACH, _REACH = 3, 32, 16
_MOST_LINES = _STEPS + 2 * _LONG_REACH * _ITEMS
_STRANGERS = 6  # events in a row that are not of a named basket, before it is taken to have ended
_EMPTY_BASKETS = 10.0
_FEW_PEOPLE = 10  # each counts by the mean weight of the item's baskets
_OVER_CHANCE = 1.5
_LEAST_OF_OWN = 0.3  # a broad category is at chance whatever its items do
_UNSEEN_LIKES = 50.0  # so that a shop's first few orders are not put down to chance
# An item borrows up to so many baskets' worth, from so many others, of which it reads at least
# four. They are found among the first postings of its words, which are of the best-known items.
_BORROWED, _KIN, _LEAST_KIN, _POSTINGS = 30.0, 8, 4, 48
_FETCHED, _STEPS_A_BASKET = 24, 64  # of each of those at once; the steps for one of each
_KIN_SLOTS = 4096  # of the most popular items' vectors


class _Lines(NamedTuple):
    """The lines of the baskets that were read for one given item."""

    met: Tally
    people: Tally  # how many of each user's baskets were read
    rows: I32  # each line's item, as a row of `met`
    gains: F32
    places: I32
    firsts: U8  # whether it is its item's first in the basket
    events: I32  # room for one basket
    heaviest: float  # of the event types in use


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
def _read(
    ledger: Ledger, item: int, budget: int, pull: float, lines: _Lines, end: int
) -> tuple[int, int, float, int]:
    """Add an item's baskets after line `end`. Gives the new end, the steps, their weight and count.

    Once half the budget is spent, views no longer count.
    """
    events, types, met, people = ledger.events, ledger.types, lines.met, lines.people
    row, previous = as_int(ledger.items[item].newest), NONE
    fence()
    spent, baskets, total, steps = 0, 0, 0.0, _REACH
    while row != NONE and spent < budget and end + 2 * _LONG_REACH <= len(lines.rows):
        start, spent = events[row], spent + 2
        prefetch_around(ledger, max(start.item_before, 0), min(steps, _REACH) // 2)
        weight = types[start.type].weight / lines.heaviest
        again = previous != NONE and events[previous].user == start.user
        again = again and same_basket(start.basket, start.time, events[previous])
        if start.flags & LIKED and not again and (2 * spent < budget or weight >= 0.5):
            reach, baskets = _LONG_REACH if baskets < _NEWEST_BASKETS else _REACH, baskets + 1
            places, times = lines.places[end:], people.sums[enter(people, start.user)]
            count, steps = _basket(ledger, row, reach, lines.events, places)
            times[0] += 1
            share = weight * pull / math.sqrt(times[0])
            spent, total, previous = spent + steps, total + share, row
            scale = np.float32(share / lines.heaviest / math.sqrt(count + 1.0))
            mark = np.float32(end + 1)
            for n in range(count):
                other = events[lines.events[n]]
                at, gain = enter(met, other.item), scale * types[other.type].weight
                # An item counts once in a basket, by its weightiest event.
                counted = met.sums[at, _LAST_GAIN] * np.float32(met.sums[at, _LAST_BASKET] == mark)
                more = max(gain - counted, np.float32(0.0)) * np.float32(other.item != item)
                met.sums[at, _LAST_BASKET], met.sums[at, _LAST_GAIN] = mark, counted + more
                lines.rows[end + n], lines.gains[end + n] = at, more
                lines.firsts[end + n] = counted == 0
            end += count
        row = start.item_before
    return end, spent, total, baskets


@inner
def _kin(ledger: Ledger, item: int, steps: int, items: int) -> tuple[I32, F32]:
    """The items with the closest words that have baskets to lend, and about their cubed cosines."""
    start, stop = span_bounds(ledger.items[item].words)
    postings = min(_POSTINGS, steps // max(stop - start, 1))
    near = new_tally(postings * (stop - start) + 2 * _KIN, items, 1)
    if ledger.items[item].vector:
        add_known(ledger, item, 2 * _KIN, as_int(_KIN_SLOTS), near)
    for n in range(start, stop):
        own = ledger.postings[n]
        at = first_posting(ledger, own.word)
        for _ in range(postings):
            if at == NONE:
                break
            posting = ledger.postings[at]
            near.sums[enter(near, posting.item), 0] += own.weight * posting.weight
            at = as_int(posting.next)
    kin, pulls = empty_heap(_KIN)
    for at in range(1, near.keys[0] + 1):
        other, pull = near.keys[at], min(near.sums[at, 0], np.float32(1.0)) ** 3
        if pull > pulls[0] and other != item and ledger.items[other].liked > 0:
            liked = ledger.items[other].liked
            offer(kin, pulls, other, np.float32(pull * liked / (liked + _EMPTY_BASKETS)))  # type: ignore[arg-type]
    return best_first(kin, pulls)


@inner
def _fetch_ahead(ledger: Ledger, items: I32, baskets: int) -> None:
    """Ask for these items' newest events. Their lists take turns, so the cache misses overlap."""
    rows = np.empty(len(items), np.int32)
    for n in range(len(items)):
        rows[n] = ledger.items[items[n]].newest
    fence()
    for _ in range(baskets):
        for n in range(len(rows)):
            if rows[n] != NONE:
                prefetch_around(ledger, rows[n], 2)
                rows[n] = ledger.events[rows[n]].item_before


@inner
def _add_item(
    profile: Profile, item: int, left: int, lines: _Lines, first: int
) -> tuple[int, float, float]:
    """Add one given item, in `left` steps. Gives its lines' end, their weight, and its own's."""
    ledger, sums = profile.live.ledger, lines.met.sums
    lines.people.sums[:] = 0.0
    own_end, spent, own, baskets = _read(ledger, item, left, 1.0, lines, first)
    end, left, lent, worth = own_end, left - spent, 0.0, 0.0
    if left > 0:
        kin, pulls = _kin(ledger, item, left, profile.person.items)
        _fetch_ahead(ledger, kin, min(left // _STEPS_A_BASKET, _FETCHED))
        for n in range(len(kin)):
            budget = left // min(len(kin) - n, _LEAST_KIN)
            end, spent, total, _ = _read(ledger, kin[n], budget, pulls[n] / pulls[0], lines, end)
            left, lent = left - spent, lent + total
        worth = _BORROWED * pulls[0] ** (1 / 3) / (lent + _EMPTY_BASKETS) if len(kin) else 0.0
    alone, whole, mass = 1.0 / (own + _EMPTY_BASKETS), own + _EMPTY_BASKETS + worth * lent, 0.0
    rare, own_mass = (
        np.float32(ledger.items[item].people * own / max(baskets, 1) < _FEW_PEOPLE),
        0.0,
    )
    for n in range(first, end):
        at, gain = lines.rows[n], lines.gains[n]
        if n < own_end:
            sums[at, BASKETS] += gain * alone
            sums[at, ADJACENT] += gain * alone / lines.places[n]
            sums[at, SUPPORT] += np.float32(sums[at, _LAST_GIVEN] != own_end)
            sums[at, _LAST_GIVEN] = own_end
            sums[at, _TIMES] += lines.firsts[n]
            own_mass += gain * alone
        part = gain * (1.0 if n < own_end else worth) / whole
        sums[at, EXCESS] += part
        sums[at, PROVEN] += rare
        mass += part
    return end, mass, own_mass


@inner
def _beyond_chance(ledger: Ledger, met: Tally, each: float, own_each: float) -> None:
    """Turn what items weigh into their excess.

    For every liked event chance gives `each`, or `own_each` with no borrowed baskets.
    """
    count, sums = met.keys[0], met.sums
    kinds, places = new_tally(count, 1 << 30, 2), np.zeros(count + 1, np.int32)
    for at in range(1, count + 1):
        record = ledger.items[met.keys[at]]
        sums[at, CHANCE], times = each * record.liked, sums[at, _TIMES]
        sums[at, PROVEN] += sums[at, BASKETS] * (times - 1) > own_each * record.liked * times
        if record.categories:
            places[at] = enter(kinds, ledger.categories[span_bounds(record.categories)[0]])
            kinds.sums[places[at], 0] += sums[at, EXCESS]
            kinds.sums[places[at], 1] += sums[at, CHANCE]
    for at in range(1, count + 1):
        own = max(1.0 - sums[at, CHANCE] / max(sums[at, EXCESS], TINY), 0.0)
        of_kind = 1.0 - kinds.sums[places[at], 1] / max(kinds.sums[places[at], 0], TINY)
        sums[at, SURPRISE] = own * (max(of_kind, _LEAST_OF_OWN * own) if places[at] else own)
        sums[at, EXCESS] *= sums[at, SURPRISE]


@inner
def shared_baskets(profile: Profile) -> Tally:
    """The items that were in a basket with the profile's last items, or with their kin."""
    ledger, heaviest = profile.live.ledger, 0.0
    for kind in range(ledger.counters[TYPES]):
        heaviest = max(heaviest, ledger.types[kind].weight * (ledger.types[kind].count > 0))
    met = new_tally(_MOST_LINES, profile.person.items, _WIDTH)
    people = new_tally(_STEPS // 3, load(ledger.counters, USERS), 1)
    most = _MOST_LINES + 2 * _LONG_REACH
    rows, gains = np.empty(most, np.int32), np.empty(most, np.float32)
    places, events = np.empty(most, np.int32), np.empty(2 * _LONG_REACH, np.int32)
    lines = pin(
        _Lines(met, people, rows, gains, places, np.empty(most, np.uint8), events, heaviest)
    )
    items, end, mass, own_mass = distinct_items(profile.last_items, _ITEMS, 0)[0], 0, 0.0, 0.0
    for item in items:
        end, more, own = _add_item(profile, item, _STEPS // len(items), lines, end)
        mass, own_mass = mass + more, own_mass + own
    for row in range(min(BESTSELLERS, profile.person.items) if mass else 0):
        enter(met, row)  # their chance matters even where they were not met
    each = _OVER_CHANCE / (ledger.counters[LIKES] + _UNSEEN_LIKES)
    _beyond_chance(ledger, met, each * mass, each * own_mass)
    return met
