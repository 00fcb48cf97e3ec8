"""One declaration measures a list in an evaluation and before a model goes live."""

from dataclasses import replace

import numpy as np
import pytest

from freshrank.models.online.tables import DAY
from freshrank.store.live.write.build import Builder
from freshrank.workers.evaluation.shelves import shelves
from freshrank.workers.trainer.tuning import Live, train, validation
from freshrank.workers.trainer.tuning.defaults import Scale, default_recipe
from freshrank.workers.trainer.tuning.measures import items
from freshrank.workers.trainer.tuning.measures.frame import OURS, Measure, Measured
from freshrank.workers.trainer.tuning.search import Search
from freshrank.workers.trainer.tuning.verdict import worse_list
from tests.workers.histories import groups, table


def by_rank(split):
    """A list that is the better, the more factors there are."""
    return ((customer.user, {OURS: split.state.about.rank}) for customer in split.customers)


BY_RANK = Measure("ranks", "Ranks", "Rank", items.some_users, by_rank)


@pytest.fixture(scope="module")
def history():
    return groups(count=8, users=25, items=20, each=8)


@pytest.fixture
def live(history, monkeypatch):
    monkeypatch.setattr(validation, "MEASURES", [BY_RANK, items.SIMILAR])
    builder = Builder(history)
    return Live(replace(default_recipe(builder, Scale.of(builder)), rank=32), reranked=False)


def test_fixed_settings_that_spoil_one_list_are_rejected(history, live):
    spoilt, same = (
        train(Builder(history), tune=False, live=live, fixed={"rank": rank}) for rank in (24, 31)
    )
    assert "at ranks" in spoilt.rejection and "Rank 24.0000 against 32.0000" in spoilt.rejection
    assert same.rejection is None
    assert same.metrics["lists"]["ranks"] == 31 and same.metrics["lists"]["similar"] > 0.25


def test_tuned_settings_that_spoil_one_list_give_way_to_the_live_ones(history, live, monkeypatch):
    monkeypatch.setattr(Search, "run", lambda self, recipe: replace(recipe, rank=24))
    outcome = train(Builder(history), tune=True, live=live, fixed={"rerank": False})
    assert (outcome.rejection, outcome.model.recipe, outcome.tuned) == (None, live.recipe, True)


@pytest.mark.parametrize("cases", [30, 300])
def test_noise_alone_hardly_ever_makes_a_list_worse(cases):
    random, users = np.random.default_rng(0), np.arange(cases, dtype=np.int32)

    def measured():
        return {"ranks": Measured(BY_RANK, users, {OURS: random.binomial(10, 0.03, cases) / 10})}

    assert sum(worse_list(measured(), measured()) is not None for _ in range(1000)) <= 3


def test_a_shop_with_fewer_items_than_a_list_holds_is_measured():
    random = np.random.default_rng(0)
    events = table(
        (n % 40, item, {"type": "purchase", "basket": str(n), "timestamp": DAY * (n + 1)})
        for n in range(240)
        for item in random.choice(8, 4, replace=False)
    )
    outcome = train(Builder(events), tune=False, live=None, fixed={})
    assert outcome.rejection is None and "together" in outcome.metrics["lists"]


def test_an_evaluation_takes_the_same_declarations(history):
    def serve(events):
        builder = Builder(events)
        return builder.state(train(builder, tune=False, live=None, fixed={"rank": 8}).model)

    ranks, similar = shelves(Builder(history), history, serve, [BY_RANK, items.SIMILAR])
    assert (ranks.cases, ranks.recalls) == (40, {OURS: 8})
    assert min(similar.recalls[OURS], similar.recalls["Cosine neighbours"]) > 0.3  # chance: 0.05
