"""Online learning: the caches, the trend, and what events add up to."""

import math

import numpy as np
import pytest

from freshrank.models.online import tables as t
from freshrank.models.online.matrices import user_parts
from freshrank.store.live.read.status import cache_errors
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.writer import Writer
from freshrank.store.records.entries import Erase
from freshrank.store.records.events import event_table
from tests.toys import event, learn, random_events, recommend, trained


def test_caches_stay_right_after_a_million_updates():
    writer = trained(random_events(0, 5000, 300, 200), rank=8, taste_rank=2)
    batch = event_table([event(n, n * 7919 % 20_011) for n in range(50_000)])
    before, random = writer.state.count(t.GRAM_VERSION), np.random.default_rng(0)
    while writer.state.count(t.GRAM_VERSION) - before < 2 * 1_000_000:
        rows = writer.encode(batch)
        writer.learn(rows._replace(users=random.permutation(rows.users)))
    writer.edit(Erase("5"))
    assert max(cache_errors(writer.state).values()) < 1e-6

    writer.state.factors.users[7] += 1.0
    assert cache_errors(writer.state)["sp_error"] > 1e-6


def test_pair_weights_and_dislikes():
    events = [event("u", "five")] * 5 + [event("u", "bought", "purchase"), event("u", "odd", "odd")]
    events += [event("u", "hated"), event("u", "hated", "dislike"), event("u", "low", rating=1.0)]
    events += [event("u", "forgiven", rating=1.0), event("u", "forgiven", rating=5.0)]
    state = Builder(event_table(events)).state(None)
    weights = next(user_parts(state))[1].weights.toarray()[0]
    assert {state.item_ids.text(n): w for n, w in enumerate(weights)} == pytest.approx(
        {"five": 1 + math.log(5), "bought": 1 + math.log(4), "odd": 1, "hated": 0, "low": 0}
        | {"forgiven": 1 + math.log(2)}
    )


@pytest.mark.parametrize(
    ("ratings", "disliked"),
    [
        ([1, 2, 3, 4, 5], [1]),
        ([0.5, 1, 1.5, 5], [0.5, 1]),
        (range(11), [0, 1]),
        ([0, 1], [0]),
        ([4, 5], []),
        ([1], []),
    ],
)
def test_the_bottom_fifth_of_the_scale_is_disliked(ratings, disliked):
    writer = Writer(Builder(event_table([])).state(None))
    learn(writer, [event("u", rating, rating=float(rating)) for rating in ratings])
    listed = {entry["item"] for entry in recommend(writer.state, "u", 20, 0, True)}
    assert listed == {str(rating) for rating in ratings if rating not in disliked}


@pytest.mark.parametrize("graded", [{"rating": 5.0}, {"over": "1"}, {"kind": "purchase"}])
def test_a_graded_event_refreshes_taste_at_once(graded):
    writer = trained(random_events(0, 3000, 50, 60))
    learn(writer, [event("new", 1), event("new", 1, rating=2.0)])
    row, factors = writer.state.user_row("new"), writer.state.factors
    assert not factors.taste_users[row].any()
    learn(writer, [event("new", 2, **graded)])
    first, second = (factors.taste_items[writer.state.item_ids.find_one(i)] for i in "12")
    assert factors.taste_users[row] @ (second - first) > 0


def test_a_huge_list_is_solved_only_now_and_then():
    crowd = [event("bot", n % 5000) for n in range(200_000)] + [
        event(n, "hit") for n in range(200_000)
    ]
    writer = trained(crowd, rank=4, iterations=1)
    state = writer.state
    bot, hit = state.user_row("bot"), state.item_ids.find_one("hit")
    before = state.ledger.users["version"][bot], state.ledger.items["version"][hit]
    for n in range(100):
        learn(writer, [event("bot", n), event(f"new-{n}", "hit")])
    assert (state.ledger.users["version"][bot], state.ledger.items["version"][hit]) == before
    assert state.factors.users[state.user_row("new-99")].any()
    learn(writer, [event("bot", "hit")] * 10_000)
    assert state.ledger.users["version"][bot] > before[0]
    assert state.ledger.items["version"][hit] > before[1]
