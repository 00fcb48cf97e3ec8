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
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count, product

import httpx

from tests.faults.group import Group
from tests.faults.redis_faults import PLAIN_FAULTS, REDIS_FAULTS
from tests.faults.store_faults import STORE_FAULTS, holds_just_what_is_named
from tests.harness import Service, is_alive, wait_for

# Processes to kill, in a service with the embedded server.
IN_FRONT = ("api", "supervisor", "all")
TARGETS = ("updater", "trainer", "redis", *IN_FRONT)
ACTIVITIES = ("writes", "snapshot", "import", "model switch")
# Beside the default one. A further tenant is made and deleted again at each fault.
TENANTS = ("north", "south")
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
    strays: int = 0  # events in a tenant that were not sent to it
    restored: int = 0
    problems: list = field(default_factory=list)  # that a check of the store finds at the end


def picking(tenant):
    return {"Freshrank-Tenant": tenant}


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
    def __init__(self, service, seed, group=None, s3=None, kills=TARGETS):
        self.service, self.seed, self.group = service, seed, group
        self.redis_faults = REDIS_FAULTS if group and group.sentinels else PLAIN_FAULTS
        self.s3, self.kinds = (
            s3,
            [*(self.redis_faults if group else kills), *(STORE_FAULTS if s3 else ())],
        )
        self.audit, self.ledgers = Audit(), defaultdict(set)
        self.done = threading.Event()
        self.front_faults = 0  # odd while the API may be down

    def events(self, chance, name, size):
        return [
            {"user": f"u{chance.randrange(500)}", "item": f"i{int(300 * chance.random() ** 2)}"}
            | {"id": f"{name}/{n}"}
            for n in range(size)
        ]

    def until_stored(self, http, path, events, tenant="default"):
        body = "".join(json.dumps(event) + "\n" for event in events)

        def stored():
            response = http.post(path, content=body, headers=picking(tenant))
            assert response.status_code in (200, 202, 429, 503), response.text
            return response.is_success

        wait_for(stored, 200, f"an acknowledgement from {path}")
        self.ledgers[tenant].update(event["id"] for event in events)

    def write(self, name):
        chance = random.Random(f"{self.seed} {name}")
        with self.service.client(30) as http:
            for batch in count():
                events = self.events(chance, f"{name}/{batch}", chance.randint(1, 10))
                self.until_stored(http, "/v1/events", events, chance.choice(("default", *TENANTS)))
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
                            "/v1/recommend",
                            params={"user": f"u{chance.randrange(500)}"},
                            headers=picking(chance.choice(("default", *TENANTS))),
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
            tenant = ("default", *TENANTS)[number % (1 + len(TENANTS))]
            http.headers.update(picking(tenant))
            if activity == "import":
                events = self.events(random.Random(number), f"file/{number}", 500)
                self.until_stored(http, "/v1/admin/import", events, tenant)
            elif activity == "snapshot":
                http.post("/v1/admin/snapshot")
            elif activity == "model switch":
                models = http.get("/v1/admin/models").json().get("models", [])
                if len(models) > 1 and number % 2:
                    http.post(f"/v1/admin/models/{models[0]['version']}/activate")
                else:
                    http.post("/v1/admin/retrain", json={"tune": False})

    def come_and_go(self, number):
        """Make a tenant, fill it or restore another's backup into it, and delete the last one."""
        name, last = f"passing-{number % 2}", f"passing-{1 - number % 2}"
        with self.service.client() as http:

            def until(statuses, method, path, tenant="default", **options):
                def done():
                    response = http.request(method, path, headers=picking(tenant), **options)
                    assert response.status_code in (*statuses, 429, 503), response.text
                    return [response] * (response.status_code in statuses)

                return wait_for(done, 200, f"{method} {path}")[0]

            until((200, 202), "PUT", f"/v1/admin/tenants/{name}")
            if number % 2:
                backup = until((200,), "GET", "/v1/admin/backup", last).content
                # A 409 follows an attempt whose answer was lost.
                until((200, 202, 409), "POST", "/v1/admin/restore", name, content=backup)
                self.ledgers[name] = set(self.ledgers[last])
                self.audit.restored += 1
            events = self.events(random.Random(number), f"passing/{number}", 20)
            self.until_stored(http, "/v1/events", events, name)
            if last in self.ledgers:
                self.count(last, until((200,), "GET", "/v1/admin/export", last).text)
                until((200, 404), "DELETE", f"/v1/admin/tenants/{last}")

    def count(self, tenant, export):
        """Compare a tenant with its ledger, which ends there."""
        ledger = self.ledgers.pop(tenant)
        stored = Counter(json.loads(line)["id"] for line in export.splitlines())
        self.audit.acknowledged += len(ledger)
        self.audit.lost += len(ledger - stored.keys())
        self.audit.doubled += stored.total() - len(stored)
        self.audit.strays += len(stored.keys() - ledger)

    def strike(self, target, number):
        service = self.service
        self.front_faults += target in IN_FRONT
        if target in STORE_FAULTS:
            STORE_FAULTS[target](self.s3, service, random.Random(f"{self.seed} {number}"))
        elif self.group:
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
        service, kinds = self.service, self.kinds
        self.until_stored(service.http, "/v1/events", self.events(random.Random(0), "first", 3000))
        service.retrain(tune=False)
        for name in TENANTS:  # with the same ids
            shop = service.tenant(name)
            self.until_stored(
                shop.http, "/v1/events", self.events(random.Random(name), "first", 500), name
            )
            shop.send([])  # so that the first read finds ten items
        with ThreadPoolExecutor(5) as pool:
            load = [pool.submit(self.read), *(pool.submit(self.write, name) for name in "ab")]
            try:
                for number, (target, activity, delay_s) in enumerate(
                    plan(self.seed, faults, kinds)
                ):
                    if enough(number):
                        break
                    acting = pool.submit(self.act, activity, number)
                    passing = pool.submit(self.come_and_go, number)
                    self.done.wait(delay_s)  # the moment of the fault is part of the plan
                    self.strike(target, number)
                    acting.result()
                    passing.result()
                    self.audit.faults[target, activity] += 1
            finally:
                self.done.set()
            for task in load:
                task.result()
        living = set(self.ledgers)
        for name in living:
            shop, audit = service.seen_with(picking(name)), self.audit
            audit.miscounted += abs(shop.settled()["events"] - len(self.ledgers[name]))
            self.count(name, shop.http.get("/v1/admin/export").raise_for_status().text)
            audit.cache_error = max(audit.cache_error, shop.cache_error())
            audit.problems += shop.call("POST", "/v1/admin/check")["problems"]
        with (
            contextlib.nullcontext(self.group.primary.client)
            if self.group
            else service.redis() as client
        ):

            def namespaces():
                return {key.split(b":")[2] for key in client.keys("freshrank:tenant:*")}

            wait_for(lambda: len(namespaces()) == len(living), what="deleted tenants' keys to go")
        return self.audit


def run(folder, seed, faults, **options):
    with Service(folder, *FLAGS) as service:
        return Run(service, seed).go(faults, **options)


def run_with_store(s3, folder, seed, faults, kills=TARGETS, flags=(), **options):
    """Faults of an S3 server, among kills. In the end Redis holds no blob, and S3 no stray."""
    path = f"run-{seed}"
    with Service(folder, "--store", f"s3://shop/{path}", *FLAGS, *flags, env=s3.env) as service:
        audit = Run(service, seed, s3=s3, kills=kills).go(faults, **options)
        wait_for(lambda: holds_just_what_is_named(s3, path, service), 200, "a tidy store")
        return audit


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
