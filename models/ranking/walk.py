"""Walking from a user's last items through other people's histories.

From each of an item's newest events, the walk steps a few places either way in that person's
history. An item met there gains

    (0.3 + exp(−age ÷ horizon)) ÷ √(events taken + 5) ÷ places stepped.

Factors blur this, and it needs no table: the ledger's links lead to the neighbours. So it sees an
event at once, and forgets an erased user. The people that it meets most also vote with their own
last items. Every loop here has a fixed bound.
"""

import math
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, I32, I64
from freshrank.models.kernels import vectors
from freshrank.models.kernels.jit import borrowing, helper, inner
from freshrank.models.kernels.vectors import LANES, Vector, address, unit
from freshrank.models.online.atomics import fence, load
from freshrank.models.online.clock import moment, present
from freshrank.models.online.tables import LIKED, NONE, USERS, Ledger
from freshrank.models.online.tally import Tally, enter, new_tally
from freshrank.models.ranking.bits import has
from freshrank.models.ranking.heap import best_first, empty_heap, offer
from freshrank.models.ranking.profile import Profile
from freshrank.models.sequence.ties import fading, level

# What is summed for each item: the steps on and back from the last item, the steps from all last
# items with a quick fade and with a slow one, and the votes. The last two count a history by how
# many of the items around the start are the user's too: both ways, and forward alone.
FORWARD, BACKWARD, NEAR, WALK, VOTE, NEAR_ALIKE, NEXT_ALIKE, SUMS = range(LANES)

SHORT_WALK = 10  # one that offers no more items, and no votes, need not go far
_ITEMS, _CLOSE_ITEMS = 12, 3
_CLOSE_EVENTS, _EVENTS, _SKIPS = 48, 8, 8
_STEPS = 4
_NEAR_FADE, _FADE = 0.6, 0.92
_VOTERS, _VOTES = 12, 20
_MET, _SEEN = range(2)  # of a person: how much, and the most of their events at one place
_STARTS = _CLOSE_ITEMS * _CLOSE_EVENTS + (_ITEMS - _CLOSE_ITEMS) * _EVENTS


@inner
def distinct_items(items: I32, most: int, ties: int) -> tuple[I32, int]:
    """The first ones with all that are tied to them, and their own ties."""
    found, count, kept, tied = np.empty(len(items), np.int32), 0, 0, 0
    for place in range(len(items)):
        tied &= ties >> place  # to the last one that was found
        is_new = count < most or tied == 1
        for n in range(count):
            is_new &= found[n] != items[place]
        if is_new:
            found[count], kept = items[place], kept | tied << count
            count, tied = count + 1, 1
    return found[:count], kept


@helper
def prefetch_around(ledger: Ledger, row: int, places: int) -> None:
    """A user's events from before the last model lie side by side."""
    for place in range(-places, places + 1):
        vectors.prefetch(address(ledger.events, row), place)


@helper
def _add(met: Tally, item: int, gains: Vector) -> None:
    sums = address(met.sums, enter(met, item) * LANES)
    vectors.store(sums, 0, LANES, vectors.load(sums, 0, LANES) + gains)


@inner
def _quotas(count: int, most: int, ties: int) -> I32:
    """How many events each item may start from. Tied items share those of their places."""
    quotas = np.zeros(count, np.int32)
    for n in range(min(count, most)):
        quotas[n] = _CLOSE_EVENTS if n < _CLOSE_ITEMS else _EVENTS
    level(quotas, ties)
    return quotas


@inner
def _starts(ledger: Ledger, user: int, items: I32, quotas: I32) -> tuple[I32, I32]:
    """The newest events of each item by other people, and how many there are."""
    events, count = ledger.events, len(items)
    starts, taken = np.empty((count, _CLOSE_EVENTS), np.int32), np.zeros(count, np.int32)
    rows, previous = np.empty(count, np.int32), np.empty(count, np.int32)
    for n in range(count):
        rows[n], previous[n] = ledger.items[items[n]].newest, user
    fence()
    # The lists take turns, so that their cache misses overlap.
    for turn in range(_CLOSE_EVENTS + _SKIPS):
        while count and turn >= quotas[count - 1] + _SKIPS:
            count -= 1
        for n in range(count):
            row = rows[n]
            if row != NONE and taken[n] < quotas[n]:
                event = events[row]
                starts[n, taken[n]], rows[n] = row, event.item_before
                taken[n] += event.flags & LIKED & (event.user != user) & (event.user != previous[n])
                previous[n] = event.user
                prefetch_around(ledger, row, _STEPS)
    return starts, taken


