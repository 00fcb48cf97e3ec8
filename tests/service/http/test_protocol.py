"""HTTP as clients speak it. tests/wide has real clients in five languages."""

import contextlib
import http.client
import json
import socket
import subprocess

import pytest

from tests.harness import STILL
from tests.local import LocalService
from tests.needs import program

BODY = b'{"user": "u", "item": "i"}'
POST = b"POST /v1/events?wait=true HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer k\r\n"
LENGTH = b"Content-Length: %d\r\n" % len(BODY)
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n" % (len(BODY), BODY)
H2C = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protocol") / "data"
    with LocalService(folder, "--admin-key", "k", *STILL, key="k") as service:
        yield service
        assert "Traceback" not in service.log()


@pytest.fixture
def connection(service):
    with socket.create_connection(("127.0.0.1", service.port), timeout=60) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield connection


def answer(connection):
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        return response.status, json.loads(response.read()), response.will_close


def accepted(connection):
    status, body, closes = answer(connection)
    return (status, body.get("accepted"), closes) == (200, 1, False)


@pytest.mark.parametrize("piece", [1, 1000])
@pytest.mark.parametrize("rest", [LENGTH + b"\r\n" + BODY, CHUNKED + b"Digest: x\r\n\r\n"])
def test_an_offer_of_http2_is_declined_and_the_body_kept(connection, rest, piece):
    request = POST + H2C + rest
    for _ in range(2):
        for start in range(0, len(request), piece):
            connection.sendall(request[start : start + piece])
        assert accepted(connection)


def test_curl_with_http2_and_expect(service):
    options = ["--http2", "--noproxy", "*", "-sSf", "-H", "Authorization: Bearer k"]
    options += ["-H", "Expect: 100-continue", "--data-binary", "@-"]
    body = json.dumps([json.loads(BODY)] * 5000).encode()
    command = [program("curl"), *options, f"{service.url}/v1/events"]
    result = subprocess.run(command, input=body, capture_output=True, check=True)
    assert json.loads(result.stdout)["accepted"] == 5000


def test_expect_keeps_the_connection_unless_the_body_was_never_asked_for(connection):
    head = LENGTH + b"Expect: 100-continue\r\n\r\n"
    connection.sendall(POST + head)
    assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    connection.sendall(BODY)
    assert accepted(connection)
    connection.sendall(POST.replace(b"Bearer k", b"Bearer wrong") + head)
    assert answer(connection)[::2] == (401, True)


def test_a_trailer_is_no_header(connection):
    keyless = POST.replace(b"Authorization: Bearer k\r\n", b"")
    connection.sendall(keyless + CHUNKED + b"Authorization: Bearer k\r\n\r\n")
    assert answer(connection)[0] == 401


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (b"GET /v1/recommend?user=%s HTTP/1.1\r\n\r\n" % (b"u" * 70_000), "URL and headers"),
        (POST + b"X: y\r\n" * 200_000, "URL and headers"),
        (POST + CHUNKED + b"X: " + b"y" * 2_000_000, "trailers"),
        (POST + CHUNKED + b"X: y\r\n" * 200_000, "trailers"),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "HTTP/1.1"),
        (b"CONNECT localhost:1 HTTP/1.1\r\n\r\n", "HTTP/1.1"),
    ],
    ids=["url", "headers", "one trailer", "many trailers", "http2", "connect"],
)
def test_what_cannot_be_read_gets_our_own_answer(service, connection, request_, words):
    before = service.settled()["events"]
    connection.sendall(request_)
    status, body, closes = answer(connection)
    assert (status, closes, words in body["detail"]) == (400, True, True)
    assert service.settled()["events"] == before


def test_a_large_request_is_answered_like_a_small_one(service):
    events = [{"user": f"user-{n}", "item": f"item-{n}"} for n in range(6000)]
    assert service.send(events)["accepted"] == 6000
    refused = service.http.post("/v1/events", json=[*events, {"user": "u"}])
    assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "[6000].item")
    torn = service.http.post("/v1/events", content=json.dumps(events)[:-2])
    assert (torn.status_code, "not valid JSON" in torn.text) == (422, True)
    others = [event["item"] for event in events[1:2000]]
    listed = service.get("/v1/trending", exclude=["i", *others], k=1000)["items"]
    assert len({entry["item"] for entry in listed} - {"i", *others}) == 1000


def test_lists_are_answered_in_order_however_their_requests_are_cut(service, connection):
    service.send([{"user": "u", "item": f"i{n}"} for n in range(5)])
    head = b"%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer k\r\n%s\r\n"
    post = head % (b"POST /v1/trending", b"Content-Length: 8\r\n") + b'{"k": %d}'
    get = head % (b"GET /v1/trending?k=%d", b"")
    requests = get % 1 + post % 2 + post % 0 + POST + LENGTH + b"\r\n" + BODY + get % 3 + post % 4
    with connection.makefile("rb") as answers:
        for piece in (1, 50, len(requests)):
            for start in range(0, len(requests), piece):
                connection.sendall(requests[start : start + piece])
            found = []
            for _ in range(6):
                status = int(answers.readline().split()[1])
                headers = http.client.parse_headers(answers)
                body = json.loads(answers.read(int(headers["content-length"])))
                assert headers["date"]
                found.append((status, len(body.get("items", ()))))
            assert found == [(200, 1), (200, 2), (422, 0), (200, 0), (200, 3), (200, 4)]


def test_lists_that_are_asked_for_at_once_each_reach_their_own_connection(service):
    service.send([{"user": "u", "item": f"i{n}"} for n in range(5)])
    get = b"GET /v1/trending?k=%d HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n\r\n"
    address = "127.0.0.1", service.port
    with contextlib.ExitStack() as stack:
        connections = [
            stack.enter_context(socket.create_connection(address, 60)) for _ in range(30)
        ]
        for n, one in enumerate(connections):
            one.sendall(get % (n % 5, b"wrong" if n % 7 == 6 else b"k"))
        connections.pop().close()
        for n, one in enumerate(connections):
            status, body, _ = answer(one)
            expected = (401, 0) if n % 7 == 6 else (200, n % 5) if n % 5 else (422, 0)
            assert (status, len(body.get("items", ()))) == expected


@pytest.mark.parametrize("after", [b"", b"\0 no request"])
def test_a_list_is_answered_before_its_connection_ends(service, connection, after):
    get = b"GET /v1/trending HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer k\r\n\r\n"
    connection.sendall(get + after)
    connection.shutdown(socket.SHUT_WR)
    assert answer(connection)[0] == 200
