"""The public API, whose key anyone may hold."""

import itertools
import secrets
import time

import pytest

from freshrank.service.http.clients import Clients
from freshrank.service.public import people
from freshrank.service.settings import ApiSettings
from freshrank.service.storage import Storage
from freshrank.store.live.read import visitors
from freshrank.store.log import voices
from freshrank.store.log.voices import OF_AN_ADDRESS
from freshrank.store.redis.database import UnavailableError
from tests.harness import STILL, grouped_events, wait_for
from tests.local import LocalService
from tests.public import ORIGIN, Browser, token

SCENARIOS = {
    "home": {"k": 8, "fields": ["price"]},
    "bare": {},
    "again": {"only_seen": True},
    "empty": {"filter": {"secret_margin": {"$gt": 17}}},
    "test": {"variants": {"a": {"share": 0.5, "k": 2}, "b": {"share": 0.5, "k": 4}}},
}
KEY = {"name": "site", "role": "public", "origins": [ORIGIN], "scenarios": [*SCENARIOS, "later"]}
_addresses = (f"198.51.100.{n}" for n in itertools.count(1))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """It has no keys in its settings, and every public request comes as through a proxy."""
    folder = tmp_path_factory.mktemp("public") / "data"
    with LocalService(folder, "--trusted-proxies", "127.0.0.1", *STILL) as service:
        service.send(grouped_events(users=40, items=30, each=10, groups="abc"))
        offer = {"attributes": {"price": 5, "cost": 2}}
        service.put(
            [{"item": f"{g}{n}", "title": f"Mug {g}"} | offer for g in "abc" for n in range(30)]
        )
        service.put([{"item": "tail"}, {"item": "sock-s", "attributes": {"group": "sock"}}])
        service.put({"item": "veiled", "title": "Unannounced", "hidden": True})
        service.put({"item": "veiled-s", "hidden": True, "attributes": {"group": "veil"}})
        service.retrain(tune=False)
        for name, body in (SCENARIOS | {"staff": {"fields": ["cost"]}}).items():
            service.call("PUT", f"/v1/admin/scenarios/{name}", body, wait=True)
        service.made = service.call("POST", "/v1/admin/keys", KEY)
        yield service
        print(service.log())


def browser(site, address=None, **who):
    return Browser(site, site.made, address or next(_addresses), **who)


def visitor(site, address=None):
    return browser(site, address, visitor=secrets.token_hex(16))


def history(site, user):
    found = site.http.get("/v1/users", params={"user": user})
    return [event["item"] for event in found.json().get("events", ())][::-1]


def results(site, scenario):
    return site.get(f"/v1/admin/scenarios/{scenario}/results")["variants"].values()


def test_a_visitor_is_followed_logs_in_and_is_counted(site):
    guest, before = visitor(site), next(iter(results(site, "home")))
    via, stored_as = guest.shelf()["id"], f"visitor:{guest.who['visitor']}"
    guest.send("b1", "b2", "b3", "b4", type="impression", via=via, place=1)
    assert guest.send("b1", "b2", "b3", via=via).json()["accepted"] == 3
    assert {item[0] for item in guest.items()} == {"b"}
    assert len(history(site, stored_as)) == 7

    guest.send("b5", wait=False)
    both = browser(site, user="Ann@shop.example", **guest.who)
    assert {item[0] for item in both.items()} == {"b"}
    wait_for(lambda: len(history(site, "ann@shop.example")) == 8)
    after = next(iter(results(site, "home")))
    assert [after[name] - before[name] for name in ("impressions", "clicks")] == [4, 3]

    # Whoever still has the id learns nothing of the customer, and adds nothing to them.
    assert guest.items(scenario="again") == []
    assert guest.items() == browser(site).items()
    guest.send("c1")
    assert (history(site, stored_as), len(history(site, "ann@shop.example"))) == (["c1"], 8)
    browser(site, user="bob", **guest.who).send("c2")
    assert history(site, "bob") == ["c1", "c2"]


def test_a_visitor_reaches_only_what_public_calls_made(site):
    guest = visitor(site)
    guest.send("b1")
    site.send([{"user": "eve", "item": f"a{n}", "type": "purchase"} for n in range(9)])
    merge = {"from": "eve", "into": f"visitor:{guest.who['visitor']}"}
    site.call("POST", "/v1/users/merge", merge, wait=True)
    assert guest.items() == site.recommend(recent=["b1"], scenario="home")
    assert guest.items(scenario="again") == ["b1"]
    site.send({"user": "a-customer-with-a-long-id", "item": "a1"})
    assert browser(site, visitor="a-customer-with-a-long-id").items(scenario="again") == []
    assert (
        browser(site, user=f"visitor:{guest.who['visitor']}").ask({"list": "trending"}).status_code
        == 422
    )


