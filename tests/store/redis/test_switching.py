"""A new model on the same ledger, and expiry in place, against a state built from history."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from freshrank.models.online import matrices
from freshrank.models.online import tables as t
from freshrank.store.live import memory
from freshrank.store.live.memory import Memory, files_of
from freshrank.store.live.read.status import cache_errors
from freshrank.store.live.state import State, layout_of
from freshrank.store.live.write import build, succession
from freshrank.store.records.batches import Batch
from freshrank.store.records.entries import Erase, Events, Expire, Items, Merge
from freshrank.store.records.events import event_table
from freshrank.store.records.items import ITEM_SCHEMA, upserts
from freshrank.workers.updater import follower
from freshrank.workers.updater.loading import Successor
from tests.toys import event, random_events, recommend

EVENTS = [e._replace(timestamp=n * t.HOUR) for n, e in enumerate(random_events(0, 4000, 200, 80))]


@pytest.fixture
def loader(store, tmp_path, monkeypatch):
    monkeypatch.setattr(succession, "LEAST_EVENTS", 0)
    store.log.append(Events(event_table(EVENTS)))
    store.publish(EVENTS, rank=4, taste_rank=2)
    (tmp_path / "tables").mkdir()
    return store.loader([tmp_path / "tables"])


def events_in(state):
    rows = state.ledger.events[: state.count(t.EVENTS)]
    ids = state.user_ids.text, state.item_ids.text
    return Counter(
        (ids[0](e["user"]), ids[1](e["item"]), e["time"], e["flags"], e["share"])
        for e in rows[rows["item"] != t.NONE]
    )


def lists_in(state, users):
    return [[entry["item"] for entry in recommend(state, str(user))] for user in users]


def test_a_switch_stays_in_the_folder_that_holds_the_events(store, loader, tmp_path):
    live = loader.load()
    (tmp_path / "shared").mkdir()
    loader.folders = [tmp_path / "shared", *loader.folders]
    store.publish(EVENTS, rank=8)
    live.catch_up(store.log.head().position)
    new = loader.follow(live, loader.prepare(live, 1))
    assert files_of(new.state.memory.path)[1].samefile(files_of(live.state.memory.path)[1])


def test_a_switch_keeps_the_events_and_serves_what_a_rebuild_would(store, loader):
    live = loader.load()
    store.publish(EVENTS, rank=8, taste_rank=3, trend_span=0.5, recent_weight=2, sequence_weight=1)
    live.catch_up(store.log.head().position)
    new, rebuilt = loader.follow(live, loader.prepare(live, 1)), loader.build()
    old_file, new_file = (files_of(f.state.memory.path)[1] for f in (live, new))
    assert new_file.samefile(old_file)
    assert (new.state.about.model, new.outdated) == (2, False)
    users = range(0, 200, 5)
    assert lists_in(new.state, users) == lists_in(rebuilt.state, users)
    assert lists_in(new.state, users) != lists_in(live.state, users)

    live.state.memory.discard()
    store.send("1", user="late")
    new.catch_up(store.log.head().position)
    reader = State(Memory.attach(new.state.memory.path, layout_of))
    assert events_in(reader) == events_in(loader.build().state)


@pytest.mark.parametrize("moves", [False, True])
def test_what_happens_during_a_switch_is_in_the_new_state(store, loader, monkeypatch, moves):
    live = loader.load()
    store.publish(EVENTS, rank=8, taste_rank=3)
    live.catch_up(store.log.head().position)
    successor, erased = loader.prepare(live, 1), live.state.user_row("3")
    if moves:
        monkeypatch.setattr(live.state.memory, "reserve", lambda _: False)
    late = [event(user, "fresh", timestamp=4000 * t.HOUR) for user in ("1", "2", "stranger")]
    store.log.take(Batch(late))
    store.log.append(Erase("3"))
    store.log.append(Merge("4", "heir"))
    titled = [{"item": item, "title": "red shoes"} for item in ("0", "1", "unsold")]
    store.log.append(Items(upserts(pa.Table.from_pylist(titled, ITEM_SCHEMA))))
    live.catch_up(store.log.head().position)

    state = loader.follow(live, successor).state
    assert events_in(state) == events_in(loader.build().state)
    assert max(cache_errors(state).values()) < 1e-6
    assert not state.factors.users[erased].any()
    assert all(state.factors.users[state.user_row(user)].any() for user in ("stranger", "heir"))
    assert all(state.factors.items[state.item_ids.find_one(i)].any() for i in ("fresh", "unsold"))


def test_a_model_that_goes_live_during_a_switch_asks_for_another(store, loader):
    live = loader.load()
    store.publish(EVENTS, rank=8)
    live.catch_up(store.log.head().position)
    successor = loader.prepare(live, 1)
    store.publish(EVENTS, rank=2)
    live.catch_up(store.log.head().position)
    assert loader.follow(live, successor).outdated


@pytest.mark.parametrize("change", ["growth", "scale"])
def test_a_ledger_that_has_changed_much_is_built_anew(store, loader, change):
    live = loader.load()
    assert isinstance(loader.prepare(live, 1), Successor)
    more = [event(n, 1, rating=7.0) for n in range(100)]
    store.log.take(Batch(more if change == "scale" else EVENTS[:500]))
    live.catch_up(store.log.head().position)
    assert not isinstance(loader.prepare(live, 1), Successor)


@pytest.mark.parametrize(
    ("available_kb", "pause", "keeps"),
    [(10, t.HOUR, True), (10**7, t.HOUR, False), (10, 1, False)],
    ids=["cramped", "roomy", "cramped, but the clock must change"],
)
def test_a_first_model_keeps_the_ledger_if_a_second_would_not_fit(
    store, tmp_path, monkeypatch, available_kb, pause, keeps
):
    monkeypatch.setattr(succession, "LEAST_EVENTS", 0)
    for folder in (folders := [tmp_path / "shared", tmp_path / "disk"]):
        folder.mkdir()
    loader = store.loader(folders)
    live = loader.load()
    events = [e._replace(timestamp=t.DAY + n * pause) for n, e in enumerate(EVENTS)]
    store.log.take(Batch(events))
    store.publish(events, rank=8, taste_rank=3)
    live.catch_up(store.log.head().position)
    (meminfo := tmp_path / "meminfo").write_text(f"MemAvailable: {available_kb} kB\n")
    monkeypatch.setattr(memory, "_MEMINFO", meminfo)

    prepared = loader.prepare(live, 1)
    assert isinstance(prepared, Successor) == keeps
    new, rebuilt = loader.follow(live, prepared) if keeps else prepared, loader.build()
    assert events_in(new.state) == events_in(rebuilt.state)
    assert lists_in(new.state, range(0, 200, 5)) == lists_in(rebuilt.state, range(0, 200, 5))


def test_users_solved_in_parts_are_those_solved_at_once(store, loader, monkeypatch):
    store.log.take(Batch([event(user, "new", timestamp=4000 * t.HOUR) for user in (1, 90, 199)]))
    whole = loader.build().state
    monkeypatch.setattr(matrices, "_EVENTS_A_PART", 300)
    parts = loader.build().state
    assert whole.factors.items[whole.item_ids.find_one("new")].any()
    for name in ("users", "taste_users", "items"):
        ours, theirs = (getattr(state.factors, name)[:200] for state in (parts, whole))
        assert theirs.any()
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_a_round_of_retention_needs_no_rebuild_unless_it_is_large(store, loader, monkeypatch):
    monkeypatch.setattr(follower, "_MOST_EXPIRED", 500)
    live = loader.load()
    live.catch_up(store.log.append(Expire(400 * t.HOUR)))
    assert (live.outdated, live.state.events, live.state.oldest) == (False, 3600, 400 * t.HOUR)
    assert events_in(live.state) == events_in(loader.build().state)
    assert max(cache_errors(live.state).values()) < 1e-6
    live.catch_up(store.log.append(Expire(1000 * t.HOUR)))
    assert (live.outdated, live.state.events) == (True, 3600)


def test_matrices_made_in_parts_are_those_of_the_whole_ledger(monkeypatch):
    monkeypatch.setattr(build, "_EVENTS_A_PART", 500)
    builder = build.Builder(event_table(EVENTS))
    state = builder.state(None)
    parts, whole = builder.matrices, next(matrices.user_parts(state))[1]
    assert (parts.weights != whole.weights).nnz == (parts.ratings != whole.ratings).nnz == 0
    for ours, theirs in zip(parts.comparisons[1:], whole.comparisons[1:], strict=True):
        assert len(ours)
        assert ours.tolist() == theirs.tolist()
    assert (builder.totals.items["people"] == state.ledger.items["people"][:81]).all()
