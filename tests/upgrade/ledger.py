"""Writes to a service, and an independent record of what their acknowledgements promise."""

import json
import random
import threading
from datetime import UTC, datetime, timedelta
from itertools import count

USERS, ITEMS = 400, 400
# At so low a rank the factors blur which item follows which, so the reranker wins and goes live.
RERANKED = ("--rank", "8")
ENOUGH_TO_RERANK = 6000

_START = datetime(2025, 1, 1, tzinfo=UTC)


def ndjson(events):
    return "".join(json.dumps(event) + "\n" for event in events)


def import_file(service, content):
    """How many of the file's rows were new."""
    response = service.http.post("/v1/admin/import", content=content)
    assert response.status_code == 200, f"{response.status_code} {response.text}"
    return response.json()["imported"]


class Ledger:
    """Nothing is retried: any answer but 200 fails the test. Threads may add events at once."""

    def __init__(self):
        self.events, self.items = {}, {}
        self._chance, self._numbers, self._lock = random.Random(0), count(), threading.Lock()
        self._places = [self._chance.randrange(ITEMS) for _ in range(USERS)]

    def walk(self, size, **fields):
        """New events, not yet sent, of users who mostly go on to the item after their last.

        Each has an id, a type and a time of its own, so that an export gives it back unchanged.
        """
        with self._lock:
            return [self._step() | fields for _ in range(size)]

    def _step(self):
        chance, number = self._chance, next(self._numbers)
        user = chance.randrange(USERS)
        follows = chance.random() < 0.7
        item = (self._places[user] + 1) % ITEMS if follows else chance.randrange(ITEMS)
        self._places[user] = item
        return {
            "user": f"u{user}",
            "item": f"i{item}",
            "type": "view",
            "timestamp": f"{_START + timedelta(seconds=number):%Y-%m-%dT%H:%M:%SZ}",
            "id": f"e{number}",
        }

    def record(self, events):
        with self._lock:
            self.events |= {event["id"]: dict(event) for event in events}
        return events

    def send(self, service, events):
        service.send(events)
        return self.record(events)

    def load(self, service, events):
        assert import_file(service, ndjson(events)) == len(events)
        return self.record(events)

    def put(self, service, items):
        service.put(items)
        with self._lock:
            for item in items:
                self.items[item["item"]] = self.items.get(item["item"], {}) | item

    def erase(self, service, user):
        service.call("DELETE", f"/v1/users/{user}", wait=True)
        self.events = {id: event for id, event in self.events.items() if event["user"] != user}

    def merge(self, service, user, into):
        service.call("POST", "/v1/users/merge", {"from": user, "into": into}, wait=True)
        for event in self.events.values():
            if event["user"] == user:
                event["user"] = into

    def check(self, service):
        """The service holds what was acknowledged, once each."""
        status = service.settled()
        assert (status["set_aside"], status["warnings"]) == (0, []), status
        exported = service.export()
        assert {event["id"]: event for event in exported} == self.events
        assert status["events"] == len(exported) == len(self.events)
        for name, item in self.items.items():
            assert service.get(f"/v1/items/{name}").items() >= item.items()
