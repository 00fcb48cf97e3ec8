"""The sample exports, in all that their README says. tests/service imports them."""

import pytest

from freshrank.files import BadFileError, ReadOptions
from freshrank.files.reader import read_events, read_items
from freshrank.files.rows.items import item_records
from tests.needs import data_file


def sample(name):
    return data_file(f"../cases/exports/{name}").read_bytes()


def distinct(rows, field):
    return {row[field] for row in rows}


@pytest.fixture
def read(saved):
    def rows_and_report(name, **options):
        with read_events(saved(sample(name)), ReadOptions(**options)) as file:
            return file.table().to_pylist(), file.report

    return rows_and_report


@pytest.fixture
def catalogue(saved):
    def by_item(name):
        with read_items(saved(sample(name))) as file:
            rows = [row for batch in file.batches() for row in item_records(batch)]
        assert len(distinct(rows, "item")) == len(rows)
        return {row["item"]: row | row.get("attributes", {}) for row in rows}

    return by_item


def having(items, name, value):
    return {item for item, row in items.items() if row.get(name) is value}


SKUS = {"TEA-S", "TEA-L", "MUG-1", "POT-1", "TIN-S", "TIN-L"}


@pytest.mark.parametrize("ending", [".csv", ".zip", "_blank_email.csv", "_no_sku.csv"])
def test_shopify_orders(read, ending):
    rows, report = read(f"shopify_orders{ending}")
    assert [len(distinct(rows, field)) for field in ("user", "item", "basket")] == [4, 6, 4]
    assert [row["value"] for row in rows] == [9] * 8
    assert (distinct(rows, "item") == SKUS) == ("no_sku" not in ending)
    assert report.left_out == {"refunded": 2, "voided": 2}  # two lines of one order each


@pytest.mark.parametrize(
    ("name", "items", "left_out"),
    [
        ("woo_orders_advanced_export.csv", 5, {"cancelled": 2, "failed": 2, "with quantity 0": 1}),
        ("woo_orders_line_per_row.csv", 4, {}),
        ("woo_orders_wide.csv", 6, {}),
    ],
)
def test_woocommerce_orders(read, name, items, left_out):
    rows, report = read(name)
    assert distinct(rows, "item") <= SKUS
    assert (len(distinct(rows, "item")), report.left_out) == (items, left_out)


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("shopify_orders_discount.csv", [("#1001", "TEE-M", 20), ("#1002", "TEE-M", 20)]),
        ("bigcommerce_orders.csv", [("186", "TEE-S", 40), ("186", "MUG", 9)]),
        ("magento_order_items.csv", [("000000001", "TEE-S", 40)]),
    ],
)
def test_what_each_line_earned(read, name, lines):
    rows, _ = read(name)
    assert [(row["basket"], row["item"], row["value"]) for row in rows] == lines
    assert distinct(rows, "type") == {"purchase"}


def test_baskets_are_refused_with_a_remedy_that_works(read):
    with pytest.raises(BadFileError, match=r"items of one basket.*--platform baskets"):
        read("baskets_one_per_line.csv")
    rows, _ = read("baskets_one_per_line.csv", platform="baskets")
    assert (len(rows), len(distinct(rows, "basket"))) == (30, 12)
    assert distinct(rows, "type") == {"purchase"}


def test_shopify_products(catalogue):
    items = catalogue("shopify_products.csv")
    assert (items.keys(), having(items, "hidden", True)) == (SKUS, {"POT-1"})
    assert distinct(items.values(), "price") == {9}
    for name in ("title", "categories", "group"):
        assert items["TEA-L"][name] and items["TEA-L"][name] == items["TEA-S"][name]


def test_woocommerce_products(catalogue):
    items = catalogue("woo_products.csv")
    assert (len(items), items["TEA-L"]["categories"]) == (10, ["Gifts", "Tea"])
    assert having(items, "hidden", True) == {"POT-1", "TIN-S"}
    assert having(items, "in_stock", False) == {"TIN-L"}


def test_a_merchant_feed(catalogue):
    items = catalogue("merchant_feed.tsv")
    assert (len(items), having(items, "in_stock", False)) == (10, {"I3"})
    for row in items.values():
        assert row["price"] == 9
        assert all(row[name] for name in ("brand", "group", "image", "categories"))


def test_personalize_items(catalogue):
    assert distinct(catalogue("personalize_items.csv").values(), "price") == {9}


@pytest.mark.parametrize(
    ("name", "shown", "hidden"),
    [
        ("shopify_same_sku.csv", "WAX-1", ""),
        ("woo_cost_of_goods.csv", "MUG-1 CUP-1", ""),
        ("bigcommerce_products.csv", "TEE-S", "MUG"),
        ("magento_products.csv", "TEE TEE-S", "OLD"),
        ("prestashop_products.csv", "TSHIRT", "MUG"),
    ],
)
def test_shops_hide_their_drafts_and_keep_their_costs(catalogue, name, shown, hidden):
    items = catalogue(name)
    assert having(items, "hidden", False) == set(shown.split())
    assert having(items, "hidden", True) == set(hidden.split())
    assert not [n for row in items.values() for n in row if "cost" in n or "wholesale" in n]


def test_shopify_product_columns(catalogue):
    items = catalogue("shopify_product_columns.csv")
    assert having(items, "gift_card", True) == {"CARD-10", "CARD-50"}
    assert having(items, "included_norway", True) == {"RING-S", "RING-M"}


def test_translated_headings_are_refused(catalogue):
    with pytest.raises(BadFileError, match="not its English ones"):
        catalogue("woo_products_german.csv")
