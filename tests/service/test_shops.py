"""One process, and two shops."""

import asyncio
import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx

from freshrank.service.app import make_app
from freshrank.service.host import Host
from freshrank.service.http.access import Caller
from freshrank.settings import Settings
from freshrank.store.redis.database import Database
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import Heartbeat
from freshrank.store.replica.metrics import Metrics
from freshrank.store.replica.tables import LiveTables
from freshrank.store.shop import Shop
from freshrank.workers.rounds import take_turns
from freshrank.workers.updater import Updater
from tests.harness import wait_for


def test_two_shops_in_one_process_share_nothing(tmp_path, redis_server, monkeypatch):
    replica, stop, settings = Replica(tmp_path), threading.Event(), Settings()
    with contextlib.ExitStack() as running:
        database = running.enter_context(contextlib.closing(Database(settings, redis_server.url)))
        shops = [
            Shop(name, settings, own := database.of_tenant(name), own, LiveTables(replica, name))
            for name in ("north", "south")
        ]
        heart = running.enter_context(contextlib.closing(Heartbeat(replica, "updater", 30)))
        metrics = Metrics(replica, "updater-0")
        updaters = [Updater(shop, replica, heart, metrics, False) for shop in shops]
        host = running.enter_context(contextlib.closing(Host(settings, replica, shops, stop)))
        running.enter_context(ThreadPoolExecutor(1)).submit(take_turns, updaters, heart, stop)
        running.callback(stop.set)
        monkeypatch.setattr(host.access, "admit", lambda h, _: Caller(h[b"shop"].decode(), "admin"))
        app, _ = make_app(host)
        wait_for(host.is_ready)

        def call(shop, method, path, body=None):
            async def ask():
                transport = httpx.ASGITransport(app)
                async with httpx.AsyncClient(transport=transport, base_url="http://x") as client:
                    return await client.request(method, path, json=body, headers={"shop": shop})

            return asyncio.run(ask()).raise_for_status().json()

        for shop in ("north", "south"):
            event = {"user": "ann", "item": f"{shop}-mug", "id": "the same"}
            call(shop, "POST", "/v1/events?wait=true", event)
        for shop in ("north", "south"):
            items = call(shop, "GET", "/v1/trending")["items"]
            events = call(shop, "GET", "/v1/users/ann")["events"]
            assert [entry["item"] for entry in (*items, *events)] == [f"{shop}-mug"] * 2
