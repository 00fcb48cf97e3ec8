"""Backups of synthetic shops, restored into other tenants and another service."""

import itertools
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from freshrank import store
from freshrank.cli.commands import app
from freshrank.service.routes import backups
from freshrank.store.archive import row_keys
from freshrank.store.backup import file, keys, restoring, writing
from freshrank.store.log.stream import Log
from freshrank.store.records.batches import Batch, Erasure
from freshrank.store.redis.database import UnavailableError
from tests.harness import KEYS, STILL, grouped_events, wait_for
from tests.local import LocalService
from tests.toys import event

OWNER, LONG_AGO = "the-owner", "2026-01-01T00:00:00Z"
ORDER = {"user": "a-u1", "item": "a1", "type": "purchase", "basket": "7", "value": 9}
FILE = "user,item,time\nfiled,a1,2026-01-02\n"
SEARCH = {"language": "de", "synonyms": [["couch", "sofa"]], "attributes": ["brand"]}
UNTITLED = {"new": [-4, 0.5, 9], "twin": [-4, 0.25, 9]}
_names = (f"shop-{n}" for n in itertools.count())


class Tenant(LocalService):
    """A client of one tenant of a service."""

    def __init__(self, service, name=None, **quotas):
        self.name, self.url, self.folder = name or next(_names), service.url, service.folder
        service.call("PUT", f"/v1/admin/tenants/{self.name}", {"quotas": quotas})
        self.headers = service.headers | {"Freshrank-Tenant": self.name}
        self.http = self.client()
        service.clients.append(self.http)


def back_up(shop):
    response = shop.http.get("/v1/admin/backup")
    assert response.status_code == 200, response.text
    return response.content


def restore(shop, backup, status=200, **options):
    response = shop.http.post("/v1/admin/restore", content=backup, **options)
    assert response.status_code == status, response.text
    return response.json()


def users(shop):
    return {event["user"] for event in shop.export()}


def erase(shop, *names):
    for user in names:
        shop.call("DELETE", "/v1/users", user=user, wait=True)


def old(*names):
    return [{"user": user, "item": "a1", "timestamp": LONG_AGO} for user in names]


def track(shop, kind, **fields):
    shop.call("POST", f"/segment/v1/{kind}", fields, wait=True)


def answers(shop):
    lists = [shop.get("/v1/recommend", user=user, scenario="home") for user in ("a-u1", "b-u2")]
    lists += [shop.get("/v1/trending"), shop.get("/v1/similar/items", item="a1")]
    lists += [shop.get("/v1/search", q="couch"), shop.get("/v1/users/a-u1")]
    lists = [answer | {"position": None} for answer in lists]
    stored = ("rules", "search", "scenarios/home", "models")
    return lists + [shop.get(f"/v1/admin/{name}") for name in stored] + [shop.export()]


def results(shop):
    return [shop.get(f"/v1/admin/scenarios/{name}/results") for name in ("home", "default")]


