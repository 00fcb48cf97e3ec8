"""A memory budget sends users to disk, and changes nothing else."""

import gc
import json
import mmap
import os
import random
import re
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from freshrank.files.importing import pace as pacing
from freshrank.models.online import tables as t
from freshrank.models.online.ledger import user_events
from freshrank.settings import Settings
from freshrank.store.archive import compaction
from freshrank.store.live import paging
from freshrank.store.live.memory import Memory
from freshrank.store.live.read.status import cache_errors
from freshrank.store.live.state import State, layout_of
from freshrank.store.live.write import succession, writer
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.capture import capture
from freshrank.store.live.write.rebuild import Rebuild
from freshrank.store.records.batches import Batch
from freshrank.store.records.entries import Erase, Events, Merge
from freshrank.store.records.events import LATEST_US, event_table, with_arrival
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.replica import budget as budgets
from freshrank.store.replica.budget import Budget, BudgetError, is_on_disk
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.tables import LiveTables
from freshrank.workers.updater import loading, snapshotting
from tests.harness import KEYS, STILL, grouped_events, run_command, wait_for
from tests.toys import event, random_events, recommend

USERS, ITEMS = 150, 60


@pytest.fixture
def disk(tmp_path):
    if not is_on_disk(tmp_path):
        pytest.skip("the folder for temporary files is kept in memory; set TMPDIR to a disk")
    return tmp_path


def history(seed, count):
    """In no order of time, with reloads and idle events."""
    chance, events = random.Random(seed), random_events(seed, count, USERS, ITEMS)
    events = [e._replace(timestamp=chance.randrange(count) * t.HOUR) for e in events]
    events += [e._replace(timestamp=e.timestamp + t.MINUTE) for e in events[::5]]
    return events + [event(e.user, e.item, "remove_from_cart", timestamp=7) for e in events[::9]]


def links(state):
    """Each user's and each item's list."""
    events, names = state.ledger.events, (state.user_ids.text, state.item_ids.text)

    def told(row):
        found = events[row]
        return names[0](found["user"]), names[1](found["item"]), found["time"], found["sequence"]

    def of_item(item):
        row = item["newest"]
        while row != t.NONE:
            yield told(row)
            assert (events["item_before"][row] == t.NONE) == (row == item["last"])
            row = events["item_before"][row]

    users = [list(map(told, user_events(state.ledger, u))) for u in range(state.count(t.USERS))]
    items = [list(of_item(item)) for item in state.ledger.items[: state.count(t.ITEMS)]]
    return sorted(users), sorted(items)


@pytest.mark.parametrize("seed", range(3))
def test_a_rebuild_in_parts_links_events_as_learning_them_in_order_does(
    seed, tmp_path, monkeypatch
):
    monkeypatch.setattr(writer, "_PART_ROWS", 97)
    monkeypatch.setattr(paging, "_STEP_BYTES", 2000)
    monkeypatch.setattr(paging, "_LARGE_BYTES", 1)
    stored = with_arrival(event_table(events := history(seed, 1000)), LATEST_US)
    tables = [stored[start : start + 300] for start in range(0, len(stored), 300)]
    rebuilt = Rebuild(tables, None, KNOWN_TYPES, paging.Scratch(tmp_path)).state(None)
    assert not list(tmp_path.iterdir())

    one_by_one = writer.Writer(Builder(event_table([])).state(None))
    one_by_one.record(one_by_one.encode(event_table(sorted(events, key=lambda e: e.timestamp))))
    assert rebuilt.ledger.users["idle"].any()
    assert links(rebuilt) == links(one_by_one.state)


def lists_in(state):
    return [recommend(state, str(user), explain=True) for user in range(0, USERS, 6)]


