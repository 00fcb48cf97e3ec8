"""The short walk that some stored rerankers name. They rely on its exact figures."""

from freshrank.models.arrays import F32, I32
from freshrank.models.kernels.jit import as_int, inner
from freshrank.models.online.atomics import fence
from freshrank.models.online.index import TINY
from freshrank.models.online.tables import LIKED, NONE
from freshrank.models.online.tally import enter, find, new_tally
from freshrank.models.ranking.profile import Profile

# It is counted for the user's last few items, over so many of the very last one's events
# and half as many of the others', and so far to both sides of each event.
_ITEMS, _EVENTS, _STEPS = 4, 32, 4
_DECAY = 0.7


@inner
def cooccurrence(profile: Profile, items: I32, counts: F32) -> None:
    """How often people took each item just before or after one of the profile's last items."""
    events, records, largest = profile.live.ledger.events, profile.live.ledger.items, TINY
    met = new_tally(len(items), profile.person.items, 1)
    for item in items:
        enter(met, item)
    sources = min(len(profile.last_items), _ITEMS)
    for source in range(sources):
        largest = max(largest, profile.last_shares[source])
    for source in range(sources):
        start = as_int(records[profile.last_items[source]].newest)
        fence()
        for _ in range(_EVENTS // 2 if source else _EVENTS):
            for later in range(2 if start != NONE else 0):
                row, share = start, profile.last_shares[source] / largest
                for _ in range(_STEPS):
                    row = events[row].user_after if later else events[row].user_before
                    if row == NONE:
                        break
                    met.sums[find(met, events[row].item), 0] += share * (events[row].flags & LIKED)
                    share *= _DECAY
            start = events[start].item_before if start != NONE else NONE
    for n in range(len(items)):
        counts[n] = met.sums[find(met, items[n]), 0]
