"""Several replicas on one Redis, and Redis's own failover."""

import contextlib
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import httpx
import redis

from tests.harness import STILL, RedisServer, free_port, grouped_events, wait_for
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


def test_three_replicas_share_events_and_models_through_joins_and_restarts(serve, redis_server):
    flags = ("--redis-url", redis_server.url, "--drain-s", "1", *STILL)
    first, second = serve(*flags, ready=False), serve(*flags, *SERVING, ready=False)
    position = first.wait_ready().send(grouped_events())["position"]
    assert second.wait_ready().get("/v1/recommend", after=position)["items"]

    with Traffic(first, second).flowing() as traffic:
        first.retrain()
        traffic.wait_for_more()
        sent = first.status()["events"]
        third = serve(*flags, *SERVING)
        assert (third.status()["events"] >= sent, third.status()["model"]) == (True, 1)
        replicas = traffic.rotation = [first, second, third]

        stored = third.http.post("/v1/events", json={"user": "roamer", "item": "b1"}).json()
        for replica in replicas:
            assert "b1" not in replica.recommend(user="roamer", k=100, after=stored["position"])
        assert second.retrain() == 2
        wait_for(lambda: all(replica.status()["model"] == 2 for replica in replicas))

        for replica in replicas:
            replica.process.terminate()
            wait_for(lambda r=replica: r.http.get("/readyz").status_code == 503)
            traffic.rotation = [other for other in replicas if other is not replica]
            assert replica.process.wait(60) == 0
            traffic.rotation = [*traffic.rotation, replica.start()]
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
    assert (service.retrain(), service.retrain()) == (1, 2)
    wait_for(lambda: any("model 2" in trainer.log() for trainer in trainers))
    standby, active = sorted(trainers, key=lambda trainer: trainer.log().count("succeeded"))
    assert (standby.log().count("succeeded"), active.log().count("succeeded")) == (0, 2)
    active.kill()
    assert service.retrain() == 3
    assert (other.wait_ready().status()["events"], other.status()["model"]) == (0, None)


@contextlib.contextmanager
def sentinel_group(folder):
    """A primary, its replica, and a sentinel that watches them."""
    server, password, port = program("redis-server"), "p@ss", free_port()
    options = (*RedisServer.DURABLE, "--masterauth", password, "--repl-diskless-sync-delay", 0)
    with contextlib.ExitStack() as stack:
        primary = stack.enter_context(
            RedisServer(server, folder / "p", *options, password=password)
        )
        options += ("--replicaof", "127.0.0.1", primary.port)
        standby = stack.enter_context(
            RedisServer(server, folder / "s", *options, password=password)
        )
        wait_for(lambda: standby.client.info()["master_link_status"] == "up")
        (config := folder / "sentinel.conf").write_text(
            f"bind 127.0.0.1\nport {port}\nsentinel monitor main 127.0.0.1 {primary.port} 1\n"
            f"sentinel auth-pass main {password}\nsentinel down-after-milliseconds main 1000\n"
            "sentinel failover-timeout main 3000\n"
        )
        command = [program("redis-sentinel"), config]
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        stack.callback(process.kill)
        sentinel = stack.enter_context(
            redis.Redis.from_url(f"redis://127.0.0.1:{port}", protocol=2)
        )
        wait_for(
            lambda: any(
                s.get("master-link-status") == "ok" for s in sentinel.sentinel_slaves("main")
            )
        )
        yield primary, standby, f"redis+sentinel://:p%40ss@127.0.0.1:{port}/main"


def test_failover_loses_nothing_that_waited_for_a_redis_replica(serve, tmp_path):
    with sentinel_group(tmp_path) as (primary, standby, url):
        service = serve("--redis-url", url, "--redis-min-replicas", "1", *STILL)
        service.send(grouped_events())
        with Traffic(service).flowing() as traffic:
            traffic.wait_for_more()
            primary.kill()
            wait_for(lambda: standby.client.info()["role"] == "master")
            primary.command += ["--replicaof", "127.0.0.1", str(standby.port)]
            primary.start()
            traffic.wait_for_more()
        assert set(traffic.failures) == {("write", 503)}
        exported = service.export()
        assert traffic.acknowledged <= {event.get("id") for event in exported}
        assert service.settled()["events"] == len(exported)


def test_an_updater_that_ran_ahead_of_the_new_primary_reloads(serve, tmp_path):
    with sentinel_group(tmp_path) as (primary, standby, url):
        service = serve("--redis-url", url, *STILL)
        service.send(grouped_events())
        wait_for(lambda: standby.client.hget("freshrank:head", "events") == b"320")
        standby.client.config_set("masterauth", "no longer right")
        primary.client.client_kill_filter(_type="slave")
        service.send({"user": "u", "item": "never replicated"})
        primary.kill()
        event = {"user": "u", "item": "later", "id": "later"}
        wait_for(lambda: service.http.post("/v1/events?wait=true", json=event).status_code == 200)
        assert service.status()["events"] == 321
        assert "never replicated" not in service.recommend(k=100)
        assert "reloading" in service.log()


def test_tls(serve, tmp_path):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "cert.pem", free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = ("-keyout", key, "-out", certificate)
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    tls = ("--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key)
    tls += ("--tls-auth-clients", "no")
    with RedisServer(program("redis-server"), tmp_path / "redis", *tls, password="secret"):
        service = serve(
            "--redis-url", f"rediss://:secret@127.0.0.1:{port}?ssl_ca_certs={certificate}"
        )
        service.send({"user": "u", "item": "i"})
        assert service.recommend() == ["i"]
