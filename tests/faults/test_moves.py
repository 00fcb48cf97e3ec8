"""Tables that move to another file in the middle of an entry."""

import contextlib

from freshrank.store.live.memory import Memory
from freshrank.store.live.state import State, layout_of
from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.redis.database import Database, DatabaseSettings
from freshrank.workers.updater.loading import Loader
from tests.toys import event


def test_progress_is_written_to_the_new_file(tmp_path, redis_server, monkeypatch):
    with contextlib.closing(Database(DatabaseSettings(), redis_server.url)) as database:
        open_store(database)
        follower = Loader(database, KNOWN_TYPES, [tmp_path], lambda *_: None).load()
        outgrown = follower.state.memory
        monkeypatch.setattr(outgrown, "reserve", lambda _: False)
        position = Log(database).take(Batch([event("u", "i", timestamp=5)])).position
        follower.catch_up(position)
    assert follower.state.memory.path != outgrown.path
    read = State(Memory.attach(follower.state.memory.path, layout_of))
    assert (read.position, read.changes, read.oldest, read.events) == (position, 1, 5, 1)
