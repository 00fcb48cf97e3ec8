"""Stored history and live state against a plain list, under any mix of changes."""

import uuid
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from freshrank.models.online import tables as t
from freshrank.models.online.recipe import Recipe
from freshrank.store.archive import compaction as archive
from freshrank.store.archive import export, span
from freshrank.store.archive.export import events_by_time
from freshrank.store.archive.history import events_of
from freshrank.store.archive.registry import Registry
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.capture import capture
from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.records.entries import Erase, Merge, TakeBack
from freshrank.store.records.events import Event, event_table
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.redis.database import Database, DatabaseSettings
from freshrank.store.redis.lease import Lease, LeaseLostError
from freshrank.workers.trainer.fit import fit_interest
from freshrank.workers.updater.loading import Loader
from tests.harness import RedisServer
from tests.needs import program
from tests.toys import event, random_events

USERS, ITEMS, TYPES = map(st.sampled_from, ("abc", "xyz", ["view", "like"]))
EVENTS = st.lists(st.builds(event, USERS, ITEMS, TYPES, timestamp=st.integers(0, 3)), max_size=6)
STEPS = st.one_of(
    EVENTS,
    EVENTS,
    st.builds(Erase, USERS),
    st.builds(TakeBack, USERS, ITEMS, st.none() | TYPES),
    st.builds(Merge, USERS, USERS),
    st.sampled_from(["snapshot", "restart"]),
)


@pytest.fixture(scope="module")
def connect(tmp_path_factory):
    with RedisServer(program("redis-server"), tmp_path_factory.mktemp("r"), "--hz", 10) as server:
        opened = []

        def new_service():
            opened.append(Database(DatabaseSettings(redis_prefix=uuid.uuid4().hex), server.url))
            open_store(opened[-1])
            return opened[-1]

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(archive, "SEGMENT_ROWS", 4)
            patch.setattr(span, "_CHANGES_AT_ONCE", 7)
            patch.setattr(span, "_MOST_HELD_BYTES", 200)
            patch.setattr(export, "_RUN_ROWS", 2)
            patch.setattr(export, "_LEAST_MERGED", 3)
            yield new_service
        for database in opened:
            database.close()


def plainly(events, edit):
    match edit:
        case Erase(user):
            return [e for e in events if e.user != user]
        case TakeBack(user, item, kind):
            return [e for e in events if (e.user, e.item, e.type) != (user, item, kind or e.type)]
        case Merge(user, into):
            return [e._replace(user=into) if e.user == user else e for e in events]


@given(st.lists(STEPS, min_size=10, max_size=30))
def test_history_and_live_state_agree_with_a_list(connect, steps):
    database, expected = connect(), []
    log, loader = Log(database), Loader(database, KNOWN_TYPES, (), lambda *_: None)
    follower, lease = loader.load(), Lease.take(database, "archive")
    for step in steps:
        if step == "snapshot":
            follower.catch_up(log.request_snapshot())
            archive.store_snapshot(database, lease, capture(follower.state))
        elif step == "restart":
            follower = loader.load()
        elif isinstance(step, list):
            log.take(Batch(step))
            expected += step
        else:
            log.append(step)
            expected = plainly(expected, step)

    expected.sort(key=lambda e: e.timestamp)
    for user in (None, *"abc"):
        tables = [events_of(database, user)] if user else events_by_time(database)
        stored = [Event(**row) for table in tables for row in table.to_pylist()]
        assert stored == [e for e in expected if user in (None, e.user)]
    follower.catch_up(log.head().position)
    state = follower.state
    live = Counter(
        (
            state.user_ids.text(e["user"]),
            state.item_ids.text(e["item"]),
            state.type_ids.text(e["type"]),
        )
        for e in state.ledger.events[: state.count(t.EVENTS)]
        if e["item"] != t.NONE
    )
    assert live == Counter(e[:3] for e in expected)
    assert state.count(t.ACTIVE_USERS) == len({e.user for e in expected})


def test_a_trainer_that_lost_its_lease_cannot_publish(connect):
    database = connect()
    model = fit_interest(Builder(event_table(random_events(0, 50, 5, 5))), Recipe(rank=2))
    fields = {"created": 0.0, "settings": {}, "metrics": {}, "position": 0, "changes": 0}
    fields |= {"events": 0, "tuned_events": 0}
    first = Lease.take(database, "trainer")
    assert Lease.take(database, "trainer") is None
    database.call("HSET", first.key, "until", 0)  # as if it had been paused for too long
    second = Lease.take(database, "trainer")
    with pytest.raises(LeaseLostError):
        Registry(database).publish(first, model, 5, **fields)
    assert Log(database).head().model is None
    assert Registry(database).publish(second, model, 5, **fields)[0] == 1
    assert (Registry(database).load(1).factors == model.factors).all()
