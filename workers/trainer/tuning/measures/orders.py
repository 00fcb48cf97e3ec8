"""The measures of "bought together", "buy it again" and `candidates`, on each user's next order."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from freshrank.models.arrays import I32, I64, Array
from freshrank.models.online import tables as t
from freshrank.models.ranking import shelf
from freshrank.store.live.write.build import Builder
from freshrank.workers.trainer.fit import SEED
from freshrank.workers.trainer.tuning.baskets import Shopping, basket_numbers
from freshrank.workers.trainer.tuning.measures.frame import (
    OURS,
    Case,
    Customer,
    Measure,
    Split,
    recall,
)
from freshrank.workers.trainer.tuning.replay import CUTOFF

_GIVEN, _LEAST_ORDER = 2, 4
_CANDIDATES = 50


def _by_baskets(shopping: Shopping) -> bool:
    """In a log of clicks, each event is an order of its own."""
    return shopping.repeats_baskets or not shopping.has_repeats


def last_orders(whole: Builder, liked: Array) -> Array:
    """Which events are in the last basket of a user who has an earlier one."""
    users, shopping = whole.rows.users, Shopping.of(whole)
    if not (shopping.has_orders or shopping.has_repeats):
        return np.zeros(len(users), bool)
    numbers = basket_numbers(whole.rows) if _by_baskets(shopping) else np.arange(len(users))
    last, first = np.full(users.max() + 1, -1), np.full(users.max() + 1, len(users))
    np.maximum.at(last, users[liked], numbers[liked])
    np.minimum.at(first, users[liked], numbers[liked])
    return np.asarray((numbers >= last[users]) & (last > first)[users])


def next_orders(split: Split) -> Iterator[tuple[Customer, set[int]]]:
    """The customers whom the state knows, each with the items of their first held-out order."""
    for customer in split.customers:
        if len(customer.earlier.items):
            items = customer.later.items
            first = basket_numbers(customer.later) == 0 if _by_baskets(split.shopping) else [0]
            yield customer, set(items[first].tolist())


def _sales(split: Split) -> I64:
    return np.bincount(split.earlier.items, minlength=split.state.count(t.ITEMS))


def _together(split: Split) -> Iterator[Case]:
    """Recall, less what the same list would find in an order that was filled by chance."""
    shares = _sales(split) / max(len(split.earlier.items), 1)
    random, people = np.random.default_rng(SEED), split.state.ledger.items["people"]
    bestsellers = range(min(CUTOFF + _GIVEN, len(shares)))  # rows are in order of popularity
    for customer, wanted in next_orders(split) if split.shopping.has_orders else ():
        known = sorted(item for item in wanted if people[item])
        if len(wanted) >= _LEAST_ORDER and len(known) >= _GIVEN:
            cart: I32 = random.choice(known, _GIVEN, replace=False).astype(np.int32)
            lists = {"Bestsellers": [item for item in bestsellers if item not in cart][:CUTOFF]}
            if split.rivals:
                lists["The cart as `recent`"] = split.listed(recent=cart)
            lists[OURS] = split.listed(style=shelf.TOGETHER, about=cart)
            rest = wanted - set(cart.tolist())
            gains = {who: recall(of, rest) - shares[of].sum() for who, of in lists.items()}
            yield customer.user, gains


def _again(split: Split) -> Iterator[Case]:
    for (user, earlier, _), wanted in next_orders(split) if split.shopping.has_repeats else ():
        own = [item for item, _ in Counter(earlier.items[::-1].tolist()).most_common(CUTOFF)]
        lists = {"Own most bought": own, OURS: split.listed(user, include_seen=True)}
        yield user, {who: recall(listed, wanted) for who, listed in lists.items()}


def first_choices(split: Split, kinds: Array, seed: int = SEED) -> Iterator[Case]:
    """Whether the first of the bestsellers of a kind that an order has is in it.

    `kinds` has a number for each item.
    """
    random, sales = np.random.default_rng(seed), _sales(split)
    by_kind = np.lexsort((-sales, kinds)).astype(np.int32)
    in_order = kinds[by_kind]
    for (user, earlier, _), wanted in next_orders(split):
        kind, own = kinds[random.choice(sorted(wanted))], Counter(earlier.items.tolist())
        start, stop = (np.searchsorted(in_order, kind, side) for side in ("left", "right"))
        offered = by_kind[start:stop][:_CANDIDATES]
        if len(offered) > 1 and (listed := split.listed(user, candidates=offered)):
            firsts = {
                "Own most bought": max(offered.tolist(), key=own.__getitem__),
                OURS: listed[0],
            }
            yield user, {who: float(first in wanted) for who, first in firsts.items()}


def _candidates(split: Split) -> Iterator[Case]:
    """An item's kind is its first category. Those that have none are dealt out in turn."""
    ledger, count = split.state.ledger, split.state.count(t.ITEMS)
    if split.shopping.has_orders or split.shopping.has_repeats:
        spans, kinds = ledger.items["categories"][:count], np.arange(count)
        kinds = ~(kinds % -(-count // _CANDIDATES))
        kinds[spans != 0] = ledger.categories[spans[spans != 0] >> t.SPAN_BITS]
        yield from first_choices(split, kinds)


TOGETHER = Measure("together", "Bought together", "Recall@10 over chance", last_orders, _together)
AGAIN = Measure("again", "Buy it again", "Recall@10", last_orders, _again)
CANDIDATES = Measure("candidates", "Candidates", "First is in the order", last_orders, _candidates)
