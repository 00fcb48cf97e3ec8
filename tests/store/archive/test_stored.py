"""History, snapshots and models in a folder. `tests/faults` has whole services with a store."""

import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace as Stub

import pytest
from pydantic import ValidationError

from freshrank.files.importing import pace as pacing
from freshrank.models.errors import DamagedError
from freshrank.store.archive import compaction, history, ownership
from freshrank.store.archive.blobs import open_blobs, read_blob, write_blob
from freshrank.store.archive.manifest import read_manifest
from freshrank.store.archive.objects import Folder, StoreError
from freshrank.store.archive.ownership import Ownership
from freshrank.store.archive.place import join_store
from freshrank.store.archive.registry import Registry
from freshrank.store.archive.tidying import remove_tenants, tidy_store
from freshrank.store.live.write import capture
from freshrank.store.records.batches import Batch
from freshrank.store.records.entries import Erase
from freshrank.store.redis.database import DatabaseSettings
from freshrank.store.redis.errors import RefusedError
from freshrank.store.redis.lease import Lease
from freshrank.store.repair.check import check
from tests.harness import KEYS, RedisServer, wait_for
from tests.needs import program
from tests.store.conftest import Store
from tests.toys import event, random_events

KINDS = "archive", "pages", "model_blobs", "import_blobs"


def use(store, folder):
    store.database.settings = DatabaseSettings(store=folder and str(folder))


def tidy(store):
    with (lease := Lease.take(store.database, "archive")).kept():
        tidy_store(store.database, lease, read_manifest(store.database).history_chunks())


def objects_in(folder):
    return {str(path.relative_to(folder)) for path in folder.glob("*/*/*/*")}


def pointed_at(store):
    values = (pair for kind in KINDS for pair in store.client.hgetall(KEYS + kind).items())
    return {value.removeprefix(digest) for digest, value in values}


def assert_all_is_in(folder, store):
    assert {name.encode() for name in objects_in(folder)} == pointed_at(store)
    assert check(store.database).problems == []


@pytest.fixture
def folder(store, tmp_path):
    use(store, folder := tmp_path / "a store")
    store.send("a", "b")
    store.publish(random_events(0, 200, 20, 10), rank=4)
    store.snapshot()
    return folder


def test_redis_holds_only_pointers_and_the_store_only_what_is_in_use(store, folder):
    for item in "cde":
        store.send(item)
        store.snapshot()
        assert_all_is_in(folder, store)
    assert store.items() == [*"abcde"]
    state = store.loader().load().state
    assert (state.events, state.about.model) == (5, 1)


def test_an_erasure_leaves_no_earlier_segment_or_page_with_the_user(store, folder):
    before = objects_in(folder)
    store.send("c", user="somebody")
    store.snapshot()
    theirs = {name for name in objects_in(folder) - before if "/archive/" in name}
    store.log.append(Erase("somebody"))
    store.snapshot()
    store.snapshot()
    assert theirs
    assert not theirs & objects_in(folder)
    assert store.items() == ["a", "b"]
    assert_all_is_in(folder, store)


def test_a_move_that_is_cut_short_at_any_object_can_be_run_again(store, tmp_path, monkeypatch):
    store.send("a", "b")
    store.publish(random_events(0, 200, 20, 10), rank=4)
    store.snapshot()
    use(store, folder := tmp_path / "store")
    put = Folder.put
    for allowed in itertools.count(0, 3):
        calls = itertools.count()

        def failing(self, name, data, calls=calls, allowed=allowed):
            put(self, name, data)
            if next(calls) >= allowed:
                raise StoreError("cut")

        monkeypatch.setattr(Folder, "put", failing)
        try:
            tidy(store)
            break
        except StoreError:
            assert store.items() == ["a", "b"]
            assert Registry(store.database).load(1)
    assert allowed > 3
    assert_all_is_in(folder, store)


def test_the_end_of_a_move_is_logged_once(store, tmp_path, caplog):
    caplog.set_level("INFO", "freshrank")
    store.send("a", "b")
    store.snapshot()
    use(store, tmp_path / "store")
    tidy(store)
    tidy(store)
    assert caplog.text.count("the move is done") == 1


def test_a_move_keeps_in_redis_what_the_store_only_pretends_to_take(store, tmp_path, monkeypatch):
    store.send("a", "b")
    store.snapshot()
    use(store, tmp_path / "store")
    Ownership.of(store.database).require()
    monkeypatch.setattr(Folder, "put", lambda *_: None)
    with pytest.raises(StoreError, match="lost what it had just taken"):
        tidy(store)
    assert store.items() == ["a", "b"]


