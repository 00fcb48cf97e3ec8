"""A synthetic shop's true story is what is stored, however it is delivered.

Each thing that happened comes by any of the ways that can tell it, late, repeated and out of order.
An erasure happens when it is asked for, so the story has a part before it and a part after it.
"""

import random
import time
from collections import Counter
from typing import NamedTuple

import pytest

from freshrank.store.records.events import format_timestamp
from freshrank.store.records.times import parse_timestamp
from freshrank.store.records.vocabulary import meaning
from tests.harness import STILL
from tests.local import LocalService
from tests.service.routes.ways import erase, identify, imported, lines, table, track, tracked

PRICES = {f"item-{n}": 3 + n for n in range(6)}


class Act(NamedTuple):
    kind: str  # view, login, purchase or refund
    time: int
    user: str | None  # as it is sent
    device: str | None
    items: tuple[str, ...] = ()
    order: str | None = None


class Shop:
    """`truth` has each event under the person who did it, or the device if they never logged in."""

    def __init__(self, seed):
        self.chance, self.prefix = (chance := random.Random(seed)), f"s{seed}-"
        self.people = [f"{self.prefix}{n}{chance.choice(['', '@example.com'])}" for n in range(5)]
        self.devices = [f"{self.prefix}device-{n}" for n in range(3)]
        self.truth, self.acts = [], []

    def _act(self, owner, kind, *details):
        self.acts.append(act := Act(kind, self.clock(), *details))
        self.truth += [(owner, item, kind, act.time, act.order) for item in act.items]
        return act

    def visit(self, person, device, logs_in=True):
        chance, owner = self.chance, person if logs_in else device
        for _ in range(chance.randrange(3)):
            self._act(owner, "view", None, device, (chance.choice([*PRICES]),))
        if not logs_in:
            return
        self._act(owner, "login", person, device)
        for _ in range(chance.randrange(2)):
            self._act(owner, "view", person, device, (chance.choice([*PRICES]),))
        if chance.random() < 0.6:
            items, order = tuple(chance.choices([*PRICES], k=3)), f"{self.prefix}{len(self.acts)}"
            self._act(owner, "purchase", person, device, items, order)
            if chance.random() < 0.5:
                self._act(owner, "refund", person, None, items, order)

    def live(self, visits, clock):
        """Gives what happened."""
        self.clock, start = clock, len(self.acts)
        for _ in range(visits):
            self.visit(self.chance.choice(self.people), self.chance.choice(self.devices))
        self.visit(None, f"{self.prefix}passer-by-{start}", logs_in=False)
        return self.acts[start:]

    def spelt(self, user):
        return user.upper() if user and "@" in user and self.chance.random() < 0.5 else user

    def message(self, act):
        user, at = self.spelt(act.user), format_timestamp(act.time)
        if act.kind == "login":
            return identify(user, act.device, at) | {"messageId": f"{self.prefix}{act.time}"}
        if act.kind == "view":
            ids = user or self.chance.choice([None, "undefined"]), act.device
            return track("Product Viewed", *ids, at, self.id(act), sku=act.items[0])
        # A page that is loaded again sends its order under another id.
        name = "Order Completed" if act.kind == "purchase" else "Order Refunded"
        details = {"products": [{"sku": item, "price": PRICES[item]} for item in act.items]}
        details = {} if act.kind == "refund" and self.chance.random() < 0.5 else details
        message = f"{self.prefix}{self.chance.random()}"
        return track(name, user, act.device, at, message, order_id=act.order, **details)

    def id(self, act):
        return f"{self.prefix}{act.time}" if act.kind == "view" else None

    def events(self, act):
        event = {"user": self.spelt(act.user), "type": act.kind, "id": self.id(act)}
        event |= {"timestamp": format_timestamp(act.time), "basket": act.order}
        if act.kind == "refund" and self.chance.random() < 0.5:
            return [event]
        return [event | {"item": i, "value": PRICES[i] if act.order else None} for i in act.items]

    def deliver(self, service, acts):
        """Each at least once, in any order, a few at a time."""
        chance = self.chance
        acts = acts + chance.sample(acts, len(acts) // 2)
        chance.shuffle(acts)
        while acts:
            some, acts = list(dict.fromkeys(acts[: (count := chance.randint(1, 6))])), acts[count:]
            way = chance.choice(["http", "tracker", "messages", "export"])
            if way == "http" and (named := [act for act in some if act.user and act.items]):
                service.send([event for act in named for event in self.events(act)])
                some = [act for act in some if act not in named]
            if way == "export" and (orders := [act for act in some if act.kind == "purchase"]):
                imported(service, table([row for act in orders for row in self.rows(act)]))
                some = [act for act in some if act not in orders]
            if way == "messages" and any(act.kind == "view" for act in some):
                imported(service, lines(map(self.message, some)))
            elif some:
                tracked(service, *map(self.message, some))
            if chance.random() < 0.03:
                service.snapshot()

    def rows(self, act):
        order = {"order_id": f"#{act.order}", "user": self.spelt(act.user)}
        order |= {"date": format_timestamp(act.time)}
        return [order | {"sku": item, "price": PRICES[item]} for item in act.items]

    def erase(self, service, person):
        if self.chance.random() < 0.5:
            erase(service, self.spelt(person))
        else:
            tracked(service, {"type": "delete", "userId": self.spelt(person)})
        self.truth = [event for event in self.truth if event[0] != person]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with LocalService(tmp_path_factory.mktemp("story") / "data", *STILL) as service:
        yield service
        print(service.log())


@pytest.mark.parametrize("seed", range(12))
def test_the_stored_history_is_the_story(service, seed):
    shop, minutes = Shop(seed), iter(range(parse_timestamp("2026-03-01"), 2**62, 60_000_000))
    past = shop.live(10, lambda: next(minutes))
    erased = shop.chance.choice(shop.people)
    # Events are erased as the user's whom they seem to belong to. So the logins of others, which
    # say otherwise, have arrived by then. Everything else may be late.
    sure = [act for act in past if act.kind == "login" and act.user != erased]
    early = [act for act in past if act in sure or shop.chance.random() < 0.6]
    shop.deliver(service, early)
    shop.erase(service, erased)
    ticks = iter(range(time.time_ns() // 1000, 2**62))
    present = shop.live(5, lambda: next(ticks))
    late = [act for act in past if act not in early or shop.chance.random() < 0.3]
    shop.deliver(service, late + present)

    stored = [
        (
            event["user"],
            event["item"],
            meaning(event["type"]),
            parse_timestamp(event["timestamp"]),
            event.get("basket", "").removeprefix("#") or None,
        )
        for event in service.export()
        if event["user"].lower().startswith(shop.prefix)
    ]
    assert Counter(stored) == Counter(shop.truth)
    live = {
        user["user"]: user["events"] for user in service.get("/v1/admin/users", k=1000)["users"]
    }
    ours = {user: events for user, events in live.items() if user.startswith(shop.prefix)}
    assert ours == Counter(event[0] for event in shop.truth)
