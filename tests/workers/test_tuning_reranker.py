from dataclasses import replace

import numpy as np
import pytest

from models.live.query import make_query
from models.live.rerank import DEPTH, company
from store import queries
from store.build import Builder
from store.writer import Writer
from tests.workers.histories import listed, table, trained, walks
from workers.tuning import Live
from workers.tuning.replay import replay


@pytest.fixture(scope="module")
def events():
    return walks(7000)


@pytest.fixture(scope="module")
def outcome(events):
    """At so low a rank, the factors blur which item follows which."""
    return trained(events[:6000], fixed={"rank": 8})[0]


@pytest.fixture
def state(events, outcome):
    return Builder(events[:6000]).state(outcome.model)


def test_it_goes_live_where_it_wins_and_then_wins_on_later_events(events, outcome):
    assert outcome.metrics["reranker"]["live"]
    builder = Builder(events[:6000])
    on, off = (
        replay(builder.state(model), builder, events[6000:], np.ones(1000)).ndcg10()
        for model in (outcome.model, replace(outcome.model, reranker=None))
    )
    assert on > 1.03 * off


def test_a_plain_retrain_keeps_it_only_if_it_was_live_and_is_allowed(events, outcome):
    def reranked(was_live, **fixed):
        live = Live(outcome.model.recipe, was_live)
        return trained(events, tune=False, live=live, fixed=fixed)[0].model.reranker is not None

    assert [reranked(True), reranked(False), reranked(True, rerank=False)] == [True, False, False]


def test_pages_and_candidates_agree_with_the_whole_list(state):
    entries = queries.recommend(state, "7", 80)[0]
    whole, scores = [e["item"] for e in entries], [e["score"] for e in entries]
    assert scores == sorted(scores, reverse=True)
    assert listed(state, "7", 10) + listed(state, "7", 70, offset=10) == whole
    some = whole[:DEPTH:5]
    assert listed(state, "7", candidates=some[::-1]) == some


def test_a_dislike_pushes_its_neighbours_down(state):
    writer, moves = Writer(state), []
    for user in map(str, range(30)):
        before = listed(state, user, 400)
        near = queries.similar_items(state, state.item_ids.find_one(before[0]), 3, 0, [], [])
        writer.learn(writer.encode(table([(user, before[0], {"type": "dislike"})])))
        before, after = before[1:], listed(state, user, 400)
        moves += [
            after.index(e["item"]) - before.index(e["item"]) for e in near if e["item"] in after
        ]
    assert min(moves) >= 0
    assert np.mean(moves) > 1


def test_company_counts_liked_neighbours_and_forgets_erased_users():
    rows = [("ann", item) for item in "bxac"] + [("bob", "x"), ("bob", "a")]
    rows += [("cat", "x"), ("cat", "d", {"type": "dislike"}), ("me", "x")]
    _, state = trained(table(rows))

    def counts():
        query = make_query(state.ledger, state.factors, state.user_row("me"), queries.NOTHING, True)
        return company(state.ledger, query, queries.known_items(state, list("abcd"))).tolist()

    assert counts() == pytest.approx([2.0, 1.0, 0.7, 0.0])
    Writer(state).erase("ann")
    assert counts() == pytest.approx([1.0, 0.0, 0.0, 0.0])
