"""Segment's protocol, message by message. tests/clients runs the real libraries."""

import gzip
import json

import pytest

from tests.harness import STILL
from tests.local import LocalService

KEYS = {"FRESHRANK_API_KEY": "api", "FRESHRANK_ADMIN_KEY": "admin"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("segment") / "data"
    with LocalService(folder, *STILL, "--max-types", "6", env=KEYS, key="admin") as service:
        yield service
        print(service.log())


def track(event="Product Viewed", user="u", message=None, **properties):
    ids = {"anonymousId" if user.startswith("v") else "userId": user, "messageId": message}
    return {"type": "track", "event": event, **ids, "properties": properties}


def send(service, *messages):
    body = json.dumps({"batch": messages})
    response = service.http.post("/segment/v1/batch?wait=true", content=body)
    assert response.status_code == 200, response.text
    return response.json()


def events(service, user):
    response = service.http.get(f"/v1/users/{user}")
    return response.json()["events"][::-1] if response.status_code == 200 else []


def items(service, user):
    return [event["item"] for event in events(service, user)]


def test_an_order_is_an_event_a_product_and_a_retry_counts_once(service):
    products = [
        {"product_id": 7, "sku": "no", "price": 19.99, "quantity": 3, "via": "list-2"},
        {"name": "no id"},
        {"sku": "b", "price": "4.5"},
    ]
    order = track("Order Completed", "ann", "m1", order_id=77, via="list-1", products=products)
    order["timestamp"] = "2026-03-02T09:00:00+01:00"
    assert [send(service, order)["accepted"] for _ in range(2)] == [2, 2]
    same = {"user": "ann", "type": "Order Completed", "timestamp": "2026-03-02T08:00:00Z"}
    assert events(service, "ann") == [
        same | {"item": "7", "id": "m1", "value": 59.97, "basket": "77", "via": "list-2"},
        same | {"item": "b", "id": "m1/2", "value": 4.5, "basket": "77", "via": "list-1"},
    ]
    archive = service.http.post("/v1/admin/import", content=json.dumps(order)).json()
    assert (archive["imported"], archive["already_stored"]) == (0, 2)


@pytest.mark.parametrize("price", [9, float("nan")])
def test_a_webhook_may_post_a_bare_array(service, price):
    user = f"hooked-{price}"
    body = json.dumps([*(track(user=user, product_id=item, price=price) for item in "ab"), 5])
    answer = service.http.post("/segment?wait=true", content=body).json()
    assert (answer["accepted"], answer["skipped"], items(service, user)) == (2, 1, [*"ab"])
    assert service.http.post("/segment", content="[]").json()["accepted"] == 0
    keyless = service.http.post("/segment", content=body, headers={"Authorization": ""})
    assert keyless.status_code == 401


def test_history_follows_a_visitor_at_login_and_only_what_came_before(service):
    send(service, track(user="v1", sku="a"))
    answer = send(
        service,
        track(user="v2", sku="b"),
        {"type": "identify", "userId": "bob", "anonymousId": "v1"},
        {"type": "alias", "userId": "bob", "previousId": "v2"},
        {"type": "identify", "userId": "nobody", "anonymousId": "v3"},
        {"type": "identify", "userId": "bob", "traits": {"plan": "gold"}},
        track(user="v2", sku="after"),
    )
    assert (answer["accepted"], answer["merged"], answer["ignored"]) == (2, 2, 2)
    assert [items(service, user) for user in ("bob", "v1", "v2", "nobody")] == [
        ["a", "b"],
        [],
        ["after"],
        [],
    ]


def test_a_bad_message_costs_nothing_else(service):
    deep = json.loads("[" * 50 + "]" * 50)
    good = track(user="cy", sku="a", price=float("nan"), via=deep, note="\ud800")
    bad = [
        5,
        {},
        track(user="", sku="a"),
        track(sku="x" * 257),
        track(sku="\ud800"),
        track(sku=["a"]),
        track("x" * 65, sku="a"),
        track(sku="a") | {"timestamp": "soon"},
        track(sku="a") | {"properties": []},
        track(products=[{"sku": "a"}] * 1001),
    ]
    idle = [track("Signed Up"), {"type": "page", "properties": {"sku": "a"}}, {"type": "group"}]
    answer = send(service, *bad, good | {"context": deep}, *idle)
    assert (answer["accepted"], answer["skipped"], answer["ignored"]) == (1, 10, 3)
    assert answer["errors"][7].startswith("message 7: timestamp")
    assert (items(service, "cy"), items(service, "u")) == (["a"], [])


@pytest.mark.parametrize("path", ["/segment/v1/track", "/segment", "/v1/batch", "/segment/v1/page"])
def test_a_single_message_in_gzip(service, path):
    body = gzip.compress(json.dumps(track(user="eve", sku=path)).encode())
    headers = {"Content-Encoding": "gzip"}
    response = service.http.post(path, content=body, headers=headers, params={"wait": True})
    assert (response.status_code, items(service, "eve")[-1]) == (200, path)


def test_the_route_gives_the_type_of_a_message_that_has_none(service):
    message = {"userId": "fay", "event": "Product Added", "properties": {"sku": "a"}}
    answers = [service.call("POST", f"/segment/v1/{to}", message) for to in ("track", "screen")]
    assert [(answer["accepted"], answer["ignored"]) for answer in answers] == [(1, 0), (0, 1)]


def test_keys_and_errors(service):
    with service.client() as client:
        del client.headers["Authorization"]

        def post(key=None, path="/segment/v1/batch", **options):
            return client.post(path, json={"batch": [], "writeKey": key}, **options)

        allowed = [
            post(auth=("api", "")),
            post("api"),
            post(headers={"Authorization": "Bearer api"}),
        ]
        refused = [post(), post("no"), post("api", auth=("no", "")), post(5, "/v1/batch")]
        refused.append(post(headers={"Authorization": "Basic \\"}))
        assert client.get("/v1/trending", auth=("api", "")).status_code == 401
    assert [response.status_code for response in allowed + refused] == [200] * 3 + [401] * 5
    bodies = ["{", "[" * 10**5, '{"batch": 5}', json.dumps({"batch": [{}] * 10_001})]
    broken = [service.http.post("/segment/v1/batch", content=body) for body in bodies]
    assert [response.status_code for response in broken] == [422, 422, 422, 413]
    for problem in (response.json() for response in refused + broken):
        assert problem["code"] and problem["message"] == problem["detail"]


def test_more_names_than_max_types_lose_no_event(service):
    send(
        service,
        *(track(f"Name {n}", "dee", sku="a") for n in range(7)),
        track("Buy", "dee", sku="a"),
    )
    kinds = [event["type"] for event in events(service, "dee")]
    admitted = kinds.index("view")
    assert admitted and kinds[:admitted] == [f"Name {n}" for n in range(admitted)]
    assert kinds[admitted:] == ["view"] * (7 - admitted) + ["purchase"]
    send(service, track("Name 0", "dan", sku="a"), track("Name 9", "dan", sku="a"))
    assert [event["type"] for event in events(service, "dan")] == ["Name 0", "view"]
