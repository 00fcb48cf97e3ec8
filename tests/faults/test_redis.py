"""Redis down, paused, full, late, emptied, or holding damaged data."""

import contextlib
import json
import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from freshrank.store.archive.manifest import read_manifest
from freshrank.store.records import entries
from freshrank.store.records.formats import FORMAT
from freshrank.store.redis.database import Database, DatabaseSettings
from tests.harness import KEYS, STILL, RedisServer, grouped_events, run_command, wait_for
from tests.needs import program

EVENT = {"user": "u", "item": "a1", "id": "once"}


@pytest.fixture
def database(redis_server):
    with contextlib.closing(Database(DatabaseSettings(), redis_server.url)) as database:
        yield database


def append(database, kind, data):
    """Write an entry as another release might."""
    return database.script("append_entry", kind, data, 1)


@pytest.fixture
def service(serve, redis_server):
    service = serve("--redis-url", redis_server.url, "--redis-timeout-s", "1", *STILL)
    service.send(grouped_events())
    service.retrain(tune=False)
    return service


def test_reads_go_on_and_writes_get_503_while_redis_is_away(service, redis_server):
    server, listed = redis_server, service.recommend(user="a-u1")

    def check():
        refused = service.http.post("/v1/events", json=EVENT, timeout=30)
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        assert service.recommend(user="a-u1") == listed
        assert service.http.get("/readyz").status_code == 200
        assert service.status()["model"] == 1

    server.client.config_set("maxmemory", 1)
    check()
    server.client.config_set("maxmemory", 0)
    server.kill()
    check()
    server.start()
    wait_for(lambda: service.status()["lag"] == 0)
    server.process.send_signal(signal.SIGSTOP)
    check()
    server.process.send_signal(signal.SIGCONT)

    wait_for(lambda: service.http.post("/v1/events?wait=true", json=EVENT).status_code == 200)
    assert service.status()["events"] == 321
    assert service.retrain(tune=False) == 2
    wait_for(lambda: service.status()["warnings"] == [])


def test_whoever_waits_for_a_job_or_a_snapshot_waits_through_an_outage(service, redis_server):
    workers, client = service.pids("trainer") + service.pids("updater"), redis_server.client
    for pid in workers:
        os.kill(pid, signal.SIGSTOP)
    before = client.hget(f"{KEYS}head", "snapshot_request")
    with ThreadPoolExecutor() as pool:
        command = pool.submit(run_command, "retrain", "--url", service.url)
        job = wait_for(lambda: service.status()["jobs"])[0]["id"]
        request = pool.submit(service.retrain)
        snapshot = pool.submit(service.snapshot)
        wait_for(lambda: client.hget(f"{KEYS}head", "snapshot_request") != before)
        redis_server.process.send_signal(signal.SIGSTOP)
        for _ in range(3):  # each takes as long as Redis is given to answer
            assert service.http.get(f"/v1/admin/jobs/{job}").status_code == 503
        for pid in (redis_server.process.pid, *workers):
            os.kill(pid, signal.SIGCONT)
        assert request.result() == 2
        assert snapshot.result()["position"]
        assert command.result().stdout == "Model 2 is live.\n"


def test_redis_may_start_last_and_risky_settings_are_reported(serve, tmp_path):
    server = RedisServer(
        program("redis-server"), tmp_path / "r", "--maxmemory-policy", "allkeys-lru"
    )
    service = serve("--redis-url", server.url, "--allow-volatile-redis", ready=False)
    wait_for(lambda: service.http.get("/healthz").status_code == 200, 300)
    assert service.http.get("/readyz").status_code == 503
    assert service.http.post("/v1/events", json=EVENT).status_code == 503
    with server:
        service.wait_ready().send(EVENT)
        wait_for(lambda: "evict" in service.log(), what="the first audit")
        assert "appendonly" in str(service.status()["warnings"])


def test_damaged_snapshots_fall_back_and_newer_formats_are_refused(service, redis_server, database):
    client = redis_server.client
    for n in range(2):
        service.snapshot()
        service.send({"user": "u", "item": f"a{n}"})
    manifest = json.loads(client.get(f"{KEYS}manifest"))
    newest, older = (snapshot.blob[0] for snapshot in read_manifest(database).snapshots)

    chunk = bytearray(client.hget(f"{KEYS}archive", newest))
    chunk[0] ^= 1
    client.hset(f"{KEYS}archive", newest, bytes(chunk))
    for failures in (1, 3):
        service.kill()
        status = service.start().status()
        assert (status["events"], status["model"]) == (322, 1)
        assert service.log().count("cannot start from a snapshot") == failures
        assert not {"a0", "a1"} & set(service.recommend(user="u", k=100))
        client.hdel(f"{KEYS}archive", older)

    service.kill()
    client.set(f"{KEYS}manifest", json.dumps(manifest | {"format": FORMAT + 1}))
    client.hset(f"{KEYS}head", "format", FORMAT + 1)
    before = {key: client.dump(key) for key in client.scan_iter()}
    assert service.launch().process.wait(60) == 1
    assert "upgrade Freshrank" in service.log()
    assert {key: client.dump(key) for key in client.scan_iter()} == before


