"""The migration under kills, rivals, failovers, a full Redis and damage."""

import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import msgspec
import pytest

from freshrank.models.errors import IncompatibleError, NewerFormatError
from freshrank.serve.demo_guard import claim_for_demo
from freshrank.service.list_counts import ListCounter
from freshrank.store.archive.export import events_by_time
from freshrank.store.archive.history import events_of, read_history
from freshrank.store.jobs import Jobs
from freshrank.store.list_counts import add_lists, read_lists
from freshrank.store.log.imported import inherited_imports
from freshrank.store.log.journal import Journal
from freshrank.store.log.stream import Log
from freshrank.store.migrate import migration
from freshrank.store.migrate.folder import migrate_folder
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.records.events import happened, records
from freshrank.store.records.list_ids import list_id, tag_of
from freshrank.store.records.positions import parse_position
from freshrank.store.redis.database import Database, DatabaseSettings, UnavailableError
from freshrank.store.redis.errors import NotOpenError
from freshrank.store.repair.check import check, quick_findings
from freshrank.store.repair.rewind import restore_lost
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.tables import LiveTables
from tests.harness import KEYS, run_command, wait_for
from tests.store.migrate.conftest import answers_of, digest_of
from tests.toys import event

RELEASED = ["format_1", "format_2", "format_1_dump", "format_2_dump"]
LEASE = f"{KEYS}lease:migration".encode()
BARRED = "head", "log", "manifest", "archive", "pages", "model_blobs", "queue"


def contents(client):
    """Every key's value, but for the migration's lease and the random key of people's hashes."""
    reads = {
        b"string": client.get,
        b"hash": client.hgetall,
        b"set": client.smembers,
        b"list": lambda key: client.lrange(key, 0, -1),
        b"stream": client.xrange,
    }
    keys = set(client.scan_iter()) - {LEASE, f"{KEYS}people".encode()}
    return {key: reads[client.type(key)](key) for key in keys}


def dump(client):
    return {key: client.dump(key) for key in client.scan_iter()}


def go_back_to(client, dumped):
    client.flushall()
    for key, value in dumped.items():
        client.restore(key, 0, value)


def assert_whole(database, sample):
    answers = answers_of(sample)
    exported = [record for table in events_by_time(database) for record in records(table)]
    assert digest_of(exported) == (answers.get("export_sha256") or digest_of(answers["export"]))
    report = check(database)
    assert (report.problems, report.models) == ([], len(answers["models"]["models"]))


class Killed(BaseException):
    pass


class Interrupted(Database):
    """Calls `before` ahead of each of its own thread's commands. Its lease is never given up."""

    def __init__(self, url, before):
        super().__init__(DatabaseSettings(), url)
        self._before, self._thread = before, threading.current_thread()

    def client(self):
        if threading.current_thread() is not self._thread:
            raise UnavailableError("killed")
        self._before()
        return super().client()


def open_with(server, step, happening):
    """Open the store, and have something happen from that step on. False if there is no such."""
    steps, happened = count(), []

    def before():
        if next(steps) >= step:
            happened.append(happening(not happened))

    with contextlib.closing(Interrupted(server.url, before)) as database:
        open_store(database)
    return bool(happened)


@pytest.mark.parametrize("sample", RELEASED)
def test_a_kill_at_any_step_changes_nothing_or_everything(stored, sample):
    def kill(_):
        raise Killed

    server = stored(sample)
    client, outcomes = server.client, []
    start, before = dump(client), contents(client)
    open_store(server.database)
    assert_whole(server.database, sample)
    after = contents(client)
    left = {key.decode() for key in after if not key.startswith(KEYS.encode())}
    assert left == {f"freshrank:{name}" for name in BARRED}

    for step in count():
        go_back_to(client, start)
        with contextlib.suppress(Killed):
            open_with(server, step, kill)
            break
        found = contents(client)
        outcomes.append(found == after)
        assert found == after or found.items() >= before.items(), step
        client.hset(LEASE, "until", 0)  # as if its time had passed
        open_store(server.database)
        assert contents(client) == after, step
    assert outcomes == sorted(outcomes)
    assert outcomes.count(False) > 20 and any(outcomes)


