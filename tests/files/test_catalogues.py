"""Catalogues of the platforms that shops use, and columns as attributes. All are synthetic."""

import json

import pytest

from freshrank.files import ReadOptions
from freshrank.files.reader import read_items
from freshrank.files.rows.items import item_records


@pytest.fixture
def catalogue(saved):
    def read(content, **options):
        with read_items(saved(content), ReadOptions(**options)) as file:
            rows = [row for batch in file.batches() for row in item_records(batch)]
            return {row.pop("item"): row for row in rows}, file.report

    return read


def values(found, name):
    return {item: row.get(name, row["attributes"].get(name)) for item, row in found.items()}


OLDER = (
    "Handle,Title,Body (HTML),Vendor,Type,Tags,Published,Option1 Name,Option1 Value,Option2 Name,"
    "Option2 Value,Variant SKU,Variant Inventory Tracker,Variant Inventory Qty,"
    "Variant Inventory Policy,Variant Price,Variant Compare At Price,Image Src,Variant Image,"
    "Cost per item,Status\n"
)
NEWER = (
    "URL handle,Title,Description,Vendor,Type,Tags,Published on online store,Option1 name,"
    "Option1 value,Option2 name,Option2 value,SKU,Inventory tracker,Inventory quantity,"
    "Continue selling when out of stock,Price,Compare-at price,Product image URL,"
    "Variant image URL,Cost per item,Status\n"
)
PRODUCTS = """\
tea,Tea,Hot,Acme,Drinks,"a, b",TRUE,Size,S,Leaf,Green,'001,shopify,0,deny,9,12,1.jpg,,4,active
tea,,,,,,,,L,,Black,,shopify,0,continue,19.99,,2.jpg,l.jpg,4,
tea,,,,,,,,XL,,Black,T3,,0,deny,30,,3.jpg,,4,
tea,,,,,,,,,,,,,,,,,4.jpg,,,
mug,Mug,,Zed,,,TRUE,Title,Default Title,,,,shopify,3,deny,5,,,,1,archived
"""


@pytest.mark.parametrize("header", [OLDER, NEWER], ids=["older", "newer"])
def test_shopify_variants(catalogue, small_blocks, monkeypatch, header):
    monkeypatch.setattr("freshrank.files.formats.text.BLOCK_BYTES", 400)
    found, report = catalogue(header + PRODUCTS)
    assert list(found) == ["001", "Tea - L / Black", "T3", "Mug"]
    assert found["001"] == {
        "title": "Tea",
        "categories": ["Drinks"],
        "hidden": False,
        "attributes": {
            **{"size": "S", "leaf": "Green", "brand": "Acme", "group": "tea", "tags": ["a", "b"]},
            **{"price": 9, "regular_price": 12, "on_sale": True, "stock": 0, "in_stock": False},
            "image": "1.jpg",
        },
    }
    assert list(values(found, "title").values()) == ["Tea", "Tea", "Tea", "Mug"]
    assert list(values(found, "in_stock").values()) == [False, True, True, True]
    assert list(values(found, "image").values()) == ["1.jpg", "l.jpg", "1.jpg", None]
    assert list(values(found, "hidden").values()) == [False, False, False, True]
    assert (found["T3"]["categories"], report.left_out) == (["Drinks"], {"with only an image": 1})


def test_a_flag_replaces_a_platforms_categories(catalogue):
    found, _ = catalogue(OLDER + PRODUCTS, categories_column="Vendor")
    assert found["T3"]["categories"] == ["Acme"]


def test_woocommerce_variations(catalogue):
    found, report = catalogue(
        "ID,Type,SKU,Name,Published,Visibility in catalog,In stock?,Sale price,Regular price,"
        "Categories,Images,Parent,Attribute 1 name,Attribute 1 value(s)\n"
        "2,variation,CAP-R,Cap - Red,1,visible,backorder,8,10,,,CAP,Colour,Red\n"
        '1,variable,CAP,Cap,1,visible,1,,,"Hats > Caps, Odds\\, ends","a.jpg, b.jpg",,Colour,Red\n'
        "3,variable,,Bag,'-1,visible,1,,,Bags,,,,\n"
        "4,variation,BAG-S,Bag - S,1,visible,0,,20,,,id:3,,\n"
        "5,simple,,Pin,1,catalog,1,,1,,,,,\n"
    )
    assert values(found, "group") == {"CAP-R": "CAP", "BAG-S": "3", "5": "5"}
    assert values(found, "hidden") == {"CAP-R": False, "BAG-S": True, "5": False}
    assert values(found, "in_stock") == {"CAP-R": True, "BAG-S": False, "5": True}
    cap = found["CAP-R"]
    assert cap["categories"] == ["Hats > Caps", "Odds, ends"]
    assert [cap["attributes"][n] for n in ("price", "colour", "image")] == [8, "Red", "a.jpg"]
    assert report.left_out == {"parents of variations": 2}