@pytest.mark.parametrize("other", [None, "another"])
def test_another_store_or_none_is_refused_and_never_taken_for_damage(store, folder, other):
    before = store.dump()
    use(store, other and folder.with_name(other))
    for work in (join_store, check, lambda _: store.loader().load(), lambda _: store.items()):
        with pytest.raises(RefusedError, match="not this service's store" if other else "--store"):
            work(store.database)
    assert store.dump() == before
    use(store, shutil.move(folder, folder.with_name("renamed")))
    assert store.items() == ["a", "b"]


def test_the_log_is_not_trimmed_while_the_store_takes_nothing(store, folder, monkeypatch):
    def full(*_):
        raise StoreError("no space")

    store.send("c")
    captures = store.capture(), store.capture()
    entries = store.client.xrange(KEYS + "log")
    monkeypatch.setattr(Folder, "put", full)
    for captured in captures:
        with pytest.raises(StoreError):
            store.snapshot(captured)
    assert store.client.xrange(KEYS + "log") == entries
    assert store.items() == [*"abc"]


def test_nothing_is_deleted_once_the_store_has_lost_history(store, folder):
    store.send("c")
    captured = store.capture()
    for path in folder.glob("*/*/archive/*"):
        path.unlink()
    left = objects_in(folder)
    with pytest.raises(DamagedError, match="lost part of history"):
        store.snapshot(captured)
    assert objects_in(folder) == left
    assert "2 events of history are damaged" in check(store.database).problems[0]


def test_a_deletion_that_comes_late_spares_the_same_content_stored_again(
    store, folder, monkeypatch
):
    blobs, late = open_blobs(store.database), []
    blobs.delete(write_blob(blobs, b"content"), None)
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "delete", lambda self, names: late.append((self, names)))
        tidy(store)
    blob = write_blob(blobs, b"content")
    ((objects, names),) = late
    objects.delete(names)
    assert read_blob(blobs, blob) == b"content"


def test_a_collection_between_an_upload_and_its_pointer_loses_nothing(store, folder, monkeypatch):
    put = Folder.put

    def then_collect(self, name, data):
        put(self, name, data)
        monkeypatch.undo()
        tidy(store)
        assert self.get(name) is None

    monkeypatch.setattr(Folder, "put", then_collect)
    blob = write_blob(blobs := open_blobs(store.database), b"content")
    assert read_blob(blobs, blob) == b"content"


def test_a_redis_that_came_back_empty_deletes_nothing_from_the_store(store, folder):
    before = objects_in(folder)
    store.client.flushall()
    tidy(store)
    assert objects_in(folder) == before


def test_a_redis_that_lost_the_name_of_its_folder_finds_it_again(store, folder):
    store.client.delete("freshrank:store")
    store.send("c")
    store.snapshot()
    assert len(list(folder.iterdir())) == 1
    assert_all_is_in(folder, store)


def test_any_tenant_can_tell_the_name_of_the_folder(store, folder):
    store.client.rename(KEYS + "archive", "freshrank:tenant:north@1:archive")
    store.client.delete("freshrank:store")
    assert [join_store(store.database)] == [path.name for path in folder.iterdir()]


def test_an_old_copy_of_redis_deletes_none_of_the_history_that_came_after_it(store, folder):
    old = store.dump()
    store.send("c")
    store.snapshot()
    new, before = store.dump(), objects_in(folder)
    store.go_back_to(old)
    with pytest.raises(DamagedError, match="lost part of history"):
        tidy(store)
    assert objects_in(folder) == before
    store.go_back_to(new)
    assert store.items() == [*"abc"]


@pytest.fixture
def copy(store, folder, tmp_path):
    """Another Redis with the same keys, on the same store."""
    with RedisServer(program("redis-server"), tmp_path / "copy") as server:
        (other := Store(server)).go_back_to(store.dump())
        use(other, folder)
        yield other
        other.database.close()


def test_a_copy_of_redis_deletes_nothing_while_its_original_runs(store, folder, copy, monkeypatch):
    before = objects_in(folder)
    copy.send("only in the copy")
    with ThreadPoolExecutor() as pool:
        snapshot = pool.submit(copy.snapshot)
        wait_for(lambda: Ownership.of(store.database).is_ours() and snapshot.done())
        with pytest.raises(StoreError, match=r"another Redis uses .* Stop the copy"):
            snapshot.result()
    # Not even while the original restarts.
    monkeypatch.setattr(ownership, "_FIRST_WAIT_S", 0)
    Ownership.of(store.database).give_up()
    for _ in range(2):
        with pytest.raises(StoreError, match="another Redis"):
            remove_tenants(copy.database, ["default"])
    assert objects_in(folder) == before
    store.send("c")
    store.snapshot()
    assert store.items() == [*"abc"]
    assert_all_is_in(folder, store)