def test_a_second_migrator_waits_or_takes_over_at_any_step(stored):
    server = stored("format_2")
    client, start, waited = server.client, dump(server.client), []
    open_store(server.database)
    after = contents(client)

    def take_over(is_first):
        if is_first:
            try:
                open_store(server.database)
            except NotOpenError:
                waited.append(True)
                client.hset(LEASE, "until", 0)  # as if the first had been paused for too long
                open_store(server.database)
            Log(server.database).take(Batch([event("late", "a1")]))

    for step in count():
        go_back_to(client, start)
        with contextlib.suppress(UnavailableError):
            if not open_with(server, step, take_over):
                break
        head = open_store(server.database)
        assert head.events == int(after[f"{KEYS}head".encode()][b"events"]) + 1, step
        assert check(server.database).problems == [], step
    assert len(waited) > 20


def test_an_address_that_was_stored_with_capitals_is_found(stored):
    server = stored("format_2")
    previous, units = server.client.hmget("freshrank:head", "position", "units")
    rows = [["Ann@Example.com", "a1", "view", None, None, 5, None]]
    fields = {"previous": previous, "units": int(units) + 1, "kind": "events", "repeats": ""}
    position = server.client.xadd("freshrank:log", fields | {"data": msgspec.msgpack.encode(rows)})
    server.client.hset("freshrank:head", mapping={"position": position, "units": fields["units"]})
    open_store(server.database)
    assert events_of(server.database, "ann@example.com")["item"].to_pylist() == ["a1"]


def test_replicas_that_start_at_once_all_find_it_whole(stored):
    server = stored("format_2_dump")

    def opened():
        with contextlib.suppress(NotOpenError):
            return open_store(server.database)

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(wait_for, [opened] * 4))) == 1
    assert_whole(server.database, "format_2_dump")


def test_a_failover_that_takes_any_step_back_loses_nothing(stored, monkeypatch):
    monkeypatch.setattr(migration, "ENTRIES_AT_ONCE", 5)
    server = stored("format_2")
    client, start = server.client, dump(server.client)
    open_store(server.database)
    after = contents(client)
    for step in count():
        go_back_to(client, start)
        replica, later = {}, count()

        def fall_behind(is_first, replica=replica, later=later):
            if is_first:
                replica.update(dump(client))
            if next(later) == 3:
                go_back_to(client, replica)

        with contextlib.suppress(UnavailableError):
            if not open_with(server, step, fall_behind):
                break
        client.hset(LEASE, "until", 0)
        open_store(server.database)
        assert contents(client) == after, step


def test_nothing_is_read_or_written_before_it(stored):
    server = stored("format_2")
    database, before = server.database, contents(server.client)
    for use in (
        lambda: Log(database).take(Batch([event("u", "i")])),
        lambda: Log(database).admit("categories", ["new"]),
        lambda: Jobs(database).request("request"),
        lambda: add_lists(database, 1, 1, {5: 5}),
        lambda: events_by_time(database),
        lambda: inherited_imports(database),
    ):
        with pytest.raises(UnavailableError, match="head is missing"):
            use()
    assert contents(server.client) == before


def test_the_command_that_checks_migrates_first(stored):
    server = stored("format_1")
    assert run_command("check", "--redis-url", server.url).stdout.startswith("All is well")
    assert_whole(server.database, "format_1")


