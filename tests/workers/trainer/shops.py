"""A synthetic shop whose stored history has every kind of event and edit."""

import uuid

import numpy as np

from freshrank.store.archive.compaction import store_snapshot
from freshrank.store.live.write.capture import capture
from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records import entries
from freshrank.store.records.batches import Batch
from freshrank.store.records.items import put_changes
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.redis.database import Database, DatabaseSettings
from freshrank.store.redis.lease import Lease
from freshrank.workers.updater.loading import Loader
from tests.models.naive_pairwise import of_users
from tests.toys import event, random_events


def snapshot(database):
    follower = Loader(database, KNOWN_TYPES, (), lambda *_: None).load()
    follower.catch_up(Log(database).request_snapshot())
    with (lease := Lease.take(database, "archive")).kept():
        store_snapshot(database, lease, capture(follower.state))


def empty_shop(server, store=None):
    settings = DatabaseSettings(redis_prefix=uuid.uuid4().hex, store=store and str(store))
    open_store(database := Database(settings, server.url))
    return database


def busy_shop(server, store=None):
    """Most events are in segments. The log has the others, and edits that bear on both."""
    log = Log(database := empty_shop(server, store))
    events = [
        e._replace(timestamp=10 + n // 50) for n, e in enumerate(random_events(0, 3000, 150, 60))
    ]
    events += [event(f"buyer{n}", "returned", "purchase", timestamp=70) for n in range(6)]
    events += [event("critic", n, rating=100.0, timestamp=70) for n in range(2)]
    events += [event("gone", "rare", timestamp=70), event("old", "stale", timestamp=1)]
    log.take(Batch(events[:2500] + events[3000:]))
    variants = [{"item": str(n), "attributes": '{"group": "shirt"}'} for n in (1, 2, 3)]
    log.append(entries.Items(put_changes(variants)))
    snapshot(database)
    log.take(Batch(events[2500:3000]))
    log.take(Batch([event(f"buyer{n}", "returned", "refund", timestamp=80) for n in range(6)]))
    log.take(Batch([event(n, 5, "impression", timestamp=80) for n in range(9)]))
    for edit in (entries.Erase("gone"), entries.Expire(5), entries.TakeBack("20", "0")):
        log.append(edit)
    for n in range(8):
        log.append(entries.Merge(str(n), str(10 + n)))
    return database


def rows_of(matrices, items):
    """What each user's rows say, whatever the order of users and of items."""
    names, pairs, found = np.array(items.column().to_pylist()), matrices.comparisons, []
    for user in range(matrices.shape[0]):
        own = of_users(pairs, user, user + 1)
        parts = [
            (names[own.items], own.levels, own.scales),
            (names[own.winners], names[own.losers]),
        ]
        for matrix in (matrices.weights, matrices.ratings):
            span = slice(*matrix.indptr[user : user + 2])
            parts.append((names[matrix.indices[span]], matrix.data[span]))
        found.append([sorted(zip(*(c.tolist() for c in part), strict=True)) for part in parts])
    return sorted(found)