def test_a_copy_takes_over_from_a_redis_that_is_gone_and_keeps_it_out(
    store, folder, copy, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(ownership, "_FIRST_WAIT_S", 0)
        copy.send("c")
        copy.snapshot()
    assert not Ownership.of(store.database).is_ours()
    assert Ownership.of(copy.database).is_ours()
    with pytest.raises(StoreError, match="another Redis"):
        tidy(store)
    assert copy.items() == [*"abc"]
    assert_all_is_in(folder, copy)
    for path in folder.glob("*/*/archive/*"):
        path.unlink()
    with pytest.raises(StoreError, match="another Redis"):  # and not that history is damaged
        store.items()


def test_a_folder_that_was_given_up_is_taken_with_no_wait(store, copy):
    Ownership.of(store.database).give_up()
    assert Ownership.of(copy.database).is_ours()


def test_snapshots_wait_for_a_read_that_they_have_cut_short_for_too_long(
    store, folder, monkeypatch
):
    def read(found):
        if Lease.is_free(store.database, "archive"):
            assert len(tries) < 3, "it would never end"
            store.send(f"new {len(tries)}")
            store.snapshot()
            tries.append(found)
            monkeypatch.setattr(history, "MOST_WASTED_S", 0)
        return sum(map(len, found.tables()))

    tries = []
    assert history.read_history(store.database, read) == 3
    assert Lease.is_free(store.database, "archive")


def test_a_page_that_the_store_lost_is_stored_again(store, folder):
    for path in folder.glob("*/*/pages/*"):
        path.unlink()
    tidy(store)
    assert not store.client.exists(KEYS + "pages")
    for _ in range(2):
        store.snapshot()
    assert_all_is_in(folder, store)


def test_a_replica_with_no_store_puts_no_blob_back_into_redis(store, folder):
    use(store, None)
    with pytest.raises(RefusedError, match="--store"):
        write_blob(open_blobs(store.database), b"content")


def test_only_its_owner_may_enter_the_services_folder(folder):
    assert [path.stat().st_mode & 0o777 for path in folder.iterdir()] == [0o700]


def test_a_long_log_is_not_kept_for_the_older_snapshot(store, folder, monkeypatch):
    store.send("c")
    store.snapshot()
    assert len(read_manifest(store.database).snapshots) == 2
    monkeypatch.setattr(compaction, "TAIL_BYTES", 500)
    store.send(*"defghijk")
    store.snapshot()
    assert len(read_manifest(store.database).snapshots) == store.client.xlen(KEYS + "log") == 1
    assert_all_is_in(folder, store)


def test_the_log_is_archived_with_no_snapshot_and_a_replica_may_lag_by_one_round(
    store, folder, monkeypatch
):
    def archive(*items):
        store.send(*items)
        with (lease := Lease.take(store.database, "archive")).kept():
            compaction.store_events(store.database, lease, store.log.head().position)

    monkeypatch.setattr(compaction, "TAIL_BYTES", 500)
    archive(*"cdefgh")
    behind = store.loader().load()
    archive(*"ijklmn")
    archive("o")  # too little
    assert store.client.xlen(KEYS + "log") == 1 + 6 + 1
    behind.catch_up(store.log.head().position)
    assert behind.state.events == store.loader().load().state.events == 15
    assert store.items() == [*"abcdefghijklmno"]
    assert_all_is_in(folder, store)


def test_an_import_waits_for_the_archive_once_it_is_far_ahead(store, folder, monkeypatch):
    def sleep(_):
        waits.append(read_manifest(store.database).changes)
        store.snapshot()

    waits = []
    monkeypatch.setattr(pacing, "MOST_UNARCHIVED", 3)
    monkeypatch.setattr(pacing, "time", Stub(monotonic=lambda: 0, sleep=sleep))
    pace = pacing.Pace(Stub(state=Stub(position=0)), None, store.database, patience_s=5, rows=9)
    for item in "cdefghijk":
        store.send(item)
        pace(0.0, 0)
    assert waits == [2, 6]


def test_a_large_table_gets_larger_pages(store, monkeypatch):
    store.log.take(Batch([event(f"u{n}", f"i{n % 7}") for n in range(600)]))
    monkeypatch.setattr(capture, "_PAGE_BYTES", 256)
    many = len(store.capture().digests)
    monkeypatch.setattr(capture, "_MOST_PAGES", 2)
    few = store.capture()
    assert len(few.digests) <= 2 * len(few.rows) < many
    store.snapshot(few)
    assert store.loader().load().state.events == 600


@pytest.mark.parametrize(
    "url",
    [
        *("", " ", "gs://bucket", "s3://", "s3://key:secret@bucket/path", "s3:/bucket", "S3://b/c"),
        *("s3://b//c", "s3://b/../c", "s3://b/c?region=x", "s3://b/c d", "file://host/c", "a\0b"),
    ],
)
def test_a_store_must_be_a_folder_or_on_s3(url):
    with pytest.raises(ValidationError, match="must be a folder, or s3://bucket/path"):
        DatabaseSettings(store=url)