def test_only_a_good_token_opens_a_customers_list(site):
    secret, good = site.made["secret"], browser(site, user="a-u1")
    for _ in range(3):  # the last ones take the short cut with a template
        assert good.items() == site.recommend(user="a-u1", scenario="home")
    late = f"{int(time.time()) + 99}.{good.who['token'].split('.')[1]}"
    wrong = [None, "", "x", late, token(secret, "a-u2"), token("other", "a-u1")]
    for given in (*wrong, token(secret, "a-u1", -1), token(secret, "a-u1", 31 * 86400)):
        bad = browser(site, user="a-u1", token=given)
        for refused in (bad.ask({"list": "recommend"}), bad.send("a1")):
            assert (refused.status_code, refused.json()["detail"][:6]) == (401, "token:")
            assert refused.headers["access-control-allow-origin"] == ORIGIN
    assert browser(site, user=7).ask({"list": "recommend"}).status_code == 200
    assert browser(site).shelf()["source"] == "trending"


@pytest.mark.parametrize(
    ("shelf", "status"),
    [
        ({"scenario": "staff"}, 403),
        ({"scenario": None}, 403),
        ({"scenario": "later"}, 422),
        *(({name: True}, 422) for name in ("explain", "only_seen", "include_seen")),
        ({"fields": ["cost"]}, 422),
        ({"filter": {"cost": 2}}, 422),
        ({"user": "a-u1"}, 422),
        ({"exclude": ["a1"]}, 422),
        ({"k": 9}, 422),
        ({"offset": 201}, 422),
        ({"list": "by_value", "attribute": "cost"}, 422),
        ({"list": "together", "item": ["a1"] * 101}, 422),
    ],
)
def test_a_shelf_asks_for_no_more_than_its_scenario_gives(site, shelf, status):
    for _ in range(2):
        refused = browser(site).ask({"list": "trending"}, {"list": "recommend"} | shelf)
        assert (refused.status_code, refused.json()["detail"][:11]) == (status, "shelves[1].")


def test_a_page_says_nothing_else(site):
    guest = visitor(site)
    for name in ("recent", "context", "after", "at_most", "distinct"):
        body = {name: None, "shelves": [{"list": "trending", "scenario": "home"}]}
        assert guest.post("page", body).status_code == 422
    shelf = guest.shelf(k=3, offset=200 - 190)
    assert shelf.keys() - {"cursor"} == {"items", "id", "source"}
    assert [entry["attributes"] for entry in shelf["items"]] == [{"price": 5}] * 3
    assert not any("attributes" in entry for entry in guest.shelf(scenario="bare")["items"])
    assert "secret_margin" in str(site.get("/v1/trending", scenario="empty"))
    assert "secret_margin" not in str(guest.shelf(scenario="empty"))
    lengths = {
        (shelf["variant"], len(shelf["items"]))
        for shelf in (visitor(site).shelf(scenario="test", k=3) for _ in range(25))
    }
    assert lengths == {("a", 2), ("b", 3)}


def test_a_hidden_item_is_as_one_that_does_not_exist(site):
    guest = visitor(site)

    def answers(item):
        shelves = [{"list": kind, "item": item} for kind in ("similar", "together")]
        shelves += [{"list": "together", "item": [item, "a1"]}, {"list": "search", "q": item}]
        return guest.ask(*shelves).raise_for_status().json(), guest.send(item).json()["accepted"]

    assert answers("veiled") == answers("veil") == answers("nothing")
    assert guest.items("search", q="unannounce", prefix=True) == []
    assert site.http.get("/v1/items/nothing").status_code == 404
    assert guest.items("similar", item="sock")
    assert guest.send("sock").json()["accepted"] == 1
    guest.send("c1")
    assert guest.shelf("because", rows=2)["about"]["item"] == "c1"
    site.put({"item": "c1", "hidden": True})
    assert '"c1"' not in guest.ask({"list": "because", "rows": 2}).raise_for_status().text
    site.put({"item": "c1", "hidden": False})


