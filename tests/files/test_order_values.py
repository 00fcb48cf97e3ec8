"""What the lines of an order earned, and which of them are no purchases. All is synthetic."""

import json

import pytest

from tests.files.test_orders import bought

SHOPIFY = (
    "Name,Email,Financial Status,Subtotal,Discount Amount,Lineitem quantity,Lineitem name,"
    "Lineitem price,Lineitem sku,Lineitem discount,Lineitem requires shipping,"
    "Lineitem fulfillment status,Payment Method\n"
)


def earned(rows):
    return [(item, value) for _, item, value, _ in bought(rows)]


@pytest.mark.parametrize(
    ("subtotal", "discount", "line_discount", "expected"),
    [
        (40, 40, 0, (10, 30)),
        ("", 40, 0, (10, 30)),
        (70, 10, 10, (10, 60)),  # a line's discount is in the order's too
        (35, 45, 10, (5, 30)),
        (80, 7, 0, (20, 60)),  # free shipping
        (0, 80, 0, (0, 0)),
    ],
)
def test_an_order_s_discount_is_shared_among_its_lines(
    events, small_blocks, monkeypatch, subtotal, discount, line_discount, expected
):
    monkeypatch.setattr("freshrank.files.rows.orders.WINDOW_ROWS", 1)
    order = f"#{{0}},a@example.com,paid,{subtotal},{discount},2,Tee,10,TEE,{line_discount},,,\n"
    order += "#{0},,,,,1,Pot,60,POT,0,,,\n"
    rows, _ = events(SHOPIFY + "".join(map(order.format, range(9))))
    assert earned(rows) == [*zip(("TEE", "POT"), expected, strict=True)] * 9


@pytest.mark.parametrize("subtotal", [20, 23])
def test_tips_test_orders_and_removed_lines_are_no_purchases(events, subtotal):
    rows, report = events(
        SHOPIFY + f"#1,a@example.com,paid,{subtotal},20,2,Tee,20,TEE,0,true,,Shopify Payments\n"
        "#1,,,,,1,Tip,3,,0,false,,\n"
        "#2,a@example.com,paid,18,0,1,Tee,9,TEE,0,true,,(for testing) Bogus Gateway\n"
        "#2,,,,,1,Pot,9,POT,0,true,,\n"
        "#3,a@example.com,paid,2,0,1,Tip,2,,0,true,,\n"
        "#3,,,,,1,Pot,9,POT,0,true,restocked,\n"
    )
    assert earned(rows) == [("TEE", 20), ("Tip", 2)]
    assert report.left_out == {"with a tip": 1, "in test orders": 2, "removed": 1}


def test_shopify_s_api_says_what_is_left_of_each_line(events):
    def line(sku, ordered, kept, *discounts):
        amounts = [{"amount": amount, "discount_application_index": 0} for amount in discounts]
        counts = {"quantity": ordered, "current_quantity": kept}
        return {"sku": sku, "price": "10.00", "discount_allocations": amounts, **counts}

    order = {"name": "#1", "email": "a@example.com", "financial_status": "paid", "test": False}
    order |= {"total_discounts": "8.00", "subtotal_price": "52.00"}
    order["line_items"] = [line("A", 4, 2, "6.00", "2.00"), line("B", 1, 1), line("C", 1, 0)]
    rows, report = events(json.dumps({"orders": [order, order | {"name": "#2", "test": True}]}))
    assert earned(rows) == [("A", 16), ("B", 10)]
    assert report.left_out == {"in test orders": 3, "removed": 1}


def test_any_table_of_orders_may_mark_tests(events):
    rows, _ = events("order_id,user,item,is_test\n1,u,a,no\n2,u,b,TRUE\n2,,c,\n")
    assert earned(rows) == [("a", None)]


def test_bigcommerce(events):
    def product(number, sku, name, quantity, price):
        return (
            f"Product ID: {number}, Product Qty: {quantity}, Product SKU: {sku}, "
            f"Product Name: {name}, Product Variation Details: Size: S, Colour: Red, "
            f"Product Unit Price: {price}, Product Total Price: {quantity * price}"
        )

    tee, mug = product(1, "TEE", "Tee, red | blue", 2, 20), product(2, "", "Mug", 1, 10)
    custom = product(0, "", "Ann&#039;s gift", 1, 5)
    rows, report = events(
        "Order ID,Customer ID,Customer Email,Order Date,Order Status,Shipping Cost (ex tax),"
        "Order Total (inc tax),Order Total (ex tax),Total Quantity,Product Details\n"
        f'1,54,a@example.com,26/04/2026,Shipped,5,36,30,3,"{tee}|{mug}"\n'
        f'2,0,b@example.com,27/04/2026,Awaiting Fulfillment,0,6,5,1,"{custom}"\n'
        f'3,0,c@example.com,27/04/2026,Incomplete,0,12,10,1,"{mug}"\n'
    )
    assert bought(rows) == [
        ("54", "TEE", 20, "1"),
        ("54", "2", 5, "1"),
        ("b@example.com", "Ann's gift", 5, "2"),
    ]
    assert (report.kind, report.left_out) == ("BigCommerce orders", {"unpaid": 1})


