"""What was deleted gives its memory and its names back, and scenarios stay within their limits."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from freshrank.models.online.tables import ITEMS
from freshrank.service import storage
from freshrank.store.live.rules import BODY_BYTES
from freshrank.store.live.state import TITLE_BYTES
from freshrank.store.live.write import waste
from tests.harness import KEYS, STILL, wait_for


@pytest.fixture
def service(local, monkeypatch):
    monkeypatch.setattr(waste, "LEAST_BYTES", 1 << 16)
    return local(*STILL, "--max-types", 2, "--max-categories", 2)


def upload(service, text, **query):
    return service.http.post("/v1/admin/import", content=text, params=query)


def test_deleted_items_leave_the_tables_and_stay_deleted(service):
    for turn in range(10):
        lines = [f'{{"item": "{turn}-{n}", "title": "Mug {turn}x{n}"}}' for n in range(500)]
        lines += [f'{{"item": "{turn - 1}-{n}", "deleted": true}}' for n in range(500) if turn]
        assert upload(service, "\n".join(lines), catalogue=True).status_code == 200
    wait_for(lambda: service.tables.state.count(ITEMS) <= 1000)
    assert service.tables.state.item_ids.find_one("0-1") < 0

    assert service.recommend(candidates=["0-1", "9-1", "new"]) == ["9-1", "new"]
    service.send([{"user": "late", "item": "0-1"}, {"user": "late", "item": "new"}])
    assert service.recommend(k=1) == ["new"]
    assert service.http.get("/v1/items/0-1").status_code == 404
    service.put([{"item": "0-1"}, {"item": "0-2"}])
    assert service.status()["items"] == 503


@pytest.mark.parametrize("field", ["title", "attributes"])
def test_replaced_texts_leave_the_tables(service, field):
    def edit(turn):
        texts = [f"{turn} {n} " + "soft linen " * 50 for n in range(1000)]
        values = texts if field == "title" else [{"about": [text]} for text in texts]
        service.put([{"item": n, field: value} for n, value in enumerate(values)])

    def used():
        state = service.tables.state
        return state.details.progress[TITLE_BYTES] + len(state.value_ids.texts().data)

    edit(0)
    first = used()
    for turn in range(1, 10):
        edit(turn)
    wait_for(lambda: used() < 2.5 * first)
    assert "9 7 soft" in str(service.get("/v1/items/7")[field])


@pytest.mark.parametrize("by_file", [False, True])
def test_names_that_nothing_has_are_free_again(service, by_file):
    def put(item):
        body = {"item": item, "categories": [f"{item}1", f"{item}2"]}
        body["attributes"] = {f"{item}{n}": n for n in range(990)}
        if by_file:
            return upload(service, json.dumps(body), catalogue=True).status_code
        return service.http.put("/v1/items?wait=true", json=body).status_code

    def send(user):
        events = [{"user": user, "item": "i", "type": f"{user}_{n}"} for n in "xy"]
        if by_file:
            return upload(service, "\n".join(map(json.dumps, events))).status_code
        return service.http.post("/v1/events?wait=true", json=events).status_code

    for write, path in ((put, "items"), (send, "users")):
        assert (write("a"), write("b")) == (200, 422)
        service.call("DELETE", f"/v1/{path}/a", wait=True)
        assert (write("b"), write("c")) == (200, 422)
    assert set(service.get("/v1/attributes")["attributes"]) == {f"b{n}" for n in range(990)}


def test_concurrent_puts_cannot_pass_the_limit_on_scenarios(service, monkeypatch):
    def put(name):
        return service.http.put(f"/v1/admin/scenarios/{name}?wait=true", json={"k": 3}).status_code

    monkeypatch.setattr(storage, "MAX_SCENARIOS", 5)
    with ThreadPoolExecutor(20) as pool:
        assert sorted(pool.map(put, range(20))) == [200] * 5 + [422] * 15
    names = [one["name"] for one in service.get("/v1/admin/scenarios")["scenarios"]]
    service.redis().delete(f"{KEYS}scenarios")
    assert (len(names), put("more")) == (5, 422)
    service.call("PUT", f"/v1/admin/scenarios/{names[0]}", {}, wait=True)
    service.call("DELETE", f"/v1/admin/scenarios/{names[1]}", wait=True)
    assert (put("more"), put("too-many")) == (200, 422)
    assert set(service.get("/v1/admin/scenarios")["scenarios"][0]) == {"name", "since"}


def test_large_scenarios_stay_out_of_the_manifest_and_old_bodies_go(service):
    service.put([{"item": "a"}, {"item": "b"}])
    for turn in range(10):
        body = {"exclude": ["a", *(f"{turn}-{n:0>200}" for n in range(1000))]}
        service.call("PUT", "/v1/admin/scenarios/large", body, wait=True)
    wait_for(lambda: service.tables.state.scenarios.header[BODY_BYTES] < 500_000)
    service.snapshot()
    assert service.redis().strlen(f"{KEYS}manifest") < 5000
    assert service.get("/v1/admin/scenarios/large") == body
    assert service.recommend(scenario="large") == ["b"]
