"""A Redis that went back in time, or whose clock did."""

import pytest

from freshrank.files import ReadOptions
from freshrank.files.importing.importer import import_events
from freshrank.files.reader import read_events
from freshrank.store.log.journal import Journal
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch, Erasure
from freshrank.store.records.entries import Erase, TakeBack
from freshrank.store.records.positions import format_position
from freshrank.store.repair.check import check, quick_findings
from freshrank.store.repair.rewind import find_fork, restore_lost
from tests.harness import KEYS
from tests.toys import event


@pytest.fixture
def journal(store, tmp_path):
    """Makes a journal that has seen all that is stored now."""

    def make(most_bytes=1 << 20):
        made, head = Journal(most_bytes, tmp_path / "bookmark"), store.log.head()
        made.catch_up(store.database, head.first, head.position)
        made.save()
        return made

    return make


def restore(store, *journals):
    for one in journals:
        restore_lost(store.database, one, lambda: None)


def test_every_replica_puts_back_and_each_event_counts_once(store, journal):
    store.send("a")
    older = store.dump()
    store.send("b", "retried before", "retried after")
    behind = journal()
    store.log.take(Batch([event("u", "no id")]))
    ahead = journal()
    store.go_back_to(older)
    store.send("retried before", "new")
    restore(store, behind, ahead)
    store.send("retried after")
    assert store.items() == ["a", "b", "new", "no id", "retried after", "retried before"]
    assert quick_findings(store.database) == []


def test_an_erasure_on_either_side_of_the_fork_holds(store, journal):
    store.send("a", user="erased before")
    older = store.dump()
    store.log.append(Erase("erased before"))
    store.send("b", user="erased after")
    store.send("c")
    known = journal()
    store.go_back_to(older)
    store.log.append(Erase("erased after"))
    restore(store, known)
    assert store.items() == ["c"]


def test_an_erasure_holds_when_a_second_journal_goes_further(store, journal):
    older = store.dump()
    store.send("a", user="erased")
    behind = journal()
    store.send("b", user="erased")
    store.send("c")
    ahead, as_far = journal(), journal()
    store.go_back_to(older)
    store.log.append(Erase("erased"))
    restore(store, behind, ahead)
    assert store.items() == ["c"]
    store.send("back again", user="erased")
    restore(store, as_far)  # it has nothing to add, and so repeats nothing
    assert store.items() == ["back again", "c"]


@pytest.mark.parametrize("knows_of_it", [True, False])
def test_an_erasure_holds_when_a_second_journal_starts_earlier(store, journal, knows_of_it):
    older = store.dump()
    store.send("a", user="erased")
    long = journal()
    store.log.append(Erase("erased"))
    long, short = journal() if knows_of_it else long, journal(400)
    assert len(short.kept) == 1
    store.go_back_to(older)
    restore(store, short, long)
    assert (store.items(), quick_findings(store.database)) == ([], [])


def test_an_erasure_holds_when_putting_back_was_cut_short(store, journal):
    def cut():
        raise ConnectionError

    older = store.dump()
    store.send("a", user="erased")
    known = journal()
    store.go_back_to(older)
    store.log.append(Erase("erased"))
    with pytest.raises(ConnectionError):
        restore_lost(store.database, known, cut)
    restore(store, known)
    assert store.items() == []


def test_an_edit_that_is_put_back_says_that_it_may_take_later_events(store, journal, caplog):
    older = store.dump()
    store.log.append(TakeBack("u", "a"))
    known = journal()
    store.go_back_to(older)
    store.send(*"ab")
    restore(store, known)
    assert store.items() == ["b"]
    assert "1 erasures, take-backs or merges were applied late" in caplog.text


@pytest.mark.parametrize("retried_first", [True, False])
def test_an_import_that_is_run_again_is_not_doubled(store, journal, tmp_path, retried_first):
    (path := tmp_path / "events.csv").write_text("user,item\nu,a\nu,a\nu,b\n")

    def run_import():
        with read_events(path, ReadOptions()) as file:
            import_events(store.database, file)

    older = store.dump()
    run_import()
    known = journal()
    store.go_back_to(older)
    if retried_first:
        run_import()
    restore(store, known)
    assert store.items() == [*"aab"]
    run_import()
    assert (store.items(), quick_findings(store.database)) == ([*"aab"], [])


def test_what_no_journal_has_is_counted_until_the_loss_is_accepted(store, journal, tmp_path):
    older = store.dump()
    store.send(*"abcd")
    short = journal(400)
    restarted = Journal(1 << 20, tmp_path / "bookmark")
    store.go_back_to(older)
    store.send("new")
    restore(store, restarted)
    assert "REDIS LOST 4 events" in quick_findings(store.database)[0]
    restore(store, short)
    assert store.items() == ["d", "new"]
    assert "REDIS LOST 3 events" in check(store.database, repair=True).problems[0]
    check(store.database, repair=True, accept_loss=True)
    assert quick_findings(store.database) == []


def test_a_log_that_was_only_trimmed_has_no_fork(store, journal):
    store.send("a")
    known = journal()
    for item in "bcd":
        assert find_fork(store.database, known) is None
        store.snapshot()
        store.send(item)
    assert find_fork(store.database, known) is None


def test_a_clock_that_was_set_back_never_outgrows_positions(store):
    store.client.execute_command("XSETID", f"{KEYS}log", "4000000000000-999998")
    store.send(*"ab")
    assert format_position(store.log.head().position) == "4000000000001-0"
    store.client.xadd(f"{KEYS}log", {"not": "ours"}, "4000000000001-99999999")
    store.send("c")
    store.snapshot()
    assert store.items() == [*"abc"]


@pytest.mark.parametrize("emptied", [False, True])
def test_what_a_lost_erasure_keeps_out_stays_out(store, journal, emptied):
    older = store.dump()
    store.log.erase(Erasure("erased"))
    known = journal()
    store.go_back_to({} if emptied else older)
    open_store(store.database)
    restore(store, known)
    store.send("late", user="erased")
    store.send("other")
    assert store.items() == ["other"]
