"""Training on a real scheduler and two workers, all on loopback. The data is synthetic."""

import contextlib
import gc
import os
import pickle
import signal
import sys
import threading
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest

from freshrank.models.online.recipe import Recipe
from freshrank.store.archive import compaction
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.batches import Batch
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.workers.trainer.cluster import run_job
from freshrank.workers.trainer.fit import Cluster, fit_model
from freshrank.workers.trainer.reading import shards as local_shards
from freshrank.workers.trainer.reading.gathering import read_corpus
from freshrank.workers.trainer.tuning.defaults import Scale
from tests.harness import STILL, RedisServer, free_port, grouped_events, wait_for
from tests.needs import program
from tests.toys import event
from tests.workers.trainer.shops import busy_shop, snapshot

distributed = pytest.importorskip("distributed")
actors = pytest.importorskip("freshrank.workers.trainer.cluster.actors")
shards = pytest.importorskip("freshrank.workers.trainer.cluster.shards")
Dask = pytest.importorskip("tests.cluster").Dask

RECIPE = Recipe(rank=12, reg=2.0, iterations=6, taste_rank=4, taste_iterations=4)


@pytest.fixture(scope="module")
def shared_dask(tmp_path_factory):
    with contextlib.closing(Dask(tmp_path_factory.mktemp("dask"))) as dask:
        yield dask


@pytest.fixture
def dask(shared_dask):
    return shared_dask.revive().fill(2)


@pytest.fixture
def there(dask, caplog):
    """Runs a job, which must not fall back on this machine."""
    yield partial(run_job, dask.address, None)
    assert not [r for r in caplog.get_records("call") if "alone" in r.getMessage()]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Workers are never told where it is. Small histories have two shards, here and there."""
    with (
        RedisServer(program("redis-server"), tmp_path_factory.mktemp("redis")) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(compaction, "SEGMENT_ROWS", 600)
        patch.setattr(shards, "LEAST_EVENTS_A_SHARD", 2000)
        patch.setattr(local_shards, "_EVENTS_A_SHARD", 2000)
        yield server


@pytest.fixture(scope="module")
def shop(server):
    return busy_shop(server)


def fit(database, _, read):
    """What is known of the history, and both heads' objectives by iteration."""
    whole = (corpus := read_corpus(database, KNOWN_TYPES, read).corpus).interactions
    known = corpus.events, whole.shape, whole.ratings().nnz, whole.items.column().to_pylist()
    curves = {"interest": [], "taste": []}
    recipe = replace(RECIPE, taste_reg=Scale.of(whole).taste_reg)
    fit_model(whole, recipe, 1, lambda head, _, objective: curves[head].append(objective))
    return known, curves


def fit_here(database):
    return run_job(None, 1, partial(fit, database))


def watch_calls(monkeypatch, before=lambda name, count: None):
    """Gives a list of each call to a worker, as its name and its arguments."""
    real, calls = actors.Actor.start, []

    def watched(self, function, *arguments):
        name = getattr(arguments[0] if arguments else None, "__name__", function.__name__)
        calls.append((name, arguments))
        before(name, [called for called, _ in calls].count(name))
        return real(self, function, *arguments)

    monkeypatch.setattr(actors.Actor, "start", watched)
    return calls


def test_nothing_listens_beyond_loopback(dask):
    found = [c for p in dask.processes for c in psutil.Process(p.pid).net_connections()]
    assert {c.laddr.ip for c in found if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.parametrize("stored", [False, True])
def test_the_objectives_match_one_machine(dask, there, server, stored, tmp_path, monkeypatch):
    database, calls = busy_shop(server, (stored and tmp_path) or None), watch_calls(monkeypatch)
    (known, curves), (expected, local) = there(partial(fit, database)), fit_here(database)
    assert known == expected
    for head, curve in local.items():
        np.testing.assert_allclose(curves[head], curve, rtol=1e-3)
    sent = [pickle.dumps(arguments) for _, arguments in calls]
    # Each worker gets the log's tail from the trainer, and the segments too if there is no store.
    assert sum(b"PAR1" in message for message in sent) == 2 * (1 if stored else 6)
    assert not any(str(server.port).encode() in message for message in sent)
    with dask.client() as client:  # nothing of any user stays on a worker
        wait_for(
            lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.actors)).values())
        )


@pytest.mark.parametrize("call", [("item_sums", 9), ("hessian_product", 9)])
def test_a_killed_worker_costs_only_its_shard(dask, there, server, call, monkeypatch):
    """Meanwhile an item is added, and a snapshot replaces the segments that the job began with."""
    database = busy_shop(server)
    expected, local = fit_here(database)

    def before(*now):
        if now == call:
            Log(database).take(Batch([event(20 + n, "new", timestamp=90) for n in range(9)]))
            snapshot(database)
            dask.kill(dask.workers()[0])

    calls = watch_calls(monkeypatch, before)
    known, curves = there(partial(fit, database))
    assert (known, len(dask.workers())) == (expected, 1)
    assert [name for name, _ in calls].count("_open") == 3
    for head, curve in local.items():
        assert len(curves[head]) == len(curve)
        assert curves[head][-1] == pytest.approx(curve[-1], rel=0.005)


