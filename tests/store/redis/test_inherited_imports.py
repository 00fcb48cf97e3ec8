"""Files that version 0.1 loaded. Flags make today's reader misread them in the same ways."""

import pytest

from freshrank.files import ReadOptions
from freshrank.files.importing.catalogue import import_items
from freshrank.files.importing.importer import import_events
from freshrank.files.reader import read_events, read_items
from freshrank.store.archive.history import current_catalogue
from freshrank.store.log.imported import CATALOGUES, INHERITED
from freshrank.store.records import entries

HEADER = "Order Number,Order Date,Email (Billing),SKU,Item #,Item Cost\n"
AS_VIEWS = {"platform": "none", "basket_column": "none"}
MISREADINGS = {
    "views": AS_VIEWS | {"item_column": "SKU"},
    "no times": AS_VIEWS | {"item_column": "SKU", "timestamp_column": "none"},
    "line numbers": AS_VIEWS | {"item_column": "Item #"},
    "purchases": AS_VIEWS | {"item_column": "Item #", "event_type": "purchase"},
}


def orders(days, user="c{day}"):
    line = f"{{day}},2026-03-{{day:02}} 09:00,{user}@example.com,S{{day}}-{{n}},{{n}},9\n"
    return "".join(line.format(day=day, n=n) for day in days for n in (1, 2))


def migrate(store):
    store.database.call("HSET", "head", INHERITED, 1)


@pytest.fixture
def load(store, tmp_path):
    def run(content, items=False, **options):
        (path := tmp_path / "file").write_text(content)
        with (read_items if items else read_events)(path, ReadOptions(**options)) as file:
            done = (
                import_items(store.database, file, once=True)
                if items
                else import_events(store.database, file)
            )
        return done.rows, any("0.1" in note for note in file.report.notes)

    return run


@pytest.mark.parametrize("misreading", MISREADINGS)
def test_a_loaded_file_adds_nothing_and_a_longer_one_its_new_lines(store, load, misreading):
    loaded = HEADER + orders([3, 4, 5, 6])
    assert load(loaded, **MISREADINGS[misreading]) == (8, False)
    store.log.append(entries.Erase("c4@example.com"))
    migrate(store)
    assert load(loaded + orders([7]) + orders([1])) == (4, True)
    assert load(loaded) == (0, False)
    assert load(HEADER + orders([2]) + orders([3, 4, 5, 6, 7, 8])) == (4, False)


@pytest.mark.parametrize("misreading", MISREADINGS)
def test_another_file_of_the_same_days_is_stored_whole(store, load, misreading):
    load(HEADER + orders([3, 4, 5]), **MISREADINGS[misreading])
    migrate(store)
    assert load(HEADER + orders([3, 4, 5], "other{day}")) == (6, False)


def test_guests_who_were_all_customer_0_are_not_doubled(store, load):
    content = "order_id,order_date,customer_id,billing_email,item_id,item_sku\n" + "".join(
        f"{n},2026-03-0{n} 09:00,{n * (n < 4)},c{n}@example.com,90{n},S\n" for n in range(1, 6)
    )
    assert load(content, **AS_VIEWS, user_column="customer_id", item_column="item_id")[0] == 5
    migrate(store)
    assert load(content) == (0, True)


def test_a_few_rows_that_meet_by_chance_are_stored(store, load):
    load(HEADER + orders([9]), **MISREADINGS["views"])
    migrate(store)
    assert load(HEADER + orders(range(1, 10))) == (18, False)


def test_a_store_with_no_such_imports_is_not_searched(load):
    load(HEADER + orders([3]), **MISREADINGS["views"])
    assert load(HEADER + orders([3])) == (2, False)


def titles(store):
    return {row["item"]: row["title"] for row in current_catalogue(store.database).to_pylist()}


@pytest.mark.parametrize(
    ("header", "row"),
    [("sku,name,price", "{},{},9"), ("SKU,Name,Published,In stock?,Regular price", "{},{},1,1,9")],
)
def test_a_loaded_catalogue_leaves_edits_alone_until_it_changes(store, load, header, row):
    load("item,title\na,Mug\n", items=True)
    load("item,title\na,Edited\n", items=True)
    migrate(store)
    content = f"{header}\n{row.format('a', 'Mug')}\n"
    assert [load(content, items=True) for _ in range(2)] == [(0, True), (0, False)]
    assert titles(store) == {"a": "Edited"}
    assert load(content.replace("Mug", "Cup"), items=True) == (1, False)


def test_new_items_and_new_titles_are_stored_at_the_first_start(store, load):
    load("item,title\na,Mug\n", items=True)
    migrate(store)
    dump = store.dump()
    assert load("item,title,price\na,Cup,9\n", items=True) == (1, False)
    store.go_back_to(dump)
    products = "SKU,Name,Published,In stock?,Regular price\na,Cup,1,1,9\nb,Pot,1,1,9\n"
    assert load(products, items=True) == (1, True)
    assert titles(store) == {"a": "Mug", "b": "Pot"}


def test_a_catalogue_that_is_read_differently_since_the_upgrade_leaves_edits_alone(store, load):
    load("item,title\na,Edited\n", items=True)
    store.database.call("SADD", CATALOGUES, "inherited")
    content = 'item,title,price\na,Mug,"$1,299"\nb,Pot,$5\n'
    assert [load(content, items=True)[0] for _ in range(2)] == [1, 0]
    assert titles(store) == {"a": "Edited", "b": "Pot"}
    assert load(content.replace("Mug", "Cup"), items=True)[0] == 2
