"""The next-item head in the score, in the live tables, and in tuning."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from freshrank.models.online.recipe import Recipe
from freshrank.models.ranking.plans import linear
from freshrank.models.ranking.walk import SHORT_WALK
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.catalogue import change_items
from freshrank.store.live.write.writer import Writer
from freshrank.store.records.items import ITEM_SCHEMA, upserts
from freshrank.store.records.model import Model
from freshrank.workers.trainer.fit import Cluster
from freshrank.workers.trainer.tuning import Live, fits, sequence, training
from freshrank.workers.trainer.tuning.corpus import Corpus
from freshrank.workers.trainer.tuning.defaults import Limits, Scale, default_recipe
from freshrank.workers.trainer.tuning.holdout import Holdout
from tests.toys import event, fitted, learn, recommend
from tests.workers.histories import listed, noise, table, trained, walks

ITEMS = 400
# With these, tuning has no other setting to try.
SETTLED = {"rank": 16, "reg": 3.0, "missing_weight": 0.1, "alpha": 0.2, "new_weight": 1.0}


@pytest.fixture(scope="module")
def builder():
    return Builder(walks(20_000, ITEMS))


@pytest.fixture(scope="module")
def model(builder):
    return fitted(builder, Recipe(rank=16, iterations=3, sequence_weight=8.0))


@pytest.fixture
def small_logs_count(monkeypatch):
    for module in (sequence, training):
        monkeypatch.setattr(module, "LEAST_TARGETS", 1000)


def chosen(events, reranks, **fixed):
    whole = Builder(events)
    holdout = Holdout.of(whole, share=0.2, most_replayed=1000, most_events=len(events))
    recipe = replace(default_recipe(whole, Scale.of(whole)), rank=16, iterations=3)
    tried = fits.Fits(holdout, 1, Cluster(1), lambda: None)
    limits = Limits.of(Corpus.of(whole), fixed)
    return sequence.choose_sequence(tried, limits.apply(recipe), limits, reranks), tried


def test_an_event_or_a_recent_item_moves_the_list_at_once(builder, model):
    writer = Writer(builder.state(Model.from_bytes(model.to_bytes())))
    for item in (17, 230, 96):
        learn(writer, [event("new", item)])
        first = recommend(writer.state, "new", explain=True)[0]
        assert (first["item"], first["source"]) == (str(item + 1), "sequence")
        assert sum(first["parts"].values()) == pytest.approx(first["score"], abs=1e-4)
        assert listed(writer.state, recent=["5", str(item)])[0] == str(item + 1)


def test_variants_share_their_product_s_vectors(builder, model):
    writer = Writer(builder.state(model))
    early = [builder.outline.item_ids.text(row) for row in range(ITEMS)]
    lead, other = early[0], early[-1]
    items = [{"item": item, "attributes": '{"group": "g"}'} for item in (lead, other, "unsold")]
    change_items(writer, upserts(pa.Table.from_pylist(items, ITEM_SCHEMA)))
    after = {listed(writer.state, recent=[item])[0] for item in (lead, other, "unsold")}
    assert len(after) == 1 and after < {str((int(item) + 1) % ITEMS) for item in (lead, other)}


def test_a_model_without_it_has_no_tables_for_it(builder, model):
    plain = Model.from_bytes(replace(model, sequence=None, recipe=Recipe()).to_bytes())
    factors = builder.state(plain).factors
    assert plain.sequence is None and factors.sizes.shape[1] == 4
    assert not any(table.size for name, table in factors._asdict().items() if "sequence" in name)


def test_a_short_walk_starts_from_the_last_item_alone(builder, model):
    for offers, far in ((SHORT_WALK, False), (25, True)):
        walk = {"next": linear({"walk": offers}, walk_all=1.0)}
        found = listed(builder.state(model, rerankers=walk), recent=["100", "300"])
        assert "301" in found and ("101" in found) == far


def test_a_new_item_keeps_its_place_and_one_that_nobody_wants_gains_none(small_logs_count):
    recipe, tried = chosen(walks(20_000, ITEMS), reranks=False)
    assert recipe.sequence_weight > 0
    model, users, places = tried.model(recipe), list(map(str, range(60))), []
    for changed in ({"sequence_weight": 0.0}, {}, {"sequence_guess": 0.0}):
        changed = replace(model, recipe=replace(recipe, **changed))
        writer = Writer(tried.holdout.builder.state(changed))
        unsold = pa.Table.from_pylist([{"item": "unsold"}], ITEM_SCHEMA)
        change_items(writer, upserts(unsold))
        learn(writer, [event(f"fan {n}", item) for n in range(60) for item in (50, "new", 51)])
        lists = [listed(writer.state, user, 500, recent=["50"]) for user in users]
        places.append([np.median([one.index(item) for one in lists]) for item in ("new", "unsold")])
    without, guessed, unguessed = places
    assert guessed[0] <= without[0] + 1 < unguessed[0]
    assert guessed[1] > 100


def test_it_is_left_out_where_nothing_can_be_learnt(small_logs_count):
    assert chosen(noise(10_000, 1.0), reranks=True)[0].sequence_weight == 0


def test_a_small_log_spends_no_time_on_it(monkeypatch):
    monkeypatch.setattr(fits, "Sequences", None)
    assert trained(walks(1200), fixed=SETTLED)[0].model.sequence is None


def faint_steps(events=60_000, items=120):
    """One event in four is among six fixed successors of the last: too faint for a walk to see."""
    rng, rows = np.random.default_rng(0), []
    places, after = rng.integers(items, size=events // 12), rng.integers(items, size=(items, 6))
    for user, pick, other in rng.integers([len(places), 24, items], size=(events, 3)):
        places[user] = after[places[user], pick] if pick < 6 else other
        rows.append((user, places[user]))
    return table(rows)


def test_tuning_keeps_it_where_it_pays_and_plain_retrains_go_on_with_it(
    small_logs_count, monkeypatch
):
    for sizes in (training._USUAL, training._TO_RERANK):
        monkeypatch.setitem(sizes, "most_replayed", 2000)
    events = faint_steps()
    tuned = trained(events, fixed=SETTLED)[0]
    assert tuned.rejection is None and tuned.model.recipe.sequence_weight > 0
    assert tuned.metrics["ndcg10"] > 2 * tuned.metrics["trending_ndcg10"]
    plain = trained(events[:20_000], tune=False, live=Live(tuned.model.recipe, False))[0].model
    assert plain.recipe.sequence_weight > 0 and plain.sequence.outputs.shape == (121, 64)


def test_replay_judges_a_head_that_has_not_seen_the_held_out_events():
    """On noise it could only gain by having learnt them by heart."""
    fixed = SETTLED | {"sequence_weight": 30.0}
    outcome = trained(noise(3000, 0.0), fixed=fixed)[0]
    assert outcome.model.sequence.outputs.any()
    assert outcome.metrics["ndcg10"] < 0.035  # chance gives 0.015
