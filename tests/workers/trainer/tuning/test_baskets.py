"""The trainer finds out what a log can teach, and teaches it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from freshrank.lists.kinds import TOGETHER
from freshrank.lists.page import make_list
from freshrank.models.online.tables import DAY, MINUTE
from freshrank.store.live.write.build import Builder
from freshrank.workers.evaluation.shelves import shelves
from freshrank.workers.trainer.fit import fit_model
from freshrank.workers.trainer.tuning import Live, train
from freshrank.workers.trainer.tuning.baskets import Shopping
from freshrank.workers.trainer.tuning.defaults import Scale, default_recipe
from freshrank.workers.trainer.tuning.examples import Collector, untaught
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.reranker import _normal_quantiles
from tests.workers.histories import grocer, listed, sessions, table, trained


def films():
    random = np.random.default_rng(0)
    pairs = dict.fromkeys(zip(*random.integers(300, size=(2, 3000)), strict=True))
    return table((*pair, {"timestamp": DAY + n * 7 * MINUTE}) for n, pair in enumerate(pairs))


@pytest.mark.parametrize(
    ("log", "expected"),
    [
        (grocer, (True, True, True)),
        (sessions, (True, False, False)),
        (films, (False, False, False)),
    ],
)
def test_what_a_log_has(log, expected):
    assert Shopping.of(Builder(log())) == Shopping(*expected)


@pytest.mark.parametrize("log", [grocer, sessions])
def test_the_learnt_lists_beat_their_baselines(log):
    def serve(history):
        builder = Builder(history)
        live = Live(default_recipe(builder, Scale.of(builder)), reranked=False)
        model = train(builder, tune=False, live=live, fixed={}).model
        assert "again" in model.rerankers
        return builder.state(model)

    events = log()
    found = {shelf.name: shelf.recalls for shelf in shelves(Builder(events), events, serve)}
    assert found["again"]["Freshrank"] > 1.1 * found["again"]["Own most bought"]
    if log is grocer:
        assert found["together"]["Freshrank"] > 0.2 > 0.02 > abs(found["together"]["Bestsellers"])
        assert found["candidates"]["Freshrank"] > found["candidates"]["Own most bought"]


def test_knots_that_differ_only_by_rounding_are_one():
    half = np.float32(0.5)
    values = np.repeat([0.1, half, np.nextafter(half, np.float32(1)), 2], 100).astype(np.float32)
    knots, levels = _normal_quantiles("own_faded", values)
    assert np.unique(knots).tolist() == pytest.approx([0.1, 0.5, 2])
    assert np.unique(levels[knots == half]).tolist() == [0]


def test_a_bestseller_that_is_bought_anyway_teaches_together_nothing():
    events = grocer()
    milk = {row["basket"]: row | {"item": "milk"} for row in events.to_pylist()}
    events = pa.concat_tables([events, pa.Table.from_pylist([*milk.values()][::2], events.schema)])
    builder = Builder(events.sort_by("timestamp"))
    live = Live(default_recipe(builder, Scale.of(builder)), reranked=False)
    state = builder.state(train(builder, tune=False, live=live, fixed={}).model)
    lists = [
        [entry["item"] for entry in make_list(state, TOGETHER, query)["items"]]
        for query in (TOGETHER.query(item=[str(item)], k=3) for item in range(0, 100, 2))
    ]
    assert sum(found[0] == str(2 * n + 1) for n, found in enumerate(lists)) >= 48
    assert sum("milk" in found for found in lists) <= 10


def test_the_list_before_an_order_is_taught_all_its_new_items_and_judged_on_the_first():
    holdout = Holdout(Builder(grocer(users=100)), 600)
    past, collector = holdout.builder, Collector(holdout, ["next"], True)
    recipe = default_recipe(past, Scale.of(past))
    model = replace(fit_model(past, recipe, 1), rerankers=untaught(holdout, ["next"], recipe))
    holdout.replay(model, 1, watcher=collector)
    baskets, later_lines = np.array(holdout.slice["basket"].to_pylist()), 0
    for one in collector.examples["next"]:
        lines = np.flatnonzero(baskets == baskets[one.event])
        assert np.count_nonzero(one.worths) <= 1
        if one.event == lines[0]:
            assert (one.lessons >= one.worths).all()
            assert np.count_nonzero(one.lessons) <= np.count_nonzero(holdout.worth[lines])
            later_lines += np.count_nonzero(one.lessons > one.worths)
        else:
            assert (one.lessons == one.worths).all()
    assert later_lines >= 10


def test_on_a_film_log_seen_items_only_join_the_list():
    events = films()
    state = trained(events, tune=False)[1]
    seen = {row["item"] for row in events.to_pylist() if row["user"] == "1"}
    with_seen = listed(state, "1", 50, include_seen=True)
    assert [item for item in with_seen if item not in seen][:20] == listed(state, "1", 20)