def start(folder):
    service = LocalService(folder / "data", "--admin-key", OWNER, *STILL, key=OWNER)
    service.clients = []
    return service


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Its default tenant holds some of everything."""
    with start(tmp_path_factory.mktemp("source")) as shop, pytest.MonkeyPatch.context() as patch:
        patch.setattr(backups, "FLUSH_S", 0)  # it has one API process
        attributes = {"price": 3, "brand": "Acme"}
        shop.put(
            [
                {"item": f"a{n}", "title": f"Sofa {n}", "categories": ["a"]}
                | {"attributes": attributes, "vector": [1, n % 4, n / 8]}
                for n in range(15)
            ]
        )
        shop.send([*grouped_events(), ORDER, {"user": "b-u1", "item": "b1", "type": "own word"}])
        shop.retrain()
        shop.put([{"item": item, "vector": vector} for item, vector in UNTITLED.items()])
        shop.http.post("/v1/admin/import", content=FILE).raise_for_status()
        shop.call("PUT", "/v1/users", {"user": "a-u1", "attributes": {"age": 30}}, wait=True)
        shop.call("PUT", "/v1/admin/rules", {"filter": {"item": {"$ne": "a3"}}}, wait=True)
        shop.call("PUT", "/v1/admin/search", SEARCH, wait=True)
        shop.call("PUT", "/v1/admin/scenarios/home", {"k": 5}, wait=True)
        shown = shop.get("/v1/recommend", user="a-u1", scenario="home")
        click = {"item": shown["items"][0]["item"], "type": "click", "via": shown["id"]}
        shop.send([click | {"user": "a-u1", "id": "once"}, *old("gone")])
        erase(shop, "gone")
        shop.key = shop.call("POST", "/v1/admin/keys", {"name": "hook", "role": "write"})
        yield shop
        for client in shop.clients:
            client.close()


@pytest.fixture(scope="module")
def backup(service):
    return back_up(service)


def test_vectors_and_search_settings_are_at_work_after_a_restore(service, backup):
    restore(shop := Tenant(service), backup)
    assert shop.get("/v1/admin/search") == SEARCH
    assert len(shop.get("/v1/search", q="acme couchen", fill=False, k=50)["items"]) == 14
    similar = shop.get("/v1/similar/items", item="new", k=5)
    assert similar == service.get("/v1/similar/items", item="new", k=5)
    assert "twin" in [entry["item"] for entry in similar["items"]]  # only their vectors tie them
    items = shop.http.get("/v1/admin/export?catalogue=true").text
    assert items == service.http.get("/v1/admin/export?catalogue=true").text
    assert items.count('"vector"') == 17
    refused = shop.http.put("/v1/items", json={"item": "short", "vector": [1, 2]})
    assert refused.status_code == 422 and "have 3" in refused.text


def test_the_commands_move_a_shop_to_another_service_whose_replicas_go_on(
    service, redis_server, local, tmp_path, caplog
):
    caplog.set_level("INFO", "freshrank")

    def run(command, shop):
        arguments = [command, str(tmp_path / "shop.backup"), "--url", shop.url, "--key", OWNER]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    other, second = (local(*STILL, "--redis-url", redis_server.url) for _ in range(2))
    erase(other, "nobody")  # so that its log and its journal are not blank
    assert "Wrote" in run("backup", service) and "Restored" in run("restore", other)
    assert [path.stat().st_mode & 0o077 for path in tmp_path.glob("*.backup*")] == [0]
    assert results(other) == results(service)
    for restored, original in zip(answers(other), answers(service), strict=True):
        assert restored == original
    assert "has been restored" in caplog.text and "gap" not in caplog.text
    assert other.status()["warnings"] == [] and other.get("/v1/admin/keys")["keys"] == []

    wait_for(lambda: second.status()["model"])
    assert answers(second)[:5] == answers(service)[:5] and second.status()["warnings"] == []
    second.stop()

    before = other.export()
    other.send([ORDER, {"user": "a-u1", "item": "a2", "id": "once"}, *old("gone", "nobody")])
    other.http.post("/v1/admin/import", content=FILE).raise_for_status()
    other.snapshot()
    other.stop()
    assert other.start().export() == before and other.status()["warnings"] == []
    assert other.call("POST", "/v1/admin/check")["problems"] == []
    assert other.retrain() == 2


def test_a_backup_holds_no_key_and_no_erased_user(service, backup):
    secrets = OWNER, service.key["key"], service.key["secret"], service.key["id"], "gone"
    assert [text for text in secrets if text.encode() in backup] == [] and b"filed" in backup


def test_every_key_of_a_tenant_is_held_or_named_as_left_out(service, backup):
    with service.redis() as client:
        names = {key.decode().removeprefix(KEYS) for key in client.scan_iter(KEYS + "*")}
    # Also those that the source names, and that this shop happens to lack.
    root = Path(store.__file__).resolve().parents[1]
    in_lua = r"\bKEY(?:\.(\w+)|\['([a-z][\w:]*))"
    in_python = r'\.call\(\s*"[A-Z]+",\s*f?"([a-z][\w:]*)|\bkeys=\[f?"([a-z][\w:]*)'
    for room in ("store", "service", "workers", "files", "lists"):
        for path in (*(root / room).rglob("*.lua"), *(root / room).rglob("*.py")):
            if "migrate" not in path.parts:
                found = re.findall(in_lua if path.suffix == ".lua" else in_python, path.read_text())
                names.update(map("".join, found))
    known = keys.FOLLOWING + keys.AT_THE_CUT + keys.AFTERWARDS + keys.LEFT_OUT
    assert {name for name in names if not keys.is_among(name, known)} == set()
    assert {"people", "lease:archive", "ids:older", "set_aside"} <= names


def test_a_key_that_is_not_named_is_held_all_the_same(service):
    source, copy = Tenant(service), Tenant(service)
    with service.redis() as client:
        client.zadd(f"freshrank:tenant:{source.name}@1:novel", {"a": 1.5})
        restore(copy, back_up(source))
        key = f"freshrank:tenant:{copy.name}@1:novel"
        assert (client.zscore(key, "a"), client.ttl(key)) == (1.5, -1)


def test_a_restored_shop_knows_the_rows_whose_keys_lie_in_blobs(service, monkeypatch):
    monkeypatch.setattr(row_keys, "LEAST_BLOB_BYTES", 1)
    source, copy, untimed = Tenant(service), Tenant(service), "user,item\nuna,a\n"
    source.http.post("/v1/admin/import", content=untimed).raise_for_status()
    source.snapshot()
    with service.redis() as client:
        assert client.hlen(f"freshrank:tenant:{source.name}@1:import_blobs") == 1
    restore(copy, back_up(source))
    assert copy.http.post("/v1/admin/import", content=untimed).json()["already_stored"] == 1


def test_a_bad_file_is_refused_before_anything_is_written(service, backup, monkeypatch):
    shop, middle = Tenant(service), len(backup) // 2
    flipped = backup[:middle] + bytes([backup[middle] ^ 1]) + backup[middle + 1 :]
    with monkeypatch.context() as later:
        later.setattr(file, "VERSION", file.VERSION + 1)
        newer = back_up(shop)
    monkeypatch.setattr(restoring, "_Restore", None)
    for body, cause in (
        *((backup[:end], "cut short") for end in (18, 40, middle, -64, -1)),
        (flipped, "damaged"),
        (backup + b"\n", "damaged"),
        (newer, "newer release"),
        (b"", "no backup"),
        (FILE, "no backup"),
    ):
        assert cause in restore(shop, body, 422)["detail"]


def test_a_restore_needs_an_empty_tenant_and_room(service, backup):
    for fill, holds in (
        (lambda shop: shop.send(old("ann")), "events"),
        (lambda shop: shop.put({"item": "a"}), "items"),
        (lambda shop: shop.call("PUT", "/v1/admin/scenarios/home", {}, wait=True), "scenarios"),
    ):
        fill(shop := Tenant(service))
        assert holds in restore(shop, backup, 409)["detail"]
    for quota in ("events", "items", "users"):
        shop = Tenant(service, shop.name if quota != "events" else None, **{quota: 5})
        assert quota in restore(shop, backup, 403)["detail"] and shop.export() == []


def test_a_tenants_admin_restores_only_what_this_service_made(service, backup):
    shop = Tenant(service)
    key = shop.call("POST", "/v1/admin/keys", {"name": "theirs", "role": "admin"})["key"]
    headers = {"Authorization": f"Bearer {key}"}
    restore(shop, backup[:-32] + bytes(32), 403, headers=headers)
    restore(shop, backup, headers=headers)
    assert "a-u1" in users(shop)


def test_writes_during_a_backup_are_wholly_in_it_or_not_at_all(service, monkeypatch):
    source, copy, parts_of = Tenant(service), Tenant(service), keys.parts_of
    source.send(old("ann", "bob"))
    during, after = ORDER | {"id": "during"}, ORDER | {"basket": "8", "id": "after"}

    def write_meanwhile(database, name, *arguments):
        yield from parts_of(database, name, *arguments)
        if name == keys.FOLLOWING[-1]:
            source.send([during])
            Log(database).erase(Erasure("ann"))
        elif name == "imported":
            source.send([after])

    monkeypatch.setattr(writing.keys, "parts_of", write_meanwhile)
    restore(copy, back_up(source))
    assert [event.get("id") for event in copy.export()] == [None, "during"]
    copy.send([*old("ann"), during | {"basket": "9"}, ORDER | {"user": "a@example.com"}, after])
    assert [event.get("id") for event in copy.export()] == [None, "during", "after"]


@pytest.mark.parametrize("step", ["_append", "_put_manifest", "_begin_anew"])
def test_a_restore_that_is_killed_leaves_the_tenant_empty(service, backup, monkeypatch, step):
    def die(*_):
        raise UnavailableError("it was killed")

    source, shop = Tenant(service), Tenant(service)
    with monkeypatch.context() as killed:
        if step == "_append":  # only a backup with no snapshot has entries
            source.send(old("ann"))
            killed.setattr(backups, "snapshot", lambda *_: backups.asyncio.sleep(0))
            backup = back_up(source)
        killed.setattr(restoring._Restore, step, die)
        killed.setattr(restoring._Restore, "clear", lambda _: None)
        restore(shop, backup, 503)
    assert shop.export() == [] and shop.get("/v1/admin/models")["models"] == []
    assert restore(shop, backup)["events"] == shop.status()["events"] > 0
    with service.redis() as client:
        assert client.keys(f"*:{shop.name}@1:{keys.STAGED}*") == []


def test_a_write_during_a_restore_is_not_lost(service, backup, monkeypatch):
    begin_anew, writes = restoring._Restore._begin_anew, []

    def write_meanwhile(self, head):
        if writes:
            writes.pop()(Log(self._target))
        return begin_anew(self, head)

    monkeypatch.setattr(restoring._Restore, "_begin_anew", write_meanwhile)
    writes.append(lambda log: log.take(Batch([event("ann", "mug")])))
    restore(shop := Tenant(service), backup, 409)
    assert users(shop) == {"ann"}
    writes.append(lambda log: log.erase(Erasure("a-u2")))
    restore(shop := Tenant(service), backup)
    assert users(shop) == users(service) - {"a-u2"}


def test_a_restore_that_redis_partly_lost_is_not_put_in_place(service, backup, monkeypatch):
    def lose_a_write(_, staged):
        staged.call("DECR", restoring._WRITES)
        return set()

    monkeypatch.setattr(restoring, "apply_erasures", lose_a_write)
    restore(shop := Tenant(service), backup, 503)
    assert shop.export() == []


def with_people(shop):
    shop.send(old("ann", "ann@example.com", "bob", "cy", "dee", "kept"))
    track(shop, "identify", userId="ann", traits={"email": "ann@example.com"})
    product = {"event": "Product Viewed", "properties": {"sku": "a1"}, "timestamp": LONG_AGO}
    track(shop, "track", anonymousId="cookie", **product)
    shop.call("PUT", "/v1/users", {"user": "eve", "attributes": {"age": 9}}, wait=True)
    return back_up(shop)


def test_erasures_that_an_empty_tenant_was_told_of_hold_for_good(service):
    backup, shop = with_people(Tenant(service)), Tenant(service)
    erase(shop, "ann", "eve", "absent", "filed")
    shop.snapshot()
    shop.snapshot()  # now nothing spells them out
    assert restore(shop, backup)["erased"] == 2  # the backup names neither of the others
    left = {"bob", "cy", "dee", "kept", "cookie"}
    assert users(shop) == left and shop.status()["users"] == len(left)
    assert shop.http.get("/v1/users/eve").status_code == 404
    restore(again := Tenant(service), back_up(shop))
    for one in (shop, again):
        one.send(old("ann", "absent"))
        one.http.post("/v1/admin/import", content=FILE).raise_for_status()
        assert users(one) == left
    shop.send({"user": "absent", "item": "a1"})
    assert "absent" in users(shop)


@pytest.mark.parametrize("deleted", [False, True])
def test_erasures_since_the_backup_hold_also_if_its_tenant_was_deleted(service, deleted):
    backup = with_people(source := Tenant(service))
    source.call("POST", "/v1/users/merge", {"from": "bob", "into": "cy"}, wait=True)
    track(source, "identify", userId="dee", anonymousId="cookie")
    erase(source, "ann", "cy", "dee")
    erase(Tenant(service), "kept")  # another shop's
    if deleted:
        service.call("DELETE", f"/v1/admin/tenants/{source.name}")
        with service.redis() as client:
            wait_for(lambda: not client.keys(f"*:{source.name}@1:*"))
    answer = restore(shop := Tenant(service, source.name if deleted else None), backup)
    assert answer["erased"] == 6  # with an address, a merged user and a visitor
    assert users(shop) == {"kept"}
