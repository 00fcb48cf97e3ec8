"""Order exports and event exports of the platforms that shops use. All values are synthetic."""

import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from freshrank.store.records.times import parse_timestamp

SHOPIFY = (
    "Name,Email,Financial Status,Created at,Lineitem quantity,Lineitem name,Lineitem price,"
    "Lineitem sku,Cancelled at,Lineitem discount,Phone\n"
)
MARCH = "2026-03-02 09:00:00 -0500"


def bought(rows):
    """The user, item, value and basket of rows, which must all be purchases."""
    assert {row[2] for row in rows} <= {"purchase"}
    return [(row[0], row[1], *(*row[7:], None, None)[:2]) for row in rows]


def ndjson(records):
    return "".join(json.dumps(record) + "\n" for record in records)


SHOPIFY_LINES = [
    f"#1,Ann@example.com,paid,{MARCH},3,Mug,19.99,MUG,,0.97,\n",
    "#1,,,,1,Tea - Large,4.50,,,,\n",
    f"#2,bob@example.com,refunded,{MARCH},1,Mug,9,MUG,,,\n",
    f"#2,bob@example.com,,{MARCH},1,Pot,9,POT,,,\n",
    f"#3,cy@example.com,paid,{MARCH},1,Mug,9,MUG,{MARCH},,\n",
    f"#3,cy@example.com,,{MARCH},1,Pot,9,POT,,,\n",
    f"#4,,partially_refunded,{MARCH},1,Tin,2,'007,,,'+15550100\n",
    f"#5,,paid,{MARCH},1,Tin,2,'007,,,\n",
]
SHOPIFY_BOUGHT = [
    ("ann@example.com", "MUG", 59.0, "#1"),
    ("ann@example.com", "Tea - Large", 4.5, "#1"),
    ("+15550100", "007", 2.0, "#4"),
]


def test_shopify_lines_inherit_from_their_order_across_blocks(events, small_blocks, monkeypatch):
    monkeypatch.setattr("freshrank.files.rows.orders.WINDOW_ROWS", 1)
    rows, report = events(SHOPIFY + "".join(SHOPIFY_LINES))
    assert bought(rows) == SHOPIFY_BOUGHT
    assert {row[5] for row in rows} == {parse_timestamp("2026-03-02T14:00")}
    assert (report.kind, report.no_user) == ("Shopify orders", 1)
    assert report.left_out == {"refunded": 2, "cancelled": 2}
    assert any("e-mail addresses" in note for note in report.notes)
    assert report.sample[1]["item"] == "Tea - Large"


def test_lines_that_a_spreadsheet_has_sorted_still_find_their_order(events, small_blocks):
    rows, report = events(SHOPIFY + "".join(reversed(SHOPIFY_LINES)))
    assert (bought(rows), report.skipped) == (SHOPIFY_BOUGHT[::-1], 5)


def test_flags_come_before_a_platform(events):
    content = SHOPIFY + "".join(SHOPIFY_LINES[:4])
    rows, _ = events(content, item_column="Lineitem name", status_column="none", event_type="cart")
    assert [row[1:3] for row in rows] == [(i, "cart") for i in ("Mug", "Tea - Large", "Mug", "Pot")]
    rows, report = events(SHOPIFY + "".join(SHOPIFY_LINES[2:4]), platform="none")
    assert ([row[2] for row in rows], report.kind) == (["view", "view"], "events")


def test_orders_as_a_catalogue_give_the_products_names(items):
    rows, _ = items(SHOPIFY + "".join(SHOPIFY_LINES[:2]))
    assert rows == [("MUG", "Mug", None, None), ("Tea - Large", "Tea - Large", None, None)]


