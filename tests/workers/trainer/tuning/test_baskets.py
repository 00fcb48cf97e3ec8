"""The trainer finds out what a log can teach, and teaches it."""

import numpy as np
import pytest

from freshrank.models.online.tables import DAY, MINUTE
from freshrank.store.live.write.build import Builder
from freshrank.workers.evaluation.shelves import shelves
from freshrank.workers.trainer.tuning import Live, train
from freshrank.workers.trainer.tuning.baskets import Shopping
from freshrank.workers.trainer.tuning.defaults import Scale, default_recipe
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
        assert found["together"]["Freshrank"] > 2 * found["together"]["Bestsellers"]


def test_on_a_film_log_seen_items_only_join_the_list():
    events = films()
    state = trained(events, tune=False)[1]
    seen = {row["item"] for row in events.to_pylist() if row["user"] == "1"}
    with_seen = listed(state, "1", 50, include_seen=True)
    assert [item for item in with_seen if item not in seen][:20] == listed(state, "1", 20)
