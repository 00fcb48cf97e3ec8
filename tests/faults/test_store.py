"""Whole services with a folder for a store: moving there, refusals, tenants, and outages."""

import json
import shutil

import pytest

from freshrank.models.errors import InvalidInputError
from freshrank.serve.copy_guard import note_folder, refuse_copy
from freshrank.store.archive import compaction
from freshrank.store.archive.objects import Folder, StoreError
from freshrank.store.replica.folder import Replica
from freshrank.workers.updater import snapshotting, store_watch
from tests.harness import KEYS, STILL, grouped_events, run_command, wait_for
from tests.store.migrate.conftest import SAMPLES, answers_of


def in_redis(client):
    """The blobs of all tenants that are no pointers."""
    kinds = b"archive", b"pages", b"model_blobs"
    keys = [key for key in client.keys("freshrank:tenant:*") if key.split(b":", 3)[3] in kinds]
    assert keys
    return [d for key in keys for d, value in client.hgetall(key).items() if value[:16] != d]


def objects_of(folder, namespace="*"):
    return set(folder.glob(f"*/{namespace}/*/*"))


def warned(service, words):
    return [text for text in service.status()["warnings"] if words in text]


def test_a_store_takes_every_tenants_data_by_itself_and_loses_a_deleted_ones(
    redis_server, local, tmp_path
):
    flags, folder = ("--redis-url", redis_server.url, "--rank", "4", *STILL), tmp_path / "store"
    service = local(*flags, name="replica")
    for shop in (service, service.tenant("north")):
        shop.send(grouped_events())
        shop.retrain(tune=False)
        shop.snapshot()
    export = service.export()
    service.stop()
    assert in_redis(redis_server.client)

    service = local(*flags, "--store", folder, name="replica")
    wait_for(lambda: not in_redis(redis_server.client), what="the move")
    north = service.seen_with({"Freshrank-Tenant": "north"})
    assert service.export() == export
    assert north.call("POST", "/v1/admin/check")["problems"] == []

    backup, south = north.http.get("/v1/admin/backup").content, service.tenant("south")
    assert south.http.post("/v1/admin/restore", content=backup).is_success
    assert not in_redis(redis_server.client)
    expected = north.export()
    assert objects_of(folder, "north@1")
    service.call("DELETE", "/v1/admin/tenants/north")
    wait_for(lambda: not objects_of(folder, "north@1"), what="its objects to go")
    assert south.export() == expected
    assert south.call("POST", "/v1/admin/check")["problems"] == []


@pytest.mark.parametrize("sample", ["format_1", "format_2"])
def test_what_a_release_stored_is_migrated_into_a_store(local, tmp_path, sample):
    shutil.copytree(SAMPLES / sample / "redis", tmp_path / "old" / "redis")
    service = local(*STILL, "--store", tmp_path / "store", name="old")
    assert service.export() == answers_of(sample)["export"]
    assert service.status()["model"]
    assert service.call("POST", "/v1/admin/check")["problems"] == []
    with service.redis() as client:
        assert not in_redis(client)


def test_another_store_or_none_or_a_copied_folder_stops_a_start(serve, tmp_path):
    service = serve(*STILL, "--store", tmp_path / "store", name="replica")
    service.send(grouped_events())
    wait_for(lambda: f"history is kept in {tmp_path / 'store'}/" in service.log())
    service.stop()
    (tmp_path / "file").touch()
    for flags, words in (
        ((), f"in a store, which was last at {tmp_path / 'store'}; give it with --store"),
        (("--store", tmp_path / "other", "--role", "updater"), "is not this service's store"),
    ):
        refused = serve(*flags, name="replica", ready=False)
        assert refused.process.wait(200) == 1
        assert words in refused.log() and "Traceback" not in refused.log()
    checked = run_command("check", "--data-dir", service.folder, "--store", tmp_path / "file")
    assert (checked.returncode, checked.stderr.count("\n")) == (1, 1)
    assert "Not a directory; give --store a folder" in checked.stderr
    assert not (tmp_path / "other").exists()

    shutil.copytree(service.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("run"))
    refused = serve("--store", tmp_path / "store", name="copy", ready=False)
    assert refused.process.wait(200) == 1
    assert f"is a copy of {service.folder}, and would delete" in refused.log()


def test_a_data_folder_is_a_copy_only_on_the_store_of_an_original_that_is_still_there(tmp_path):
    note_folder(original := Replica(tmp_path / "original"), "s3://shop/a", "service")
    copy = Replica(shutil.copytree(original.data_dir, tmp_path / "copy"))
    with pytest.raises(InvalidInputError, match="restore a backup"):
        refuse_copy(copy, "s3://shop/a")
    refuse_copy(original, "s3://shop/a")
    refuse_copy(copy, "s3://shop/its-own")
    original.data_dir.rename(tmp_path / "old")
    refuse_copy(copy, "s3://shop/a")
    original.data_dir.symlink_to(copy.data_dir)
    refuse_copy(copy, "s3://shop/a")


