import pytest

from freshrank.store.live.write.capture import capture as capture_of
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.redis.archive import store_snapshot
from freshrank.store.redis.database import Database, DatabaseSettings
from freshrank.store.redis.export import events_by_time
from freshrank.store.redis.lease import Lease
from freshrank.store.redis.log import Log
from freshrank.workers.updater.loading import Loader
from tests.toys import event


def stored_items(database):
    return [item for table in events_by_time(database) for item in table["item"].to_pylist()]


class Store:
    """Our keys on a real server, with no service."""

    def __init__(self, server):
        self.server, self.client = server, server.client
        self.database = Database(DatabaseSettings(), server.url)
        self.log = Log(self.database)
        self.log.open()

    def send(self, *items, user="u"):
        """An entry for each item, whose name is also its event's id."""
        for item in items:
            self.log.append_events([event(user, item)._replace(id=item)])

    def capture(self):
        self.log.request_snapshot()
        return capture_of(Loader(self.database, KNOWN_TYPES, (), lambda *_: None).load().state)

    def snapshot(self, capture=None):
        capture = capture or self.capture()
        lease = Lease.take(self.database, self.log.head().archive_lease)
        with lease.kept():
            store_snapshot(self.database, lease, capture, False)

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
