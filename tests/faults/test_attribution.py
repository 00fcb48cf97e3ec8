"""Synthetic shoppers on two replicas, through a kill and a retrain, against their own ledger."""

import json
import random
from collections import Counter, defaultdict

import pytest

from freshrank.service import list_counts
from freshrank.service.list_counts import ListCounter
from freshrank.store.list_counts import add_lists, read_lists
from freshrank.store.opening import open_store
from freshrank.store.records.list_ids import list_id, tag_of
from freshrank.store.redis.database import Database, DatabaseSettings, UnavailableError
from tests.harness import STILL, grouped_events, wait_for

VARIANTS = {"ours": {"share": 0.7}, "control": {"share": 0.3, "source": "trending"}}
RESULTS = "/v1/admin/scenarios/home/results"


class Shoppers:
    """Each looks at a list, and may click, buy, buy something else, and send a purchase back."""

    def __init__(self):
        self.chance, self.lists, self.variants = random.Random(0), Counter(), {}
        self.entries, self._clicked, self._ids = [], set(), 0

    def _send(self, replicas, user, item, kind, scopes, worth=0, **more):
        self._ids += 1
        event = {"user": user, "item": item, "type": kind, "id": f"e{self._ids}"} | more
        for _ in range(self.chance.choice([1, 1, 2])):  # a retry, perhaps on the other replica
            self.chance.choice(replicas).send(event)
        self.entries.append((user, scopes, {"events": 1, "purchases": kind == "purchase"}))
        self.entries.append(
            (user, ["all", *["via"] * ((user, item) in self._clicked)], {"value": worth})
        )

    def visit(self, *replicas):
        chance, user = self.chance, f"shopper-{self.chance.randrange(60):03}"
        answer = chance.choice(replicas).get("/v1/recommend", scenario="home", user=user)
        assert self.variants.setdefault(user, answer["variant"]) == answer["variant"]
        self.lists[answer["variant"]] += 1
        item = chance.choice(answer["items"])["item"]
        if chance.random() < 0.6:
            self._clicked.add((user, item))
            self._send(replicas, user, item, "click", ["via", "all"], via=answer["id"])
        if chance.random() < 0.5:
            price = chance.randrange(100, 9000) / 100
            scopes = ["all", *["via"] * ((user, item) in self._clicked)]
            self._send(replicas, user, item, "purchase", scopes, price, value=price)
            if chance.random() < 0.2:
                self._send(replicas, user, item, "refund", ["all"], -price)

    def erase(self, replica):
        user = self.entries[0][0]
        replica.call("DELETE", f"/v1/users/{user}", wait=True)
        self.entries = [entry for entry in self.entries if entry[0] != user]
        self._clicked = {pair for pair in self._clicked if pair[0] != user}
        return user

    def check(self, *replicas):
        expected = defaultdict(Counter)
        for user, scopes, amounts in self.entries:
            for scope in scopes:
                expected[self.variants[user], scope].update(amounts)
        assert all(counts["value"] > 0 for counts in expected.values()) and len(expected) == 4

        def lists(replica):
            return {name: one["lists"] for name, one in replica.get(RESULTS)["variants"].items()}

        answers = []
        for replica in replicas:
            replica.settled()
            wait_for(lambda replica=replica: lists(replica) == self.lists, what="the lists' counts")
            answers.append(replica.get(RESULTS)["variants"])
            for (variant, scope), counts in expected.items():
                assert answers[-1][variant][scope] == pytest.approx(dict(counts))
        assert answers[0] == answers[-1]


@pytest.mark.slow
def test_results_equal_the_shoppers_ledger(serve, redis_server):
    both = [serve(*STILL, "--redis-url", redis_server.url, ready=False) for _ in range(2)]
    one, two = (replica.wait_ready() for replica in both)
    one.send(grouped_events(users=30, items=60))
    model, shoppers = one.retrain(tune=False), Shoppers()
    position = one.call("PUT", "/v1/admin/scenarios/home", {"variants": VARIANTS}, wait=True)
    two.get("/v1/admin/scenarios/home", after=position["position"])

    def visits(*replicas):
        for _ in range(60):
            shoppers.visit(*replicas)

    visits(one, two)
    one.snapshot()
    visits(one, two)
    shoppers.check(one, two)
    two.kill()
    visits(one)
    one.retrain(tune=False)
    visits(one, two.start())
    shoppers.check(one, two)

    erased = shoppers.erase(one)
    one.call("POST", f"/v1/admin/models/{model}/activate", wait=True)
    shoppers.check(one, two)
    assert erased not in json.dumps(one.get(RESULTS)) + one.http.get("/metrics").text

    for _ in range(5):  # a clean stop loses no count
        shoppers.lists[two.get("/v1/recommend", scenario="home")["variant"]] += 1
    assert two.stop() == 0
    shoppers.check(one)


def test_counts_of_lists_survive_a_lost_reply_and_a_dead_process(
    redis_server, tmp_path, monkeypatch
):
    database, seat = Database(DatabaseSettings(), redis_server.url), tmp_path / "api-0"
    open_store(database)
    monkeypatch.setattr(list_counts, "_SLOTS", 4)
    ids = [list_id("home", "ours", position) for position in range(10)]

    def stored():
        found = read_lists(database, [tag_of(one) for one in ids])
        return [sum(hours.values()) for hours in found.values()]

    def unconfirmed(*arguments):
        add_lists(*arguments)
        raise UnavailableError("no answer")

    dying = ListCounter(seat, database)
    dying.count(ids[0])
    with monkeypatch.context() as patch:
        patch.setattr(list_counts, "add_lists", unconfirmed)
        with pytest.raises(UnavailableError):
            dying.flush()
    dying.count(ids[0])

    successor = ListCounter(seat, database)
    for one in ids:  # more ids than there are slots
        successor.count(one)
        successor.flush()
    assert stored() == [3] + [1] * 9
    database.close()
