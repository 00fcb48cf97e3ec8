import pytest

from freshrank.models.online.recipe import Recipe
from freshrank.store.archive.compaction import store_snapshot
from freshrank.store.archive.export import events_by_time
from freshrank.store.archive.registry import Registry
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.capture import capture as capture_of
from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.records.events import event_table
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.redis.database import Database, DatabaseSettings
from freshrank.store.redis.lease import Lease
from freshrank.workers.updater.loading import Loader
from tests.toys import event, fitted


def stored_items(database):
    return [item for table in events_by_time(database) for item in table["item"].to_pylist()]


class Store:
    """Our keys on a real server, with no service."""

    def __init__(self, server):
        self.server, self.client = server, server.client
        self.database = Database(DatabaseSettings(), server.url)
        self.log = Log(self.database)
        open_store(self.database)

    def send(self, *items, user="u"):
        """An entry for each item, whose name is also its event's id."""
        for item in items:
            self.log.take(Batch([event(user, item)._replace(id=item)]))

    def loader(self, folders=()):
        return Loader(self.database, KNOWN_TYPES, folders, lambda *_: None)

    def publish(self, events, **settings):
        """Make a model of these events the active one."""
        model = fitted(Builder(event_table(events)), Recipe(iterations=3, **settings))
        fields = dict.fromkeys(("created", "position", "changes", "events", "tuned_events"), 0)
        with (lease := Lease.take(self.database, "trainer")).kept():
            Registry(self.database).publish(lease, model, 5, settings={}, metrics={}, **fields)

    def capture(self):
        self.log.request_snapshot()
        return capture_of(self.loader().load().state)

    def snapshot(self, capture=None):
        capture = capture or self.capture()
        lease = Lease.take(self.database, "archive")
        with lease.kept():
            store_snapshot(self.database, lease, capture)

    def items(self):
        return sorted(stored_items(self.database))

    def dump(self):
        return {key: self.client.dump(key) for key in self.client.scan_iter()}

    def go_back_to(self, dump):
        self.client.flushall()
        for key, value in dump.items():
            self.client.restore(key, 0, value)


@pytest.fixture
def store(redis_server):
    yield (store := Store(redis_server))
    store.database.close()