def test_a_snapshot_may_replace_segments_while_workers_read(there, server, tmp_path, monkeypatch):
    def before(*now):
        if now == ("_add", 3):
            Log(database).append(entries.Erase("30"))
            snapshot(database)

    database = busy_shop(server, tmp_path)
    calls = watch_calls(monkeypatch, before)
    assert there(partial(fit, database))[0] == fit_here(database)[0]
    assert [name for name, _ in calls].count("_open") == 4


@pytest.mark.parametrize("theirs", ["missing", "refusing"])
def test_workers_that_lack_the_store_leave_this_machine(
    dask, server, tmp_path, monkeypatch, caplog, theirs
):
    (tmp_path / "refusing").touch()
    database = busy_shop(server, tmp_path / "store")
    real = shards.History.pieces

    def pieces(history):
        return (replace(piece, url=str(tmp_path / theirs)) for piece in real(history))

    monkeypatch.setattr(shards.History, "pieces", pieces)
    assert run_job(dask.address, 1, partial(fit, database)) == fit_here(database)
    assert "give each the store's folder" in caplog.text
    assert "lost shard" not in caplog.text


def meet(paths):
    """Returns only if another call runs at the same time."""
    own, other = paths
    own.touch()
    deadline = time.monotonic() + 30
    while not other.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return own.name, os.getpid()


def mapping(function, items):
    return lambda cluster, _: cluster.map(function, items)


def test_trials_run_side_by_side(dask, there, tmp_path):
    a, b = tmp_path / "a", tmp_path / "b"
    names, pids = zip(*there(mapping(meet, [(a, b), (b, a)])), strict=True)
    assert names == ("a", "b")
    assert set(pids) == {worker.pid for worker in dask.workers()}
    assert there(mapping(meet, [])) == []


def test_an_error_in_a_trial_reaches_the_caller(dask, tmp_path):
    with pytest.raises(FileNotFoundError):
        run_job(dask.address, 1, mapping(Path.read_text, [tmp_path / "missing"]))


def test_workers_of_another_release_are_not_used(dask, monkeypatch, caplog):
    monkeypatch.setattr(actors, "RELEASE", "0.0.0")

    def job(cluster, _):
        monkeypatch.setattr(actors, "PATIENCE_S", 0.0)
        return cluster.map(lambda _: os.getpid(), [0])

    assert run_job(dask.address, 1, job) == [os.getpid()]
    assert "no worker with Freshrank 0.0.0 installed" in caplog.text


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{port}", "nonsense://127.0.0.1"])
def test_an_absent_scheduler_leaves_this_machine(address, monkeypatch, caplog):
    monkeypatch.setattr(actors, "PATIENCE_S", 0.3)
    assert run_job(address.format(port=free_port()), 1, lambda c, _: type(c)) is Cluster
    assert "check --dask-scheduler" in caplog.text
    clients = [found for found in gc.get_objects() if type(found) is distributed.Client]
    assert {client.status for client in clients} <= {"closed"}
    assert "IO loop" not in [thread.name for thread in threading.enumerate()]


def test_a_missing_extra_leaves_this_machine(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "freshrank.workers.trainer.cluster.remote", raising=False)
    found = run_job(f"tcp://127.0.0.1:{free_port()}", 1, lambda cluster, _: cluster)
    assert (type(found), found.threads) == (Cluster, 1)
    assert "pip install '.[dask]'" in caplog.text


def test_the_service_tunes_and_trains_on_dask(dask, local, monkeypatch):
    calls = watch_calls(monkeypatch)
    service = local("--dask-scheduler", dask.address, *STILL, "--iterations", 3, "--no-rerank")
    service.send(grouped_events(users=70))
    service.retrain(tune=True)
    assert {"build", "run_trial", "item_sums"} <= {name for name, _ in calls}
    assert service.get("/v1/admin/models")["models"][0]["metrics"]["trials"] > 2
    assert "Dask" not in service.log().replace("training on the Dask", "")
    assert [item[0] for item in service.recommend(user="b-u1", k=3)] == ["b"] * 3


def die_once(path):
    if path.name == "fatal" and not path.exists():
        path.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return path.name


def test_a_worker_may_die_in_a_trial(dask, there, tmp_path):
    names = ["a", "fatal", "b"]
    assert there(mapping(die_once, [tmp_path / name for name in names])) == names
    assert len(dask.workers()) == 1


def test_the_job_ends_here_when_the_scheduler_dies(shared_dask, shop, monkeypatch, caplog):
    dask = shared_dask.revive().fill(1)
    watch_calls(monkeypatch, lambda *now: now == ("item_sums", 4) and dask.kill(dask.scheduler))
    monkeypatch.setattr(actors, "PATIENCE_S", 2.0)
    assert run_job(dask.address, 1, partial(fit, shop)) == fit_here(shop)
    assert "this machine does the job alone" in caplog.text
