"""A synthetic Shopify shop from its exports to its lists, and a tracker's rate beside events'.

First, the reader is timed on the real logs beside the release's.
The trackers' messages carry what their libraries add to each: a context, an id and a time.
"""

import json
import statistics
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import DATA, REAL_LOGS, hardware
from benchmarks.ingest import call
from examples.storefront import sample_shop
from freshrank.files.reader import read_events
from tests.harness import STILL, Service
from tests.upgrade.release import TODAY, installed

LINES, BATCH, BATCHES, ROUNDS, WRITERS = 100_000, 100, 200, 3, 4
CONTEXT = {"library": {"name": "analytics-python", "version": "2.4.0"}}
_rounds = count()
# Prints the best of three readings of each file, in seconds. It runs under either version.
TIME_READING = """
import importlib, pathlib, sys, timeit
read = importlib.import_module(sys.argv[1]).read_events
for path in map(pathlib.Path, sys.argv[2:]):
    print(min(timeit.repeat(lambda: read(path).close(), number=1, repeat=3)))
"""


def compare_readers() -> None:
    paths = [str(DATA / name / file) for name, file in REAL_LOGS.items()]
    versions = {"freshrank.store.files": installed(), "freshrank.files.reader": TODAY}
    runs = [
        [
            code.python("-c", TIME_READING, module, *paths).split()
            for module, code in versions.items()
        ]
        for _ in range(ROUNDS)
    ]
    print("Seconds to read and check a real log: the release, today, and their ratio")
    for name, (old, new) in zip(REAL_LOGS, np.median(np.array(runs, float), 0).T, strict=True):
        print(f"  {name:<22}{old:>7.3f}{new:>7.3f}{new / old:>7.2f}×", flush=True)


def check_lists(service: Service) -> None:
    rules = {"filter": {"in_stock": True}, "fields": ["in_stock", "price"]}
    user = {"user": "customer0@example.com"}
    asked = {
        "personal": ("/v1/recommend", user),
        "together": ("/v1/together", {"item": ["TEA-1"]}),
        "again": ("/v1/recommend", user | {"only_seen": True}),
    }
    for name, (path, query) in asked.items():
        answer = service.call("POST", path, query | rules)
        entries = answer["items"]
        assert answer.get("source", "personal") == "personal", answer
        assert entries and all(e["title"] and e["attributes"]["in_stock"] for e in entries), answer
        print(f"  {name:<10}{', '.join(entry['title'] for entry in entries[:4])}")


def bodies(tracker: bool, users: list[str], items: list[str]) -> list[bytes]:
    chance = np.random.default_rng(next(_rounds))

    def one() -> dict[str, Any]:
        user, item = users[chance.integers(len(users))], items[chance.integers(len(items))]
        if not tracker:
            return {"user": user, "item": item, "id": str(uuid.uuid4())}
        return {
            **{"type": "track", "event": "Product Viewed", "userId": user, "anonymousId": None},
            **{"messageId": str(uuid.uuid4()), "context": CONTEXT, "integrations": {}},
            "timestamp": time.strftime("%Y-%m-%dT%H:%M:%S.000+00:00", time.gmtime()),
            "properties": {"product_id": item, "name": "A product", "price": 9.5},
        }

    batches = ([one() for _ in range(BATCH)] for _ in range(BATCHES))
    return [json.dumps({"batch": batch} if tracker else batch).encode() for batch in batches]


def rate(service: Service, path: str, sent: list[bytes]) -> float:
    """Events a second, from the first request until the last is applied."""

    def write(share: list[bytes]) -> None:
        with closing(HTTPConnection("127.0.0.1", service.port)) as connection:
            for body in share:
                assert call(connection, path, body)["accepted"] == BATCH

    start = time.perf_counter()
    with ThreadPoolExecutor(WRITERS) as pool:
        list(pool.map(write, [sent[n::WRITERS] for n in range(WRITERS)]))
    service.send([])
    return BATCH * len(sent) / (time.perf_counter() - start)


def main(folder: Path, lines: int) -> None:
    orders, products = sample_shop.write(folder, lines)
    start = time.perf_counter()
    read_events(orders).close()
    print(f"Shopify's order lines a second, read: {lines / (time.perf_counter() - start):,.0f}")
    start = time.perf_counter()
    with Service(folder / "data", "--load", orders, "--items", products, *STILL) as service:
        check_lists(service)
        print(
            f"{lines:,} order lines to these lists: {time.perf_counter() - start:.0f} s", flush=True
        )
        events = service.export()
        users, items = (sorted({event[name] for event in events}) for name in ("user", "item"))
        rates: dict[str, list[float]] = {"/v1/events": [], "/segment/v1/batch": []}
        for _ in range(ROUNDS):
            for path, found in rates.items():
                found.append(rate(service, path, bodies("segment" in path, users, items)))
    print(f"Events a second, durable and applied, in batches of {BATCH}")
    plain = statistics.median(rates["/v1/events"])
    for path, found in rates.items():
        median, spread = statistics.median(found), f"({min(found):,.0f} to {max(found):,.0f})"
        print(f"  {path:<20}{median:>9,.0f}  {spread:<22}{median / plain:.2f}×")


if __name__ == "__main__":
    print(hardware())
    compare_readers()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else LINES)
