"""Seeded faults against a real service, audited by an independent ledger.

Writers retry with ids until they are acknowledged, and readers query throughout. The seed fixes
which faults come, during what, and in which order; the system's scheduler decides the rest.
"""

import contextlib
import json
import os
import random
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count, product

import httpx

from tests.faults.group import Group
from tests.faults.redis_faults import PLAIN_FAULTS, REDIS_FAULTS
from tests.harness import Service, is_alive, wait_for

# Processes to kill, in a service with the embedded server.
IN_FRONT = ("api", "supervisor", "all")
TARGETS = ("updater", "trainer", "redis", *IN_FRONT)
ACTIVITIES = ("writes", "snapshot", "import", "model switch")
FLAGS = ("--workers", "2", "--rank", "16", "--snapshot-events", "5000", "--retrain-growth", "0")


@dataclass
class Audit:
    faults: Counter = field(default_factory=Counter)
    acknowledged: int = 0
    lost: int = 0
    doubled: int = 0
    miscounted: int = 0  # the gap between live state and the ledger
    reads: int = 0
    failed_reads: int = 0  # while the API processes were left alive
    reads_cut_off: int = 0  # while they were being killed
    cache_error: float = 0.0
    problems: list = field(default_factory=list)  # that a check of the store finds at the end


def plan(seed, faults, kinds):
    """Targets take turns, so that a short run has each; four rounds cover every pairing."""
    chance, steps = random.Random(seed), []
    while len(steps) < faults:
        targets, activities = (chance.sample(kind, len(kind)) for kind in (kinds, ACTIVITIES))
        for turn, place in product(range(len(activities)), range(len(targets))):
            activity = activities[(turn + place) % len(activities)]
            steps.append((targets[place], activity, chance.uniform(0, 0.15)))
    return steps[:faults]


class Run:
    def __init__(self, service, seed, group=None):
        self.service, self.seed, self.group = service, seed, group
        self.redis_faults = REDIS_FAULTS if group and group.sentinels else PLAIN_FAULTS
        self.audit, self.ledger = Audit(), set()
        self.done = threading.Event()
        self.front_faults = 0  # odd while the API may be down

    def events(self, chance, name, size):
        return [
            {"user": f"u{chance.randrange(500)}", "item": f"i{int(300 * chance.random() ** 2)}"}
            | {"id": f"{name}/{n}"}
            for n in range(size)
        ]

    def until_stored(self, http, path, events):
        body = "".join(json.dumps(event) + "\n" for event in events)

        def stored():
            response = http.post(path, content=body)
            assert response.status_code in (200, 202, 429, 503), response.text
            return response.is_success

        wait_for(stored, 200, f"an acknowledgement from {path}")
        self.ledger.update(event["id"] for event in events)

    def write(self, name):
        chance = random.Random(f"{self.seed} {name}")
        with self.service.client(30) as http:
            for batch in count():
                events = self.events(chance, f"{name}/{batch}", chance.randint(1, 10))
                self.until_stored(http, "/v1/events", events)
                if self.done.wait(0.05):
                    return

    def read(self):
        chance = random.Random(self.seed)
        while not self.done.is_set():
            with self.service.client(10) as http:
                opened = self.front_faults
                while opened == self.front_faults and not self.done.wait(0.02):
                    try:
                        answer = http.get(
                            "/v1/recommend", params={"user": f"u{chance.randrange(500)}"}
                        )
                        good = answer.status_code == 200 and len(answer.json()["items"]) == 10
                    except httpx.TransportError:
                        good = False
                    self.audit.reads += 1
                    if not good and (opened % 2 or opened != self.front_faults):
                        self.audit.reads_cut_off += 1
                    elif not good:
                        self.audit.failed_reads += 1

    def act(self, activity, number):
        with self.service.client() as http, contextlib.suppress(httpx.TransportError):
            if activity == "import":
                events = self.events(random.Random(number), f"file/{number}", 500)
                self.until_stored(http, "/v1/admin/import", events)
            elif activity == "snapshot":
                http.post("/v1/admin/snapshot")
            elif activity == "model switch":
                models = http.get("/v1/admin/models").json().get("models", [])
                if len(models) > 1 and number % 2:
                    http.post(f"/v1/admin/models/{models[0]['version']}/activate")
                else:
                    http.post("/v1/admin/retrain", json={"tune": False})

    def strike(self, target, number):
        service = self.service
        self.front_faults += target in IN_FRONT
        if self.group:
            self.redis_faults[target](self.group, service, random.Random(f"{self.seed} {number}"))
            self.group.wait_until_healthy()
        elif target == "all":
            service.kill()
            service.start()
        elif target == "supervisor":
            children = service.pids()
            service.stop(signal.SIGKILL)
            wait_for(lambda: not any(map(is_alive, children)), what="orphans to end")
            service.start()
        else:
            before = wait_for(lambda: service.pids(target))  # a trainer may be between two lives
            os.kill(before[0], signal.SIGKILL)
            wait_for(lambda: len(set(service.pids(target)) - {before[0]}) == len(before))
        wait_for(lambda: service.http.post("/v1/events?wait=true", json=[]).status_code == 200, 200)
        self.front_faults += target in IN_FRONT

    def go(self, faults, enough=lambda _: False):
        """`enough` gets the number of faults so far, and may end the run early."""
        service, kinds = self.service, list(self.redis_faults) if self.group else TARGETS
        self.until_stored(service.http, "/v1/events", self.events(random.Random(0), "first", 3000))
        service.retrain(tune=False)
        with ThreadPoolExecutor(4) as pool:
            load = [pool.submit(self.read), *(pool.submit(self.write, name) for name in "ab")]
            try:
                for number, (target, activity, delay_s) in enumerate(
                    plan(self.seed, faults, kinds)
                ):
                    if enough(number):
                        break
                    acting = pool.submit(self.act, activity, number)
                    self.done.wait(delay_s)  # the moment of the fault is part of the plan
                    self.strike(target, number)
                    acting.result()
                    self.audit.faults[target, activity] += 1
            finally:
                self.done.set()
            for task in load:
                task.result()
        status, stored = service.settled(), Counter(event["id"] for event in service.export())
        self.audit.acknowledged = len(self.ledger)
        self.audit.lost = len(self.ledger - stored.keys())
        self.audit.doubled = stored.total() - len(stored)
        self.audit.miscounted = abs(status["events"] - len(self.ledger))
        self.audit.cache_error = service.cache_error()
        self.audit.problems = service.call("POST", "/v1/admin/check")["problems"]
        return self.audit


def run(folder, seed, faults, **options):
    with Service(folder, *FLAGS) as service:
        return Run(service, seed).go(faults, **options)


def run_on_sentinel(program, folder, seed, faults, **options):
    """Faults of a Redis that has two replicas."""
    folder.mkdir()
    with (
        Group(program, folder, replicas=2, brisk=True) as group,
        Service(folder / "data", "--redis-url", group.url(), *FLAGS) as service,
    ):
        return Run(service, seed, group).go(faults, **options)


def run_on_plain_url(program, folder, seed, faults, **options):
    """Faults of a Redis that has one replica, and no Sentinel."""
    folder.mkdir()
    with (
        Group(program, folder, sentinels=0) as group,
        Service(folder / "data", "--redis-url", group.primary.url, *FLAGS) as service,
    ):
        return Run(service, seed, group).go(faults, **options)