@pytest.mark.parametrize("seed", range(2))
def test_a_small_budget_changes_no_list(seed, store, disk, monkeypatch):
    monkeypatch.setattr(succession, "LEAST_EVENTS", 0)
    monkeypatch.setattr(paging, "_LARGE_BYTES", 1)
    monkeypatch.setattr(paging, "_LONGEST_WAIT_S", 0)
    monkeypatch.setattr(budgets, "_COUNTING_SHARE", 1)
    monkeypatch.setattr(budgets, "_COUNT_S", 0)
    chance, events = random.Random(seed), history(seed, 2000)
    store.log.append(Events(event_table(events)))
    store.publish(events, rank=4, taste_rank=2)
    budget = Budget(replica := Replica(disk / "data"))
    loaders = store.loader(), store.loader(LiveTables(replica, "default").folders())
    loaders[1].budget = budget

    def learn():
        store.log.take(Batch(history(chance.randrange(1000), 40)))

    def edit():
        gone, merged, heir = map(str, chance.sample(range(USERS), 3))
        store.log.append(Erase(gone))
        store.log.append(Merge(merged, heir))

    def switch():
        store.publish(events, rank=chance.choice([4, 8]), taste_rank=2)
        for n, loader in enumerate(loaders):
            followers[n].catch_up(store.log.head().position)
            followers[n] = loader.follow(followers[n], loader.prepare(followers[n], 1))

    def rebuild():
        followers[:] = [loader.build(1) for loader in loaders]

    def restart():
        store.snapshot(capture(followers[1].state))
        followers[:] = [loader.load(1) for loader in loaders]

    def only_items_are_in_memory():
        figures = budget.figures()
        return figures["resident_bytes"] == figures["items_bytes"] > 0

    monkeypatch.setattr(succession, "_MOST_CHANGED", 1)
    with budget.keeping(1), budget.following():
        followers = [loader.load(1) for loader in loaders]
        for step in chance.sample([learn, learn, edit, edit, switch, rebuild, restart], 7):
            step()
            for follower in followers:
                follower.catch_up(store.log.head().position)
            (memory := followers[1].state.memory).serve(keep_items=True)
            wait_for(only_items_are_in_memory, 30)
            dropped = budget.figures()["dropped_bytes"]
            reader = State(Memory.attach(memory.path, layout_of))
            assert lists_in(reader) == lists_in(followers[0].state), step
            assert max(cache_errors(reader).values()) < 1e-6
            wait_for(lambda: budget.figures()["dropped_bytes"] > dropped)  # noqa: B023


def test_the_pages_that_are_in_use_stay_and_the_others_go(disk):
    budget = Budget(replica := Replica(disk))
    cells = paging.Scratch(LiveTables(replica, "default").folder).empty(64 << 20, np.uint8)
    cells[:] = 7
    (file,) = paging.mapped_files(replica.shops)
    os.fsync(file.descriptor)
    with budget.keeping(limit := 16 << 20):
        pass  # the test turns the hand itself
    used = [(file, start, mmap.PAGESIZE) for start in range(0, len(cells), 16 << 20)]
    for _ in range(4):
        assert all(cells[start] == 7 for _, start, _ in used)
        budget.sweep()
    assert 0 < budget.figures()["resident_bytes"] <= limit
    assert budgets.resident_bytes([(file, 0, len(cells))]) <= limit
    assert budgets.resident_bytes(used) == len(used) * mmap.PAGESIZE
    assert (cells == 7).all()


def test_a_budget_too_small_for_the_items_is_refused_with_one_that_will_do(disk, local):
    items = [{"item": f"i{n}", "title": f"shoe {n}"} for n in range(6000)]
    service = local(*STILL, "--memory-budget", "1MB", name="shop")
    assert service.http.put("/v1/items", json=items).is_success
    service.settled()
    (warning,) = wait_for(lambda: service.status()["warnings"])
    assert "outgrown memory_budget" in warning
    assert len(service.recommend()) == 10
    service.stop()

    service = local(*STILL, "--memory-budget", "1MB", name="shop", ready=False)
    wait_for(lambda: not service.is_running())
    with pytest.raises(BudgetError, match="memory_budget is too small") as refusal:
        service.stop()
    needed = re.search(r"raise it to (\d+MB)", str(refusal.value))[1]
    gc.collect()  # the tables of the first are in this process too
    service = local(*STILL, "--memory-budget", needed, name="shop")
    assert wait_for(lambda: service.status()["memory_budget"]["items_bytes"]) > 750_000
    assert not service.status()["warnings"]
    assert "freshrank_budget_dropped_bytes_total" in service.http.get("/metrics").text
    shown = run_command("status", "--url", service.url).stdout
    assert re.search(rf"memory +[\d.]+ of [\d.]+ MB, within {needed[:-2]}.0 MB", shown)


