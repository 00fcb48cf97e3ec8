"""A running service meets an older dump, a lost key and a full Redis."""

import base64
import json
import random
import shutil
import time

from tests.harness import KEYS, STILL, grouped_events, run_command, wait_for


def restart_from(server, copy):
    server.kill()
    shutil.rmtree(server.folder)
    shutil.copytree(copy, server.folder)
    server.start()


def test_an_older_dump_is_made_good_or_counted_and_a_lost_key_is_repaired(
    serve, redis_server, tmp_path
):
    service, client = serve("--redis-url", redis_server.url, *STILL), redis_server.client
    events = [{"user": f"u{n % 50}", "item": f"i{n}"} for n in range(510)]
    service.send(events[:10])
    older = shutil.copytree(redis_server.folder, tmp_path / "older")
    for start in range(10, 510, 100):
        service.send(events[start : start + 100])
        service.snapshot()
    exported = service.export()

    restart_from(redis_server, older)
    wait_for(lambda: "500 were put back, 0 are lost" in service.log())
    assert (service.settled()["events"], service.export()) == (510, exported)
    wait_for(lambda: service.status()["warnings"] == [])

    service.snapshot()
    service.send({"user": "u", "item": "only in the log"})
    client.delete(f"{KEYS}log")
    wait_for(lambda: "log vanished and was rebuilt" in str(service.status()["warnings"]))
    client.delete(f"{KEYS}manifest")
    assert "freshrank check" in service.http.post("/v1/admin/snapshot").json()["detail"]
    assert f"{KEYS}manifest is missing" in str(service.status()["warnings"])
    assert len(service.export()) == 511
    checked = run_command("check", "--redis-url", redis_server.url)
    assert (checked.returncode, checked.stdout.count("problem: ")) == (1, 2)
    repaired = run_command("check", "--repair", "--url", service.url)
    assert (repaired.returncode, repaired.stdout.count("repaired: ")) == (0, 2)
    service.snapshot()
    wait_for(lambda: service.status()["warnings"] == [])

    # A process that was not running has only its bookmark.
    assert service.stop() == 0
    restart_from(redis_server, older)
    status = service.start().status()
    assert status["events"] == 10
    assert "REDIS LOST 501 events" in str(status["warnings"])


def test_lists_come_back_after_a_restart_even_without_history(serve, redis_server):
    service, client = serve("--redis-url", redis_server.url, *STILL), redis_server.client
    service.send(grouped_events())
    service.snapshot()
    service.retrain(tune=False)
    service.kill()
    (segment,) = json.loads(client.get(f"{KEYS}manifest"))["segments"]
    client.hdel(f"{KEYS}archive", *map(base64.b64decode, segment["blob"]))
    status = service.start().status()
    assert (status["events"], status["model"]) == (320, None)
    assert "320 events of history are missing" in str(status["warnings"])
    assert "the old one stays" in str(status["warnings"])
    service.send({"user": "u", "item": "new"})
    assert "new" in service.recommend(k=100)


def test_erasure_and_retention_free_a_full_redis(serve, redis_server):
    flags, client = ("--redis-url", redis_server.url, *STILL), redis_server.client
    service, last_year = serve(*flags), time.time() - 365 * 86400
    chance = random.Random(0)
    for _ in range(2):  # ids that do not compress, so that the keys outweigh Redis's own needs
        users = (chance.randbytes(100).hex() for _ in range(10_000))
        service.send([{"user": user, "item": "i", "timestamp": last_year} for user in users])
        service.snapshot()
    service.send(grouped_events())

    def fill():
        # Clients' buffers shrink by themselves, so the limit goes by the keys alone.
        keys = f"{KEYS}archive", f"{KEYS}pages"
        client.config_set("maxmemory", sum(client.memory_usage(key, samples=0) for key in keys))
        assert service.http.post("/v1/events", json=grouped_events()).status_code == 503

    def archived():
        return sum(s["rows"] for s in json.loads(client.get(f"{KEYS}manifest"))["segments"])

    fill()
    assert "Redis is full" in str(service.status()["warnings"])
    service.call("DELETE", "/v1/users/a-u1", wait=True)
    wait_for(lambda: archived() == 20_312)
    wait_for(lambda: len({*client.hmget(f"{KEYS}head", "snapshot", "snapshot_request")}) == 1)
    service.send({"user": "fits", "item": "again"})

    service.kill()
    client.config_set("maxmemory", 1)
    service.flags += ["--retention-days", "30"]
    service.start()
    wait_for(lambda: archived() == 313)
    assert service.settled()["events"] == len(service.export()) == 313
