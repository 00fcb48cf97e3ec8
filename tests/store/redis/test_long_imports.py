"""Imports whose keys are worked on in many parts."""

import random

import pytest

from freshrank.files.importing import importer, spill
from freshrank.files.importing.importer import import_events
from freshrank.files.reader import read_events
from freshrank.store.records.batches import Batch
from tests.toys import event


def test_a_file_in_many_parts_stores_each_row_once(store, tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "AT_ONCE", 16)
    chance = random.Random(0)
    rows = [(f"u{chance.randrange(8)}", f"i{chance.randrange(8)}", "") for _ in range(300)]
    rows += [("v", f"j{n % 40}", f"id{n % 40}") for n in range(100)]  # an id counts once
    chance.shuffle(rows)

    def run_import(some):
        lines = "".join(f"{user},{item},{id},2024-01-01\n" for user, item, id in some)
        (path := tmp_path / "events.csv").write_text(f"user,item,event_id,timestamp\n{lines}")
        with read_events(path) as file:
            return import_events(store.database, file).rows

    sent = [
        event(user, item)._replace(timestamp=1_704_067_200 * 10**6)
        for user, item, id in rows[:50]
        if not id
    ]
    store.log.take(Batch(sent))
    assert run_import(rows[:200]) + run_import(rows) == 340 - len(sent)
    assert run_import(rows[::-1]) == 0
    expected = [item for _, item, id in rows if not id] + [f"j{n}" for n in range(40)]
    assert store.items() == sorted(expected)


@pytest.mark.parametrize("most_gathered", [0, 25, 1000])
def test_rows_that_other_imports_store_meanwhile_count_once(
    store, tmp_path, monkeypatch, most_gathered
):
    monkeypatch.setattr(importer, "CHUNK_ROWS", 10)
    monkeypatch.setattr(importer, "_MOST_GATHERED", most_gathered)
    items = [f"i{n:02}" for n in range(80)]
    others = [items[35:45], items[65:], items[10:20]]

    def run_import(some, after_chunk=None):
        path = tmp_path / f"{some[0]}.csv"
        path.write_text("user,item\n" + "".join(f"u,{item}\n" for item in some))
        with read_events(path) as file:
            return import_events(store.database, file, after_chunk).rows

    assert run_import(items, lambda *_: others and run_import(others.pop())) == 80 - 35
    assert store.items() == items
