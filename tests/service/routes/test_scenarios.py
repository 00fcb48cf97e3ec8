"""Scenarios, variants and results, through HTTP."""

import time
from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import wait_for

HALVES = {"ours": {"share": 0.5}, "control": {"share": 0.5, "source": "trending"}}
HOUR = 3600


def store(shop, name, body):
    return shop.call("PUT", f"/v1/admin/scenarios/{name}", body, wait=True)


def results(shop, name):
    return shop.get(f"/v1/admin/scenarios/{name}/results")


def variants_of(shop, name, users):
    return {user: shop.get("/v1/recommend", scenario=name, user=user)["variant"] for user in users}


def test_a_request_narrows_a_scenarios_filter_and_replaces_its_other_fields(shop):
    shop.put([{"item": f"a{n}", "attributes": {"price": n, "odd": n % 2}} for n in range(30)])
    body = {"k": 3, "filter": {"price": {"$lt": 9}}, "exclude": ["a8"], "at_most": {"odd": 2}}
    store(shop, "cheap", body)
    assert shop.get("/v1/admin/scenarios/cheap") == body
    listed = {one["name"]: one for one in shop.get("/v1/admin/scenarios")["scenarios"]}
    assert listed["cheap"]["k"] == 3
    for path, query in (("/v1/trending", {}), ("/v1/similar/items", {"item": "a20"})):
        assert len(shop.get(path, scenario="cheap", **query)["items"]) == 3
    assert len(shop.recommend(scenario="cheap", k=10)) == 4
    own = {"filter": {"price": {"$gt": 2}}, "exclude": ["a3"], "at_most": {}, "k": 10}
    assert sorted(shop.recommend(scenario="cheap", **own)) == ["a4", "a5", "a6", "a7"]

    shop.call("DELETE", "/v1/admin/scenarios/cheap", wait=True)
    for method, path in (
        ("GET", "/v1/recommend?scenario=cheap"),
        ("GET", "/v1/admin/scenarios/cheap"),
        ("GET", "/v1/admin/scenarios/cheap/results"),
        ("DELETE", "/v1/admin/scenarios/cheap"),
    ):
        response = shop.http.request(method, path)
        assert (response.status_code, "'cheap' is unknown" in response.text) == (404, True)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"variants": {"a": {"share": 0.5}, "b": {"share": 0.6}}}, "the shares add up to 1.1"),
        ({"variants": {"a": {}}}, "variants.a.share: is required"),
        ({"variants": {"a": {"share": 1, "source": "luck"}}}, "variants.a.source"),
        ({"variants": {str(n): {"share": 1 / 11} for n in range(11)}}, "at most 10"),
        ({"goal": "fame"}, "goal: must be"),
        ({"scenario": "other"}, "scenario: is not a known field"),
        ({"exclude": ["x" * 200] * 2000}, "body: must be at most 262,144 bytes"),
    ],
)
def test_a_bad_scenario_is_refused(shop, body, cause):
    response = shop.http.put("/v1/admin/scenarios/bad", json=body)
    assert response.status_code in (413, 422) and cause in response.json()["detail"]


def test_variants_stick_follow_their_shares_and_are_independent(shop):
    users = [f"user-{n}" for n in range(1000)]
    store(shop, "one", {"variants": {"a": {"share": 0.7}, "b": {"share": 0.3}}})
    store(shop, "two", {"variants": {"a": {"share": 0.7}, "b": {"share": 0.3}}})
    one, two = (variants_of(shop, name, users) for name in ("one", "two"))
    both = Counter(one[user] + two[user] for user in users)
    assert both == pytest.approx({"aa": 490, "ab": 210, "ba": 210, "bb": 90}, abs=45)
    # A later release must split these users in the same way.
    assert "".join(one[user] for user in users[:20]) == "bababaababbaabababaa"

    store(shop, "one", {"k": 2, "variants": {"b": {"share": 0.3, "k": 1}, "a": {"share": 0.7}}})
    assert variants_of(shop, "one", users[:100]).items() <= one.items()
    for user in users[:20]:
        assert len(shop.recommend(scenario="one", user=user)) == {"a": 2, "b": 1}[one[user]]
    assert shop.get("/v1/trending", scenario="one")["variant"] == "a"
    assert "variant" not in shop.get("/v1/recommend", user="a-u1")


