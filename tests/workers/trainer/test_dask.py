"""Training on a real scheduler and two workers, all on loopback. The data is synthetic."""

import contextlib
import gc
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

from freshrank.models.eals import batch as eals
from freshrank.models.primal_cr.problem import from_pairs, from_ratings
from freshrank.models.primal_cr.shard import Shard
from freshrank.workers.trainer.cluster import connect
from freshrank.workers.trainer.fit import Cluster
from tests.harness import STILL, environment, free_port, grouped_events, wait_for
from tests.needs import ROOT

distributed = pytest.importorskip("distributed")
shards = pytest.importorskip("freshrank.workers.trainer.cluster.shards")

# Even with no dashboard, each program serves HTTP, and on every interface unless told otherwise.
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Dask:
    def __init__(self, folder):
        self.folder, self.port, self.processes = folder, free_port(), []
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.scheduler = self._start("scheduler", "--port", str(self.port))

    def _start(self, program, *flags):
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *flags]
        env = environment(
            PYTHONPATH=str(ROOT),
            DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="2s",
            DASK_TEMPORARY_DIRECTORY=str(self.folder),
        )
        self.processes.append(subprocess.Popen(command, env=env))
        return self.processes[-1]

    def workers(self):
        return [process for process in self.processes[1:] if process.poll() is None]

    def client(self):
        return distributed.Client(self.address, timeout=60, set_as_default=False)

    def fill(self, count):
        for _ in range(count - len(self.workers())):
            self._start("worker", self.address, "--no-nanny", "--nthreads", "1")
        with self.client() as client:
            pids = {worker.pid for worker in self.workers()}
            wait_for(lambda: set(client.run(os.getpid, on_error="ignore").values()) == pids)
        return self

    def kill(self, *processes):
        for process in processes:
            process.kill()
            process.wait()

    def close(self):
        self.kill(*self.processes)


@pytest.fixture(scope="module")
def shared_dask(tmp_path_factory):
    with contextlib.closing(Dask(tmp_path_factory.mktemp("dask"))) as dask:
        yield dask


@pytest.fixture
def dask(shared_dask):
    return shared_dask.fill(2)


@pytest.fixture
def cluster(dask, caplog):
    with connect(dask.address) as cluster:
        yield cluster
    assert not [r for r in caplog.get_records("call") if "alone" in r.getMessage()]


def ratings(users=300, items=120, density=0.2):
    random = np.random.default_rng(0)
    scores = random.normal(size=(users, 3)) @ random.normal(size=(3, items))
    stars = np.clip(np.round(3 + scores), 1, 5) * (random.random(scores.shape) < density)
    stars[7], stars[:, 5] = 0, 0
    return sp.csr_array(stars.astype(np.float32))


def fit_eals(cluster, weights=None):
    """The item factors, the objective as one machine computes it, and what was reported."""
    weights, curve = ratings() if weights is None else weights, []
    c, _ = eals.popularity_weights(weights, 20, 0.4)
    user_reg, item_reg = (np.linspace(0.5, 2, n, dtype=np.float32) for n in weights.shape)
    settings = {"rank": 8, "iterations": 4, "seed": 0, "user_reg": user_reg, "item_reg": item_reg}
    P, Q = cluster.fit_eals(weights, c, **settings, on_iteration=lambda *pair: curve.append(pair))
    return Q, eals.objective(weights, P, Q, c, user_reg, item_reg), curve


def fit_primal_cr(cluster, comparisons=None):
    comparisons, curve = comparisons or from_ratings(ratings()), []
    settings = {"rank": 4, "reg": 20.0, "iterations": 2, "seed": 0}
    A, B = cluster.fit_primal_cr(comparisons, **settings, on_iteration=lambda *p: curve.append(p))
    shard = Shard(comparisons, 4)
    shard.user_factors[:] = A
    return B, shard.loss(B) + 20.0 / 2 * np.square(np.vstack([A, B])).sum(dtype=float), curve


def fit_pairs(cluster):
    users, winners, losers = np.random.default_rng(0).integers(0, 20, (3, 900), np.int32)
    return fit_primal_cr(cluster, from_pairs(users, winners, winners + 1 + losers, (21, 41)))


def fit_one_user(cluster):
    return fit_eals(cluster, ratings()[:1])


def before_round(monkeypatch, task_name, number, action):
    """Do something just before this use of a task."""
    real, calls = shards.Shards._round, []

    def watched(self, task, *arguments):
        calls.append(task.__name__)
        if task.__name__ == task_name and calls.count(task_name) == number:
            action()
        return real(self, task, *arguments)

    monkeypatch.setattr(shards.Shards, "_round", watched)


