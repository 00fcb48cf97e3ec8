"""Noting, during a replay, the lists that each reranker can learn from."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, F64, I32, I64
from freshrank.models.online import tables as t
from freshrank.models.online.recipe import Recipe, Reranker
from freshrank.models.ranking.pipeline import Shortlist
from freshrank.models.ranking.plans import BUILT_IN, is_repeating, linear
from freshrank.models.ranking.shelf import TOGETHER, Shelf
from freshrank.models.ranking.walk import SHORT_WALK
from freshrank.store.live.state import State
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.fit import SEED
from freshrank.workers.trainer.tuning.baskets import basket_numbers
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.replay import Watcher

_BASE = """score interest taste trend people log_history last_cosine best_cosine
    cubed_cosines day_trend week_trend item_age
    usual_people usual_week usual_age people_gap age_gap
    last_words best_words mean_words cubed_words """
_LONG_WALK = "walk_near walk_all walk_share walk_lift votes walk_near_alike walk_next_alike "
_WALK = f"walk_forward walk_backward {_LONG_WALK} visit_length last_pause absence "
_OWN = """own_times own_faded own_lasting own_weight own_baskets_ago own_events_ago own_days_ago
    own_share repeat_chance item_repeat_rate user_repeat_rate user_baskets
    own_habit usual_chance next_chance"""
_BASKETS = """shared_baskets adjacent_in_baskets basket_support basket_share basket_lift
    basket_excess basket_surprise"""
_SHOWN = """own_times own_days_ago minutes_trend hours_trend hours_exposure day_exposure
    minutes_click_rate hours_click_rate day_click_rate week_click_rate
    times_passed_over passed_over_lately own_habit"""
_NEW_ITEMS = {"factors": 30, "walk": 25, "similar_users": 8, "trend": 8, "words": 8}
# What each reranker is offered: its sources, and its features.
_OFFERS = {
    "next": (_NEW_ITEMS, _BASE + _WALK),
    "again": (_NEW_ITEMS | {"own": 40}, _BASE + _WALK + _OWN),
    "shown": ({"factors": 450, "walk": 25, "similar_users": 8, "own": 40}, _BASE + _WALK + _SHOWN),
    "together": ({"factors": 16, "baskets": 40, "words": 8}, _BASE + _BASKETS),
}
_WITH_SEQUENCE = 50  # the score offers at least so many, if the next-item head is part of it
_SURPRISE = _OFFERS["together"][1].split().index("basket_surprise")
_MOST_AGAIN, _MOST_TOGETHER, _MOST_CARTS = 8000, 4000, 3
_CART_SIZES = (1, 2, 2, 3)


Targets = tuple[I32, F64]  # items, and the worth of a hit on each


class Example(NamedTuple):
    """A list that held at least one of the items that came next."""

    event: int
    user: int
    table: F32  # a row for each feature
    untaught: F32  # the values that are served if nothing is learnt
    additions: F32
    worths: F32  # of a hit on each candidate, by which a reranker is judged
    lessons: F32  # the same for what it is taught


def _offer(plan: str, recipe: Recipe) -> tuple[dict[str, int], list[str]]:
    quotas, features = _OFFERS[plan][0].copy(), _OFFERS[plan][1].split()
    if "walk" not in quotas:  # it is no person's own list
        return quotas, features
    quotas["walk"] = recipe.walk_offers
    if recipe.walk_offers <= SHORT_WALK:
        del quotas["similar_users"]
        features = [name for name in features if name not in _LONG_WALK.split()]
    if recipe.sequence_weight:
        quotas["factors"] = max(quotas["factors"], _WITH_SEQUENCE)
        features.append("sequence")
    return quotas, features


def untaught(holdout: Holdout, plans: Collection[str], recipe: Recipe) -> dict[str, Reranker]:
    """Rerankers that see all that is on offer, and order it as a model without them would."""
    ledger, rerankers = holdout.builder.totals, {}
    for plan in plans:
        quotas, features = _offer(plan, recipe)
        weights = dict.fromkeys(features, 0.0) | {"score": 1.0}
        if plan == "together" or (plan == "again" and is_repeating(ledger.counters)):
            weights |= zip(BUILT_IN[plan].features, BUILT_IN[plan].weights, strict=True)
        if not (ledger.counters[t.DESCRIBED] or ledger.counters[t.VECTORS]):
            quotas.pop("words", None)
        rerankers[plan] = linear(quotas, **weights)
    return rerankers


def walk_alone(builder: Builder) -> State:
    """The trend fills what the walk leaves empty."""
    walk = linear({"walk": 100}, walk_near=1.0, walk_all=0.25)
    return builder.state(None, rerankers={"next": walk})


def _worths(short: Shortlist, targets: Targets) -> F32:
    return np.asarray((short.items[:, None] == targets[0]) @ targets[1], np.float32)


class Collector(Watcher):
    """Asks for each kind of list just before its answer is learnt.

    With `by_baskets`, "again" is asked before each basket and answered by all of it. Asked before
    each event, it would mostly learn what completes the basket in hand. For the same reason, the
    "next" list before an order's first line is taught all the order's new items.
    """

    def __init__(self, holdout: Holdout, plans: Collection[str], by_baskets: bool) -> None:
        self.examples: dict[str, list[Example]] = {plan: [] for plan in plans}
        self._holdout, self._by_baskets = holdout, by_baskets
        self._random = np.random.default_rng(SEED)

    def start(self, writer: Writer, rows: t.Rows) -> None:
        super().start(writer, rows)
        wanted = np.flatnonzero(self._holdout.any_worth > 0)
        numbers = basket_numbers(rows)[wanted]
        order = np.argsort(numbers, kind="stable")
        baskets = np.split(wanted[order], np.flatnonzero(np.diff(numbers[order])) + 1)
        baskets = sorted(
            (events for events in baskets if len(events)), key=lambda events: events[0]
        )
        again = baskets if self._by_baskets else list(wanted[:, None])
        carts = [events for events in baskets if len(events) > 1][-_MOST_TOGETHER:]
        self._again = {int(events[0]): events for events in again[-_MOST_AGAIN:]}
        self._carts = {int(events[0]): events for events in carts}
        bought = writer.state.ledger.types["purchase"][rows.types]
        self._orders = {int(lines[0]): lines for lines in baskets if bought[lines].all()}
        self._draws = min(_MOST_TOGETHER // max(len(carts), 1), _MOST_CARTS)

    def _note(
        self, plan: str, event: int, short: Shortlist, hits: Targets, taught: Targets | None = None
    ) -> None:
        count = len(short.items)
        if count < 2 or t.PLANS[short.plan] != plan:
            return
        worths = _worths(short, hits)
        if plan == "together":  # what people buy anyway is no merit of the list
            worths *= short.table[_SURPRISE, :count]
        if (lessons := _worths(short, taught) if taught else worths).any():
            parts = short.table[:, :count], short.values[:count], short.additions, worths, lessons
            self.examples[plan].append(Example(event, int(self.rows.users[event]), *parts))

    def ask(self, event: int, user: int, shelf: Shelf) -> I32:
        """All that the reranker ordered, where it is being taught."""
        items = super().ask(event, user, shelf)
        if "next" not in self.examples or user == t.NONE:
            return items
        one = slice(event, event + 1)
        # A pair is noted too, so that the reranker is judged on it, but it teaches nothing.
        worth = self._holdout.worth[one] + (len(shelf.candidates) > 0)
        order = None
        if (lines := self._orders.get(event)) is not None and not len(shelf.candidates):
            order = self.rows.items[lines], self._holdout.worth[lines]
        self._note("next", event, self.ranked.shortlist, (self.rows.items[one], worth), order)
        return self.ranked.items

    def _targets(self, events: I64) -> Targets:
        """A basket's items, which share the worth of its weightiest event."""
        worths = self._holdout.any_worth[events]
        items, places = np.unique(self.rows.items[events], return_inverse=True)
        each = np.zeros(len(items))
        np.maximum.at(each, places, worths)
        return items, each * (each.max() / each.sum())

    def learn(self, event: int, rows: t.Rows) -> None:
        user = int(rows.users[0])
        known = self.state.ledger.users[user]["count"] > 0
        if known and "again" in self.examples and event in self._again:
            short = self.rank(user, Shelf(include_seen=True, length=0)).shortlist
            self._note("again", event, short, self._targets(self._again[event]))
        if "together" in self.examples and event in self._carts:
            items, worths = self._targets(self._carts[event])
            for _ in range(min(self._draws, len(items) - 1)):
                size = min(self._random.choice(_CART_SIZES), len(items) - 1)
                cart = self._random.choice(items, size, replace=False)
                short = self.rank(t.NONE, Shelf(TOGETHER, cart, length=0)).shortlist
                self._note("together", event, short, (items, worths))
        super().learn(event, rows)
