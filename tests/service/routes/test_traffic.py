"""Untidy traffic on a trained shop. Each right value holds live, and again after a retrain."""

import json
import random
import time

import pytest

from tests import shop as synthetic
from tests.harness import STILL, wait_for
from tests.local import LocalService
from tests.shop import DAY_S, category_of


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with LocalService(tmp_path_factory.mktemp("traffic") / "data", *STILL) as service:
        service.send(synthetic.views())
        service.retrain()
        yield service
        print(service.log())


def trending(service, k=10):
    return [entry["item"] for entry in service.get("/v1/trending", k=k)["items"]]


def live_and_retrained(service):
    yield
    service.retrain(tune=False)
    yield


def erase(service, events):
    for user in {event["user"] for event in events}:
        service.call("DELETE", f"/v1/users/{user}", wait=True)


def test_reloads_and_robots_count_as_one_keen_person(shop):
    before = trending(shop)
    events = [{"user": "keen", "item": "c0-39"}] * 500
    events += [{"user": "robot", "item": item["item"]} for item in synthetic.catalogue()[::-1]] * 5
    shop.send(events)
    for _ in live_and_retrained(shop):
        assert "c0-39" not in trending(shop, 50) + shop.recommend(user="new", k=50)
        assert len(set(trending(shop)) & set(before)) >= 9
    erase(shop, events)


def test_rows_from_long_ago_do_not_trend(shop):
    then = int(time.time() - 700 * DAY_S)
    events = [
        {"user": f"old{n // 10}", "item": f"old-{n % 10}", "timestamp": then + n}
        for n in range(1000)
    ]
    response = shop.http.post("/v1/admin/import", content=json.dumps(events))
    assert response.json()["imported"] == 1000
    for _ in live_and_retrained(shop):
        assert not [item for item in trending(shop, 100) if item.startswith("old")]


def test_weights_apply_and_types_mean_the_same_in_any_spelling(shop):
    def crowd(item, count, *kinds):
        return [
            {"user": f"{item}{n}", "item": item, "type": k} for k in kinds for n in range(count)
        ]

    events = crowd("shown", 100, "view_item_list") + crowd("bought", 30, "Order Completed")
    events += crowd("hated", 100, "Dislike") + crowd("loathed", 100, "view", "disliked")
    events += crowd("returned", 25, "purchase", "refund") + crowd("odd", 2, "wiggle")
    shop.send(events)
    for _ in live_and_retrained(shop):
        listed = trending(shop, 200)
        assert listed[0] == "bought"
        assert not {"shown", "hated", "loathed", "returned"} & set(listed)
        assert "loathed" not in shop.recommend(user="loathed1", include_seen=True, k=300)
        assert shop.status()["unknown_types"] == {"wiggle": 2}
    erase(shop, crowd("bought", 30, "view"))
    assert "bought" not in trending(shop, 200)


def test_an_event_from_the_future_happens_as_it_arrives(shop):
    before, later = trending(shop), int(time.time() + 3000 * DAY_S)
    shop.send({"user": "early", "item": "c1-39", "timestamp": later})
    shop.send([{"user": "a", "item": "ahead", "timestamp": later}, {"user": "b", "item": "now"}])
    shop.send([{"user": "early", "item": f"c2-{n}"} for n in range(30, 36)])
    for _ in live_and_retrained(shop):
        assert len(set(trending(shop)) & set(before)) >= 9
        scores = {e["item"]: e["score"] for e in shop.get("/v1/trending", k=300)["items"]}
        assert scores["ahead"] == pytest.approx(scores["now"], rel=1e-3)
        assert "ahead" not in trending(shop, 50)
        because = shop.get("/v1/recommend", user="early", k=3)["items"]
        assert {category_of(entry["item"]) for entry in because} == {"c2"}


def test_a_crowd_today_goes_before_the_order_of_a_year_ago(local):
    service = local(*STILL)
    service.send(synthetic.views(ago_days=365))
    service.retrain()
    before = trending(service, 30)
    service.send([{"user": f"today{n}", "item": "new"} for n in range(20)])
    assert trending(service, 31) == ["new", *before]
    service.retrain(tune=False)
    first, *rest = trending(service, 11)  # the new events move the time constant a little
    assert (first, rest[:5]) == ("new", before[:5])
    assert set(rest) <= set(before[:12])


def test_stray_ratings_leave_lists_alone_and_are_named(local):
    service, chance = local(*STILL), random.Random(0)

    def rating(user):
        category = user % 4 if chance.random() < 0.8 else chance.randrange(4)
        stars = chance.choice([3, 4, 5] if category == user % 4 else [1, 2])
        return {"user": f"u{user}", "item": f"c{category}-{chance.randrange(40)}", "rating": stars}

    def own_share():
        lists = {user: service.recommend(user=f"u{user}") for user in range(60)}
        return sum(category_of(i) == f"c{u % 4}" for u, items in lists.items() for i in items) / 600

    service.send([rating(n % 300) for n in range(4000)])
    first, before = service.retrain(), own_share()
    assert before > 0.9
    service.send([rating(200 + n) | {"rating": 90} for n in range(12)])
    for _ in live_and_retrained(service):
        assert own_share() > before - 0.03
        (warning,) = service.status()["warnings"]
        assert "12 ratings, such as 90" in warning
    service.call("POST", f"/v1/admin/models/{first}/activate", wait=True)
    assert own_share() > before - 0.03


def test_events_past_retention_are_dropped_on_arrival_and_counted(serve):
    service = serve(*STILL, "--retention-days", "30")
    service.send({"user": "a", "item": "kept"})
    for n in range(10):
        service.send({"user": "a", "item": f"i{n}", "timestamp": "2020-01-01T00:00:00Z"})
    status = wait_for(service.settled)
    assert (status["events"], status["dropped"]) == (1, 10)
    assert [event["item"] for event in service.export()] == ["kept"]
    assert service.log().count("serving") == 1


def test_a_restart_with_other_weights_applies_them(local):
    service = local(*STILL)
    shown = [{"user": f"u{n}", "item": "shown", "type": "impression"} for n in range(9)]
    service.send([*shown, {"user": "u0", "item": "viewed"}])
    assert trending(service, 1) == ["viewed"]
    assert service.stop() == 0
    service.flags += ["--event-types", '{"impression": {"weight": 1}}']
    assert trending(service.start(), 1) == ["shown"]


def test_exclude_types_hold_for_candidates_and_when_there_are_none(shop):
    shop.send([{"user": "buyer", "item": "c3-1", "type": "purchase"}])
    shop.send([{"user": "buyer", "item": "c3-2"}])
    asked = {"user": "buyer", "candidates": ["c3-1", "c3-2"]}
    assert len(shop.recommend(**asked)) == 2
    assert shop.recommend(**asked, exclude_types=["purchase"]) == ["c3-2"]
    assert "c3-1" in shop.recommend(user="buyer", exclude_types=[], k=300)


def test_a_trending_variant_is_the_trending_list_on_every_route(shop):
    shop.put([{"item": f"mug-{n}", "title": "Enamel mug"} for n in range(12)])
    control = {"variants": {"control": {"share": 1, "source": "trending"}}}
    shop.call("PUT", "/v1/admin/scenarios/control", control, wait=True)
    first, *rest = trending(shop, 11)
    given = {"scenario": "control", "item": ["mug-1", first]}
    assert [e["item"] for e in shop.call("POST", "/v1/together", given)["items"]] == rest
    asked = {"scenario": "control", "recent": ["mug-1", first]}
    assert shop.recommend(**asked) == rest
    assert shop.recommend(**asked, include_seen=True) == [first, *rest[:9]]
