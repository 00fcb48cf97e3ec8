"""What snapshots and history cost, and what they leave out."""

import errno

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from freshrank.models.online import tables as t
from freshrank.store.archive import compaction as archive
from freshrank.store.archive import segments
from freshrank.store.archive.history import events_of
from freshrank.store.archive.manifest import read_manifest
from freshrank.store.live.paging import MappedFile, Scratch
from freshrank.store.live.write import capture, install
from freshrank.store.records.batches import Batch
from freshrank.store.records.entries import Erase, Events, Expire, Merge
from freshrank.store.records.events import event_table
from freshrank.store.records.texts import Texts
from freshrank.store.repair.check import check
from freshrank.workers.settings import WorkerSettings
from freshrank.workers.updater import snapshotting
from tests.harness import KEYS
from tests.toys import event, random_events

PAGES = f"{KEYS}pages"


@pytest.fixture
def filled(store, monkeypatch):
    """A model is live on 6,000 events. Pages are small, and user factors count as many."""
    monkeypatch.setattr(capture, "_PAGE_BYTES", 1024)
    monkeypatch.setattr(install, "FEW_USER_BYTES", 0)
    events = random_events(0, 6000, 600, 100)
    store.log.append(Events(event_table(events)))
    store.publish(events, rank=16, sequence_weight=1.0)
    store.live = store.loader().load()
    return store


def snapshot(store):
    store.live.catch_up(store.log.request_snapshot())
    store.snapshot(capture.capture(store.live.state))
    return set(store.client.hkeys(PAGES))


def test_a_snapshot_adds_only_the_pages_that_changed_and_frees_the_rest(filled):
    first = snapshot(filled)
    filled.send("3", user="7")
    second = snapshot(filled)
    assert first < second
    assert len(second - first) < len(first) / 10
    third, database = snapshot(filled), filled.database
    used = {d for kept in read_manifest(database).snapshots for d in kept.read(database).digests}
    assert third == used
    assert first - third


def test_user_factors_that_a_snapshot_leaves_out_come_back(filled):
    filled.send("3", "new", user="7")
    filled.send("4", user="stranger")
    filled.log.append(Erase("8"))
    snapshot(filled)
    live, row = filled.live.state, filled.live.state.user_row("9")
    stored = b"".join(page.data.tobytes() for page in capture.pages_of(live))
    assert live.factors.users[row].any()
    assert live.factors.users[row].tobytes() not in stored

    restored = filled.loader().load().state
    assert restored.about.built_at == live.about.built_at  # so it was not built anew
    users, events = live.count(t.USERS), live.count(t.EVENTS)
    assert restored.ledger.events[:events].tobytes() == live.ledger.events[:events].tobytes()
    assert_array_equal(restored.factors.items[:100], live.factors.items[:100])
    assert_array_equal(restored.factors.sequence_rows[:100], live.factors.sequence_rows[:100])
    assert_array_equal(restored.factors.sequence_inputs, live.factors.sequence_inputs)
    assert_allclose(restored.factors.users[:users], live.factors.users[:users], atol=1e-6)
    assert_allclose(restored.factors.user_gram, live.factors.user_gram, atol=1e-4)


@pytest.mark.parametrize("mend", ["start", "check"])
def test_a_damaged_page_is_passed_over_and_not_used_again(filled, mend):
    page = min(snapshot(filled))
    good = filled.client.hget(PAGES, page)
    filled.client.hset(PAGES, page, good[:-1] + bytes([good[-1] ^ 1]))
    assert "a snapshot is damaged" in check(filled.database).problems[0]
    if mend == "start":
        assert filled.loader().load().state.events == 6000
    else:
        assert check(filled.database, repair=True).problems == []
    assert not filled.client.hexists(PAGES, page)


class Snapshots:
    """A snapshotter that may copy very little, with its warnings and a store that is well."""

    trouble = warning = None

    def __init__(self, store, monkeypatch, folder=None):
        monkeypatch.setattr(snapshotting, "MOST_COPIED_BYTES", 1000)
        self.store, given = store, (WorkerSettings(), store.database, self, self, Scratch(folder))
        self.snapshotter = snapshotting.Snapshotter(*given)

    def warn(self, _, text):
        self.warning = text

    def take(self):
        self.store.live.catch_up(asked := self.store.log.request_snapshot())
        self.snapshotter.on_request(self.store.live.state, True)
        if self.snapshotter.storing:
            self.snapshotter.finish()
        return self.store.log.head().snapshot == asked


def test_with_much_to_copy_pages_are_stored_ahead_while_learning_goes_on(filled, monkeypatch):
    snapshots = Snapshots(filled, monkeypatch)
    assert (snapshots.take(), snapshots.warning) == (False, None)
    ahead = filled.client.hlen(PAGES)
    filled.send("3", user="7")
    assert (snapshots.take(), snapshots.warning) == (True, None)
    assert ahead * 0.9 < filled.client.hlen(PAGES) < ahead * 1.1
    assert filled.loader().load().state.events == 6001


def test_tables_that_were_built_meanwhile_are_stored_ahead_too(filled, monkeypatch):
    snapshots = Snapshots(filled, monkeypatch)
    assert not snapshots.take()
    filled.send("3", user="7")
    filled.live = filled.loader().build()
    assert [snapshots.take(), snapshots.take()] == [False, True]


def test_under_a_budget_what_changed_meanwhile_is_copied_to_disk(filled, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    snapshots = Snapshots(filled, monkeypatch, tmp_path)
    assert not snapshots.take()
    filled.send("3", user="7")
    with monkeypatch.context() as patch:
        patch.setattr(MappedFile, "allocate", full)
        assert not snapshots.take()
    assert f"MB in {tmp_path}" in snapshots.warning
    assert (snapshots.take(), snapshots.warning) == (True, None)
    assert filled.loader().load().state.events == 6001


def test_edits_and_a_users_history_read_only_the_segments_that_they_touch(store, monkeypatch):
    monkeypatch.setattr(archive, "SEGMENT_ROWS", 100)
    monkeypatch.setattr(segments, "_USERS_A_CHUNK", 4)
    store.log.take(Batch([event(n // 10, n, timestamp=n) for n in range(1000)]))
    store.snapshot()
    before, read, reads = read_manifest(store.database).segments, segments.Segment.read, []

    def counted(segment, blobs):
        reads.append(before.index(segment) if segment in before else None)
        return read(segment, blobs)

    monkeypatch.setattr(segments.Segment, "read", counted)
    for edit in Merge("95", "94"), Merge("94", "55"), Erase("31"), Expire(5):
        store.log.append(edit)
    assert events_of(store.database, "55")["timestamp"].to_pylist() == [
        *range(550, 560),
        *range(940, 960),
    ]
    assert reads == [5, 9]
    reads.clear()
    store.snapshot()
    assert reads == [0, 3, 9]
    assert len(store.items()) == 985

    # An index that is damaged rules nothing out.
    for segment in read_manifest(store.database).segments:
        for chunk in segment.index:
            store.client.hset(f"{KEYS}archive", chunk, b"junk")
    assert len(events_of(store.database, "55")) == 30


def test_the_hashes_in_stored_indexes_stay_as_they_are():
    texts = ["a", "", "12345678", "123456789", "a\0", "é" * 40]
    hashes = Texts.of(texts).hashes()
    assert len(set(hashes.tolist())) == len(texts)
    assert_array_equal(np.concatenate([Texts.of([text]).hashes() for text in texts]), hashes)
    assert hashes[[0, 3]].tolist() == [12196777057134198621, 6959920173013814325]