def test_a_service_on_a_copy_of_redis_is_told_so_and_harms_nothing(local, tmp_path, monkeypatch):
    monkeypatch.setattr(store_watch, "ANSWER_S", 0.1)
    flags = *STILL, "--store", tmp_path / "store"
    service = local(*flags, name="original")
    service.send(grouped_events())
    service.snapshot()
    service.stop()
    shutil.copytree(tmp_path / "original" / "redis", tmp_path / "copy" / "redis")
    service = local(*flags, name="original")
    service.snapshot()
    before, copy = objects_of(tmp_path / "store"), local(*flags, name="copy")
    copy.send(grouped_events(groups="cd"))
    wait_for(lambda: warned(copy, "one is a copy of the other"))
    copy.stop()
    assert objects_of(tmp_path / "store") == before
    assert not warned(service, "copy")
    assert service.call("POST", "/v1/admin/check")["problems"] == []


def test_the_folder_of_an_emptied_redis_is_named_until_it_is_deleted(
    redis_server, local, tmp_path, monkeypatch
):
    monkeypatch.setattr(store_watch, "ANSWER_S", 0.1)
    service = local("--redis-url", redis_server.url, *STILL, "--store", tmp_path / "store")
    service.send(grouped_events())
    service.snapshot()
    (old,) = (tmp_path / "store").iterdir()
    wait_for(lambda: (service.folder / "places" / old.name).exists())
    redis_server.client.flushall()
    wait_for(lambda: warned(service, f"no erasure reaches {old},"))
    shutil.rmtree(old)
    wait_for(lambda: not warned(service, "no erasure reaches"))
    assert len(service.export()) == 320


def test_a_full_store_holds_events_back_only_when_redis_is_full_too_and_all_recovers(
    redis_server, local, tmp_path, monkeypatch
):
    def full(*_):
        raise StoreError("the store is full")

    def is_up():
        return "\nfreshrank_store_up 1.0" in service.http.get("/metrics").text

    monkeypatch.setattr(store_watch, "ANSWER_S", 0.1)
    client, flags = redis_server.client, ("--redis-url", redis_server.url, "--rank", "4", *STILL)
    service = local(*flags, "--store", tmp_path / "store")
    service.send(grouped_events())
    service.snapshot()
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "put", full)
        job = service.http.post("/v1/admin/retrain", json={"tune": False}).json()["id"]
        wait_for(lambda: warned(service, "the store is full. Meanwhile events wait in Redis"))
        assert not is_up()
        first = client.xrange(KEYS + "log", count=1)
        for n in range(30):
            service.send([{"user": f"{n}-{m}" * 9, "item": f"c{m % 9}"} for m in range(1000)])
        assert len(service.recommend(user="a-u1")) == 10
        assert client.xrange(KEYS + "log", count=1) == first
        client.config_set("maxmemory", client.info()["used_memory"] - 500_000)
        assert service.http.post("/v1/events", json=grouped_events()).status_code == 503
    wait_for(lambda: client.xlen(KEYS + "log") < 5, what="the log to be trimmed")
    assert service.send({"user": "last", "item": "a1"})
    wait_for(lambda: service.get(f"/v1/admin/jobs/{job}")["state"] == "succeeded")
    wait_for(lambda: is_up() and not warned(service, "store"))
    assert service.settled()["events"] == 320 + 30_000 + 1


def test_a_long_import_passes_through_redis(redis_server, local, tmp_path, monkeypatch):
    for module in (compaction, snapshotting):
        monkeypatch.setattr(module, "TAIL_BYTES", 1000)
    service = local("--redis-url", redis_server.url, "--store", tmp_path / "store", *STILL)
    client = redis_server.client

    def manifest():
        return json.loads(client.get(KEYS + "manifest") or '{"segments": [], "snapshots": []}')

    client.set(KEYS + "importing", 1)  # as an import does for as long as it runs
    for n in range(1, 4):
        service.send(grouped_events(seed=n))
        wait_for(lambda n=n: sum(s["rows"] for s in manifest()["segments"]) == 320 * n)
    assert (client.xlen(KEYS + "log"), manifest()["snapshots"]) == (2, [])
    client.delete(KEYS + "importing")
    wait_for(lambda: manifest()["snapshots"])
    assert client.xlen(KEYS + "log") == 1
    assert len(service.export()) == 960
