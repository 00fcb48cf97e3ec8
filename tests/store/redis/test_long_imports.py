"""Imports whose keys are worked on in many parts."""

import random

from freshrank.files.importing import spill
from freshrank.files.importing.importer import import_events
from freshrank.files.reader import read_events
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
    store.log.append_events(sent)
    assert run_import(rows[:200]) + run_import(rows) == 340 - len(sent)
    assert run_import(rows[::-1]) == 0
    expected = [item for _, item, id in rows if not id] + [f"j{n}" for n in range(40)]
    assert store.items() == sorted(expected)
