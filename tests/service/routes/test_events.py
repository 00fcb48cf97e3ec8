"""Sending events: what is accepted, what is refused, and the limits."""

import gzip
import json
import socket

import pytest

from tests.harness import KEYS, STILL
from tests.local import LocalService

GOOD = {"user": "u", "item": "i"}


def refusal(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()["detail"]


@pytest.mark.parametrize(
    ("event", "field"),
    [
        ({"item": "i"}, "user"),
        (GOOD | {"user": ""}, "user"),
        (GOOD | {"user": True}, "user"),
        (GOOD | {"user": 1.5}, "user"),
        (GOOD | {"item": "é" * 129}, "item"),
        (GOOD | {"ratting": 4}, "ratting"),
        (GOOD | {"rating": "4"}, "rating"),
        (GOOD | {"rating": True}, "rating"),
        (GOOD | {"rating": float("nan")}, "rating"),
        (GOOD | {"rating": float("inf")}, "rating"),
        (GOOD | {"rating": 1e300}, "rating"),
        (GOOD | {"type": "rating"}, "rating"),
        (GOOD | {"type": "prefer"}, "over"),
        (GOOD | {"over": "i"}, "over"),
        (GOOD | {"type": 3}, "type"),
        (GOOD | {"timestamp": "yesterday"}, "timestamp"),
        (GOOD | {"timestamp": -5}, "timestamp"),
        (GOOD | {"timestamp": 1e18}, "timestamp"),
        (GOOD | {"timestamp": 10**400}, "timestamp"),
        (GOOD | {"timestamp": float("nan")}, "timestamp"),
        (GOOD | {"timestamp": "9999-01-01T00:00:00Z"}, "timestamp"),
        (GOOD | {"user": "\ud800"}, "surrogate"),
        ("text", "object"),
    ],
)
def test_a_bad_event_is_named_and_its_whole_request_is_refused(shop, event, field):
    before = shop.settled()["position"]
    response = shop.http.post("/v1/events", content=json.dumps([GOOD, event]))
    assert field in refusal(response, 422)
    assert shop.settled()["position"] == before


@pytest.mark.parametrize(
    "body", [b"", b"null", b"{", b"\xff\xfe", b"[" * 100_000, b'{"user":"u","item":"i"}\n{"user"']
)
def test_a_bad_body_is_refused(shop, body):
    assert "body" in refusal(shop.http.post("/v1/events", content=body), 422)


@pytest.mark.parametrize(
    ("query", "field"),
    [
        ("k=0", "k"),
        ("k=1001", "k"),
        ("k=ten", "k"),
        ("offset=-1", "offset"),
        ("user=", "user"),
        ("usr=ann", "usr"),
        ("after=soon", "after"),
        ("include_seen=perhaps", "include_seen"),
    ],
)
def test_a_bad_query_is_named(shop, query, field):
    assert refusal(shop.http.get(f"/v1/recommend?{query}"), 422).startswith(f"{field}: ")


def test_unknown_routes_and_methods_are_problems(shop):
    refusal(shop.http.get("/v1/nothing"), 404)
    refusal(shop.http.put("/v1/trending"), 405)
    assert "user" in refusal(shop.http.post("/v1/recommend?user=ann", json={}), 422)
    assert "user" in refusal(shop.http.get("/v1/admin/export?user=ann"), 422)
    refusal(shop.http.get("/v1/admin/jobs/none"), 404)


def test_ndjson_gzip_and_any_content_type(shop):
    lines = "".join(json.dumps({"user": "forms", "item": f"a{n}"}) + "\r\n" for n in range(3))
    for content, headers in [
        (lines, {"Content-Type": "application/x-ndjson"}),
        ("\ufeff" + lines, {"Content-Type": "application/x-www-form-urlencoded"}),
        (gzip.compress(lines.encode()), {"Content-Encoding": "gzip"}),
    ]:
        response = shop.http.post("/v1/events", content=content, headers=headers)
        assert (response.status_code, response.json()["accepted"]) == (202, 3)
    assert shop.get("/v1/users/forms")["total"] == 9


def test_timestamps_in_each_spelling(shop):
    spellings = ["2026-01-05T10:00:00Z", "2026-01-05T11:00:00+01:00", 1767607200, 1767607200000]
    shop.send([{"user": "clock", "item": "a1", "timestamp": moment} for moment in spellings])
    stored = [event["timestamp"] for event in shop.get("/v1/users/clock")["events"]]
    assert stored == ["2026-01-05T10:00:00Z"] * 4


def test_an_id_counts_once(shop):
    event, before = {"user": "retry", "item": "a1", "id": "order-77/1"}, shop.settled()["events"]
    assert shop.send([event, event, {"user": "retry", "item": "a2"}])["accepted"] == 3
    assert shop.send(event)["accepted"] == 1
    assert (shop.status()["events"], shop.get("/v1/users/retry")["total"]) == (before + 2, 2)


def test_ten_thousand_events_fit_and_one_more_does_not(shop):
    events = [{"user": "bulk", "item": "a1", "id": n} for n in range(10_001)]
    assert "10000" in refusal(shop.http.post("/v1/events", json=events), 413)
    assert shop.send(events[1:])["accepted"] == 10_000


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    limits = {
        "max-body-bytes": 2000,
        "max-import-bytes": 5000,
        "max-events": 5,
        "max-id-bytes": 8,
        "max-k": 20,
        "max-list-length": 4,
        "max-types": 2,
        "max-categories": 2,
        "wait-timeout-s": 0.5,
        "body-timeout-s": 0.5,
        "dedupe-ids": 2,
        "dedupe-window-s": 0,
    }
    flags = [part for name, value in limits.items() for part in (f"--{name}", value)]
    with LocalService(tmp_path_factory.mktemp("strict") / "data", *flags, *STILL) as service:
        yield service


@pytest.mark.parametrize("path", ["/v1/events", "/v1/admin/import"])
def test_body_size_is_limited_however_it_is_sent(strict, path):
    padded = b" " * 100_000 + b"{}"
    refusal(strict.http.post(path, content=padded), 413)
    refusal(strict.http.post(path, content=iter([padded[:1500]] * 4)), 413)
    zipped = gzip.compress(padded)
    assert len(zipped) < 2000
    refusal(strict.http.post(path, content=zipped, headers={"Content-Encoding": "gzip"}), 413)
    refusal(strict.http.post(path, content=zipped[:20], headers={"Content-Encoding": "gzip"}), 422)


def test_lowered_limits_hold(strict):
    post = strict.http.post
    refusal(post("/v1/events", json=[GOOD] * 6), 413)
    assert "user" in refusal(post("/v1/events", json=GOOD | {"user": "123456789"}), 422)
    assert "user" in refusal(strict.http.get("/v1/recommend?user=123456789"), 422)
    assert "20" in refusal(strict.http.get("/v1/recommend?k=21"), 422)
    assert "exclude" in refusal(post("/v1/recommend", json={"exclude": list("abcde")}), 422)
    strict.send([GOOD | {"type": kind} for kind in ("one", "two", "purchase")])
    assert "max_types" in refusal(post("/v1/events", json=GOOD | {"type": "three"}), 422)
    strict.send(GOOD | {"type": "two"})
    assert strict.get("/v1/users/u")["events"]
    too_many = strict.http.put("/v1/items", json={"item": "i", "categories": list("abc")})
    assert "max_categories" in refusal(too_many, 422)


def test_waits_are_bounded(strict):
    response = strict.http.get("/v1/recommend?after=8000000000000-0")
    assert "after" in refusal(response, 503)
    assert response.headers["retry-after"]
    with socket.create_connection(("127.0.0.1", strict.port), timeout=30) as stalled:
        stalled.sendall(
            b"POST /v1/events HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"
        )
        assert stalled.recv(100).startswith(b"HTTP/1.1 408")
    with socket.create_connection(("127.0.0.1", strict.port), timeout=30) as stalled:
        stalled.sendall(b"GET /v1/recommend HTTP/1.1\r\nHost: local")
        assert stalled.recv(100) == b""


def test_headers_cannot_grow_without_end(shop):
    with socket.create_connection(("127.0.0.1", shop.port), timeout=30) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nLong: ")
        with pytest.raises(ConnectionError):  # after a moment in which to read the refusal
            for _ in range(1 << 16):
                connection.sendall(b"a" * (1 << 20))


def test_ids_are_remembered_across_a_turn_of_their_sets(strict):
    before = strict.settled()["events"]
    for n in range(6):
        strict.send([GOOD | {"id": f"id{n}"}, GOOD | {"id": f"id{max(n - 1, 0)}"}])
    assert strict.status()["events"] == before + 6


def test_an_id_outlasts_segments_retries_however_many_follow_it(local):
    service = local("--dedupe-ids", 1, *STILL)
    service.send(GOOD | {"id": "first"})
    with service.redis() as client:
        for n in range(4):  # an hour each
            client.hincrby(f"{KEYS}head", "ids_since", -3600)
            service.send(GOOD | {"id": n})
    service.send(GOOD | {"id": "first"})
    assert service.status()["events"] == 5
