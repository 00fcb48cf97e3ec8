"""Acknowledged writes through failovers, with no settings and no updater to put anything back."""

import contextlib
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.redis.database import Database, DatabaseSettings, UnavailableError
from freshrank.store.redis.errors import RefusedError
from freshrank.store.redis.server import require_usable, risks
from tests.faults.group import Group, Sentinel
from tests.harness import RedisServer, free_port, wait_for
from tests.local import LocalService
from tests.needs import program
from tests.store.conftest import stored_items
from tests.toys import event


def connected(url, **settings):
    return contextlib.closing(Database(DatabaseSettings(**settings), url, timeout_s=2))


@contextlib.contextmanager
def writing(url):
    """Gives a function that waits for more acknowledgements. At the end, all must be stored."""
    acknowledged, done = [], threading.Event()

    def write(database, name):
        for n in count():
            with contextlib.suppress(UnavailableError):
                Log(database).take(Batch([event(name, f"{name}{n}")]))
                acknowledged.append(f"{name}{n}")
            if done.wait(0.003):
                return

    def wait_for_more():
        target = len(acknowledged) + 50
        wait_for(lambda: len(acknowledged) > target)

    with connected(url) as database, ThreadPoolExecutor(2) as pool:
        open_store(database)
        writers = [pool.submit(write, database, name) for name in "ab"]
        try:
            wait_for_more()
            yield wait_for_more
            wait_for_more()
        finally:
            done.set()
        for writer in writers:
            writer.result()
    with connected(url) as database:
        stored = stored_items(database)
    assert set(acknowledged) - set(stored) == set()
    assert len(stored) == len(set(stored))


@pytest.mark.parametrize("replicas", [1, 2])
def test_a_planned_failover_loses_nothing(tmp_path, replicas):
    with Group(program("redis-server"), tmp_path, replicas) as group, writing(group.url()):
        group.fail_over()


def test_nor_does_one_by_a_sentinel_that_the_url_leaves_out(tmp_path):
    with Group(program("redis-server"), tmp_path, replicas=2, sentinels=2) as group:
        asked = group.sentinels[1]
        with writing(group.url([asked])):
            old = group.fail_over()
            wait_for(lambda: asked.client.sentinel_master("main")["port"] != old.port)


def test_nor_does_a_crash_and_writes_go_on_without_replicas(tmp_path):
    with (
        Group(program("redis-server"), tmp_path, replicas=2, brisk=True) as group,
        writing(group.url()) as wait_for_more,
        connected(group.url()) as database,
        connected(group.url(), redis_min_replicas=1) as strict,
    ):
        dead = group.crash_primary()
        wait_for_more()
        wait_for(lambda: risks(database) == [])
        (last,) = (server for server in group.replicas if server is not dead)
        last.process.send_signal(signal.SIGSTOP)
        wait_for_more()
        wait_for(lambda: "less safe" in str(risks(database)))
        with pytest.raises(UnavailableError, match="only 0 of 1"):
            strict.barrier()
        last.process.send_signal(signal.SIGCONT)
        wait_for(lambda: risks(database) == [])
        strict.barrier()


def test_nor_does_promoting_the_replica_of_a_plain_url(tmp_path):
    with (
        Group(program("redis-server"), tmp_path, sentinels=0) as group,
        connected(group.servers[0].url) as database,
    ):
        replica, acknowledged = group.servers[1], []
        open_store(database)
        with ThreadPoolExecutor(1) as pool, pytest.raises(UnavailableError, match="failover"):
            for n in range(100_000):
                Log(database).take(Batch([event("u", n)]))
                acknowledged.append(str(n))
                if n == 50:
                    pool.submit(replica.client.replicaof, "NO", "ONE")
        with connected(replica.url) as promoted:
            assert set(acknowledged) <= set(stored_items(promoted))


