from dataclasses import replace

import numpy as np
import pytest

from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.fit import fit_model
from freshrank.workers.trainer.tuning.blend import DEPTH, Lists, Probe
from freshrank.workers.trainer.tuning.corpus import Corpus
from freshrank.workers.trainer.tuning.defaults import Limits, Scale, default_recipe
from freshrank.workers.trainer.tuning.holdout import (
    Holdout,
    fair,
    interleaved,
    order_is_artificial,
    sample,
)
from freshrank.workers.trainer.tuning.replay import MISSED, Replayed, ndcg, replay
from freshrank.workers.trainer.tuning.verdict import clearly_worse
from tests.workers.histories import groups, listed, table, walks


def held_out(events, most_events=10**6):
    return Holdout.of(Builder(events), share=0.2, most_replayed=500, most_events=most_events)


def test_ndcg_by_place():
    assert ndcg(np.array([0, 2, 9, 10, MISSED])) == pytest.approx([1, 0.5, 0.28906, 0, 0], 1e-4)


def test_replay_is_asking_and_then_telling_the_service():
    holdout = held_out(walks(2000, 100))
    past = holdout.builder
    model = fit_model(past, default_recipe(past, Scale.of(past)))
    replayed = replay(past.state(model), past, holdout.slice, np.ones(400))
    state, ranks = past.state(model), []
    writer = Writer(state)
    for n, event in enumerate(holdout.slice.to_pylist()):
        items = listed(state, event["user"])
        ranks.append(items.index(event["item"]) if event["item"] in items else MISSED)
        writer.learn(writer.encode(holdout.slice[n : n + 1]))
    assert replayed.ranks.tolist() == ranks
    assert 0.1 < replayed.ndcg10() < 1


def test_nothing_of_the_slice_is_known_before_its_turn():
    events = table([(n % 7, n % 11) for n in range(80)] + [(n % 7, f"new{n}") for n in range(20)])
    holdout = held_out(events)
    past = holdout.builder
    assert past.matrices.shape == (7, 11)
    replayed = replay(past.state(None), past, holdout.slice, holdout.worth, depth=100)
    assert (replayed.ranks == MISSED).all()


def test_a_hit_is_worth_its_grade_and_repeats_and_dislikes_nothing():
    rows = [("u", "a"), ("u", "b", {"type": "purchase"}), ("u", "a", {"type": "purchase"})]
    rows += [
        ("u", "c", {"type": "dislike"}),
        ("u", "d", {"type": "prefer", "over": "e"}),
        ("u", "e"),
    ]
    rows += [("v", stars, {"type": "rating", "rating": stars}) for stars in (1, 3, 5)]
    events = table(rows)
    worth = Holdout(Builder(events), len(events)).worth
    assert worth / worth[0] == pytest.approx([1, 4, 0, 0, 0, 0, 0, 0.5, 2.5])


@pytest.mark.parametrize("order", ["mixed", "by user", "by group", "by item"])
def test_a_log_sent_in_bulk_order_is_interleaved(order):
    events = groups(order=order)
    rows = Builder(events).rows
    assert order_is_artificial(rows) == (order != "mixed")
    mixed = events.take(interleaved(rows))
    assert not order_is_artificial(Builder(mixed).rows)
    if order != "by item":
        assert mixed.sort_by("user") == events.sort_by("user")


def test_a_sample_keeps_whole_users():
    users = np.random.default_rng(0).integers(2000, size=50_000).astype(np.int32)
    kept = sample(users, 10_000)
    assert 8000 < len(kept) <= 10_000
    assert np.isin(users[kept[0] :], users[kept]).sum() == len(kept)


def test_no_user_weighs_more_than_a_few_others():
    random = np.random.default_rng(0)
    users = np.where(random.random(200_000) < 0.5, 0, random.integers(1, 10_000, 200_000))
    for most in (20_000, 10**6):
        counts = np.bincount(users[sample(users.astype(np.int32), most)])
        assert counts[0] <= 3 * counts[1:].max()
        assert counts.sum() > 0.9 * min(most, 100_000)
    totals = np.bincount(users, fair(np.ones(len(users)), users))
    assert totals[0] <= 3 * totals[1:].max()


def test_reordered_lists_foretell_a_real_replay_of_the_new_blend():
    events = walks(2500, DEPTH)
    holdout, limits = held_out(events), Limits.of(Corpus.of(Builder(events)), {})
    past = holdout.builder
    recipe = limits.apply(default_recipe(past, Scale.of(past)))
    model, probe = fit_model(past, recipe), Probe(holdout, recipe, limits)
    arguments = past, holdout.slice, holdout.worth
    first = replay(past.state(model), *arguments, depth=DEPTH, watcher=probe)
    better, foretold = Lists(probe, first).improve(recipe, limits)
    real = replay(past.state(replace(model, recipe=better)), *arguments, depth=DEPTH)
    assert real.ndcg10() > 1.05 * first.ndcg10()
    assert np.mean(foretold.ranks == real.ranks) > 0.98


def test_only_a_loss_across_many_users_and_events_is_clear():
    def loses(events, users, share_lost):
        who, same = np.arange(events) % users, (np.ones(events), np.zeros(events, bool))
        ranks = np.where(np.arange(events) < share_lost * events, MISSED, 0)
        return clearly_worse(Replayed(who, ranks, *same), Replayed(who, ranks * 0, *same))

    assert loses(1000, 100, 0.5)
    assert not loses(100, 100, 0.5)
    assert not loses(1000, 3, 0.5)
    assert not loses(1000, 100, 0.05)
