"""Keys with roles: what each opens, and that replicas agree on them whatever befalls Redis."""

import contextlib
import re
import time

import httpx
import pytest

from freshrank.service.keys import MAX_KEYS, Keys
from freshrank.settings import Settings
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.registry import ServiceRegistry
from tests.harness import STILL, grouped_events, wait_for
from tests.local import LocalService

OWNER = "the-owner"
ROLES = ("public", "read", "write", "metrics", "api", "admin")
EVERYONE = " ".join(("stranger", *ROLES, "owner"))
# Who gets past the door of each route. A new route fails the test until it is listed here.
OPENS = {
    EVERYONE: """
        GET /healthz, GET /readyz
    """,
    "read api admin owner": """
        GET /v1/recommend, POST /v1/recommend, GET /v1/trending, POST /v1/trending,
        GET /v1/similar/items, POST /v1/similar/items, GET /v1/together, POST /v1/together,
        POST /v1/page, GET /v1/items, GET /v1/items/{id}, GET /v1/search/items, GET /v1/attributes,
        GET /v1/values, POST /v1/values, GET /v1/search, POST /v1/search
    """,
    "write api admin owner": """
        POST /v1/events, DELETE /v1/events, PUT /v1/items, DELETE /v1/items, DELETE /v1/items/{id},
        POST /segment/v1/batch, POST /segment/v1/track, POST /segment/v1/identify,
        POST /segment/v1/alias, POST /segment/v1/page, POST /segment/v1/screen,
        POST /segment/v1/group, PUT /v1/users
    """,
    "api admin owner": """
        GET /v1/users, GET /v1/users/{id}, DELETE /v1/users, DELETE /v1/users/{id},
        POST /v1/users/merge, GET /v1/similar/users, POST /v1/ratings/predict
    """,
    "public": "POST /public/v1/page, POST /public/v1/events",
    "": "POST /shopify/v1/{id}",
    "owner": """
        GET /v1/admin/tenants, GET /v1/admin/tenants/{name}, PUT /v1/admin/tenants/{name},
        DELETE /v1/admin/tenants/{name}
    """,
    "metrics admin owner": "GET /metrics",
    "admin owner": """
        GET /v1/admin/status, GET /v1/admin/consistency, POST /v1/admin/check, GET /v1/admin/users,
        GET /v1/admin/scenarios, GET /v1/admin/scenarios/{name}, PUT /v1/admin/scenarios/{name},
        DELETE /v1/admin/scenarios/{name}, GET /v1/admin/scenarios/{name}/results,
        POST /v1/admin/retrain, GET /v1/admin/jobs/{id}, GET /v1/admin/models,
        POST /v1/admin/models/{version}/activate, POST /v1/admin/import, GET /v1/admin/export,
        GET /v1/admin/backup, POST /v1/admin/restore, DELETE /v1/admin/vectors,
        POST /v1/admin/snapshot, GET /v1/admin/recommendations, POST /v1/admin/audience,
        GET /v1/admin/rules, PUT /v1/admin/rules, GET /v1/admin/search, PUT /v1/admin/search,
        POST /v1/admin/keys, GET /v1/admin/keys, DELETE /v1/admin/keys/{id}
    """,
}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def make(service, role, **fields):
    return service.call("POST", "/v1/admin/keys", {"name": role, "role": role} | fields)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys") / "data"
    with LocalService(folder, "--admin-key", OWNER, *STILL, key=OWNER) as service:
        service.send(grouped_events())
        service.keys = {role: make(service, role)["key"] for role in ROLES}
        yield service


def test_every_route_and_role_has_a_stated_result(service):
    stated = {
        route.strip(): roles.split()
        for roles, routes in OPENS.items()
        for route in routes.split(",")
    }
    paths = service.get("/openapi.json")["paths"]
    assert {f"{method.upper()} {path}" for path in paths for method in paths[path]} == set(stated)
    for route, roles in stated.items():
        method, path = re.sub(r"{.*?}", "1", route).split()
        for role, key in (service.keys | {"stranger": "wrong", "owner": OWNER}).items():
            query = {"key": key} if path.startswith("/public/") else {"no": "such parameter"}
            status = service.http.request(
                method, path, headers=bearer(key), params=query
            ).status_code
            if role in roles:
                assert status not in (401, 403, 500), (route, role)
            else:  # where no role is stated, only a signature opens it
                assert status == (401 if role == "stranger" or not roles else 403), (route, role)


def test_a_key_is_shown_once_and_stored_as_a_hash(service):
    origins = ["HTTPS://Bücher.example:443/", "http://localhost:3000"]
    made = make(service, "public", origins=origins, scenarios=["home"])
    listed = next(k for k in service.get("/v1/admin/keys")["keys"] if k["id"] == made["id"])
    assert listed == {name: made[name] for name in made.keys() - {"key", "secret"}}
    assert listed["origins"] == ["https://xn--bcher-kva.example", "http://localhost:3000"]
    with service.redis() as client:
        stored = str(client.hgetall("freshrank:registry"))
    file = service.folder / "registry.json"
    assert made["id"] in stored
    assert made["key"] not in stored + file.read_text() + service.log()
    assert file.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("fields", "status", "field"),
    [
        ({"role": "owner"}, 422, "role"),
        ({"origins": ["*"]}, 422, "origins[0]"),
        ({"origins": ["https://shop.example/cart"]}, 422, "origins[0]"),
        ({"origins": ["https://shop.example:port"]}, 422, "origins[0]"),
        ({"role": "read", "scenarios": ["home"]}, 422, "scenarios"),
        ({"secret": "my own secret"}, 422, "secret"),
        ({"types": ["Refund"]}, 422, "types"),
        ({"expires": "2020-01-01"}, 422, "expires"),
        ({"tenant": "nobody"}, 404, "tenant"),
    ],
)
def test_a_bad_key_is_not_made(service, fields, status, field):
    refused = service.http.post("/v1/admin/keys", json={"name": "x", "role": "public"} | fields)
    assert (refused.status_code, refused.json()["detail"].split(":")[0]) == (status, field)