def test_nor_does_one_that_comes_back_and_is_promoted_between_two_writes(tmp_path):
    with (
        Group(program("redis-server"), tmp_path, sentinels=0) as group,
        connected(group.servers[0].url) as database,
    ):
        primary, replica = group.servers
        open_store(database)
        database.barrier()
        replica.kill()
        Log(database).take(Batch([event("u", 1)]))
        replica.start().client.replicaof("127.0.0.1", primary.port)
        group.wait_until_healthy()
        replica.client.replicaof("NO", "ONE")
        with pytest.raises(UnavailableError, match="failover"):
            Log(database).take(Batch([event("u", 2)]))


def test_a_process_that_has_not_written_yet_knows_of_a_promoted_replica(tmp_path):
    with Group(program("redis-server"), tmp_path, sentinels=0) as group:
        primary, replica = group.servers
        with LocalService(tmp_path / "data", "--redis-url", primary.url) as service:
            replica.client.replicaof("NO", "ONE")
            wait_for(lambda: not primary.client.info("replication")["connected_slaves"])
            answer = service.http.post("/v1/events", json={"user": "ann", "item": "mug"})
            assert answer.status_code == 503 and "failover" in answer.json()["detail"]


def test_the_small_side_of_a_partition_acknowledges_nothing_alone(tmp_path):
    with (
        Group(program("redis-server"), tmp_path, sentinels=3, brisk=True) as group,
        connected(group.url()) as database,
    ):
        open_store(database)
        for other in (*group.sentinels[1:], *group.replicas):
            other.process.kill()
        wait_for(lambda: group.sentinels[0].client.sentinel_slaves("main")[0]["is_sdown"])
        with pytest.raises(UnavailableError, match="did not confirm"):
            database.barrier()


def test_tls_and_user_names_reach_both_the_server_and_its_sentinel(tmp_path):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "cert.pem", free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = ("-keyout", key, "-out", certificate)
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    tls = {"cert-file": certificate, "key-file": key, "ca-cert-file": certificate}
    tls |= {"auth-clients": "no", "replication": "yes"}
    flags = [word for name, value in tls.items() for word in (f"--tls-{name}", value)]
    lines = [f"tls-{name} {value}" for name, value in tls.items()]
    lines += [f"tls-port {(sentinel_port := free_port())}", "user default off"]
    lines += ["user watcher on >w +@all ~* &*", f"sentinel monitor main 127.0.0.1 {port} 1"]
    lines += ["sentinel auth-pass main secret"]
    binary = program("redis-server")
    with (
        RedisServer(
            binary, tmp_path / "r", "--tls-port", port, *flags, password="secret"
        ) as server,
        contextlib.closing(Sentinel(binary, tmp_path, lines)),
    ):
        server.client.execute_command("ACL SETUSER shop on >s/1 ~freshrank:* +@all -@dangerous")
        watched = f"rediss+sentinel://shop:s%2F1@127.0.0.1:{sentinel_port}/main/3"
        trust, login = f"ssl_ca_certs={certificate}", "sentinel_username=watcher&sentinel_password="

        def stored(url):
            with connected(url) as database, contextlib.suppress(UnavailableError):
                require_usable(database)
                open_store(database)
                return Log(database).take(Batch([event("u", "i")])) and risks(database) is not None

        wait_for(lambda: stored(f"{watched}?{trust}&{login}w"))
        assert stored(f"rediss://:secret@127.0.0.1:{port}?{trust}")
        assert set(server.client.info("keyspace")) == {"db0", "db3"}
        for url, words in {
            f"{watched}?{login}w": "certificate is not trusted",
            f"{watched}?{trust}&{login}wrong": "a Sentinel refused the login",
            f"{watched.replace('main', 'other')}?{trust}&{login}w": "no service 'other'",
            f"{watched.replace('shop', 'other')}?{trust}&{login}w": "Redis refused the login",
            f"rediss://watcher:w@127.0.0.1:{sentinel_port}?{trust}": "leads to a Sentinel",
            f"rediss+sentinel://127.0.0.1:{port}/main?{trust}&sentinel_password=secret": "no Sent",
        }.items():
            with connected(url) as database, pytest.raises(RefusedError, match=words):
                require_usable(database)
