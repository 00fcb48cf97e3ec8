"""Nothing is deleted on doubt, and `check` rebuilds what can be rebuilt."""

from itertools import count

import pyarrow as pa
import pytest

from freshrank.files.importing.catalogue import import_items
from freshrank.files.importing.importer import import_events
from freshrank.files.reader import read_events, read_items
from freshrank.models.errors import DamagedError
from freshrank.models.online.recipe import Recipe
from freshrank.store.archive import compaction as archive
from freshrank.store.archive.history import current_catalogue
from freshrank.store.archive.manifest import Segment
from freshrank.store.archive.registry import Registry
from freshrank.store.jobs import Jobs
from freshrank.store.live.write.build import Builder
from freshrank.store.log.journal import Journal
from freshrank.store.opening import open_store
from freshrank.store.records import formats
from freshrank.store.records.entries import ScenarioChange
from freshrank.store.records.events import event_table
from freshrank.store.records.user_attributes import UserChange
from freshrank.store.redis.database import UnavailableError
from freshrank.store.redis.lease import Lease, LeaseLostError
from freshrank.store.repair.check import check, quick_findings
from freshrank.store.repair.lost_keys import fill_hole, find_hole
from freshrank.workers.trainer.fit import fit_interest
from tests.harness import KEYS
from tests.toys import random_events

ALL = [*"abcde"]


@pytest.fixture
def filled(store):
    """Three events in the archive, and two more in the log."""
    for items in ("ab", "c"):
        store.send(*items)
        store.snapshot()
    store.send(*"de")
    assert check(store.database) == ([], [], 3, 0)
    return store


def test_a_failover_during_a_snapshot_commits_nothing(filled, monkeypatch):
    capture, write = filled.capture(), archive._write

    def write_to_the_old_primary(*arguments):
        replica = filled.dump()
        manifest = write(*arguments)
        filled.go_back_to(replica)
        return manifest

    with monkeypatch.context() as patch, pytest.raises(UnavailableError, match="failover"):
        patch.setattr(archive, "_write", write_to_the_old_primary)
        filled.snapshot(capture)
    assert (filled.items(), check(filled.database).problems) == (ALL, [])
    filled.snapshot()
    assert check(filled.database).events == 5


@pytest.mark.parametrize("lost", [["manifest"], []])
def test_without_a_manifest_the_archive_is_kept_until_a_repair(filled, lost):
    capture, before = filled.capture(), filled.client.hgetall(f"{KEYS}archive")
    filled.client.set(f"{KEYS}manifest", "{ torn")
    for key in lost:
        filled.client.delete(f"{KEYS}{key}")
    with pytest.raises(DamagedError, match="freshrank check --repair"):
        filled.snapshot(capture)
    assert filled.client.hgetall(f"{KEYS}archive") == before
    assert f"{KEYS}manifest" in quick_findings(filled.database)[0]
    assert len(check(filled.database).problems) == 1

    report = check(filled.database, repair=True)
    assert (len(report.repaired), report.problems, filled.items()) == (1, [], ALL)
    filled.snapshot()
    assert (filled.items(), quick_findings(filled.database)) == (ALL, [])


def test_a_lost_copy_of_the_manifest_is_made_again(filled):
    filled.client.delete(f"{KEYS}manifest:copy")
    assert "manifest:copy is missing" in quick_findings(filled.database)[0]
    assert check(filled.database, repair=True).problems == []
    filled.client.delete(f"{KEYS}manifest")
    assert filled.items() == ALL


@pytest.mark.parametrize("also", [[], ["head"]])
def test_without_its_copy_too_the_archive_is_kept_and_not_guessed_at(filled, also):
    capture, before = filled.capture(), filled.client.hgetall(f"{KEYS}archive")
    filled.client.delete(*map(filled.database.key, ["manifest", "manifest:copy", *also]))
    open_store(filled.database)
    with pytest.raises(DamagedError):
        filled.snapshot(capture)
    assert "restore a backup" in check(filled.database, repair=True).problems[0]
    assert filled.client.hgetall(f"{KEYS}archive") == before