def test_a_merchant_feed(catalogue):
    found, _ = catalogue(
        "id\ttitle\tlink\tavailability\tprice\tsale price\tgtin\titem group id\tproduct type\n"
        'a\t12" pan\tu\tout of stock\t1,299.00 USD\t\t012\t7\tHome > Pans,Sale > All\n'
        "b\tPot\tu\tpreorder\t9,50 EUR\t8 EUR\t123\t7\tFood, Beverages & Tobacco > Tea\n"
    )
    assert values(found, "price") == {"a": 1299, "b": 8}
    assert values(found, "in_stock") == {"a": False, "b": True}
    assert values(found, "gtin") == {"a": "012", "b": "123"}
    assert values(found, "group") == {"a": "7", "b": "7"}
    assert [len(row["categories"]) for row in found.values()] == [2, 1]


def test_research_formats(catalogue, events):
    flags = "|".join("1" if n in (3, 18) else "0" for n in range(19))
    found, _ = catalogue(
        f"1|Café, The (1995)|01-Jan-1995||http://a.example|{flags}\n".encode("cp1252")
    )
    assert (found["1"]["title"], found["1"]["categories"]) == (
        "Café, The (1995)",
        ["Animation", "Western"],
    )
    header = "item_id:token\tmovie_title:token_seq\trelease_year:token\tclass:token_seq\n"
    assert catalogue(header + "1\tA Film\t1995\tDrama War\n")[0]["1"] == {
        "title": "A Film",
        "categories": ["Drama", "War"],
        "attributes": {"release_year": 1995},
    }
    found, _ = catalogue(header + "1\tA\t1\tSlice of Life\n2\tB\t2\t'War', 'Sci-Fi'\n")
    assert list(values(found, "categories").values()) == [["Slice of Life"], ["War", "Sci-Fi"]]
    rows, _ = events("user_id:token\titem_id:token\trating:float\ttimestamp:float\n1\t2\t3\t9e8\n")
    assert rows == [("1", "2", "rating", 3, None, 9 * 10**14, None)]


@pytest.mark.parametrize(
    ("column", "cell", "member"),
    [
        ("Unit Weight", "19.990", '"unit_weight":19.990'),
        ("count", "16777217", '"count":16777217'),
        ("count", "9007199254740993", '"count":9007199254740993'),
        ("code", "007", '"code":"007"'),
        ("code", "1E5", '"code":"1E5"'),
        ("code", "2" * 19, f'"code":"{"2" * 19}"'),
        ("weight", "1,5", '"weight":1.5'),
        ("price", "$1,200.50", '"price":1200.5'),
        ("price", "on request", '"price":"on request"'),
        ("in_stock", "Yes", '"in_stock":true'),
        ("organic", "FALSE", '"organic":false'),
        ("sizes", "S|M", '"sizes":["S","M"]'),
        ("sizes", "['S', 'M']", '"sizes":["S","M"]'),
        ("note", 'Say "a | b"', '"note":"Say \\"a | b\\""'),
    ],
)
def test_other_columns_become_attributes_as_they_are_written(items, column, cell, member):
    rows, _ = items(f"item\ttitle\t{column}\na\tA\t{cell}\nb\tB\t\n")
    assert rows == [("a", "A", None, None, f"{{{member}}}"), ("b", "B", None, None)]


def test_json_keeps_its_kinds_and_what_cannot_be_an_attribute_is_named(catalogue):
    record = {
        "item": "a",
        "Code": "12",
        "n": 1.5,
        "size": {"w": 1},
        "events": 3,
        "long": "x" * 9000,
    }
    found, report = catalogue(json.dumps([record | {"attributes": {"ok": True, "$no": 1}}]))
    assert found["a"]["attributes"] == {"ok": True, "Code": "12", "n": 1.5}
    assert all(name in "".join(report.notes) for name in ("size", "events", "long", "$no"))


def test_a_short_row_and_a_file_of_events_are_still_catalogues(items):
    assert items("sku,title,colour\na,A\n")[0] == [("a", "A", None, None)]
    assert items("customer_id,sku,name,qty\nann,a,A,1\n")[0] == [("a", "A", None, None)]


def test_a_catalogue_is_not_taken_for_events(refusal):
    assert "Shopify products, not events; give --catalogue" in str(refusal(OLDER + PRODUCTS))