def test_the_control_gets_what_trends_without_what_they_have_seen(shop):
    store(shop, "home", {"category": ["a", "b"], "variants": HALVES})
    split = variants_of(shop, "home", [f"a-u{n}" for n in range(10)])
    assert set(split.values()) == {"ours", "control"}
    for user, variant in split.items():
        answer = shop.get("/v1/recommend", scenario="home", user=user)
        seen = [event["item"] for event in shop.get(f"/v1/users/{user}")["events"]]
        plain = {"user": user} if variant == "ours" else {"exclude": seen}
        assert [e["item"] for e in answer["items"]] == shop.recommend(category=["a", "b"], **plain)
        assert answer["source"] == {"ours": "personal", "control": "trending"}[variant]


def test_attribution_follows_via_and_carries_a_click_for_a_day(shop):
    shop.send({"user": "early", "item": "a1", "type": "purchase", "value": 1000})
    store(shop, "other", {})
    store(shop, "shelf", {"k": 5})
    shelf, other = (shop.get("/v1/trending", scenario=name)["id"] for name in ("shelf", "other"))

    def step(user, kind, **more):
        shop.send({"user": user, "item": "a1", "type": kind} | more)
        counts = results(shop, "shelf")["variants"]["default"]["via"]
        return counts["events"], counts["purchases"], counts["value"]

    assert step("ann", "click", via=shelf, value=5) == (1, 0, 0)
    assert step("ann", "purchase", value=7, item="a2") == (1, 0, 0)
    assert step("bob", "purchase", value=7) == (1, 0, 0)
    assert step("ann", "view", via=shelf[:-1]) == (1, 0, 0)  # nonsense, which takes nothing away
    for _ in range(2):
        assert step("ann", "Order Completed", value=30, basket="o1", id="retried") == (2, 1, 30)
    assert step("ann", "purchase", value=20, basket="o2") == (3, 2, 50)
    assert step("ann", "refund", value=4) == (3, 2, 46)
    assert step("ann", "refund", basket="o1") == (3, 2, 16)
    assert step("ann", "return", value=500) == (3, 2, 0)
    assert step("early", "refund") == (3, 2, 0)

    # Another scenario's list takes nothing away, and time is the events' own, however they arrive.
    assert step("cat", "click", via=shelf) == (4, 2, 0)
    assert step("cat", "click", via=other) == (4, 2, 0)
    assert step("cat", "purchase", value=9) == (5, 3, 9)
    assert results(shop, "other")["variants"]["default"]["via"]["value"] == 9
    assert step("dan", "purchase", value=3) == (5, 3, 9)
    assert step("dan", "click", via=shelf, timestamp=time.time() - 25 * HOUR) == (6, 3, 9)
    assert step("dan", "click", via=shelf, timestamp=time.time() - 23 * HOUR) == (8, 4, 12)

    assert step("visitor", "click", via=shelf) == (9, 4, 12)
    shop.call("POST", "/v1/users/merge", {"from": "visitor", "into": "eve"}, wait=True)
    assert step("eve", "purchase", value=0.25) == (10, 5, 12.25)
    shop.call("DELETE", "/v1/users/dan", wait=True)
    assert step("old", "purchase", value=99, timestamp="2020-01-01") == (7, 4, 9.25)

    found = results(shop, "shelf")
    assert found["variants"]["default"]["all"] == {"events": 15, "purchases": 6, "value": 23.25}
    series = found["series"]["variants"]["default"]
    assert {n: sum(steps) for n, steps in series.items()} == {
        "lists": 1,
        "clicks": 3,
        "purchases": 4,
        "value": 9.25,
    }
    scraped = {
        (sample.name, sample.labels.get("scope")): sample.value
        for family in text_string_to_metric_families(shop.http.get("/metrics").text)
        for sample in family.samples
        if sample.labels.get("scenario") == "shelf"
    }
    assert scraped["freshrank_scenario_lists_total", None] == 1
    assert scraped["freshrank_scenario_purchases", "via"] == 4
    assert scraped["freshrank_scenario_value", "all"] == 23.25

    model = shop.status()["model"]
    shop.retrain()
    assert results(shop, "shelf")["variants"] == found["variants"]
    shop.call("POST", f"/v1/admin/models/{model}/activate", wait=True)
    store(shop, "shelf", {"k": 5})  # no change
    assert results(shop, "shelf")["variants"] == found["variants"]
    store(shop, "shelf", {"k": 6})
    assert step("ann", "click", via=shelf) == (0, 0, 0)
    assert results(shop, "shelf")["variants"]["default"]["lists"] == 0


