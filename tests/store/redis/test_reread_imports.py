"""Files that were imported once, and are read better now. Flags give the earlier readings."""

import json

import pytest

from freshrank.files import ReadOptions
from freshrank.files.importing.importer import import_events
from freshrank.files.reader import read_events

UNTIMED = {"timestamp_column": "none"}


@pytest.fixture
def load(store, tmp_path):
    def run(header, *lines, **options):
        (path := tmp_path / "file").write_text("\n".join([header, *lines]))
        with read_events(path, ReadOptions(**options)) as file:
            return import_events(store.database, file).rows

    return run


def days(*items, month=1):
    return [f"ann,{item},2026-{month:02}-{day:02}" for day, item in enumerate(items, 1)]


@pytest.mark.parametrize("order", [list, reversed])
@pytest.mark.parametrize("options", [{}, {"timestamp_column": "Start Time"}])
def test_a_file_that_now_has_times_adds_only_its_new_rows(load, order, options):
    header = "user,item,Start Time"
    assert load(header, *order(days(*"abac")), **UNTIMED) == 4
    assert load(header, *order(days(*"abac")), **options) == 0
    assert load(header, *order(days(*"abacada")), **options) == 3


def test_a_later_month_that_repeats_items_is_stored_whole(load):
    load("user,item,Start Time", *days(*"abcd"), **UNTIMED)
    assert load("user,item,Start Time", *days(*"aebcd", month=2)) == 5


@pytest.mark.parametrize(("name", "cell"), [("verb", "bought"), ("Revenue", "9")])
@pytest.mark.parametrize(("time", "options"), [("date", {}), ("Start Time", UNTIMED)])
def test_views_that_are_now_purchases_are_not_doubled(load, name, cell, time, options):
    header, lines = f"user,item,{time},{name}", [f"{line},{cell}" for line in days(*"abc")]
    assert load(header, *lines[:2], event_type="view", **options) == 2
    assert load(header, *lines) == 1


def test_an_id_with_a_no_break_space_is_not_doubled(load):
    assert load(json.dumps({"user": "ann", "item": "TEA\u00a01"})) == 1
    assert load("user,item", "ann,TEA\u00a01", "bob,TEA\u00a01") == 1


def test_magento_s_lines_that_were_views_of_their_numbers_are_not_doubled(load):
    header = "increment_id,customer_id,created_at,item_id,sku,qty_ordered"
    lines = [f"{n},7,2026-01-0{n} 10:00:00,{n},S{n},1" for n in (1, 2, 3)]
    assert load(header, *lines[:2], platform="none", item_column="item_id") == 2
    assert load(header, *lines) == 1


def test_orders_that_now_have_times_and_values_are_not_doubled(load):
    header = "basket_id,user,item,sold at,Net Amount"
    lines = [f"{n},{line},9" for n, line in enumerate(days(*"abab"))]
    assert load(header, *lines[:3], value_column="none", **UNTIMED) == 3
    assert load(header, *lines) == 1


def test_a_later_order_of_the_same_items_is_stored(load):
    assert load("user,item", "ann,a", event_type="purchase") == 1
    assert load("basket_id,user,item,sold at", "7,ann,a,2026-02-01") == 1