def test_events_are_of_the_keys_types_and_earn_nothing(site):
    guest = visitor(site)
    for fields, status in (
        ({"type": "purchase"}, 403),
        ({"type": "click (uncounted)"}, 403),
        *(({name: 1}, 422) for name in ("value", "timestamp", "rating", "id", "user", "basket")),
    ):
        assert guest.send("a1", **fields).status_code == status
    assert guest.send(*["a1"] * 201).status_code == 422
    assert guest.post("events", {"events": [], "more": "x" * 70_000}).status_code == 413
    for who in ({}, {"visitor": "short"}, {"visitor": "x" * 129}):
        assert browser(site, **who).send("a1").status_code == 422
    assert history(site, f"visitor:{guest.who['visitor']}") == []
    guest.send("a1", via=site.get("/v1/trending", scenario="staff")["id"])
    assert [variant["clicks"] for variant in results(site, "staff")] == [0]
    shares = site.call("POST", "/v1/admin/keys", KEY | {"types": ["share"]})
    sharer = Browser(site, shares, **guest.who)
    assert [sharer.send("a1", type=word).status_code for word in ("share", "view")] == [200, 403]


def test_cors_is_answered_for_the_keys_origins_alone(site):
    guest, page = visitor(site), {"shelves": [{"list": "trending", "scenario": "home"}]}
    for route, body in (("page", page), ("page", page), ("events", {"events": []})):
        assert guest.post(route, body).headers["access-control-allow-origin"] == ORIGIN
        for origin in ("https://shop.example.org", "http://shop.example", "null"):
            refused = guest.post(route, body, origin)
            assert refused.status_code == 403
            assert "access-control-allow-origin" not in refused.headers
    path = f"/public/v1/page?key={site.made['key']}"
    asked = site.http.options(path, headers={"Origin": ORIGIN})
    assert (asked.status_code, asked.headers["access-control-allow-origin"]) == (204, ORIGIN)
    assert site.http.post(path, json=page).status_code == 200
    assert site.http.post("/public/v1/page", json=page).status_code == 401


def test_one_address_counts_as_a_few_people_and_each_keeps_their_own_list(site):
    crowd = [visitor(site, f"2001:db8:1:{n:x}::1") for n in range(45)]
    for n, one in enumerate(crowd):
        via = one.shelf(scenario="test")["id"]
        one.send("tail", f"c{n % 30}", f"c{(n + 1) % 30}", via=via, wait=False)
        one.send("tail", type="impression", via=via, wait=False)
    site.settled()

    def check():
        assert "tail" not in [entry["item"] for entry in site.get("/v1/trending", k=30)["items"]]
        state = site.tables.state
        assert state.ledger.items["people"][state.item_ids.find_one("tail")] == 3
        last = crowd[-1].items()
        assert {item[0] for item in last} == {"c"}
        assert not {"c14", "c15"} & {*last}
        assert crowd[-1].shelf("because")["about"]["item"] in ("c14", "c15", "tail")
        assert site.status()["unknown_types"].keys() <= {"share"}

    check()
    variants = list(results(site, "test"))
    assert max(variant["impressions"] for variant in variants) == OF_AN_ADDRESS.people_a_list
    assert max(variant["clicks"] for variant in variants) <= 2 * OF_AN_ADDRESS.people_a_list + 3
    assert sum(variant["users"] for variant in variants) < 45
    (_, event, *_) = site.get("/v1/users", user=f"visitor:{crowd[-1].who['visitor']}")["events"]
    assert (event["type"], event["counted"]) == ("click", False)
    site.retrain(tune=False)
    check()
    assert {item[0] for item in browser(site, user="cy", **crowd[-1].who).items()} == {"c"}
    with site.redis() as client:
        kept = b"".join(client.dump(key) for key in client.keys("*voices*"))
    assert kept
    assert b"2001:db8" not in kept


def test_a_flood_leaves_the_trend_and_its_clock_as_they_were(site):
    def standing():
        state = site.tables.state
        return site.get("/v1/trending", k=50, fields="events")["items"], state.ledger.parameters[0]

    def pace():
        site.retrain(tune=False)
        return standing()[1][["tick", "trend_time", "horizon"]].item()

    for _ in range(OF_AN_ADDRESS.people_an_item):
        visitor(site, "192.0.2.9").send("a3")
    before = pace()
    items, now = standing()[0], standing()[1]["now"]
    for _ in range(15):
        assert visitor(site, "192.0.2.9").send(*["a3"] * 200).is_success
    assert (standing()[0], standing()[1]["now"]) == (items, now)
    assert pace() == before