def test_only_an_event_with_weight_is_a_click_or_takes_a_purchase_from_one(shop):
    store(shop, "touch", {})
    stale = shop.get("/v1/trending", scenario="touch")["id"]
    store(shop, "touch", {"variants": HALVES})
    answers = [shop.get("/v1/trending", scenario="touch", user=f"u{n}") for n in range(20)]
    ids = {answer["variant"]: answer["id"] for answer in answers} | {"stale": stale}
    # Each purchase's value is a digit of its own, and follows these events, so many hours before.
    journeys = {
        1: [("click", "ours", 2), ("impression", "control", 1)],
        10: [("click", "ours", 2), ("Dislike", "control", 1)],
        100: [("click", "ours", 2), ("click", "stale", 1)],
        1000: [("click", "ours", 2), ("click", "control", 1)],
        10_000: [("click", "ours", 25), ("impression", "control", 1)],
    }
    for value, steps in journeys.items():
        who = {"user": f"touch-{value}", "item": "a1"}
        events = [
            who | {"type": kind, "via": ids[name], "timestamp": time.time() - hours * HOUR}
            for kind, name, hours in steps
        ]
        shop.send([*events, who | {"type": "purchase", "value": value}])
    found = results(shop, "touch")
    assert {name: one["via"] for name, one in found["variants"].items()} == {
        "ours": {"events": 8, "purchases": 3, "value": 111},
        "control": {"events": 4, "purchases": 2, "value": 11_000},
    }
    assert found["variants"]["control"]["impressions"] == 2
    clicks = {name: sum(steps["clicks"]) for name, steps in found["series"]["variants"].items()}
    assert clicks == {"ours": 5, "control": 1}


def test_lists_with_no_scenario_count_under_default_which_may_be_stored(shop):
    before = results(shop, "default")["variants"]["default"]["lists"]
    shop.get("/v1/similar/items", item="a1")
    shop.http.get("/v1/recommend?k=0")
    shop.recommend(k=1000, explain=True)
    wait_for(lambda: results(shop, "default")["variants"]["default"]["lists"] == before + 2)
    store(shop, "default", {"k": 2})
    assert len(shop.recommend()) == 2
    shop.call("DELETE", "/v1/admin/scenarios/default", wait=True)
    assert len(shop.recommend()) == 10


def test_a_winner_is_named_on_the_goal_and_a_lopsided_split_is_warned_of(shop):
    store(shop, "by-value", {"goal": "value", "variants": HALVES})
    split = variants_of(shop, "by-value", [f"buyer-{n}" for n in range(600)])
    found = results(shop, "by-value")
    assert (found["winner"], found["advice"][:10]) == (None, "Let it run")
    assert found["variants"]["ours"]["lift"] == {"estimate": None, "low": -1, "high": None}

    prices = {"ours": 30, "control": 10}
    shop.send(
        [{"user": u, "item": "a1", "type": "buy", "value": prices[v]} for u, v in split.items()]
    )
    found = results(shop, "by-value")
    assert (found["winner"], found["baseline"], found["warnings"]) == ("ours", "control", [])
    assert {n: v["all"]["purchases"] for n, v in found["variants"].items()} == Counter(
        split.values()
    )
    assert (
        0 < found["variants"]["ours"]["lift"]["low"] < 2 < found["variants"]["ours"]["lift"]["high"]
    )

    store(shop, "by-value", {"goal": "events", "variants": HALVES})
    shop.send([{"user": u, "item": "a1"} for u, v in split.items() if v == "control"])
    found = results(shop, "by-value")
    assert (found["goal"], found["winner"]) == ("events", "control")
    assert "control has 100.0% of the users for a share of 50.0%" in found["warnings"][0]