def test_a_failover_that_takes_a_commit_back_deletes_nothing(filled, monkeypatch):
    """The manifest is read from the old primary, and the deletions go to the new one."""
    capture, swap, keep_only, replica = (
        filled.capture(),
        archive.swap_manifest,
        archive.keep_only,
        {},
    )

    def swap_on_the_old_primary(*arguments, **options):
        replica.update(filled.dump())
        return swap(*arguments, **options)

    def delete_on_the_new(*arguments):
        if replica:
            filled.go_back_to(replica)
        keep_only(*arguments)

    with monkeypatch.context() as patch, pytest.raises(LeaseLostError):
        patch.setattr(archive, "swap_manifest", swap_on_the_old_primary)
        patch.setattr(archive, "keep_only", delete_on_the_new)
        filled.snapshot(capture)
    assert (filled.items(), check(filled.database).problems) == (ALL, [])


def test_lost_history_is_given_up_only_when_asked(filled):
    capture = filled.capture()
    filled.client.delete(f"{KEYS}archive")
    with pytest.raises(DamagedError):
        filled.snapshot(capture)
    assert "3 events of history are missing" in quick_findings(filled.database)[0]
    assert "--accept-loss" in check(filled.database, repair=True).problems[0]
    assert check(filled.database, repair=True, accept_loss=True).problems == []
    filled.snapshot()
    assert filled.items() == [*"de"]


def test_only_a_full_check_finds_a_flipped_bit(filled):
    for field, chunk in filled.client.hgetall(f"{KEYS}archive").items():
        filled.client.hset(f"{KEYS}archive", field, bytes([chunk[0] ^ 1]) + chunk[1:])
    assert quick_findings(filled.database) == []
    report = check(filled.database, repair=True)
    assert [text[:21] for text in report.repaired] == ["a snapshot is damaged"] * 2
    assert [text[:31] for text in report.problems] == ["3 events of history are damaged"]


def test_a_lost_head_is_rebuilt_and_never_starts_a_second_log(filled):
    before = filled.log.head()._replace(snapshot_request=0)
    filled.client.delete(f"{KEYS}head")
    with pytest.raises(UnavailableError, match="head is missing"):
        filled.send("f")
    assert open_store(filled.database) == before
    filled.send("f")
    assert filled.items() == [*ALL, "f"]
    assert f"{KEYS}head vanished" in quick_findings(filled.database)[0]
    assert check(filled.database, repair=True).problems == []


@pytest.mark.parametrize("later", ["", "fg"])
@pytest.mark.parametrize("journal_bytes", [1 << 20, 400, 0])
def test_a_lost_log_comes_back_as_far_as_a_journal_has_it(filled, tmp_path, later, journal_bytes):
    journal, head = Journal(journal_bytes, tmp_path / "bookmark"), filled.log.head()
    journal.catch_up(filled.database, head.first, head.position)
    filled.client.delete(f"{KEYS}log")
    filled.send(*later)
    assert "lacks 2 events" in quick_findings(filled.database)[0]
    hole, lost = find_hole(filled.database), {1 << 20: "", 400: "d", 0: "de"}[journal_bytes]
    assert fill_hole(filled.database, hole, journal.entries(), accept_loss=False) == (not lost)
    if lost:
        assert fill_hole(filled.database, hole, journal.entries(), accept_loss=True)
        assert f"REDIS LOST {len(lost)} events" in check(filled.database, repair=True).problems[0]
    filled.snapshot()
    assert filled.items() == sorted({*ALL, *later} - {*lost})


def test_lost_ids_are_remembered_again(filled):
    filled.client.delete(f"{KEYS}ids")
    filled.send("f")
    assert "may count twice" in quick_findings(filled.database)[0]
    assert check(filled.database, repair=True).problems == []
    filled.send(*"aef")
    assert filled.items() == [*ALL, "f"]


def load(store, folder, key, item):
    (path := folder / "file.csv").write_text(f"user,item,title\nu,{item},T\n")
    if key == "imported":
        with read_events(path) as file:
            import_events(store.database, file)
    else:
        with read_items(path) as file:
            import_items(store.database, file, once=True)