def test_what_an_address_or_a_visitor_stores_is_bounded(site, monkeypatch):
    monkeypatch.setattr(voices, "OF_AN_ADDRESS", OF_AN_ADDRESS._replace(visitors_a_day=2))
    crowd = [visitor(site, "192.0.2.7") for _ in range(3)]
    assert [one.send("a1").status_code for one in (*crowd, crowd[0])] == [200, 200, 429, 200]
    assert crowd[2].items()
    statuses = [crowd[0].send(*["a2"] * 200).status_code for _ in range(5)]
    assert statuses == [200] * 4 + [429]
    state, now = site.tables.state, time.time_ns() // 1000
    rows, until = visitors.expiries(state, now, 90, 10**6)
    assert rows.tolist() == [state.user_row(f"visitor:{crowd[0].who['visitor']}")]
    assert 0 < until[0] < now
    *_, counted, uncounted = more = [visitor(site, "192.0.2.8") for _ in range(4)]
    monkeypatch.undo()
    assert all(one.send("b9").is_success for one in more)
    first, second = (
        state.user_row(f"visitor:{one.who['visitor']}") for one in (counted, uncounted)
    )
    for days_on, most, due in (
        (0, 0, {first, second}),
        (8, 10**6, {second}),
        (91, 10**6, {first, second}),
    ):
        rows = visitors.expiries(site.tables.state, now + days_on * 86400 * 10**6, 90, most)[0]
        assert {first, second} & {*rows.tolist()} == due
    monkeypatch.setattr(voices, "OF_AN_ADDRESS", OF_AN_ADDRESS._replace(stored_a_day=900))
    assert "900" in crowd[1].send(*["a2"] * 200).json()["detail"]


def test_a_crowd_of_new_visitors_is_swept_before_the_hour_is_over(local):
    site = local("--max-visitors", 2, *STILL)
    site.send([{"user": f"customer-{n}", "item": "mug"} for n in range(10)])
    site.made = site.call("POST", "/v1/admin/keys", KEY | {"scenarios": ["default"]})
    for _ in range(5):
        assert visitor(site).send("mug").is_success
    site.settled()
    wait_for(lambda: site.status()["users"] == 12)


def test_visitors_expire_and_an_address_is_slowed(local):
    limits = "--visitor-days", 4 / 86400, "--public-rate", 1
    site = local("--trusted-proxies", "127.0.0.0/8", *limits, *STILL)
    site.send([{"user": user, "item": "mug"} for user in ("ann", "visitor:of-the-back-end")])
    site.made = site.call("POST", "/v1/admin/keys", KEY | {"scenarios": ["default"]})
    first, second, buyer = (visitor(site) for _ in range(3))
    first.send("mug", type="impression")
    buyer.send("mug")
    browser(site, user="bob", **buyer.who).send()
    second.send("mug")
    assert history(site, f"visitor:{second.who['visitor']}") == ["mug"]
    wait_for(lambda: len(site.export()) == 3 and site.status()["users"] == 3)
    assert {e["user"] for e in site.export()} == {"ann", "bob", "visitor:of-the-back-end"}

    page = {"shelves": [{"list": "trending"}]}
    refused = next(r for r in (first.post("page", page) for _ in range(200)) if r.is_error)
    assert (refused.status_code, refused.headers["access-control-allow-origin"]) == (429, ORIGIN)
    assert second.post("page", page).status_code == 200


@pytest.mark.parametrize(
    ("peer", "forwarded", "client"),
    [
        ("192.0.2.1", "203.0.113.9", "192.0.2.1"),
        ("10.0.0.1", "198.51.100.1, 203.0.113.9", "203.0.113.9"),
        ("10.0.0.1", "198.51.100.1, 203.0.113.9:4711, 10.2.3.4", "203.0.113.9"),
        ("::ffff:10.0.0.1", "::ffff:203.0.113.9", "203.0.113.9"),
        ("::1", "[2001:db8:1:2::3]:443", "2001:db8:1::"),
        ("10.0.0.1", "203.0.113.9, unknown", "10.0.0.1"),
    ],
)
def test_only_a_trusted_proxy_names_the_client(peer, forwarded, client):
    clients = Clients(ApiSettings(trusted_proxies=["10.0.0.0/8", "::1"]))
    assert clients.address(peer, forwarded.encode()) == clients.address(client, None)
    assert clients.address(client, None) != clients.address("2001:db8:2::", None)


def test_a_login_that_is_told_once_outlasts_an_outage(site, monkeypatch):
    guests, tries = {"paged": visitor(site), "sent": visitor(site)}, []

    async def refuse(*_):
        tries.append(1)
        raise UnavailableError("Redis is away")

    for guest in guests.values():
        guest.send("b7")
    monkeypatch.setattr(people, "_RETRY_S", 0.01)
    with monkeypatch.context() as outage:
        outage.setattr(Storage, "join", refuse)
        assert browser(site, user="paged", **guests["paged"].who).items()
        assert browser(site, user="sent", **guests["sent"].who).send().status_code == 503
        wait_for(lambda: len(tries) > 5)
    wait_for(lambda: [history(site, user) for user in guests] == [["b7"]] * 2)
