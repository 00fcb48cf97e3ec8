"""Lua scripts, and the tenants that share them."""

import contextlib

import pytest

from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.redis.database import Database, DatabaseSettings
from tests.harness import RedisServer, wait_for
from tests.needs import program
from tests.store.conftest import stored_items
from tests.toys import event


@pytest.mark.parametrize("replicas", [0, 1])
def test_a_server_that_forgot_the_scripts_stores_each_write_once(redis_server, tmp_path, replicas):
    client, follows = redis_server.client, ("--replicaof", "127.0.0.1", redis_server.port)
    client.config_set("repl-diskless-sync-delay", 0)
    settings = DatabaseSettings(redis_min_replicas=replicas)
    with (
        RedisServer(program("redis-server"), tmp_path / "replica", *follows) as replica,
        contextlib.closing(Database(settings, redis_server.url)) as database,
    ):
        open_store(database)
        wait_for(lambda: replica.client.exists(database.key("head")))
        for item in "abc":
            if item == "c":
                client.script_flush()
            Log(database).take(Batch([event("u", item)]))
        assert stored_items(database) == [*"abc"]
    assert "cmdstat_eval" not in client.info("commandstats")


def test_tenants_share_connections_and_no_data(store):
    store.send("a")
    connections = store.client.info("stats")["total_connections_received"]
    open_store(other := store.database.of_tenant("other"))
    Log(other).take(Batch([event("u", "b")._replace(id="a")]))
    assert (store.items(), stored_items(other)) == (["a"], ["b"])
    assert store.client.info("stats")["total_connections_received"] == connections