def test_woocommerce_with_order_columns_on_the_first_line_only(events):
    rows, report = events(
        "Order Number;Order Status;Order Date;Email (Billing);SKU;Item #;Item Name;Quantity;"
        "Quantity (- Refund);Item Cost\n"
        "7;Completed;2026-03-02 09:00;a@example.com;MUG;1;Mug;3;2;1.234,50 €\n"
        ";;;;;2;Tea;1;1;4,5\n"
        ";;;;POT;3;Pot;1;0;9\n"
        "8;Pending payment;2026-03-02 09:00;a@example.com;MUG;1;Mug;1;1;9\n"
        ";;;;POT;2;Pot;1;1;9\n"
    )
    assert bought(rows) == [("a@example.com", "MUG", 2469, "7"), ("a@example.com", "Tea", 4.5, "7")]
    assert report.left_out == {"unpaid": 2, "with quantity 0": 1}


def test_woocommerce_guests_are_known_by_address_and_follow_their_account(events):
    rows, _ = events(
        "order_id,status,customer_id,billing_email,item_id,item_product_id,item_sku,item_total\n"
        "1,wc-completed,0,a@example.com,900,11,MUG,9\n"
        "2,processing,0,b@example.com,901,12,,9\n"
        "3,completed,5,A@example.com,902,11,MUG,9\n"
        "4,wc-failed,5,a@example.com,903,11,MUG,9\n"
    )
    assert [row[:2] for row in rows] == [("5", "MUG"), ("b@example.com", "12"), ("5", "MUG")]


ORDER = "order_id,status,customer_id,customer_email,"
WIDE = {
    "packed": ORDER + "line_item_1,line_item_2\n"
    "1,completed,4,a@b.example,name:Mug: blue|product_id:11|sku:MUG|total:9|meta:sku:x,"
    "name:Tea|product_id:12|sku:|total:4\n",
    "columns": ORDER
    + ",".join(f"Product Item {n} {key}" for n in (1, 2, 3) for key in ("id", "SKU", "Total"))
    + "\n1,completed,4,a@b.example,11,MUG,9,12,,4,,,\n",
    "json cell": ORDER + "line_items\n1,completed,4,a@b.example,"
    '"[{""sku"": ""MUG"", ""total"": 9}, {""product_id"": 12, ""total"": ""4""}]"\n',
    "numbered": "order_id,customer,sku_1,qty_1,price_1,sku_2,qty_2,price_2\n1,4,MUG,3,3,12,1,4\n",
    "rest api": json.dumps(
        [
            {
                "id": 1,
                "status": "completed",
                "date_created": "2026-03-02T09:00:00",
                "customer_id": 4,
                "billing": {"email": "a@b.example"},
                "line_items": [
                    {"id": 90, "product_id": 11, "variation_id": 0, "sku": "MUG", "total": "9.00"},
                    {"id": 91, "product_id": 12, "variation_id": 0, "sku": "", "total": "4.00"},
                ],
            }
        ]
    ),
}


@pytest.mark.parametrize("form", WIDE)
def test_an_order_in_one_row(events, form):
    assert bought(events(WIDE[form])[0]) == [("4", "MUG", 9, "1"), ("4", "12", 4, "1")]


def test_a_list_of_plain_items_in_a_cell_but_not_a_count(events, refusal):
    rows, _ = events('user,items\nann,"a, b"\nbob,c\n')
    assert [row[:2] for row in rows] == [("ann", "a"), ("ann", "b"), ("bob", "c")]
    assert "no item column" in str(refusal("user,items\nann,3\nbob,1\n"))
    assert "line 2" in str(refusal('user,items\nann,"[{""sku"": "\nbob,a|b\n'))


def test_any_table_of_orders_is_told_by_its_columns(events):
    rows, report = events(
        "Invoice,Customer ID,Email,Product ID,Qty,Unit Price,Status\n"
        "A1,0,a@example.com,P1,2,$4.50,shipped\n"
        "A2,0,b@example.com,P1,1,1,Returned\n"
        "A3,0,c@example.com,P2,1,ask,shipped\n"
    )
    assert bought(rows) == [("a@example.com", "P1", 9, "A1"), ("c@example.com", "P2", None, "A3")]
    assert (report.kind, report.left_out) == ("orders", {"refunded": 1})
    assert events("order_id,user,item,stars\n1,a,b,4\n")[0][0][2] == "rating"
    assert events("order_id,user,email,item\n1,0,a@example.com,b\n")[0][0][0] == "0"


