"""A replica of the real release that is not stopped for the upgrade loses nothing."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx

from freshrank.store.migrate import migration
from freshrank.store.opening import open_store
from freshrank.store.redis.database import Database, DatabaseSettings
from tests.harness import KEYS, wait_for
from tests.upgrade.ledger import Ledger
from tests.upgrade.release import TODAY

# What the release's own code can do to a store, given a hole that it found before the migration.
MEDDLE = """
import sys
from freshrank.models.errors import FreshrankError
from freshrank.store.records.entries import Erase
from freshrank.store.records.events import Event
from freshrank.store.redis.database import Database, DatabaseSettings
from freshrank.store.redis.jobs import Jobs
from freshrank.store.redis.log import Log
from freshrank.store.redis.lost_keys import Hole, fill_hole, rebuild_head

database = Database(DatabaseSettings(), sys.argv[1])
log, event = Log(database), Event("late", "i1", "view", None, None, 1, "late")
with database.client() as client:
    barred = {name: client.dump(database.key(name)) for name in ("head", "log")}
    for lost in ([], ["head"], ["log"], ["head", "log"]):
        for name, value in barred.items():
            client.restore(database.key(name), 0, value, replace=True)
        client.delete("nothing", *map(database.key, lost))
        for act in (
            lambda: rebuild_head(database),
            lambda: fill_hole(database, Hole(0, 0, int(sys.argv[2]), 5), (), True),
            log.open,
            lambda: log.append_events([event]),
            lambda: log.append(Erase("u1")),
            lambda: Jobs(database).request("request"),
        ):
            try:
                print("done" if act() else "declined")
            except FreshrankError:
                print("refused")
"""


def test_it_acknowledges_only_what_is_carried_over(
    release, launch, redis_server, tmp_path, monkeypatch
):
    flags, ledger, sending = ("--redis-url", redis_server.url), Ledger(), threading.Lock()
    old = launch(release, tmp_path / "data", *flags).wait_ready()
    ledger.send(old, ledger.walk(200))
    ledger.send(old, ledger.walk(3, user="erased"))
    old.snapshot()

    def keep_sending():
        """Until the first refusal."""
        with old.client() as client, contextlib.suppress(httpx.TransportError):
            while True:
                events = ledger.walk(2, value=1.5)
                with sending:
                    if not client.post("/v1/events", json=events).is_success:
                        return
                    ledger.record(events)

    def erase_and_snapshot():
        with sending:
            ledger.erase(old, "erased")
        old.snapshot()

    # Each of these comes after the archive and the models were copied, and before the last step.
    meanwhile = [
        erase_and_snapshot,
        lambda: old.retrain(tune=False),
        lambda: ledger.put(old, [{"item": "i1", "title": "Mug", "attributes": {"price": 3}}]),
    ]
    switch = migration._Migration._copy_log_and_switch

    def switch_late(*arguments):
        if meanwhile:
            meanwhile.pop(0)()
        switch(*arguments)

    monkeypatch.setattr(migration._Migration, "_copy_log_and_switch", switch_late)
    with (
        contextlib.closing(Database(DatabaseSettings(), redis_server.url)) as database,
        ThreadPoolExecutor(1) as pool,
    ):
        sender = pool.submit(keep_sending)
        try:
            wait_for(lambda: len(ledger.events) > 220)
            head = open_store(database)
            sender.result(60)
            assert old.process.wait(60) == 1
        finally:
            if old.process.poll() is None:
                old.kill()
    assert not meanwhile
    assert old.launch().process.wait(120) == 1
    assert old.log().count("upgrade Freshrank") >= 2

    client = redis_server.client
    before = {key: client.dump(key) for key in client.keys(f"{KEYS}*")}
    outcomes = release.python("-c", MEDDLE, redis_server.url, str(head.position)).split()
    assert len(outcomes) == 24 and "done" not in outcomes
    assert {key: client.dump(key) for key in before} == before

    new = launch(TODAY, old.folder, *flags).wait_ready()
    ledger.check(new)
    assert new.status()["model"] == 1
