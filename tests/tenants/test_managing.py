"""Making, reaching and deleting tenants."""

import json
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from freshrank.cli.commands import app
from freshrank.serve.embedded import socket_path
from freshrank.service import tenant_metrics
from freshrank.store.replica.budget import Budget
from freshrank.store.replica.folder import Replica
from tests.harness import grouped_events, wait_for
from tests.tenants.conftest import OWNER, holder


def test_a_service_with_one_shop_never_says_the_word(service):
    service.send(grouped_events())
    for path in ("/metrics", "/v1/admin/status", "/v1/recommend?user=a-u1", "/v1/users/a-u1"):
        assert "tenant" not in service.http.get(path).raise_for_status().text.lower()
    assert "tenant" not in service.log().lower()
    backup = service.http.get("/v1/admin/backup").content
    refusal = service.http.post("/v1/admin/restore", content=backup)
    assert refusal.status_code == 409 and "tenant" not in refusal.text
    for command in get_command(app).commands:
        shown = CliRunner().invoke(app, [command, "--help"]).stdout
        assert "Usage" in shown and "tenant" not in shown.lower()


def test_a_tenant_has_its_own_data_model_settings_and_figures(service):
    north = service.tenant("north", quotas={"events": 1000}, settings={"max_k": 5, "rank": 4})
    north.send(grouped_events(groups="xy"))
    assert north.retrain(tune=False) == 1
    assert north.get("/v1/admin/models")["models"][0]["settings"]["rank"] == 4
    assert [item[0] for item in north.recommend(user="x-u1")] == ["x"] * 5
    status = north.status()
    assert (status["applied"], sum(status["latency"]["counts"])) == (320, 1)
    listed = {one["name"]: one for one in service.get("/v1/admin/tenants")["tenants"]}
    expected = {"state": "ready", "events": 320, "users": 40, "items": 30, "model": 1}
    assert listed["north"].items() >= expected.items()
    assert 0 < listed["north"]["memory_bytes"] < 4 << 20
    assert listed["default"]["model"] is None

    north = service.tenant("north", settings={"event_types": {"view": {"weight": 2}}})
    assert service.get("/v1/admin/tenants/north")["quotas"] == {}
    north.send({"user": "late", "item": "x1"})
    assert len(north.recommend(user="late")) == 10
    assert north.settled()["events"] == 321


@pytest.mark.parametrize(
    ("name", "body", "field"),
    [
        ("Upper", {}, "name"),
        (".hidden", {}, "name"),
        ("a@1", {}, "name"),
        ("a" * 64, {}, "name"),
        ("a", {"quotas": {"events": -1}}, "quotas.events"),
        ("a", {"quotas": {"bytes": 1}}, "quotas.bytes"),
        ("a", {"settings": {"rank": 0}}, "settings.rank"),
        ("a", {"settings": {"event_types": {"dislike": {}}}}, "settings.event_types"),
        *(
            ("a", {"settings": {name: "x"}}, f"settings.{name}")
            for name in ("redis_url", "redis_prefix", "data_dir", "load", "dask_scheduler")
        ),
    ],
)
def test_a_bad_tenant_is_refused_by_its_field(service, name, body, field):
    response = service.http.put(f"/v1/admin/tenants/{name}", json=body)
    assert (response.status_code, response.json()["detail"].split(":")[0]) == (422, field)
    assert service.http.get("/v1/admin/tenants/a").status_code == 404


