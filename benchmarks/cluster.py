"""A retrain on two Dask workers of one thread, against one worker and against no Dask.

Its argument is the number of synthetic events. They are in a store, which is a folder.
"""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import psutil

from benchmarks.common import hardware
from benchmarks.scale import FLAGS, MB, PATIENCE_S, write_events
from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.redis.database import Database, DatabaseSettings
from freshrank.workers.trainer import interactions
from freshrank.workers.trainer.cluster import run_job, shards
from freshrank.workers.trainer.fit import Cluster
from freshrank.workers.trainer.reading.gathering import read_corpus
from freshrank.workers.trainer.reading.shards import Read
from freshrank.workers.trainer.tuning import train
from tests.cluster import Dask
from tests.harness import RedisServer, Service
from tests.needs import program
from tests.toys import event

Figures = dict[str, float]


def peak_mb(pid: int) -> float:
    """The most resident memory that a process has had."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / MB


def retrain(database: Database, pids: list[int], cluster: Cluster, read: Read) -> Figures:
    """An untuned first model. `pids` are the scheduler's and the workers'."""
    assert (type(cluster) is not Cluster) == bool(pids), "the cluster failed"
    processes, marks = [psutil.Process(), *map(psutil.Process, pids)], {}

    def mark(_: float, stage: str) -> None:
        if stage not in marks:
            marks[stage] = [time.perf_counter(), *(sum(p.cpu_times()[:2]) for p in processes)]

    mark(0.0, "reading")
    corpus = read_corpus(database, KNOWN_TYPES, read).corpus
    options: dict[str, Any] = {"tune": False, "live": None, "fixed": {}, "threads": 1}
    outcome = train(corpus, progress=mark, cluster=cluster, **options)
    mark(1.0, "end")

    def spent(start: str, stop: str) -> list[float]:
        return [after - before for before, after in zip(marks[start], marks[stop], strict=True)]

    reading, fitting = spent("reading", "preparing"), spent("fitting", "end")
    wall, trainer, *others = map(sum, zip(reading, fitting, strict=True))
    return {
        "reading, s": reading[0],
        "fitting, s": fitting[0],
        "both, s": wall,
        "  CPU s of the trainer": trainer,
        "  CPU s of the scheduler": sum(others[:1]),
        "  CPU s of the busiest worker": max(others[1:], default=0.0),
        "with the replay of a sample, s": spent("reading", "end")[0],
        "objective": outcome.metrics["curves"]["interest"][-1],
        "peak of the trainer, MB": peak_mb(os.getpid()),
    }


def warm_up(job: Callable[[Database], Figures], url: str) -> None:
    """Every process loads its kernels."""
    settings = DatabaseSettings(redis_prefix=f"small{time.time_ns()}")
    open_store(database := Database(settings, url))
    Log(database).take(Batch([event(n % 199, n % 67, timestamp=n) for n in range(2000)]))
    with mock.patch.object(shards, "LEAST_EVENTS_A_SHARD", 1):
        job(database)
        with mock.patch.object(interactions, "_MOST_WIDE_BYTES", 0):
            job(database)


def measure(url: str, folder: Path, workers: int) -> Figures:
    database = Database(DatabaseSettings(store=str(folder / "store")), url)
    with contextlib.ExitStack() as stack:
        address, pids = None, []
        if workers:
            dask = stack.enter_context(contextlib.closing(Dask(folder, subprocess.DEVNULL)))
            address, pids = dask.address, [p.pid for p in dask.fill(workers).processes]

        def job(database: Database) -> Figures:
            return run_job(address, 1, partial(retrain, database, pids))

        warm_up(job, url)
        idle, figures = max(map(peak_mb, pids[1:]), default=0.0), job(database)
        peak = max(map(peak_mb, pids[1:]), default=0.0)
    return figures | {"peak of a worker, MB": peak, "  above an idle one, MB": peak - idle}


def store_events(url: str, folder: Path, events: int) -> None:
    write_events(file := folder / "events.csv", events, str)
    flags = *FLAGS, "--redis-url", url, "--store", folder / "store"
    with Service(folder / "data", *flags, "--role", "api", "--role", "updater") as service:
        service.http.timeout = PATIENCE_S
        with file.open("rb") as body:
            service.http.post("/v1/admin/import", content=body).raise_for_status()
        service.settled(PATIENCE_S)
        service.snapshot()


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a process of its own, so that its peak is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


if __name__ == "__main__":
    print(hardware())
    size = int(sys.argv[1]) if sys.argv[1:] else 10_000_000
    with (
        tempfile.TemporaryDirectory() as scratch,
        RedisServer(program("redis-server"), Path(scratch) / "redis") as server,
    ):
        apart(store_events, server.url, Path(scratch), size)
        alone, one, two = (apart(measure, server.url, Path(scratch), count) for count in range(3))
    print(f"{f'{size:,} events':<32}{'no Dask':>12}{'one worker':>12}{'two':>12}{'two ÷ one':>12}")
    for name in one:
        row = "".join(f"{figures[name]:>12,.1f}" for figures in (alone, one, two))
        print(f"{name:<32}{row}{two[name] / one[name] if one[name] else 1:>12.2f}")
    faster = one["both, s"] / two["both, s"]
    smaller = two["peak of a worker, MB"] / one["peak of a worker, MB"]
    print(f"Two workers are {faster:.2f}× as fast, and the target is 1.6×.")
    print(f"Each has {smaller:.2f}× the memory, and the target is 0.6×.")
