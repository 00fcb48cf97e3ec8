from dataclasses import replace

import numpy as np
import pytest

from freshrank.lists import page as lists
from freshrank.lists.kinds import SIMILAR
from freshrank.lists.requests.queries import SimilarItemsQuery
from freshrank.models.online.tables import DAY
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.tuning import Live
from freshrank.workers.trainer.tuning.replay import replay
from tests.toys import recommend
from tests.workers.histories import listed, table, trained, walks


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
        for model in (outcome.model, replace(outcome.model, rerankers={}))
    )
    assert on > 1.03 * off


def test_a_plain_retrain_keeps_it_only_if_it_was_live_and_is_allowed(events, outcome):
    def reranked(was_live, **fixed):
        live = Live(outcome.model.recipe, was_live)
        return "next" in trained(events, tune=False, live=live, fixed=fixed)[0].model.rerankers

    assert [reranked(True), reranked(False), reranked(True, rerank=False)] == [True, False, False]


def test_pages_and_candidates_agree_with_the_whole_list(state):
    entries = recommend(state, "7", 80)
    whole, scores = [e["item"] for e in entries], [e["score"] for e in entries]
    assert scores == sorted(scores, reverse=True)
    assert listed(state, "7", 10) + listed(state, "7", 70, offset=10) == whole
    some = whole[:30:3]
    assert listed(state, "7", candidates=some[::-1]) == some
    assert listed(state, "7", 80, candidates=whole[::-1]) == whole
    assert listed(state, "7", 5, exclude=whole[5:10]) == whole[:5]


def test_a_dislike_pushes_its_neighbours_down(state):
    writer, moves = Writer(state), []
    for user in map(str, range(30)):
        before = listed(state, user, 400)
        near = lists.make_list(state, SIMILAR, SimilarItemsQuery(item=before[0], k=3))["items"]
        writer.learn(writer.encode(table([(user, before[0], {"type": "dislike"})])))
        before, after = before[1:], listed(state, user, 400)
        moves += [
            after.index(e["item"]) - before.index(e["item"]) for e in near if e["item"] in after
        ]
    assert min(moves) >= 0
    assert np.mean(moves) > 1


def test_candidates_come_from_every_source_also_for_a_visitor(state):
    for who in ({"user": "7"}, {"recent": ["5", "6", "7"]}):
        entries = recommend(state, k=60, explain=True, **who)
        assert {"factors", "walk", "trend"} <= {entry["source"] for entry in entries}
    for include_seen in (False, True):
        assert "8" in listed(state, k=4, recent=["5", "6", "7"], include_seen=include_seen)


def test_it_still_wins_frozen_and_after_a_long_gap(events, outcome):
    """Each user's next event is ranked with nothing learnt, a year after one stray event."""
    builder, future = Builder(events[:6000]), events[6000:].to_pylist()
    wanted = {event["user"]: event["item"] for event in reversed(future)}

    def hits(model, gap):
        writer = Writer(builder.state(model))
        if gap:
            writer.learn(writer.encode(table([("stray", 0, {"timestamp": 365 * DAY})])))
        return sum(item in listed(writer.state, user, 3) for user, item in wanted.items())

    plain = hits(replace(outcome.model, rerankers={}), gap=False)
    assert min(hits(outcome.model, gap) for gap in (False, True)) > 1.03 * plain