def test_a_key_expires(service):
    key = bearer(make(service, "read", expires=time.time() + 1)["key"])
    assert service.http.get("/v1/trending", headers=key).status_code == 200
    wait_for(lambda: "expired" in service.http.get("/v1/trending", headers=key).text)


def test_a_read_key_gets_no_history(service):
    again = {"variants": {"a": {"share": 0.5}, "b": {"share": 0.5, "only_types": ["view"]}}}
    service.call("PUT", "/v1/admin/scenarios/again", again, wait=True)
    read, post = bearer(service.keys["read"]), service.http.post
    for asked in ({"explain": True}, {"only_seen": True}, {"scenario": "again"}):
        body = {"user": "a-u1"} | asked
        page = {"user": "a-u1", "shelves": [{"list": "trending"}, {"list": "recommend"} | asked]}
        assert service.http.get("/v1/recommend", params=body, headers=read).status_code == 403
        assert post("/v1/trending", json=body, headers=read).status_code == 403
        assert post("/v1/page", json=page, headers=read).status_code == 403
        assert post("/v1/page", json=page, headers=bearer(service.keys["api"])).status_code == 200
        assert post("/v1/recommend", json=asked, headers=read).status_code == 200
    for last in ("view", "0", "false"):
        types = {"user": "a-u1", "only_types": ["view", last]}
        assert service.http.get("/v1/recommend", params=types, headers=read).status_code == 403
    because = {"user": "a-u1", "shelves": [{"list": "because"}]}
    assert post("/v1/page", json=because, headers=read).status_code == 403
    assert service.http.get("/v1/recommend?user=a-u1&explain=false", headers=read).json()["items"]


def test_a_write_key_does_not_learn_who_is_a_user(service):
    for user in ("a-u1", "nobody"):
        path = f"/v1/events?user={user}&item=none"
        assert service.http.delete(path, headers=bearer(service.keys["write"])).status_code == 202


def test_with_no_key_set_the_owner_stays_in_and_the_world_stays_out(shop):
    proxied, made = {"X-Forwarded-For": "192.0.2.1", "Host": "recs.example"}, make(shop, "write")
    track = {"writeKey": made["key"], "userId": "u", "type": "page"}
    assert shop.http.get("/v1/admin/keys").status_code == 200
    for headers in (proxied, {"X-Forwarded-For": "192.0.2.1"}, bearer(made["key"])):
        assert shop.http.get("/v1/admin/keys", headers=headers).status_code in (401, 403)
    assert shop.http.post("/segment/v1/page", json=track, headers=proxied).status_code == 200
    shop.call("DELETE", f"/v1/admin/keys/{made['id']}")
    assert shop.http.post("/v1/events", json=[], headers=bearer(made["key"])).status_code == 401


def test_replicas_agree_and_an_open_one_closes(local, redis_server):
    flags = "--redis-url", redis_server.url, *STILL
    first, second = local(*flags), local(*flags, "--allow-no-keys")
    assert second.http.post("/v1/admin/keys", json={"name": "x", "role": "api"}).status_code == 409
    made = make(first, "read")

    def status(**headers):
        return httpx.get(f"{second.url}/v1/trending", headers=headers, trust_env=False).status_code

    assert status(**bearer(made["key"])) == 200
    assert status(Via="proxy") == 401
    first.call("DELETE", f"/v1/admin/keys/{made['id']}")
    wait_for(lambda: status(**bearer(made["key"])) == 401)


@pytest.fixture
def registry(redis_server, tmp_path):
    with contextlib.ExitStack() as opened:

        def open_one(folder, **settings):
            (tmp_path / folder).mkdir(exist_ok=True)
            database = Database(Settings(**settings), redis_server.url)
            opened.callback(database.close)
            return ServiceRegistry(database, tmp_path / folder)

        yield open_one


def test_what_redis_loses_is_put_back_also_after_a_restart(registry, redis_server):
    keys, client = Keys(registry("a")), redis_server.client
    revoked, _ = keys.make("read", name="revoked")
    before = client.dump("freshrank:registry")
    kept, text = keys.make("read", name="kept")
    keys.revoke(revoked.id, None)
    for survivor in (keys, Keys(registry("a"))):
        client.restore("freshrank:registry", 0, before, replace=True)
        assert survivor.listed(None) == [kept]
        assert Keys(registry(f"new-{id(survivor)}")).listed(None) == [kept]
    assert Keys(registry("a", redis_prefix="another")).listed(None) == []
    redis_server.kill()
    assert Keys(registry("a")).find(text.encode()) == kept
    with pytest.raises(UnavailableError):
        keys.revoke(kept.id, None)


def test_a_tenants_keys_are_limited_and_go_together(registry):
    keys = Keys(known := registry("a"))
    other, _ = keys.make("api", name="other")
    for _ in range(MAX_KEYS):
        keys.make("api", name="one", tenant="north", namespace="north@1")
    with pytest.raises(Exception, match="revoke one first"):
        keys.make("api", name="more", tenant="north")
    assert not keys.revoke(other.id, "north")
    known.put("deleted", "north@1", True)
    assert keys.listed(None) == [other]
