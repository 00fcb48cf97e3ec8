"""Several replicas on one Redis, and Redis's own failover."""

import contextlib
import os
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import httpx
import pytest

from freshrank.store.records.formats import FORMAT
from tests.faults.group import Group
from tests.harness import KEYS, STILL, grouped_events, wait_for
from tests.needs import program

SERVING = ("--role", "api", "--role", "updater")


class Traffic:
    """Writes and reads, sent to whichever services are in `rotation`, as a balancer would."""

    def __init__(self, *services):
        self.rotation, self.acknowledged, self.failures = list(services), set(), []
        self._done = threading.Event()

    def _run(self):
        with httpx.Client(timeout=30, trust_env=False, verify=False) as http:
            for n in count():
                url = (rotation := self.rotation)[n % len(rotation)].url
                event = {"user": f"a-u{n % 20}", "item": f"a{n % 15}", "id": f"traffic-{n}"}
                if (stored := http.post(f"{url}/v1/events", json=event)).is_success:
                    self.acknowledged.add(event["id"])
                else:
                    self.failures.append(("write", stored.status_code))
                if (read := http.get(f"{url}/v1/recommend?user=b-u1")).status_code != 200:
                    self.failures.append(("read", read.status_code))
                if self._done.wait(0.01):
                    return

    @contextlib.contextmanager
    def flowing(self):
        with ThreadPoolExecutor(1) as pool:
            task = pool.submit(self._run)
            try:
                yield self
            finally:
                self._done.set()
            task.result()

    def wait_for_more(self):
        target = len(self.acknowledged) + 10
        wait_for(lambda: len(self.acknowledged) >= target)


@pytest.mark.slow
def test_three_replicas_share_events_and_models_through_joins_and_restarts(serve, redis_server):
    flags = ("--redis-url", redis_server.url, "--drain-s", "1", *STILL)
    first, second = serve(*flags, ready=False), serve(*flags, *SERVING, ready=False)
    position = first.wait_ready().send(grouped_events())["position"]
    assert second.wait_ready().get("/v1/recommend", after=position)["items"]

    with Traffic(first, second).flowing() as traffic:
        first.retrain(tune=False)
        traffic.wait_for_more()
        sent = first.status()["events"]
        third = serve(*flags, *SERVING)
        assert (third.status()["events"] >= sent, third.status()["model"]) == (True, 1)
        replicas = traffic.rotation = [first, second, third]

        stored = third.http.post("/v1/events", json={"user": "roamer", "item": "b1"}).json()
        for replica in replicas:
            assert "b1" not in replica.recommend(user="roamer", k=100, after=stored["position"])
        assert second.retrain(tune=False) == 2
        wait_for(lambda: all(replica.status()["model"] == 2 for replica in replicas))

        # While it is another's turn, no replica builds a new model's tables.
        client = redis_server.client
        client.hset(f"{KEYS}lease:switch", mapping={"holder": "another", "until": 2**50})
        position = first.http.post("/v1/admin/models/1/activate").json()["position"]
        for _ in range(3):
            traffic.wait_for_more()
        assert {r.get("/v1/recommend", after=position)["model"] for r in replicas} == {2}
        client.delete(f"{KEYS}lease:switch")
        wait_for(lambda: all(replica.status()["model"] == 1 for replica in replicas))
        beats = Counter((beat["role"], beat["revision"]) for beat in first.status()["heartbeats"])
        assert beats == {("updater", FORMAT): 3, ("trainer", FORMAT): 1}

        snapshots = set()
        for replica in replicas:
            replica.process.terminate()
            wait_for(lambda r=replica: r.http.get("/readyz").status_code == 503)
            traffic.rotation = [other for other in replicas if other is not replica]
            assert replica.process.wait(60) == 0
            snapshots.add(client.hget(f"{KEYS}head", "snapshot"))
            traffic.rotation = [*traffic.rotation, replica.start()]
    assert len(snapshots - {None}) == 1
    assert traffic.failures == []
    assert {r.settled()["events"] for r in replicas} == {321 + len(traffic.acknowledged)}

    os.kill(updater := third.pids("updater")[0], signal.SIGSTOP)
    for seed in range(3):
        first.send(grouped_events(seed=seed))
        first.snapshot()
    os.kill(updater, signal.SIGCONT)
    assert third.settled()["events"] == first.status()["events"]
    assert "reloading" in third.log()


def test_one_of_two_trainers_works_and_prefixes_keep_services_apart(serve, redis_server):
    flags = ("--redis-url", redis_server.url, *STILL)
    trainers = [serve(*flags, "--role", "trainer", ready=False) for _ in range(2)]
    other = serve(*flags, *SERVING, "--redis-prefix", "other", ready=False)
    service = serve(*flags, *SERVING)
    service.send(grouped_events())
    assert (service.retrain(tune=False), service.retrain(tune=False)) == (1, 2)
    wait_for(lambda: any("model 2" in trainer.log() for trainer in trainers))
    standby, active = sorted(trainers, key=lambda trainer: trainer.log().count("succeeded"))
    assert (standby.log().count("succeeded"), active.log().count("succeeded")) == (0, 2)
    active.kill()
    assert service.retrain(tune=False) == 3
    assert (other.wait_ready().status()["events"], other.status()["model"]) == (0, None)


def test_a_failover_to_a_replica_that_was_behind_is_made_good(serve, tmp_path):
    with Group(program("redis-server"), tmp_path, brisk=True) as group:
        service, (primary, standby) = serve("--redis-url", group.url(), *STILL), group.servers
        service.send(grouped_events())
        assert service.status()["warnings"] == []
        standby.client.config_set("masterauth", "no longer right")
        primary.client.client_kill_filter(_type="slave")
        service.send({"user": "u", "item": "never replicated"})
        assert "less safe" in str(service.status()["warnings"])
        group.crash_primary()
        event = {"user": "u", "item": "later", "id": "later"}
        wait_for(lambda: service.http.post("/v1/events?wait=true", json=event).status_code == 200)
        wait_for(lambda: "1 were put back, 0 are lost" in service.log())
        assert service.settled()["events"] == 322
        assert {e["item"] for e in service.export()[320:]} == {"never replicated", "later"}
