"""One tenant's trouble is its own, and what Redis loses of any is put back."""

import asyncio
import shutil
import threading
from unittest import mock

import pytest

from freshrank.service import host
from freshrank.service.pools import Pool
from freshrank.store.live.state import State
from freshrank.store.log.stream import Log
from freshrank.store.records.batches import Batch
from freshrank.store.records.events import Event
from freshrank.store.redis.database import Database, DatabaseSettings, UnavailableError
from freshrank.store.tenants import Roster
from freshrank.workers.updater import clearing, follower, loading
from freshrank.workers.updater.rounds import fair_share
from tests.harness import STILL, grouped_events, wait_for

EVENT = {"user": "ann", "item": "tea"}


def keys_of(name):
    return f"freshrank:tenant:{name}@1:"


def test_a_step_that_takes_long_or_fails_holds_up_no_other_tenant(service):
    slow, quick = service.tenant("slow"), service.tenant("quick")
    entered, release, apply = threading.Event(), threading.Event(), follower.Follower.apply_next

    def hang_then_fail(self):
        if self.cursor.key.startswith(keys_of("slow").encode()) and not release.is_set():
            entered.set()
            release.wait(60)
            raise RuntimeError("a bug")
        return apply(self)

    with mock.patch.object(follower.Follower, "apply_next", hang_then_fail):
        slow.http.post("/v1/events", json=EVENT)
        assert entered.wait(60)
        quick.send(EVENT)
        assert slow.status()["lag"] == 1
        release.set()
    wait_for(lambda: service.get("/v1/admin/tenants/slow")["warnings"])
    assert quick.status()["warnings"] == []
    assert slow.settled()["events"] == 1


def test_a_log_of_the_wrong_type_stops_its_own_tenant_alone(service):
    broken, whole = service.tenant("broken"), service.tenant("whole")
    broken.send(EVENT)
    with service.redis() as client:
        client.set(f"{keys_of('broken')}log", "junk")
        wait_for(lambda: service.get("/v1/admin/tenants/broken")["state"] == "troubled")
        whole.send(EVENT)
        assert broken.recommend() == ["tea"]
        client.delete(f"{keys_of('broken')}log")
    wait_for(lambda: len(broken.http.get("/v1/admin/export").text.split("ann")) == 2)
    wait_for(lambda: broken.http.post("/v1/admin/check?repair=true").json().get("problems") == [])


def test_a_damaged_snapshot_does_not_keep_the_replica_from_being_ready(local, redis_server):
    service = local("--redis-url", redis_server.url, *STILL)
    damaged, sound = service.tenant("damaged"), service.tenant("sound")
    for shop in (damaged, sound):
        shop.send(grouped_events())
    service.stop()
    pages = f"{keys_of('damaged')}pages"
    redis_server.client.hset(pages, mapping=dict.fromkeys(redis_server.client.hkeys(pages), "x"))
    release, build = threading.Event(), loading.Loader.build

    def slowly(self, threads):
        assert self.database.tenant != "damaged@1" or release.wait(60)
        return build(self, threads)

    with mock.patch.object(loading.Loader, "build", slowly):
        service.start()
        assert sound.status()["events"] == 320
        assert service.get("/v1/admin/tenants/damaged")["state"] == "troubled"
        release.set()
        assert damaged.settled()["events"] == 320


def test_tenants_come_back_after_redis_came_back_empty_but_not_a_deleted_one(local, redis_server):
    service = local("--redis-url", redis_server.url, *STILL)
    idle, gone = service.tenant("idle", quotas={"events": 500}), service.tenant("gone")
    for shop in (idle, gone):
        shop.send(grouped_events())
    shutil.copytree(files := redis_server.folder / "appendonlydir", earlier := files.with_name("b"))
    service.call("DELETE", "/v1/admin/tenants/gone")
    idle.send(EVENT)
    before = idle.export()
    for backup in (earlier, None):
        redis_server.kill()
        shutil.rmtree(files)
        if backup:
            shutil.copytree(backup, files)
        redis_server.start()
        wait_for(lambda: idle.http.get("/v1/admin/export").text.count("\n") == len(before))
        assert idle.export() == before
        wait_for(lambda: not redis_server.client.keys("*gone*"))
    assert b"500" in wait_for(
        lambda: redis_server.client.hget("freshrank:registry", "tenant:idle@1")
    )


def test_a_deletion_that_is_cut_short_ends_at_the_next_start(local, redis_server):
    service = local("--redis-url", redis_server.url, *STILL)
    service.tenant("doomed").send(grouped_events())
    cut = mock.patch.object(Roster, "sweep", side_effect=UnavailableError("killed"))
    with cut, mock.patch.object(clearing.Clearer, "step"):
        assert service.http.delete("/v1/admin/tenants/doomed").status_code == 503
        service.stop()
    assert redis_server.client.keys("*doomed*")
    namesake = service.start().tenant("doomed")
    wait_for(lambda: not redis_server.client.keys(f"{keys_of('doomed')}*"))

    database = Database(DatabaseSettings(), redis_server.url)
    late = Log(database.of_tenant("doomed@1"))
    assert not late.start()
    with pytest.raises(UnavailableError):
        late.take(Batch([Event("ann", "tea", "view", None, None, 0, None)]))
    database.close()
    assert namesake.status()["events"] == 0


def test_tenants_are_retrained_by_themselves(service):
    shops = [
        service.tenant(f"growing-{n}", settings={"retrain_growth": 0.2, "rerank": False})
        for n in "ab"
    ]
    for shop in shops:
        shop.send(grouped_events(users=4))
    wait_for(lambda: all(shop.status()["model"] == 1 for shop in shops))


def test_caches_are_bounded_for_all_tenants_together(service, monkeypatch):
    for shop in (service.tenant("cached-a"), service.tenant("cached-b")):
        shop.put({"item": "tea", "attributes": {"price": 1}})
        assert shop.recommend(filter={"price": 1}) == ["tea"]
    with mock.patch.object(State, "forget", autospec=True, side_effect=State.forget) as forget:
        monkeypatch.setattr(host, "MOST_CACHED_BYTES", 0)
        wait_for(lambda: forget.called)
    assert shop.recommend(filter={"price": 1}) == ["tea"]


def test_a_shops_backlog_leaves_threads_for_the_others():
    async def flood():
        pool, release = Pool("test", 2, 60), threading.Event()
        greedy, modest = pool.share(), pool.share()
        backlog = [asyncio.ensure_future(greedy(lambda: release.wait(60))) for _ in range(20)]
        await asyncio.sleep(0)
        await asyncio.wait_for(modest(release.set), 30)
        return await asyncio.gather(*backlog)

    assert asyncio.run(flood()) == [True] * 20


def test_only_the_largest_journals_are_cut():
    assert fair_share([1, 50, 9, 70], 100) == 45
    assert fair_share([1, 50, 9], 100) > 100
