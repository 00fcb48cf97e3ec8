"""Ingest beside plain `XADD`, the time until an event shows, and reads during a retrain.

The service holds movietweetings-100k and a tuned model. New events draw users and items as that
log does, and each has an id.
"""

import http.client
import json
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import DATA, duration, hardware
from tests.harness import STILL, Service

FILE = DATA / "movietweetings-100k" / "ratings.dat"
BATCH, BATCHES, ROUNDS, WRITERS, LOADED_S = 100, 600, 3, 4, 5
_ids = count()


class Load:
    def __init__(self, service: Service) -> None:
        self.service, self._random = service, np.random.default_rng(0)
        self._rows = [line.split("::") for line in FILE.read_text().splitlines()]

    def events(self, size: int) -> list[dict[str, str]]:
        picks = self._random.integers(0, len(self._rows), (size, 2)).tolist()
        rows = self._rows
        return [{"user": rows[u][0], "item": rows[i][1], "id": f"e{next(_ids)}"} for u, i in picks]

    def bodies(self, batches: int) -> list[bytes]:
        return [json.dumps(self.events(BATCH)).encode() for _ in range(batches)]

    def connect(self) -> closing[http.client.HTTPConnection]:
        return closing(http.client.HTTPConnection("127.0.0.1", self.service.port))


def call(connection: http.client.HTTPConnection, path: str, body: bytes | None = None) -> Any:
    connection.request("POST" if body else "GET", path, body)
    response = connection.getresponse()
    answer = json.loads(response.read())
    assert response.status < 300, answer
    return answer


def ingest_rate(load: Load) -> float:
    """Events a second, from the first request until the last is applied."""

    def write(bodies: list[bytes]) -> None:
        with load.connect() as connection:
            for body in bodies:
                call(connection, "/v1/events", body)

    shares = [load.bodies(BATCHES // WRITERS) for _ in range(WRITERS)]
    start = time.perf_counter()
    with ThreadPoolExecutor(WRITERS) as pool:
        list(pool.map(write, shares))
    load.service.send([])
    return BATCH * BATCHES / (time.perf_counter() - start)


def xadd_rate(load: Load) -> float:
    batches = [load.events(BATCH) for _ in range(BATCHES)]
    with load.service.redis() as client:
        start = time.perf_counter()
        for events in batches:
            pipeline = client.pipeline(transaction=False)
            for event in events:
                pipeline.xadd("peer", event)
            pipeline.execute()
        elapsed = time.perf_counter() - start
        client.delete("peer")
    return BATCH * BATCHES / elapsed


def paced(interval_s: float, going: Callable[[int], bool]) -> Iterator[int]:
    start = time.perf_counter()
    for n in count():
        if not going(n):
            return
        time.sleep(max(start + n * interval_s - time.perf_counter(), 0))
        yield n


def times_to_visible(
    load: Load, samples: int, gap_s: float = 0.01, going: Callable[[], bool] = lambda: True
) -> list[float]:
    """From sending an event until holding a list that reflects it."""
    times, events = [], load.events(samples)
    with load.connect() as connection:
        for n in paced(gap_s, lambda n: n < samples and going()):
            start = time.perf_counter()
            position = call(connection, "/v1/events", json.dumps(events[n]).encode())["position"]
            call(connection, f"/v1/recommend?user={events[n]['user']}&after={position}")
            times.append(time.perf_counter() - start)
    return times


def times_under_ingest(load: Load, rate: float) -> list[float]:
    bodies = load.bodies(int(LOADED_S * rate / BATCH))

    def write(share: list[bytes]) -> None:
        with load.connect() as connection:
            for n in paced(WRITERS * BATCH / rate, lambda n: n < len(share)):
                call(connection, "/v1/events", share[n])

    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(write, bodies[n::WRITERS]) for n in range(WRITERS)]
        times = times_to_visible(load, 100 * LOADED_S, going=lambda: not writers[0].done())
        for writer in writers:
            writer.result()
    return times


def read_times(load: Load, going: Callable[[int], bool]) -> list[float]:
    """One reader, 500 requests a second."""
    times, users = [], [event["user"] for event in load.events(1000)]
    with load.connect() as connection:
        for n in paced(0.002, going):
            start = time.perf_counter()
            call(connection, f"/v1/recommend?user={users[n % len(users)]}")
            times.append(time.perf_counter() - start)
    return times


def show(name: str, values: list[float], form: Callable[[Any], str] = duration) -> float:
    median = statistics.median(values)
    print(
        f"  {name:<44}{form(median):>9}  ({form(min(values))} to {form(max(values))})", flush=True
    )
    return median


def p99(times: list[float]) -> float:
    return float(np.quantile(times, 0.99))


def main(service: Service) -> None:
    load, rounds = Load(service), range(ROUNDS)
    print("From sending an event to a list that reflects it")
    for name, gap_s in (("one after another", 0.0), ("10 ms apart", 0.01)):
        medians = [statistics.median(times_to_visible(load, 300, gap_s)) for _ in rounds]
        show(f"idle, {name}, median", medians)

    print("Read latency, p99")
    idle, busy = [], []
    for _ in rounds:
        service.snapshot()
        idle.append(p99(read_times(load, lambda n: n < 1500)))
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(service.retrain, tune=False)
            busy.append(p99(read_times(load, lambda _, job=job: not job.done())))
            job.result()
    ratio = 1 / show("idle", idle) * show("during a retrain and a model switch", busy)
    print(f"  ratio {ratio:.2f}×")

    print(f"Events a second, durable, in batches of {BATCH}")
    theirs, ours, loaded = [], [], []
    for _ in rounds:  # users' histories grow, so each round finds its own top rate
        theirs.append(xadd_rate(load))
        ours.append(ingest_rate(load))
        loaded.append(p99(times_under_ingest(load, ours[-1] / 2)))
    peer = show("redis-py, one XADD an event", theirs, "{:,.0f}".format)
    top = show("Freshrank over HTTP, until applied", ours, "{:,.0f}".format)
    print(f"  ratio {top / peer:.2f}×")
    print("From sending an event to a list that reflects it")
    show("at half that rate, p99", loaded)


if __name__ == "__main__":
    print(hardware())
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder) / "data", "--load", FILE, *STILL) as running,
    ):
        main(running)
