"""Each language's own HTTP client, with its defaults, straight and through nginx.

Each program in `clients` takes a method, a URL and a file for each request, and prints each
answer's status and body on a line.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.harness import STILL, Service
from tests.needs import program
from tests.nginx import manuals_location
from tests.nginx import nginx as in_front

CLIENTS = {
    "Client.java": ["java"],
    "client.mjs": ["node"],
    "curl.php": ["php"],
    "streams.php": ["php"],
    "client.rb": ["ruby"],
    "client.go": ["go", "run"],
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("clients") / "data", "--allow-no-keys", *STILL) as service:
        yield service


@pytest.fixture(scope="module")
def nginx(service, tmp_path_factory):
    """With the manual's own lines."""
    with in_front(tmp_path_factory.mktemp("nginx"), service.url, manuals_location()) as url:
        yield url


@pytest.mark.parametrize("proxied", [False, True], ids=["straight", "nginx"])
@pytest.mark.parametrize("client", CLIENTS)
def test_a_default_client_can_use_the_api(service, nginx, tmp_path, client, proxied):
    batch = [
        {"user": f"user {n}", "item": f"item {n % 90}", "id": f"{n:090}"} for n in range(10_000)
    ]
    requests = [
        ("POST", "/v1/events?wait=true", {"user": "a/b", "item": "mug"}),
        ("POST", "/v1/events?wait=true", batch),
        ("PUT", "/v1/items?wait=true", {"item": "mug", "title": client}),
        ("GET", "/v1/items/mug", None),
        ("POST", "/v1/recommend", {"user": "a/b", "k": 1}),
        ("POST", "/v1/events", {"user": "no item"}),
        ("GET", "/v1/users/a%2Fb", None),
        ("DELETE", "/v1/users/a%2Fb?wait=true", None),
    ]
    name, *more = CLIENTS[client]
    command = [program(name), *more, Path(__file__).parent / "clients" / client]
    for n, (method, path, body) in enumerate(requests):
        (file := tmp_path / f"{n}.json").write_text(json.dumps(body))
        command += [method, (nginx if proxied else service.url) + path, file if body else ""]
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, env=env)
    assert result.returncode == 0, result.stderr

    lines = [line.partition(" ") for line in result.stdout.splitlines()]
    assert [int(status) for status, _, _ in lines] == [200] * 5 + [422, 200, 200]
    one, many, _, item, listed, refused, user, _ = (json.loads(body) for _, _, body in lines)
    assert (one["accepted"], many["accepted"], item["title"]) == (1, 10_000, client)
    assert (len(listed["items"]), refused["errors"][0]["field"]) == (1, "[0].item")
    assert (user["user"], user["total"]) == ("a/b", 1)
