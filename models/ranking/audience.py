"""How likely each user is to want some items next. A user u scores

    √(pᵤ·q + 0.05) × Σ (cos³ + 0.001) ÷ (1 + age ÷ 2h),  over the events that show their interest

q    the mean of the items' factors. The product counts as 0 where it is negative, and so does cos.
cos  the cosine of the event's item and a given one; the cube is averaged over the given ones
h    the time that the newest tenth of history took

The first part is the score that u's own list would give, and the second says how much u has lately
had to do with such items. With no model, what is left is how active they are.
"""

import math

import numpy as np

from freshrank.models.arrays import F32, I32, U8
from freshrank.models.kernels.jit import kernel
from freshrank.models.online import tables as t
from freshrank.models.online.atomics import load
from freshrank.models.online.clock import moment, present
from freshrank.models.online.index import TINY, dot, length
from freshrank.models.online.ledger import product_of
from freshrank.models.online.scale import is_dislike

_LEAST_INTEREST, _LEAST_LIKENESS, _HORIZONS = 0.05, 0.001, 2.0
# What a category among their `interests` gives a user: one new event, with a cosine of a half.
STATED = math.sqrt(_LEAST_INTEREST) * (0.5**3 + _LEAST_LIKENESS)
SEEN, DISLIKED = 1, 2


@kernel
def audience_scores(ledger: t.Ledger, factors: t.Factors, products: I32) -> tuple[F32, U8]:
    """Each user's score, and whether they have `SEEN` or `DISLIKED` any of the products.

    It takes no lock, since a row that is changing gives a score between its old and its new one.
    """
    events = load(ledger.counters, t.EVENTS)
    users, items = load(ledger.counters, t.USERS), load(ledger.counters, t.ITEMS)
    likeness, given = np.full(items, np.float32(_LEAST_LIKENESS)), np.zeros(items, np.uint8)
    mean, lengths = np.zeros(factors.items.shape[1], np.float32), np.empty(len(products))
    for n in range(len(products)):
        row, given[products[n]] = factors.items[products[n]], 1
        lengths[n] = length(row)
        for f in range(len(mean)):
            mean[f] += row[f] / len(products)
    for item in range(items):
        row = factors.items[item]
        own = length(row) if ledger.items[item].count else 0.0
        for n in range(len(products) if own > TINY else 0):
            cosine = dot(row, factors.items[products[n]]) / max(own * lengths[n], TINY)
            likeness[item] += max(cosine, 0.0) ** 3 / len(products)

    scores, marks = np.zeros(users, np.float32), np.zeros(users, np.uint8)
    now, span = present(ledger), _HORIZONS * max(ledger.parameters[0].horizon, 1.0)
    for n in range(events):
        event = ledger.events[n]
        user, item, over = event.user, event.item, event.over
        if not (0 <= item < items and 0 <= user < users):
            continue
        if event.flags & t.LIKED:
            scores[user] += likeness[item] / (1.0 + max(now - moment(ledger, event), 0.0) / span)
        if given[min(product_of(ledger, item), items - 1) if event.flags & t.IDLE else item]:
            marks[user] |= SEEN | DISLIKED * is_dislike(ledger, event.type, event.rating)
        elif 0 <= over < items and given[min(product_of(ledger, over), items - 1)]:
            marks[user] |= SEEN
    for user in range(users):
        if scores[user] > 0:
            scores[user] *= math.sqrt(max(dot(factors.users[user], mean), 0.0) + _LEAST_INTEREST)
    return scores, marks
