"""How closely items' words match those of a user's items: TF-IDF cosines, and vectors'."""

from typing import Any

import numpy as np

from freshrank.models.arrays import F32, I32
from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.kernels.vectors import address, load_wide, prefetch, splat_wide, store_wide
from freshrank.models.online import tables as t
from freshrank.models.online.embeddings import add_nearest, has_content, vector_cosines
from freshrank.models.online.ledger import span_bounds
from freshrank.models.online.tables import NONE, Ledger
from freshrank.models.online.tally import Tally, enter, find, new_tally
from freshrank.models.online.words import first_posting
from freshrank.models.ranking.person import RECENT_ITEMS
from freshrank.models.ranking.profile import Profile, is_personal
from freshrank.models.sequence.ties import fading, level, with_tied

# The source reads so many postings of each word of the last few items. Where the factors know
# nothing of an item, it reads far more, up to a bound for the whole request.
_ITEMS, _POSTINGS, _NOVEL_POSTINGS, _STEPS = 3, 16, 1000, 4000
_HISTORY = 1024
# How many vectors it takes, and among how many popular and new ones: usually, and where it matters.
NEAREST = 96
_FEW_VECTORS, ALL_VECTORS = (24, 4096, 4096), (NEAREST, t.MOST_ROWS, 0)


@helper
def _has_both(item: Any) -> bool:
    return bool((item.words != 0) & (item.vector != 0))


@inner
def _by_words(ledger: Ledger, own: I32, items: I32) -> F32:
    cosines, most = np.zeros((len(items), RECENT_ITEMS), np.float32), 0
    for item in own:
        most += ledger.items[item].words & t.SPAN_LENGTH
    if most == 0:
        return cosines
    for item in items:
        prefetch(address(ledger.postings, 0), span_bounds(ledger.items[item].words)[0])
    words = new_tally(most, 1 << 30, RECENT_ITEMS)
    for column in range(len(own)):
        start, stop = span_bounds(ledger.items[own[column]].words)
        for n in range(start, stop):
            words.sums[enter(words, ledger.postings[n].word), column] = ledger.postings[n].weight
    for row in range(len(items)):
        low = high = splat_wide(0)
        start, stop = span_bounds(ledger.items[items[row]].words)
        for n in range(start, stop):
            weights = address(words.sums, find(words, ledger.postings[n].word) * RECENT_ITEMS)
            low += load_wide(weights, 0) * ledger.postings[n].weight
            high += load_wide(weights, 16) * ledger.postings[n].weight
        store_wide(address(cosines, row * RECENT_ITEMS), 0, low)
        store_wide(address(cosines, row * RECENT_ITEMS), 16, high)
    return cosines


@inner
def word_cosines(ledger: Ledger, own: I32, items: I32) -> F32:
    """A row for each of `items`, and a column for each of up to `RECENT_ITEMS` others.

    Two items that have vectors get the cosine of those, or if they have words too the mean.
    """
    cosines, records = _by_words(ledger, own, items), ledger.items
    if ledger.counters[t.VECTORS]:
        more = vector_cosines(ledger.counters, records, ledger.vectors, own, items)
        halves = np.zeros(RECENT_ITEMS, np.float32)
        for column in range(len(own)):
            halves[column] = 0.5 * _has_both(records[own[column]])
        for row in range(len(items)):
            both = np.float32(_has_both(records[items[row]]))
            for column in range(RECENT_ITEMS):
                total = cosines[row, column] + more[row, column]
                cosines[row, column] = total - total * both * halves[column]
    return cosines


@inner
def history_matches(profile: Profile, items: I32, matches: F32) -> None:
    """Add, for each item, its cubed cosines with the items of the user's whole history."""
    ledger, row = profile.live.ledger, profile.person.newest
    own = new_tally(_HISTORY, profile.person.items, 0)
    for item in profile.last_items:
        enter(own, item)
    for _ in range(4 * _HISTORY if is_personal(profile.shelf) else 0):
        if row == NONE:
            break
        event = ledger.events[row]
        item, row = event.item, event.user_before
        if event.flags & t.LIKED and item != NONE:
            enter(own, item)
    known = own.keys[1 : own.keys[0] + 1]
    for start in range(0, len(known), RECENT_ITEMS):
        cosines = word_cosines(ledger, known[start : start + RECENT_ITEMS], items)
        for n in range(len(items)):
            for column in range(RECENT_ITEMS):
                matches[n] += cosines[n, column] ** 3


@inner
def shared_words(profile: Profile) -> Tally:
    """Items that share words with the last few items, and with the novel ones among the rest."""
    ledger, most = profile.live.ledger, _STEPS if profile.novel else _STEPS // 8
    count = profile.person.items
    met, steps = new_tally(most + NEAREST * (ledger.counters[t.VECTORS] > 0), count, 1), 0
    shares = np.empty(len(profile.last_items) * has_content(ledger.counters), np.float32)
    ties, quotas = profile.last_ties, np.zeros(len(shares), np.int32)
    fades = fading(0.1, 0.6, len(shares), ties)
    quotas[:_ITEMS] = _POSTINGS
    level(quotas, ties)
    for n in range(len(shares)):
        novelty = profile.last_novelties[n]
        shares[n] = share = novelty + fades[n]
        start, stop = span_bounds(ledger.items[profile.last_items[n]].words)
        postings = min(_NOVEL_POSTINGS, _STEPS // (stop - start + 1)) if novelty else quotas[n]
        for own in range(start, stop if postings else start):
            at = first_posting(ledger, ledger.postings[own].word)
            for _ in range(min(postings, most - steps)):
                if at == NONE:
                    break
                posting, steps = ledger.postings[at], steps + 1
                gain = share * ledger.postings[own].weight * posting.weight
                met.sums[enter(met, posting.item), 0] += gain
                at = as_int(posting.next)
    if ledger.counters[t.VECTORS] and len(shares):
        last = len(shares) if profile.novel else min(len(shares), with_tied(_ITEMS, ties))
        limits = ALL_VECTORS if profile.novel else _FEW_VECTORS
        add_nearest(ledger, profile.last_items[:last], shares[:last], profile.mask, limits, met)
    return met