def test_entries_that_make_no_sense_are_set_aside(service, redis_server, database):
    redis_server.client.xadd(f"{KEYS}log", {"anything": "else"})
    for kind in ("events", "import"):
        append(database, kind, "not what that kind holds")
    service.send(EVENT)
    status = service.status()
    assert (status["events"], status["set_aside"], status["lag"]) == (321, 3, 0)
    service.snapshot()
    assert service.retrain(tune=False) == 2
    assert len(service.export()) == 321


def test_an_entry_of_a_later_release_stops_the_service_and_is_kept(service, redis_server, database):
    client = redis_server.client
    position = append(database, "coupon", msgspec.msgpack.encode({"type": "coupon"}))
    append(database, *entries.encode(entries.SnapshotRequest()))
    assert service.process.wait(60) == 1
    assert service.launch().process.wait(60) == 1
    assert service.log().count("has the kind 'coupon', which is newer") >= 2
    assert client.xrange(f"{KEYS}log", position, position)
    assert not client.exists(f"{KEYS}set_aside", f"{KEYS}manifest")


def test_a_snapshot_of_another_layout_is_rebuilt_from_history(service, redis_server):
    client, listed = redis_server.client, service.recommend(user="a-u1")
    service.stop()
    manifest = json.loads(client.get(f"{KEYS}manifest"))
    for snapshot in manifest["snapshots"]:
        snapshot |= {"layout": "another", "about": {"unheard": "of"}, "rows": {"another": 5}}
    client.set(f"{KEYS}manifest", json.dumps(manifest))
    assert service.start().recommend(user="a-u1") == listed
    assert service.status()["events"] == 320


def test_the_log_and_the_snapshots_stay_bounded(serve, redis_server, database):
    service = serve("--redis-url", redis_server.url, "--snapshot-interval-s", "0.2", *STILL)
    client, seen = redis_server.client, set()
    for round_ in range(12):
        for batch in range(10):
            service.send(grouped_events(seed=round_ * 10 + batch)[:50])
        wait_for(
            lambda: client.hget(f"{KEYS}head", "snapshot") == client.hget(f"{KEYS}head", "position")
        )
        manifest = read_manifest(database)
        seen |= {snapshot.position for snapshot in manifest.snapshots}
        assert (len(manifest.segments), len(manifest.snapshots)) in ((1, 1), (1, 2))
        assert set(database.call("HKEYS", "archive")) == manifest.chunks()
        listed = {page for kept in manifest.snapshots for page in kept.read(database).digests}
        assert set(database.call("HKEYS", "pages")) == listed
        assert client.xlen(f"{KEYS}log") <= 25
    assert len(seen) >= 12
    assert len(service.export()) == 6000

    service.call("DELETE", "/v1/users/a-u1", wait=True)  # and nothing more happens
    erased = client.hget(f"{KEYS}head", "snapshot")
    wait_for(lambda: client.hget(f"{KEYS}head", "snapshot") != erased)
    wait_for(lambda: not json.loads(client.get(f"{KEYS}manifest"))["unpurged"])


def test_a_snapshot_that_does_not_fit_leaves_nothing_behind(service, redis_server, database):
    bits = random.Random(0).getrandbits  # ids that do not compress
    service.send([{"user": hex(bits(800)), "item": hex(bits(800))} for _ in range(10_000)])
    client = redis_server.client
    # Buffers that carried the batch would count as used now, and be free for the snapshot later.
    wait_for(lambda: sum(int(other["tot-mem"]) for other in client.client_list()) < 1_000_000)
    about = client.info()
    used = about["used_memory"] - about["mem_not_counted_for_evict"]
    client.config_set("maxmemory", used + 2_500_000)
    append(database, *entries.encode(entries.SnapshotRequest()))
    wait_for(lambda: "snapshot failed" in service.log())
    assert client.hlen(f"{KEYS}archive") == client.hlen(f"{KEYS}pages") == 0
    service.send(EVENT)
