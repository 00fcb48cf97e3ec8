"""History, taking back, merging, erasure and retention."""

import time

from tests.harness import STILL, grouped_events, wait_for


def items_of(service, user, **page):
    return [event["item"] for event in service.get(f"/v1/users/{user}", **page)["events"]]


def test_history_is_newest_first_and_paged(shop):
    shop.send([{"user": "h", "item": f"a{n}", "timestamp": 1_000_000_000 + n} for n in (2, 0, 4)])
    shop.snapshot()
    shop.send([{"user": "h", "item": f"a{n}", "timestamp": 1_000_000_000 + n} for n in (1, 3)])
    assert items_of(shop, "h") == ["a4", "a3", "a2", "a1", "a0"]
    assert items_of(shop, "h", k=2, offset=3) == ["a1", "a0"]
    assert items_of(shop, "h", offset=9) == []


def test_taking_back_one_type_or_all(shop):
    shop.send([{"user": "t", "item": "a1", "type": kind} for kind in ("view", "like", "dislike")])
    shop.send({"user": "t", "item": "a2"})
    before = shop.status()["events"]
    shop.call("DELETE", "/v1/events", user="t", item="a1", type="dislike", wait=True)
    assert "a1" in shop.recommend(user="t", include_seen=True, k=100)
    assert "a1" not in shop.recommend(user="t", k=100)
    shop.call("DELETE", "/v1/events", user="t", item="a1", wait=True)
    assert "a1" in shop.recommend(user="t", k=100)
    assert (items_of(shop, "t"), shop.status()["events"]) == (["a2"], before - 3)
    assert shop.http.delete("/v1/events?user=nobody&item=a1").status_code == 404


def test_taking_back_a_type_takes_every_spelling_of_it(shop):
    def left_after(word):
        shop.call("DELETE", "/v1/events", user="s", item="a1", type=word, wait=True)
        return sorted(event["type"] for event in shop.get("/v1/users/s")["events"])

    kinds = ("Dislike", "Order Completed", "purchase", "Share", "view")
    shop.send([{"user": "s", "item": "a1", "type": kind} for kind in kinds])
    shop.send({"user": "s", "item": "a2", "type": "Dislike"})
    assert left_after("dislike") == sorted(kinds)
    assert {"a1", "a2"} & set(shop.recommend(user="s", include_seen=True, k=100)) == {"a1"}
    unwaited = shop.http.post("/v1/events", json={"user": "s", "item": "a1", "type": "BOUGHT"})
    assert unwaited.status_code == 202
    assert left_after("buy") == ["Dislike", "Share", "view"]
    assert left_after("share") == ["Dislike", "view"]


def test_merging_moves_a_visitors_events(shop):
    shop.send([{"user": "visitor", "item": f"b{n}"} for n in range(3)])
    shop.snapshot()
    before = shop.status()["events"]
    shop.call("POST", "/v1/users/merge", {"from": "visitor", "into": "member"}, wait=True)
    for _ in range(2):
        assert sorted(items_of(shop, "member")) == ["b0", "b1", "b2"]
        assert shop.http.get("/v1/users/visitor").status_code == 404
        listed = shop.recommend(user="member", k=5)
        assert {item[0] for item in listed} == {"b"}
        assert not {"b0", "b1", "b2"} & set(listed)
        assert shop.status()["events"] == before
        assert shop.cache_error() < 1e-6
        shop.snapshot()
        shop.retrain(tune=False)


def test_erasing_right_after_sending_is_not_a_404(shop):
    for n in range(20):
        shop.http.post("/v1/events", json={"user": f"brief-{n}", "item": "a1"})
        assert shop.http.delete(f"/v1/users/brief-{n}").status_code == 202


def test_an_erased_user_is_gone_from_everywhere_for_good(serve, tmp_path):
    secret = "person-to-forget"
    file = tmp_path / "events.csv"
    rows = [(e["user"], e["item"]) for e in grouped_events()] + [(secret, "a1"), (secret, "a2")]
    file.write_text("user,item\n" + "".join(f"{user},{item}\n" for user, item in rows))
    service = serve("--load", file, *STILL)
    service.send({"user": "seer", "item": "a3"})
    service.snapshot()
    service.send({"user": secret, "item": "a3", "id": f"{secret}/1"})
    service.retrain(tune=False)

    def files():
        return b"".join(p.read_bytes() for p in (service.folder / "redis").rglob("*.*"))

    def assert_gone():
        assert service.http.get(f"/v1/users/{secret}").status_code == 404
        assert service.get("/v1/recommend", user=secret)["source"] == "trending"
        assert secret not in str(service.get("/v1/similar/users", user="a-u1", k=1000))
        assert secret not in str(service.export())
        assert service.status()["events"] == 321
        assert "a3" not in service.recommend(user="seer", k=100)

    assert secret.encode() in files()
    service.call("DELETE", f"/v1/users/{secret}", wait=True)
    assert_gone()
    service.snapshot()
    service.snapshot()
    with service.redis() as client:
        assert not any(secret.encode() in client.dump(key) for key in client.scan_iter())
    assert secret.encode() not in files()

    service.call("POST", "/v1/admin/models/1/activate", wait=True)
    assert_gone()
    service.kill()
    service.start()  # which loads the file again
    assert_gone()
    service.send({"user": secret, "item": "b1"})
    assert items_of(service, secret) == ["b1"]


def test_retention_removes_old_events(local):
    service = local("--retention-days", "30", *STILL)
    old, recent = time.time() - 31 * 86400, time.time() - 29 * 86400
    service.send([{"user": "u", "item": "kept", "timestamp": recent}])
    service.send([{"user": user, "item": "old", "timestamp": old} for user in "uv"])
    wait_for(lambda: service.status()["events"] == 1)
    assert [event["item"] for event in service.export()] == ["kept"]
    assert service.recommend() == ["kept"]
    assert service.status()["users"] == 1