@pytest.mark.parametrize("key", ["imported", "imported:items"])
def test_a_lost_record_of_imports_is_a_warning_until_a_repair(store, tmp_path, key):
    load(store, tmp_path, key, "a")
    for later in ("bc", "d", ""):
        assert quick_findings(store.database) == []
        store.client.delete(f"{KEYS}{key}")
        for item in later:  # these make the key anew
            load(store, tmp_path, key, item)
        (warning,) = quick_findings(store.database)
        assert f"{KEYS}{key} vanished" in warning and warning.endswith("--repair'")
        assert check(store.database, repair=True).problems == []


def test_imports_that_are_forgotten_with_lost_history_are_no_further_loss(store, tmp_path):
    load(store, tmp_path, "imported", "a")
    store.snapshot()
    store.client.delete(f"{KEYS}archive")
    report = check(store.database, repair=True, accept_loss=True)
    assert (report.problems, "imported" in str(report.repaired)) == ([], False)
    load(store, tmp_path, "imported", "a")
    assert (store.items(), quick_findings(store.database)) == (["a"], [])


def test_each_lost_table_is_named_and_can_be_given_up(store, tmp_path):
    load(store, tmp_path, "imported:items", "a")
    store.log.change_users([UserChange("ann", '{"plan":"gold"}', 1)])
    store.log.append(ScenarioChange("home", "{}"))
    store.snapshot()
    store.client.delete(f"{KEYS}archive")
    subjects = [problem.partition(" missing")[0] for problem in quick_findings(store.database)]
    assert subjects == ["the catalogue is", "users' attributes are", "the scenarios are"]
    assert check(store.database, repair=True, accept_loss=True).problems == []
    load(store, tmp_path, "imported:items", "a")
    assert current_catalogue(store.database)["item"].to_pylist() == ["a"]


def test_a_want_of_memory_is_never_taken_for_damage(filled, tmp_path, monkeypatch):
    def no_memory(_):
        raise pa.ArrowMemoryError("malloc failed")

    load(filled, tmp_path, "imported", "f")
    capture = filled.capture()
    with monkeypatch.context() as patch:
        patch.setattr(formats, "from_parquet", no_memory)
        with pytest.raises(MemoryError):
            check(filled.database, repair=True, accept_loss=True)
        patch.setattr(archive, "SEGMENT_ROWS", 1)  # so that a snapshot reads only the log
        with pytest.raises(MemoryError):
            filled.snapshot(capture)
    assert filled.items() == [*ALL, "f"]


def test_the_catalogue_is_read_without_the_events(filled, tmp_path, monkeypatch):
    load(filled, tmp_path, "imported:items", "archived")
    filled.snapshot()
    load(filled, tmp_path, "imported:items", "logged")
    filled.send("f")
    monkeypatch.delattr(Segment, "read")
    monkeypatch.delattr("freshrank.store.records.entries._decode_events")
    assert current_catalogue(filled.database)["item"].to_pylist() == ["archived", "logged"]


def test_lost_models_and_jobs_stop_no_retrain(filled):
    ranks = count(2)
    fields = dict.fromkeys(("created", "position", "changes", "events", "tuned_events"), 0)
    registry, jobs = Registry(filled.database), Jobs(filled.database)
    lease = Lease.take(filled.database, "trainer")

    def publish():
        model = fit_interest(
            Builder(event_table(random_events(0, 50, 5, 5))), Recipe(rank=next(ranks))
        )
        return registry.publish(lease, model, 5, settings={}, metrics={}, **fields)[0]

    assert publish() == 1
    jobs.request("running"), jobs.next(lease), jobs.request("queued")
    filled.client.delete(f"{KEYS}models", f"{KEYS}jobs")
    assert "model 1 is missing" in quick_findings(filled.database)[0]
    assert check(filled.database, repair=True).problems == []
    assert jobs.next(lease).reason == "repair"
    assert publish() == 2
    assert filled.client.hlen(f"{KEYS}model_blobs") == 2