@helper
def _around(events: Any, met: I64, start: Any, items: I32, gains: F32) -> tuple[int, int, int]:
    """List the liked items after an event and then before it, each with 1 ÷ places stepped.

    Gives how many came after it, how many there are, and how many of them the user has met.
    """
    count = later = shared = 0
    for direction in (FORWARD, BACKWARD):
        event, later = start, count
        for step in range(1, _STEPS + 1):
            row = event.user_after if direction == FORWARD else event.user_before
            if row == NONE:
                break
            event = events[row]
            item = event.item
            if event.flags & LIKED and item != NONE:
                items[count], gains[count] = item, np.float32(1.0) / np.float32(step)
                count, shared = count + 1, shared + has(met, item)
    return later, count, shared


@helper
def _say(people: Tally, at: int, events: float) -> float:
    """What a person's votes weigh, if they have so many events."""
    return float(np.float32(people.sums[at, _MET] / math.sqrt(min(events, _VOTES) + 5.0)))


@inner
def _voters(ledger: Ledger, people: Tally) -> tuple[I32, F32]:
    """A person's record may be on disk, so it is read only if they could be among them."""
    keys, (voters, least) = people.keys, empty_heap(_VOTERS)
    for at in range(1, keys[0] + 1):
        if keys[at] != NONE:
            offer(voters, least, keys[at], _say(people, at, float(_VOTES)))
    hopeful, count = np.empty(keys[0], np.int32), 0
    for at in range(1, keys[0] + 1):
        if keys[at] != NONE and _say(people, at, float(people.sums[at, _SEEN])) >= least[0]:
            vectors.prefetch(address(ledger.users, 0), keys[at])
            hopeful[count], count = at, count + 1
    voters, weights = empty_heap(_VOTERS)
    for at in hopeful[:count]:
        record = ledger.users[keys[at]]
        offer(voters, weights, keys[at], _say(people, at, float(record.count - record.idle)))
    return best_first(voters, weights)


@borrowing
@inner
def _vote(ledger: Ledger, voters: I32, weights: F32, met: Tally) -> None:
    for voter in voters:
        for place in range(_VOTES):
            vectors.prefetch(address(ledger.events, 0), ledger.users[voter].newest - place)
    for n in range(len(voters)):
        row = ledger.users[voters[n]].newest
        fence()
        for _ in range(_VOTES):
            if row == NONE:
                break
            event = ledger.events[row]
            item, row = event.item, event.user_before
            if event.flags & LIKED and item != NONE:
                met.sums[enter(met, item), VOTE] += weights[n]


@inner
def walk(profile: Profile, far: bool) -> Tally:
    """The items that the walk meets. Only a `far` one goes from earlier items too, and votes."""
    ledger, own = profile.live.ledger, profile.met
    events, parameters, now = ledger.events, ledger.parameters[0], present(ledger)
    met = new_tally(2 * _STEPS * _STARTS + _VOTERS * _VOTES, profile.person.items, LANES)
    people = new_tally(_STARTS, load(ledger.counters, USERS), 2)
    most = _ITEMS if far else 1
    items, ties = distinct_items(profile.last_items, most, profile.last_ties)
    starts, taken = _starts(ledger, profile.person.user, items, _quotas(len(items), most, ties))
    around, gains = np.empty(2 * _STEPS, np.int32), np.empty(2 * _STEPS, np.float32)
    lasts = fading(np.float32(1.0), np.float32(0.0), len(items), ties)
    nears = fading(np.float32(1.0), np.float32(_NEAR_FADE), len(items), ties)
    fades = fading(np.float32(1.0), np.float32(_FADE), len(items), ties)
    for n in range(len(items)):
        last, near, fade, scale = lasts[n], nears[n], fades[n], 1.0 / math.sqrt(taken[n] + 5.0)
        for place in range(taken[n]):
            start = events[starts[n, place]]
            prefetch_around(ledger, starts[n, min(place + 1, taken[n] - 1)], _STEPS)
            age = np.float32(max(now - moment(ledger, start), 0.0) / parameters.horizon)
            weight = np.float32(scale * (0.3 + math.exp(-min(age, np.float32(20.0)))))
            later, count, shared = _around(events, own, start, around, gains)
            alike = np.float32((0.3 + shared) ** 2)
            person = enter(people, start.user)
            people.sums[person, _MET] += weight * fade
            people.sums[person, _SEEN] = max(people.sums[person, _SEEN], np.float32(count + 1))
            both = unit(NEAR) * near + unit(WALK) * fade + unit(NEAR_ALIKE) * (near * alike)
            onward = (both + unit(FORWARD) * last + unit(NEXT_ALIKE) * (near * alike)) * weight
            for step in range(later):
                _add(met, around[step], onward * gains[step])
            backward = (both + unit(BACKWARD) * last) * weight
            for step in range(later, count):
                _add(met, around[step], backward * gains[step])
    if far:
        voters, weights = _voters(ledger, people)
        _vote(ledger, voters, weights, met)
    return met
