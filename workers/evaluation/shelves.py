"""How good a shop's other lists are on a log: bought together, buy it again, and new items."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import I32, Array
from freshrank.models.online import tables as t
from freshrank.models.ranking.person import make_person
from freshrank.models.ranking.pipeline import rank
from freshrank.models.ranking.shelf import NO_ROWS, TOGETHER, Shelf
from freshrank.store.live.state import State
from freshrank.store.live.write.build import Builder
from freshrank.workers.trainer.tuning.baskets import Shopping, basket_numbers
from freshrank.workers.trainer.tuning.holdout import grade
from freshrank.workers.trainer.tuning.replay import CUTOFF

_LEAST_CASES, _MOST_CASES = 30, 5000
_GIVEN, _LEAST_ORDER = 2, 4
_NEW_EVERY, _MOST_NEW = 10, 450

# Makes the state that a service would have after loading these events, and this catalogue.
Serve = Callable[[Any], State]


class Recalls(NamedTuple):
    """Mean Recall@10 of one kind of list. The last contender is Freshrank."""

    name: str
    label: str
    cases: int
    recalls: dict[str, float]


def _recall(listed: Iterable[int], wanted: set[int]) -> float:
    return len(wanted.intersection(listed)) / len(wanted)


def _shelf(name: str, label: str, cases: list[dict[str, float]]) -> Iterator[Recalls]:
    if len(cases) >= _LEAST_CASES:
        means = {who: float(np.mean([case[who] for case in cases])) for who in cases[0]}
        yield Recalls(name, label, len(cases), means)


def _listed(state: State, user: int = t.NONE, recent: I32 = NO_ROWS, **fields: Any) -> list[int]:
    ranked = rank(make_person(state.live, user, recent), Shelf(length=CUTOFF, **fields))
    return list(ranked.items[:CUTOFF].tolist())


def _by_user(whole: Builder, state: State, chosen: Array) -> dict[int, list[int]]:
    """The items of the chosen events by user, as rows of `state`. Unknown items are below 0."""
    users, items = (
        getattr(state, name).find(getattr(whole.outline, name).texts())[rows[chosen]]
        for name, rows in (("user_ids", whole.rows.users), ("item_ids", whole.rows.items))
    )
    grouped = defaultdict(list)
    items = np.where(items == t.NONE, ~whole.rows.items[chosen], items)
    for user, item in zip(users.tolist(), items.tolist(), strict=True):
        grouped[user].append(item)
    grouped.pop(t.NONE, None)
    return grouped


def _last_orders(whole: Builder, liked: Array, by_baskets: bool) -> Array:
    """Which events are in the last basket of a user who has an earlier one."""
    users = whole.rows.users
    numbers = basket_numbers(whole.rows) if by_baskets else np.arange(len(users))
    last, first = np.full(users.max() + 1, -1), np.full(users.max() + 1, len(users))
    np.maximum.at(last, users[liked], numbers[liked])
    np.minimum.at(first, users[liked], numbers[liked])
    return np.asarray((numbers >= last[users]) & (last > first)[users])


def _orders(whole: Builder, events: Any, liked: Array, serve: Serve) -> Iterator[Recalls]:
    shopping = Shopping.of(whole)
    if not (shopping.has_orders or shopping.has_repeats):
        return
    held = _last_orders(whole, liked, shopping.repeats_baskets or not shopping.has_repeats)
    if len(np.unique(whole.rows.users[held])) < _LEAST_CASES:
        return
    state, random = serve(events.filter(~held)), np.random.default_rng(0)
    earlier, together, again = _by_user(whole, state, liked & ~held), [], []
    bestsellers = list(range(CUTOFF + _GIVEN))  # rows are in order of popularity
    for user, order in list(_by_user(whole, state, liked & held).items())[-_MOST_CASES:]:
        wanted, known = set(order), sorted({item for item in order if item >= 0})
        own = [item for item, _ in Counter(reversed(earlier[user])).most_common(CUTOFF)]
        lists = {"Own most bought": own, "Freshrank": _listed(state, user=user, include_seen=True)}
        again.append({who: _recall(listed, wanted) for who, listed in lists.items()})
        if len(wanted) >= _LEAST_ORDER and len(known) >= _GIVEN:
            cart: I32 = random.choice(known, _GIVEN, replace=False).astype(np.int32)
            lists = {
                "Bestsellers": [item for item in bestsellers if item not in cart][:CUTOFF],
                "The cart as `recent`": _listed(state, recent=cart),
                "Freshrank": _listed(state, style=TOGETHER, about=cart),
            }
            rest = wanted - set(cart.tolist())
            together.append({who: _recall(listed, rest) for who, listed in lists.items()})
    if shopping.has_orders:
        yield from _shelf("together", "Bought together", together)
    if shopping.has_repeats:
        yield from _shelf("again", "Buy it again", again)


def _new_items(whole: Builder, events: Any, liked: Array, serve: Serve) -> Iterator[Recalls]:
    items = whole.totals.items
    described = np.flatnonzero((items["words"] != 0) & (items["people"] > 0))
    new = described[:: max(_NEW_EVERY, -(-len(described) // _MOST_NEW))]
    if len(new) <= CUTOFF:
        return
    held = np.isin(whole.rows.items, new)
    state = serve(events.filter(~held))
    candidates = state.item_ids.find(whole.outline.item_ids.texts())[new]
    cases = [
        {
            "Chance": CUTOFF / len(new),
            "Freshrank": _recall(_listed(state, user=user, candidates=candidates), set(bought)),
        }
        for user, bought in list(_by_user(whole, state, liked & held).items())[-_MOST_CASES:]
    ]
    yield from _shelf("new_items", "Items with no events", cases)


def shelves(whole: Builder, events: Any, serve: Serve) -> list[Recalls]:
    """Those that the log and its catalogue allow. `whole` was made from both."""
    liked = grade(whole) > 0
    return [*_orders(whole, events, liked, serve), *_new_items(whole, events, liked, serve)]
