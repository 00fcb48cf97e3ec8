"""History that is read in shards, against one builder of it all."""

import pyarrow as pa
import pytest

from freshrank.store.archive.history import read_history
from freshrank.store.live.write.build import Builder
from freshrank.store.log.stream import Log
from freshrank.store.records.batches import Batch
from freshrank.store.records.products import as_products
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.workers.trainer.reading import shards
from freshrank.workers.trainer.reading.gathering import read_corpus
from freshrank.workers.trainer.tuning import baskets, corpus, train
from tests.harness import RedisServer
from tests.needs import program
from tests.toys import event
from tests.workers.trainer.shops import busy_shop, empty_shop, rows_of


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with RedisServer(program("redis-server"), tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="module")
def shop(server):
    return busy_shop(server)


@pytest.fixture(scope="module")
def whole(shop):
    def read(history):
        events = pa.concat_tables(history.tables()).sort_by("timestamp").drop_columns("arrived")
        return Builder(as_products(events, history.catalogue())[0])

    return read_history(shop, read)


def read(database, monkeypatch, count):
    monkeypatch.setattr(shards, "_EVENTS_A_SHARD", 1)
    monkeypatch.setattr(shards, "_MOST_SHARDS", count)
    return read_corpus(database, KNOWN_TYPES, shards.LocalShards)


def listed(builder):
    return builder.events.select(["user", "item", "type", "rating", "over"]).to_pylist()


@pytest.mark.parametrize("count", [1, 3, 40])
def test_shards_make_the_matrices_and_the_events_of_one_builder(shop, whole, count, monkeypatch):
    """Of 40 shards, many have ratings on a narrower scale, and some have no user."""
    found = (reading := read(shop, monkeypatch, count)).corpus
    items = found.interactions.items
    assert rows_of(found.interactions._matrices, items) == rows_of(whole.matrices, whole.items)
    names = items.column().to_pylist()
    assert not {"2", "3", "rare", "stale"} & {*names}
    assert found.interactions.entries[names.index("returned")] == 0
    assert listed(found.sample) == listed(whole)
    assert (found.events, found.has_preferences) == (len(whole.events), True)
    assert len(found.sequences().items) == len(corpus.Corpus.of(whole).sequences().items)
    assert sum(map(len, found.impressions())) == 9
    assert reading.rating_scale["highest_rating"] == 5


def test_one_shard_gives_the_very_model_of_a_builder(shop, whole, monkeypatch):
    options = {"tune": False, "live": None, "fixed": {"rank": 4, "iterations": 2}}
    model = train(read(shop, monkeypatch, 1).corpus, **options).model
    assert model.to_bytes() == train(whole, **options).model.to_bytes()


def test_the_trainer_gets_a_bounded_sample_of_whole_users(shop, whole, monkeypatch):
    monkeypatch.setattr(corpus, "MOST_SAMPLED", 1000)
    sample = listed(read(shop, monkeypatch, 3).corpus.sample)
    users, late = {e["user"] for e in sample}, len(sample) // 2
    assert 600 < len(sample) <= 1000
    assert sample[-late:] == [e for e in listed(whole) if e["user"] in users][-late:]
    assert len(read(shop, monkeypatch, 3).corpus.sample.outline.user_ids) == len(users)


def test_a_log_that_was_sent_item_by_item_is_known_from_a_thin_sample(server, monkeypatch):
    database = empty_shop(server)
    Log(database).take(Batch([event(n * 7 % 199, n // 4) for n in range(4000)]))
    monkeypatch.setattr(corpus, "MOST_SAMPLED", 500)
    monkeypatch.setattr(baskets, "NEWEST_EVENTS", 1000)
    assert read(database, monkeypatch, 4).corpus.is_artificial


def test_an_empty_history_can_be_read_in_shards(server, monkeypatch):
    Log(database := empty_shop(server)).take(Batch([event(n, 1, "impression") for n in range(3)]))
    found = read(database, monkeypatch, 2).corpus
    assert (found.events, found.interactions.shape) == (0, (0, 0))
    assert not len(train(found, tune=False, live=None, fixed={}).model.factors)