MAGENTO = [
    (1, None, "TEE-S", 4, 1, 20, 80, 8),
    (2, 1, "TEE-S", 4, 0, 0, 0, 0),
    (3, None, "MUG", 1, 1, 9, 9, 0),
]
KEYS = "item_id,parent_item_id,sku,qty_ordered,qty_refunded,price,row_total,discount_amount"


@pytest.mark.parametrize("form", ["table", "api"])
def test_magento(events, form):
    content = f"increment_id,customer_id,customer_email,status,{KEYS}\n" + "".join(
        f"001,NULL,a@example.com,complete,{','.join(map(str, line))}\n" for line in MAGENTO
    )
    if form == "api":
        order = {"increment_id": "001", "customer_email": "a@example.com", "status": "complete"}
        order["items"] = [dict(zip(KEYS.split(","), line, strict=True)) for line in MAGENTO]
        content = json.dumps({"items": [order | {"discount_amount": -8}], "total_count": 1})
    rows, report = events(content)
    assert bought(rows) == [("a@example.com", "TEE-S", 54, "001")]
    assert report.left_out == {"that are parts of another line": 1, "removed": 1}


def test_prestashop(events):
    rows, report = events(
        "id_order;id_customer;current_state;date_add;total_discounts_tax_excl;product_id;"
        "product_reference;product_quantity;total_price_tax_excl\n"
        "1;7;5;2026-01-05 10:00:00;5.000000;11;TEE;2;40.000000\n"
        "1;7;5;2026-01-05 10:00:00;5.000000;12;;1;10.000000\n"
        "2;7;6;2026-01-06 10:00:00;0.000000;11;TEE;1;20.000000\n"
    )
    assert bought(rows) == [("7", "TEE", 36, "1"), ("7", "12", 9, "1")]
    assert (report.left_out, rows[0][5]) == ({"cancelled": 1}, 1767607200 * 10**6)


@pytest.mark.parametrize(
    "content",
    [
        "ID;Reference;New client;Delivery;Customer;Total;Payment;Status;Date\n"
        "1;XKBKNABJK;1;France;J. DOE;61,80 €;Check;Shipped;2026-01-05 10:00:00\n",
        "ID,Purchase Point,Purchase Date,Grand Total (Base),Status,Customer Email\n"
        "000000001,Main Website,2026-01-05 10:00:00,36.39,Complete,a@example.com\n",
    ],
)
def test_a_list_of_orders_without_their_lines_says_what_to_export(refusal, content):
    assert "orders without their products; export the table" in str(refusal(content))


def test_a_file_of_a_tracker_s_orders(events):
    def order(number, **properties):
        products = [
            {"sku": "A", "price": 10, "quantity": 2},
            {"sku": "B", "price": 60, "quantity": 1},
            {"sku": "C", "price": 5, "quantity": 0},
            {"product_id": 9, "name": "Tip", "price": 3},
        ]
        properties |= {"order_id": number, "discount": 40, "products": products}
        ids = {"messageId": f"m{number}", "userId": "ann"}
        return {"type": "track", "event": "Order Completed", **ids, "properties": properties}

    rows, _ = events(json.dumps([order(1), order(2, test=True)]))
    assert earned(rows) == [("A", 10), ("B", 30)]


def test_a_tip_is_no_item_of_the_catalogue_that_orders_give(items):
    rows, _ = items(SHOPIFY + "#1,a@example.com,paid,,,1,Tee,20,TEE,,,,\n#1,,,,,1,Tip,3,,,,,\n")
    assert [row[0] for row in rows] == ["TEE"]


@pytest.mark.parametrize(
    ("prices", "discount", "expected"),
    [
        (("$1,299", "$5"), "$1,000", (299, 5)),
        (("250.000 VND", "9.000 VND"), "25.000 VND", (225_000, 9000)),
        (("¥1,299", "¥80"), "-¥99", (1200, 80)),
        (("1 299,50 Kč", "12 Kč"), "9,50 Kč", (1290, 12)),
        (("€1.125", "€2.50"), "€0.125", (1, 2.5)),
        (("9,5 €", "€12.25"), "1,50", (8, 12.25)),
        (("1,250", "12,50"), "0,25", (1, 12.5)),
        (("1,250", "12"), "", (None, 12)),  # nothing says what the comma is
    ],
)
@pytest.mark.parametrize("heading", ["Price", "Preis"])
def test_amounts_are_read_as_a_catalogue_s_prices_are(events, heading, prices, discount, expected):
    rows, _ = events(
        f"Order ID;Customer;SKU;{heading};Discount amount\n"
        f"1;ann;TEE;{prices[0]};{discount}\n2;bob;POT;{prices[1]};\n"
    )
    assert earned(rows) == [*zip(("TEE", "POT"), expected, strict=True)]