def test_only_the_operator_picks_a_tenant_and_sees_the_whole(service, monkeypatch):
    east, _ = service.tenant("east"), service.tenant("west")
    east.send({"user": "ann", "item": "tea"})
    admin, other = holder(east, "admin"), holder(service, "admin", tenant="west")
    assert (admin.recommend(), other.recommend()) == (["tea"], [])
    site = service.seen_with({"Authorization": "Bearer the-site"})
    for caller in (other, site, holder(service, "admin")):
        refused = caller.http.get("/v1/trending", headers={"Freshrank-Tenant": "east"})
        assert refused.status_code == 403
        for path in ("/metrics", "/v1/admin/tenants", "/v1/admin/tenants/east"):
            assert caller.http.get(path).status_code == 403
    for name in ("nobody", ""):
        headers = {"Freshrank-Tenant": name}
        assert service.http.post("/v1/events", json=[], headers=headers).status_code == 404

    (key,) = admin.get("/v1/admin/keys")["keys"]
    assert other.http.delete(f"/v1/admin/keys/{key['id']}").status_code == 404
    for_east = {"name": "x", "role": "api", "tenant": "east"}
    assert other.http.post("/v1/admin/keys", json=for_east).status_code == 403
    assert admin.status()["processes"] == admin.status()["heartbeats"] == []
    assert east.status()["processes"]

    monkeypatch.setattr(Budget, "figures", lambda _: {"limit_bytes": 1})
    assert "freshrank_budget_limit_bytes" in service.http.get("/metrics").text
    own = holder(admin, "metrics").http.get("/metrics").text
    assert 'freshrank_tenant_events{tenant="east"} 1.0' in own
    assert "west" not in own and "freshrank_requests" not in own and "freshrank_budget" not in own
    assert "east" not in holder(holder(service, "admin"), "metrics").http.get("/metrics").text
    assert 'tenant="west"' in holder(service, "metrics").http.get("/metrics").text
    monkeypatch.setattr(tenant_metrics, "MOST_LABELS", 1)
    lines = service.http.get("/metrics").text.splitlines()
    labels = [line.split('"')[1] for line in lines if line.startswith("freshrank_tenant_events{")]
    assert labels == ["default", "(others)"]


def test_commands_take_a_tenant(service, tmp_path):
    def run(*words):
        result = CliRunner().invoke(app, [*map(str, words), "--tenant", "typed"])
        assert result.exit_code == 0, result.exception
        return result.stdout

    typed, remote = service.tenant("typed"), ("--url", service.url, "--key", OWNER)
    (file := tmp_path / "events.csv").write_text("user,item\nann,tea\nbob,tea\n")
    assert "Imported 2 events" in run("import", file, *remote)
    assert json.loads(run("status", "--json", *remote))["events"] == 2
    assert "tea" in run("recommend", *remote)
    typed.snapshot()
    for way in (remote, ("--redis-url", f"unix://{socket_path(Replica(service.folder))}")):
        assert json.loads(run("check", "--json", *way))["events"] == 2


def test_deleting_leaves_nothing_and_a_namesake_starts_empty(service):
    doomed, replica = service.tenant("doomed"), Replica(service.folder)
    doomed.send([event | {"id": str(n)} for n, event in enumerate(grouped_events())])
    doomed.retrain(tune=False)
    doomed.snapshot()
    doomed.send({"user": "a-telltale-user", "item": "a1"})
    key = holder(doomed, "api")
    assert key.recommend()
    assert service.http.delete("/v1/admin/tenants/default").status_code == 409
    service.call("DELETE", "/v1/admin/tenants/doomed")
    assert service.http.delete("/v1/admin/tenants/doomed").status_code == 404
    assert doomed.http.get("/v1/trending").status_code == 404
    assert key.http.get("/v1/trending").status_code == 401

    def left():
        files = [*service.folder.rglob("*"), *replica.shared_memory.rglob("*")]
        with service.redis() as client, Path("/proc/self/maps").open() as maps:
            found = [client.keys("*doomed*"), [m for m in maps if "doomed" in m and ".tables" in m]]
        try:
            telling = [
                f
                for f in files
                if f.is_file() and "redis" in f.parts[-3:-1] and b"telltale" in f.read_bytes()
            ]
        except FileNotFoundError:
            return True
        return any([*found, telling, [file for file in files if "doomed" in str(file)]])

    wait_for(lambda: not left(), 20)
    namesake = service.tenant("doomed")
    assert key.http.get("/v1/trending").status_code == 401
    namesake.send({"user": "a-u1", "item": "new", "id": "1"})
    assert (namesake.status()["events"], namesake.status()["model"]) == (1, None)
    assert namesake.get("/v1/admin/keys")["keys"] == []