def test_nothing_listens_beyond_loopback(dask, cluster):
    found = [c for p in dask.processes for c in psutil.Process(p.pid).net_connections()]
    assert {c.laddr.ip for c in found if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.parametrize("fit", [fit_eals, fit_primal_cr, fit_pairs, fit_one_user])
def test_the_objective_matches_one_machine(cluster, fit):
    (_, there, curve), (_, here, local_curve) = fit(cluster), fit(Cluster())
    assert there == pytest.approx(here, rel=1e-3)
    np.testing.assert_allclose(curve, local_curve, rtol=1e-3)


@pytest.mark.parametrize(("fit", "sides"), [(fit_eals, 2), (fit_primal_cr, 1)])
def test_interactions_travel_once_and_to_both_workers(cluster, fit, sides, monkeypatch):
    real, sent = shards.Shards._send, {}

    def counted(self, value, worker):
        if hasattr(entries := getattr(value, "comparisons", value), "indptr"):
            sent[worker] = sent.get(worker, 0) + int(entries.indptr[-1])
        return real(self, value, worker)

    monkeypatch.setattr(shards.Shards, "_send", counted)
    fit(cluster)
    assert sum(sent.values()) == sides * ratings().nnz
    assert list(sent.values()) == pytest.approx([sides * ratings().nnz / 2] * 2, rel=0.05)


@pytest.mark.parametrize(
    ("fit", "task", "victim"), [(fit_eals, "_improve", 0), (fit_primal_cr, "hessian_product", 1)]
)
def test_a_killed_worker_changes_nothing(dask, cluster, fit, task, victim, monkeypatch, caplog):
    expected, _, expected_curve = fit(cluster)
    before_round(monkeypatch, task, 4, lambda: dask.kill(dask.workers()[victim]))
    factors, _, curve = fit(cluster)
    assert len(dask.workers()) == 1
    assert "a step on Dask failed" in caplog.text
    np.testing.assert_array_equal(factors, expected)
    assert curve == expected_curve


def meet(paths):
    """Returns only if another call runs at the same time."""
    own, other = paths
    own.touch()
    deadline = time.monotonic() + 30
    while not other.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return own.name, os.getpid()


def test_trials_run_side_by_side(dask, cluster, tmp_path):
    a, b = tmp_path / "a", tmp_path / "b"
    names, pids = zip(*cluster.map(meet, [(a, b), (b, a)]), strict=True)
    assert names == ("a", "b")
    assert set(pids) == {worker.pid for worker in dask.workers()}
    assert cluster.map(meet, []) == []


def die_once(path):
    if path.name == "fatal" and not path.exists():
        path.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return path.name


def test_a_worker_may_die_in_a_trial(dask, cluster, tmp_path):
    names = ["a", "fatal", "b"]
    assert cluster.map(die_once, [tmp_path / name for name in names]) == names
    assert len(dask.workers()) == 1


def test_an_error_in_a_trial_reaches_the_caller(dask, tmp_path):
    with connect(dask.address) as cluster, pytest.raises(FileNotFoundError):
        cluster.map(Path.read_text, [tmp_path / "missing"])


def test_workers_of_another_release_are_not_used(dask, monkeypatch, caplog):
    monkeypatch.setattr(shards, "PATIENCE_S", 2.0)
    monkeypatch.setattr(shards, "RELEASE", "0.0.0")
    with connect(dask.address) as cluster:
        assert cluster.map(lambda _: os.getpid(), [0]) == [os.getpid()]
    assert "no worker with Freshrank 0.0.0 installed" in caplog.text


def test_the_job_ends_here_when_the_scheduler_dies(tmp_path, monkeypatch, caplog):
    with contextlib.closing(Dask(tmp_path)) as dask:
        dask.fill(1)
        monkeypatch.setattr(shards, "PATIENCE_S", 2.0)
        before_round(monkeypatch, "_improve", 4, lambda: dask.kill(dask.scheduler))
        with connect(dask.address) as cluster:
            _, objective, curve = fit_eals(cluster)
    assert "This machine finishes the job alone" in caplog.text
    assert objective == fit_eals(Cluster())[1]
    assert [iteration for iteration, _ in curve] == [1, 2, 3, 4]


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{port}", "nonsense://127.0.0.1"])
def test_an_absent_scheduler_leaves_this_machine(address, monkeypatch, caplog):
    monkeypatch.setattr(shards, "PATIENCE_S", 0.3)
    with connect(address.format(port=free_port())) as cluster:
        assert type(cluster) is Cluster
    assert "check --dask-scheduler" in caplog.text
    clients = [found for found in gc.get_objects() if type(found) is distributed.Client]
    assert {client.status for client in clients} <= {"closed"}
    assert "IO loop" not in [thread.name for thread in threading.enumerate()]


def test_a_missing_extra_leaves_this_machine(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "freshrank.workers.trainer.cluster.remote", raising=False)
    with connect(f"tcp://127.0.0.1:{free_port()}", threads=1) as cluster:
        assert (type(cluster), cluster.threads) == (Cluster, 1)
    assert "pip install '.[dask]'" in caplog.text


def test_the_service_tunes_and_trains_on_dask(dask, serve):
    def tasks_done(client):
        return np.array(
            [*client.run(lambda dask_worker: dask_worker.state.executed_count).values()]
        )

    service = serve("--dask-scheduler", dask.address, *STILL, "--iterations", 3, "--no-rerank")
    service.send(grouped_events(users=70))
    with dask.client() as client:
        before = tasks_done(client)
        service.retrain(tune=True)
        assert (tasks_done(client) > before + 6).all()
    assert service.get("/v1/admin/models")["models"][0]["metrics"]["trials"] > 2
    assert "Dask failed" not in service.log()
    assert "alone" not in service.log()
    assert [item[0] for item in service.recommend(user="b-u1", k=3)] == ["b"] * 3
