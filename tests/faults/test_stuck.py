"""Workers that live but do nothing, builds that fail, and memory that runs out."""

import contextlib
import os
import signal
import subprocess
import threading
import time
from types import SimpleNamespace

import pytest

from freshrank.serve.memory_guard import MemoryGuard
from freshrank.store.opening import open_store
from freshrank.store.redis.database import DEFAULT_TENANT, Database, DatabaseSettings
from freshrank.store.redis.lease import Lease
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import Heartbeat, read_pulse
from freshrank.store.replica.tables import LiveTables
from freshrank.store.shop import Shop
from freshrank.workers.settings import WorkerSettings
from freshrank.workers.trainer.loop import Trainer
from freshrank.workers.updater import alerts
from freshrank.workers.updater.switching import Switcher
from tests.harness import STILL, environment, grouped_events, wait_for
from tests.needs import ROOT


def test_stuck_workers_are_reported_and_replaced(serve):
    service = serve(*STILL, "--stuck-after-s", "3")
    service.send(grouped_events())

    def probe(role):
        env = environment(FRESHRANK_DATA_DIR=str(service.folder))
        command = [ROOT / "scripts/container/probe.py", role]
        return subprocess.run(command, env=env, capture_output=True, text=True).stderr

    wait_for(lambda: probe("updater") == probe("trainer") == "")
    stuck = {role: service.pids(role)[0] for role in ("updater", "trainer")}
    for pid in (service.process.pid, *stuck.values()):  # the supervisor, so that it acts last
        os.kill(pid, signal.SIGSTOP)
    for role in stuck:
        wait_for(lambda r=role: f"the {r} seems stuck" in str(service.status()["warnings"]))
        wait_for(lambda r=role: f"the {r} is stuck" in probe(r))
    assert len(service.recommend(user="a-u1")) == 10
    assert service.http.get("/readyz").status_code == 200

    service.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not {*stuck.values()} & {*service.pids()})
    assert service.retrain(tune=False) == 1
    wait_for(lambda: service.status()["warnings"] == [])


@pytest.fixture
def database(redis_server):
    with contextlib.closing(Database(DatabaseSettings(), redis_server.url)) as database:
        open_store(database)
        yield database


def test_a_worker_that_computes_is_alive_and_one_that_hangs_loses_its_lease(tmp_path, database):
    replica = Replica(tmp_path / "data")
    heartbeat, lease = Heartbeat(replica, "trainer", 1), Lease.take(database, "trainer")
    with lease.kept(heartbeat.is_alive), heartbeat.long_steps(60):
        start = time.monotonic()
        while (pulse := read_pulse(replica, "trainer", os.getpid())).at < start + 1.2:
            assert time.monotonic() < start + 60
        assert pulse.limit_s == 1
        assert not Lease.is_free(database, "trainer")
        while not Lease.is_free(database, "trainer"):
            assert time.monotonic() < start + 60
            time.sleep(0.5)  # this is the hang, so it must not poll as busily as `wait_for`


def test_the_trainer_keeps_its_lease_only_while_its_heart_beats(tmp_path, database, monkeypatch):
    replica, stop = Replica(tmp_path / "data"), threading.Event()
    heart = SimpleNamespace(
        long_steps=contextlib.nullcontext,
        alive=True,
        beat=lambda: None,
        is_alive=lambda: heart.alive,
    )

    def hang(*_):
        assert not Lease.is_free(database, "trainer")
        heart.alive = False
        wait_for(lambda: Lease.is_free(database, "trainer"))
        return 0.0

    monkeypatch.setattr(Trainer, "_work", hang)
    shop = Shop(
        DEFAULT_TENANT, WorkerSettings(), database, database, LiveTables(replica, DEFAULT_TENANT)
    )
    trainer = Trainer(shop, replica, heart, False, stop)
    assert trainer.step() == 0
    assert not heart.alive
    trainer.leave()


def test_a_failed_build_waits_longer_each_time_even_if_it_killed_the_process(
    tmp_path, database, monkeypatch
):
    class Failing:
        def build(self, threads):
            raise MemoryError

    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(alerts, "time", clock := Clock())
    tables, starts = LiveTables(Replica(tmp_path / "data"), DEFAULT_TENANT), []

    def restart():
        return Switcher(database, tables, Failing(), alerts.Alerts(tables), threads=1)

    switcher = restart()
    for clock.now in range(1200):
        switcher.start(None)
        if switcher.building:
            starts.append(clock.now)
            switcher.building.exception()
            if len(starts) % 2:
                assert switcher.finish(None) is None
            else:
                switcher = restart()
            assert "the old one stays" in tables.warnings()[0]
    assert starts == [0, 2, 6, 14, 30, 62, 126, 254, 510, 810, 1110]


def test_the_memory_guard_acts_only_where_the_whole_container_would_be_killed(tmp_path):
    def nearly_full(group, limit, anon_mb):
        (tmp_path / "memory.oom.group").write_text(f"{group}\n")
        (tmp_path / "memory.max").write_text(f"{limit}\n")
        stat = f"anon {anon_mb << 20}\nfile {1 << 31}\nshmem {1000 << 20}\n"
        (tmp_path / "memory.stat").write_text(stat)
        return MemoryGuard(tmp_path).is_nearly_full()

    assert nearly_full(1, 2 << 30, 950)
    assert not nearly_full(1, 2 << 30, 900)
    assert not nearly_full(0, 2 << 30, 950)
    assert not nearly_full(1, "max", 950)
    assert not MemoryGuard(tmp_path / "no cgroup").is_nearly_full()