def test_a_budget_that_is_too_small_for_a_first_model_stops_a_load(disk, serve):
    (path := disk / "events.csv").write_text(
        "user,item\n" + "".join(f"u{n % 9},i{n}\n" for n in range(900))
    )
    refused = serve("--load", path, "--rank", 256, "--memory-budget", "1MB", ready=False)
    assert refused.process.wait(200) == 1
    assert re.search(r"memory_budget is too small: .* raise it to [2-9]MB", refused.log())
    assert "ready: " not in refused.log()


def test_a_long_backlog_is_left_to_a_rebuild_and_writes_are_taken_meanwhile(
    disk, local, monkeypatch
):
    monkeypatch.setattr(budgets, "LEAST_BACKLOG", 100)
    monkeypatch.setattr(budgets, "_BYTES_AN_EVENT", 1000)
    service = local(*STILL, "--memory-budget", "1MB", "--max-lag", 50)
    service.send(first := grouped_events(users=2))
    built, go = loading.Loader._built, threading.Event()
    monkeypatch.setattr(loading.Loader, "_built", lambda *given: go.wait(60) and built(*given))
    many = grouped_events(users=300, groups="c")
    assert service.http.post("/v1/events", json=many).status_code == 202
    wait_for(lambda: service.tables.awaits_rebuild[0])
    assert service.http.post("/v1/events", json={"user": "late", "item": "a1"}).status_code == 202
    assert service.status()["events"] == len(first)
    go.set()
    assert service.settled()["events"] == len(first) + len(many) + 1
    wait_for(lambda: not service.tables.awaits_rebuild[0])
    assert service.status()["applied"] <= len(first) + 1


def test_an_import_that_is_left_to_a_rebuild_passes_through_redis(
    disk, redis_server, local, monkeypatch
):
    monkeypatch.setattr(budgets, "LEAST_BACKLOG", 100)
    monkeypatch.setattr(budgets, "_BYTES_AN_EVENT", 10_000)
    for module in (compaction, snapshotting):
        monkeypatch.setattr(module, "TAIL_BYTES", 1000)
    flags = "--redis-url", redis_server.url, "--store", disk / "store", "--memory-budget", "1MB"
    service, client = local(*STILL, *flags), redis_server.client

    def archived():
        manifest = json.loads(client.get(KEYS + "manifest") or '{"segments": []}')
        return sum(segment["rows"] for segment in manifest["segments"])

    client.set(KEYS + "importing", 1)  # as an import does for as long as it runs
    for n in range(1, 4):
        assert service.http.post("/v1/events", json=grouped_events(seed=n)).status_code == 202
        wait_for(lambda n=n: archived() == 320 * n)
    assert (client.xlen(KEYS + "log"), service.status()["events"]) == (2, 0)
    client.delete(KEYS + "importing")
    assert service.settled()["events"] == 960
    service.send({"user": "late", "item": "a1"})
    assert service.status()["applied"] == 1
    wait_for(lambda: archived() >= 960 and json.loads(client.get(KEYS + "manifest"))["snapshots"])


@pytest.mark.parametrize(("share", "waits"), [(0.5, False), (0.99, True)])
def test_an_import_does_not_wait_for_tables_on_disk_to_learn_much_of_it(
    tmp_path, monkeypatch, share, waits
):
    def sleep(_):
        view.state.position += 1

    view = Stub(state=Stub(position=0, events=10**6), awaits_rebuild=[0])
    monkeypatch.setattr(Budget, "binds", lambda *_: True)
    monkeypatch.setattr(pacing, "time", Stub(monotonic=lambda: 0, sleep=sleep))
    database = Stub(settings=Stub(store=None))
    pace = pacing.Pace(view, Budget(Replica(tmp_path)), database, patience_s=5, rows=10**6)
    for position in (10, 20):
        pace(share, position)
    assert view.state.position == 10 * waits


def test_a_budget_that_nothing_could_keep_is_refused():
    assert Settings(memory_budget="1.5GB").memory_budget == 1_500_000_000
    for wrong in ({"memory_budget": "lots"}, {"memory_budget": 0}, {"shared_memory": True}):
        with pytest.raises(ValueError, match="memory_budget"):
            Settings(**{"memory_budget": "1GB"} | wrong)
    in_memory = tempfile.TemporaryDirectory(dir="/dev/shm")
    with in_memory as folder, pytest.raises(BudgetError, match="needs a disk"):
        Budget(Replica(Path(folder))).keeping(10**9)
