"""What one shelf looks for: the items that it starts from, and each head's query and weight."""

from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, F64, I32, I64
from freshrank.models.kernels.jit import as_int, helper, inner
from freshrank.models.kernels.pinning import pin
from freshrank.models.kernels.vectors import LANES
from freshrank.models.online.index import length, youth
from freshrank.models.online.ledger import item_exists
from freshrank.models.online.tables import HIDDEN, MOST_ROWS, NONE, PLANS, Ledger
from freshrank.models.ranking.bits import add, has
from freshrank.models.ranking.heads import (
    DISLIKES,
    INTEREST,
    RECENT,
    SEQUENCE,
    TASTE,
    TREND,
    LiveModel,
)
from freshrank.models.ranking.mask import is_exact, make_masks
from freshrank.models.ranking.orders import is_between_orders
from freshrank.models.ranking.person import Person, decaying_mean, directions, last_items
from freshrank.models.ranking.shelf import Shelf
from freshrank.models.sequence.query import query_of
from freshrank.models.sequence.ties import fading

# Items that come with a request fade the user's older ones at least this fast.
REQUEST_DECAY = 0.6
_LEAST_NOVELTY = 0.01
_CONTENT = PLANS.index("content")


class Profile(NamedTuple):
    live: LiveModel
    person: Person
    shelf: Shelf
    mask: I64  # of products. One leaves it once it has its place.
    variants: I64  # those that may show them; empty if each product is one item
    wholes: I64  # the products of an exact shelf that just one variant shows; it may be empty
    per_product: int  # how many variants of one may be listed
    met: I64  # the person's, and the items that the shelf is about
    given: I32  # the items that came with the request
    history: int  # how many events describe what it looks for
    weights: F64  # of each head
    queries: F32  # a row for each head but the trend, padded with zeros
    lengths: F64  # of the queries
    trend_scale: float  # what makes the top item's trend 1
    parts: F64  # room for each head's part in one score
    last: F32  # unit vectors of the last items, newest first
    last_items: I32
    last_weights: F32  # of their events
    last_ties: int
    last_shares: F32  # each one's part in the recent head's query
    last_novelties: F32  # its share again, as far as only its words can speak for it
    novel: bool  # whether any of those is above zero


@helper
def is_personal(shelf: Shelf) -> bool:
    return len(shelf.style.weights) == 0


@helper
def is_similar(shelf: Shelf) -> bool:
    return shelf.style.plan == _CONTENT and len(shelf.about) > 0


@helper
def is_open(profile: Profile, variant: int) -> bool:
    """Whether a variant may show its product."""
    ledger = profile.live.ledger
    if len(profile.variants) and not has(profile.variants, variant):
        return False
    return not ledger.items[variant].flags & HIDDEN and item_exists(ledger, variant)


@helper
def eligible(profile: Profile, item: int) -> bool:
    """Whether a product may come next in this list."""
    if not has(profile.mask, item):
        return False
    while item != NONE and not is_open(profile, item):
        item = as_int(
            profile.live.ledger.items[item].next_variant if len(profile.variants) else NONE
        )
    return item != NONE


@helper
def set_query(profile: Profile, head: int, vector: F32, sign: float) -> None:
    query = profile.queries[head]
    for f in range(len(vector)):
        query[f] = sign * vector[f]
    profile.lengths[head] = length(vector)


@inner
def _novelties(
    ledger: Ledger, items: I32, weights: F32, decay: float, ties: int
) -> tuple[F32, bool]:
    novelties, total, novel = np.empty(len(items), np.float32), 0.0, False
    fades = fading(1.0, decay, len(items), ties)
    for n in range(len(items)):
        item = ledger.items[items[n]]
        novelty = item.novelty * youth(item) * (item.words | item.vector != 0)
        novelties[n] = weights[n] * fades[n] * novelty
        total += weights[n] * fades[n]
    for n in range(len(items)):
        novelties[n] = novelties[n] / total if novelties[n] > _LEAST_NOVELTY * total else 0.0
        novel |= novelties[n] > 0
    return novelties, novel


@inner
def make_profile(person: Person, shelf: Shelf) -> Profile:
    live, parameters = person.live, person.live.ledger.parameters[0]
    if is_personal(shelf):
        given, met = person.recent, person.met
        items, events, ties = person.last_items, person.last_weights, person.last_ties
        history, weights = person.events + len(given), live.weights.copy()
        weights[TREND] = weights[TREND] if history else 1.0
        decay = min(parameters.recent_decay, REQUEST_DECAY if len(given) else np.inf)
        # Of such histories, the next-item head has learnt the next line and not the next order.
        if not len(given) and is_between_orders(live.ledger, person.newest, len(items), ties):
            weights[SEQUENCE] = 0.0
    else:
        given, weights = shelf.about, shelf.style.weights.copy()
        history, decay = len(given), 1.0
        items, events, ties = last_items(live.ledger, given, NONE, person.disliked)
        met = person.met.copy() if len(given) else person.met
        for item in given:
            add(met, item)
    novelties = _novelties(live.ledger, items, events, decay, ties)
    units, events = directions(live, items, events)
    towards, shares = decaying_mean(units, events, decay, ties)

    rank = 0
    for table in live.tables:
        rank = max(rank, table.rows.shape[1])
    queries = np.zeros((TREND, (rank + LANES - 1) & -LANES), np.float32)
    lengths, parts = np.zeros(TREND, np.float64), np.zeros(TREND + 1, np.float64)
    top = parameters.trend_top
    mask, variants, wholes = make_masks(person, shelf)
    per_product = shelf.per_product or (MOST_ROWS if is_exact(shelf) else 1)
    asked = live, person, shelf, mask, variants, wholes, per_product, met, given, history
    heads = weights, queries, lengths, 1.0 / top if top > 0 else 0.0, parts
    profile = pin(Profile(*asked, *heads, units, items, events, ties, shares, *novelties))

    set_query(profile, INTEREST, towards if is_similar(shelf) else person.interest, 1.0)
    set_query(profile, TASTE, person.taste, 1.0)
    set_query(profile, RECENT, towards, 1.0)
    set_query(profile, DISLIKES, person.dislikes, -1.0)
    if weights[SEQUENCE] > 0:
        query = query_of(live.factors.sequence_inputs, live.factors.sequence_rows, items, ties)
        set_query(profile, SEQUENCE, query, 1.0)
    return profile