def test_it_goes_past_maxmemory_unless_redis_would_evict(stored):
    server = stored("format_2_dump")
    client, before = server.client, contents(server.client)
    client.config_set("maxmemory", client.info()["used_memory"] * 3 // 2)
    client.config_set("maxmemory-policy", "allkeys-lru")
    with pytest.raises(IncompatibleError, match="might evict"):
        open_store(server.database)
    assert contents(client) == before
    client.config_set("maxmemory-policy", "noeviction")
    client.config_set("maxmemory", 1)
    open_store(server.database)
    assert_whole(server.database, "format_2_dump")


@pytest.mark.parametrize("lost", ["head", "manifest", "manifest:copy", "pages"])
def test_a_key_that_can_be_done_without_may_be_lost_before_it(stored, lost):
    server = stored("format_2_dump")
    server.client.delete(f"freshrank:{lost}")
    head = open_store(server.database)
    assert head.model == 3 and head.held
    check(server.database, repair=lost == "head")
    assert_whole(server.database, "format_2_dump")


@pytest.mark.parametrize(
    "lost",
    [["archive"], ["log"], ["manifest", "manifest:copy"], ["head", "log", "manifest"], ["entry"]],
)
def test_a_store_that_lacks_history_is_left_as_it_is(stored, lost):
    server = stored("format_2_dump")
    client = server.client
    if lost == ["entry"]:
        client.xdel("freshrank:log", client.xrevrange("freshrank:log", count=3)[-1][0])
    client.delete(*(f"freshrank:{key}" for key in lost))
    before = contents(client)
    with pytest.raises(IncompatibleError, match=r"cannot be migrated.*Nothing was changed"):
        open_store(server.database)
    assert contents(client) == before


def test_a_damaged_model_and_a_foreign_entry_are_reported_as_before(stored):
    server = stored("format_2")
    client = server.client
    client.hset("freshrank:model_blobs", min(client.hkeys("freshrank:model_blobs")), "torn")
    client.xadd("freshrank:log", {"anything": "else"})
    open_store(server.database)
    (problem,) = check(server.database).problems
    assert problem.startswith("model") and client.hlen(f"{KEYS}set_aside") == 1


@pytest.mark.parametrize("key", ["freshrank:head", f"{KEYS}head", f"{KEYS}manifest"])
def test_a_newer_format_is_refused_untouched(store, key):
    if key.endswith("head"):
        store.client.hset(key, "format", 4)
    else:
        store.client.set(key, '{"format": 4}')
    before = contents(store.client)
    with pytest.raises(NewerFormatError, match=r"has format 4.*upgrade Freshrank"):
        open_store(store.database)
    assert contents(store.client) == before


def test_data_of_a_release_never_replaces_todays(stored):
    server = stored("format_1")
    released = dump(server.client)
    open_store(server.database)
    for key, value in released.items():
        server.client.restore(key, 0, value, replace=True)
    with pytest.raises(IncompatibleError, match="delete the keys of one"):
        open_store(server.database)


def test_another_prefix_and_another_tenant_are_left_alone(stored):
    server = stored("format_2")
    before = contents(server.client)
    for prefix in ("fresh*", "freshrank:lists"):
        with contextlib.closing(Database(DatabaseSettings(redis_prefix=prefix), server.url)) as one:
            assert open_store(one).changes == 0
    assert contents(server.client).items() >= before.items()
    assert open_store(server.database.of_tenant("other")).changes == 0
    assert_whole(server.database, "format_2")
    assert Log(server.database.of_tenant("other")).head().events == 0


@pytest.mark.parametrize("sample", RELEASED)
def test_it_notes_whether_the_first_release_imported_anything(stored, sample):
    open_store(database := stored(sample).database)
    assert inherited_imports(database) == (sample != "format_2")


def test_a_demo_of_the_first_release_is_known_by_a_viewer(stored, monkeypatch):
    monkeypatch.setattr(migration, "_DEMO_VIEWER", "a-u1")
    for sample, outcome in {
        "format_1": contextlib.nullcontext(),
        "format_1_dump": pytest.raises(ValueError, match="holds other data"),
    }.items():
        open_store(database := stored(sample).database)
        with outcome:
            claim_for_demo(database)


def test_an_event_that_the_first_release_took_from_the_future_gets_an_arrival(stored):
    open_store(database := stored("format_1_dump").database)
    tables = read_history(database, lambda history: list(history.tables()))
    latest = max(max(happened(table).to_pylist()) for table in tables)
    assert latest < max(max(table["timestamp"].to_pylist()) for table in tables) - 10**15


@pytest.mark.parametrize("ahead", [0, 7])
def test_a_bookmark_of_the_release_still_tells_what_redis_lacks(stored, tmp_path, ahead):
    server = stored("format_2")
    first, position, changes = server.client.hmget("freshrank:head", "born", "position", "units")
    first, position = (parse_position(text) for text in (first, position))
    replica, place = Replica(tmp_path / "data"), [position + ahead, int(changes) + ahead]
    (replica.run / "bookmark.json").write_text(json.dumps([first, place]))
    migrate_folder(replica)
    bookmark = LiveTables(replica, "default").folder / "bookmark.json"
    open_store(server.database)
    restore_lost(server.database, Journal(0, bookmark), lambda: None)
    found = [warning[:12] for warning in quick_findings(server.database)]
    assert found == ["REDIS LOST 7"] * bool(ahead)


def test_counts_of_lists_that_a_killed_release_had_not_sent_are_sent(store, tmp_path):
    replica, listed = Replica(tmp_path / "data"), list_id("home", "ours", 1)
    ListCounter(tmp_path / "killed", store.database).count(listed)
    (tmp_path / "killed.lists").rename(replica.run / "lists-0.counts")  # it has the same layout
    migrate_folder(replica)
    ListCounter(LiveTables(replica, "default").folder / replica.seat("api"), store.database).flush()
    (hours,) = read_lists(store.database, [tag_of(listed)]).values()
    assert sum(hours.values()) == 1
