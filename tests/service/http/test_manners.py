"""What HTTP asks of any server, and refusals that must not cost what they refuse."""

import gzip
import json
import tracemalloc

import pytest

from tests.harness import STILL


def test_head_answers_as_get_does_without_a_body(shop):
    for path in ("/healthz", "/readyz", "/v1/recommend?user=a-u1", "/"):
        head, whole = shop.http.head(path), shop.http.get(path)
        assert (head.status_code, head.content) == (200, b"")
        assert head.headers["content-length"] == whole.headers["content-length"]


def test_allow_names_every_method_of_a_path(shop):
    assert shop.http.patch("/v1/items").headers["allow"] == "DELETE, GET, HEAD, PUT"
    assert shop.http.put("/v1/recommend").headers["allow"] == "GET, HEAD, POST"


def test_an_unknown_packing_is_a_415_that_offers_gzip(shop):
    refused = shop.http.post("/v1/events", content=b"x", headers={"Content-Encoding": "br"})
    assert (refused.status_code, refused.headers["accept-encoding"]) == (415, "gzip")


@pytest.mark.parametrize("path", ["/v1/users/a-u1", "/v1/recommend?user=a-u1", "/v1/admin/export"])
def test_no_cache_may_keep_what_is_about_a_person(shop, path):
    assert shop.http.get(path).headers["cache-control"] == "no-store"


def test_gzip_may_have_members_but_not_endless_empty_ones(shop):
    def send(content):
        return shop.http.post("/v1/events", content=content, headers={"Content-Encoding": "gzip"})

    assert send(gzip.compress(b"[") + gzip.compress(b"") + gzip.compress(b"]")).status_code == 202
    refused = send(gzip.compress(b"") * 400_000)
    assert refused.status_code == 422 and "gzip members" in refused.json()["detail"]


def refusal_and_peak(service, method, path, body):
    tracemalloc.start()
    try:
        return service.http.request(method, path, content=body), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("method", "path"), [("POST", "/v1/events"), ("PUT", "/v1/items")])
def test_only_the_first_faults_of_a_large_batch_are_worked_out(shop, method, path):
    bad = {"item": "i"} | dict.fromkeys(map(str, range(100)), 0)
    good = {"item": "i"} | ({"user": "u"} if method == "POST" else {})
    body = json.dumps([good, *[bad] * 2000]).encode()
    refused, peak = refusal_and_peak(shop, method, path, body)
    assert refused.status_code == 422
    assert [error["field"][:4] for error in refused.json()["errors"]] == ["[1]."] * 10
    assert peak < 20 * len(body)


@pytest.mark.parametrize("shape", ["[%s]", '{"batch":[%s]}', '{"properties":{"products":[%s]}}'])
def test_a_trackers_flood_is_refused_before_it_is_built(local, shape):
    body = (shape % ",".join(["{}"] * 2_000_000)).encode()
    for flags, status in (((), 413), (("--api-key", "k"), 401)):
        refused, peak = refusal_and_peak(local(*STILL, *flags), "POST", "/segment", body)
        assert refused.status_code == status
        assert peak < 8 * len(body)
