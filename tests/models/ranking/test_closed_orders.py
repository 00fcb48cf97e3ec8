"""Once an order is complete, no line counts for more because of its place in it."""

import numpy as np
import pytest

from freshrank.models.online.recipe import Recipe
from freshrank.models.online.tables import DAY, HOUR, SECOND
from freshrank.models.ranking.heads import SEQUENCE
from freshrank.models.ranking.plans import linear
from freshrank.store.live.write.build import Builder
from tests.toys import fitted, ranked
from tests.workers.histories import table

FEATURES = """score sequence last_cosine usual_people walk_forward walk_backward walk_near
    walk_all walk_next_alike"""
ITEMS, NOON = 120, 100 * DAY


def order(user, items, time, apart=0, **fields):
    return [
        (user, item, {"type": "purchase", "timestamp": time + n * apart, **fields})
        for n, item in enumerate(items)
    ]


@pytest.fixture(scope="module")
def ask():
    random, history = np.random.default_rng(0), []
    for n in range(300):
        history += order(n % 90, random.choice(ITEMS, 8, replace=False), (n + 1) * HOUR)
    model = fitted(Builder(table(history)), Recipe(rank=8, iterations=3, sequence_weight=1.0))
    probe = linear({"factors": ITEMS, "walk": 25}, **dict.fromkeys(FEATURES.split(), 1.0))

    def ask(events, now):
        clock = [("other", 0, {"timestamp": now})]
        state = Builder(table(history + events + clock)).state(model, rerankers={"next": probe})
        return state, ranked(state, "me").shortlist

    return ask


def changed_by_reversal(ask, now, later=(), **fields):
    """The features that change when the lines of a user's two orders are sent the other way."""
    tables, other = [], {"basket": "6"} if "basket" in fields else {}
    for way in (1, -1):
        earlier = order("me", range(20, 34)[::way], NOON - DAY, **fields | other)
        last = order("me", range(1, 6)[::way], NOON, **fields)
        state, short = ask([*earlier, *last, *later], now)
        tables.append(short.table[:, np.argsort([*map(state.item_ids.text, short.items)])])
    same = np.isclose(*tables, rtol=1e-3, atol=1e-4).all(axis=1)
    return [name for name, kept in zip(FEATURES.split(), same, strict=True) if not kept]


@pytest.mark.parametrize(
    ("now", "fields"),
    [
        (NOON + SECOND, {}),
        (NOON + SECOND, {"basket": "7"}),
        (NOON + HOUR, {"basket": "7", "apart": SECOND}),
    ],
)
def test_the_lines_of_closed_orders_count_alike(ask, now, fields):
    assert changed_by_reversal(ask, now, **fields) == []


@pytest.mark.parametrize(
    ("now", "fields"),
    [
        (NOON, {"basket": "7"}),
        (NOON + 9 * SECOND, {"basket": "7", "apart": SECOND}),
        (NOON + HOUR, {"apart": SECOND}),
        (NOON + HOUR, {"type": "view"}),
    ],
)
def test_the_last_event_leads_in_an_open_order_and_outside_orders(ask, now, fields):
    assert changed_by_reversal(ask, now, **fields) == FEATURES.split()


def test_orders_before_a_view_count_alike_too(ask):
    view = [("me", 50, {"timestamp": NOON + HOUR})]
    assert changed_by_reversal(ask, NOON + HOUR, view) == []


def test_the_next_item_head_is_left_out_only_between_the_orders_of_a_history_of_orders(ask):
    def is_used(events, now=NOON + HOUR):
        return ask(events, now)[1].profile.lengths[SEQUENCE] > 0

    lines, views = order("me", range(5), NOON), order("me", range(9), NOON - DAY, type="view")
    assert not is_used(lines)
    assert is_used(lines, now=NOON)
    assert is_used(views + lines)
    assert is_used([*lines, ("me", 50, {"timestamp": NOON + SECOND})])


def test_a_long_order_is_sampled_from_end_to_end(ask):
    state, short = ask(order("me", range(96), NOON), NOON + HOUR)
    assert [int(state.item_ids.text(item)) for item in short.profile.last_items] == [
        *range(95, 0, -3)
    ]
    assert short.profile.last_shares == pytest.approx(1 / 32)