def test_orders_with_no_customers_have_a_remedy(events, refusal):
    content = "order_id,sku\n1,a\n1,b\n"
    assert "--user-column 'order_id'" in str(refusal(content))
    rows, _ = events(content, user_column="order_id")
    assert bought(rows) == [("1", "a", None, "1"), ("1", "b", None, "1")]


def ga4(name, items, user=None, **more):
    ids = {"user_id": user, "user_pseudo_id": "100.17"}
    return {"event_name": name, "event_timestamp": 1772442000000001, **ids, "items": items, **more}


GA4 = [
    ga4("view_item", [{"item_id": "(not set)", "item_name": "Mug", "price": 9.0, "quantity": 1}]),
    ga4("login", [], "ann"),
    ga4(
        "purchase",
        [{"item_id": i, "item_name": i, "price": 2.5, "quantity": 2} for i in "ab"],
        ecommerce={"transaction_id": "T1"},
    ),
]


@pytest.mark.parametrize("form", ["ndjson", "parquet"])
def test_ga4_items_come_from_a_list_and_a_login_ties_the_visitor(events, form):
    pq.write_table(pa.Table.from_struct_array(pa.array(GA4)), parquet := io.BytesIO())
    rows, report = events(ndjson(GA4) if form == "ndjson" else parquet.getvalue())
    assert rows[0] == ("ann", "Mug", "view", None, None, 1772442000000001, None)
    assert bought(rows[1:]) == [("ann", "a", 5, "T1"), ("ann", "b", 5, "T1")]
    assert report.left_out == {"with no item": 1}


def test_segment_messages_whose_first_list_comes_late(events, small_blocks):
    def track(n, event, **properties):
        ids = {"messageId": f"m{n}", "anonymousId": "v"}
        return {"type": "track", "event": event, **ids, "properties": properties}

    rows, report = events(
        ndjson(
            [
                *(track(n, "Product Viewed", sku="a", rating=4.2) for n in range(5)),
                {"type": "page", "messageId": "p", "anonymousId": "v", "properties": {"sku": "a"}},
                track(5, "Product Reviewed", product_id=7, sku="a", rating="5"),
                track(6, "Order Completed", order_id=3, products=[{"sku": "a"}, {"product_id": 7}]),
                {"type": "identify", "messageId": "i", "anonymousId": "v", "userId": "ann"},
            ]
        )
    )
    assert {row[0] for row in rows} == {"ann"}
    assert [(*row[1:4], row[6]) for row in rows[4:]] == [
        ("a", "view", None, "m4"),
        ("7", "Product Reviewed", 5, "m5"),
        ("a", "purchase", None, "m6"),
        ("7", "purchase", None, "m6/1"),
    ]
    assert report.skipped == 2


def test_personalize_values_are_ratings_only_for_ratings(events):
    rows, _ = events("USER_ID,ITEM_ID,EVENT_TYPE,EVENT_VALUE\n1,a,rating,4\n1,b,watch,0.8\n")
    assert [row[2:4] for row in rows] == [("rating", 4), ("watch", None)]


def test_nested_objects_give_their_ids(events):
    rows, _ = events(ndjson([{"customer": {"id": 1}, "product": {"id": "a", "name": "A"}}]))
    assert rows[0][:2] == ("1", "a")


@pytest.mark.parametrize("time", ["1772442000000000", "1772442000000000000", "1.772442E+15"])
def test_microseconds_and_nanoseconds(events, time):
    assert events(f"user,item,ts\na,b,{time}\n")[0][0][5] == 1772442000 * 10**6


def test_microseconds_with_no_header(events):
    assert events("a,b,1772442000000001\n")[0][0][5] == 1772442000000001


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "fields", [{"item": "a"}, {"items": ["a"]}, {"item": "a", "status": "paid"}], ids=str
)
def test_an_order_number_that_is_no_id_is_refused_in_any_layout(refusal, fields):
    rows = [{"user": "ann", "order_id": number, **fields} for number in (*"abcdefgh", 1.5)]
    error = refusal("\n".join(map(json.dumps, rows)), basket_column="order_id")
    assert "line 9" in str(error) and "is not text or a whole number" in str(error)
