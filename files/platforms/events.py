"""Exports of orders and of other events."""

from freshrank.files.platforms.platform import EMAIL, ORDER_ID, Platform

_NAME = "itemname|productname|lineitemname|producttitle|line.name|line.itemname|line.title"

SHOPIFY_ORDERS = Platform(
    "shopify",
    "Shopify orders",
    ("name lineitemname|lineitemsku", "financialstatus line.sku|line.name"),
    {
        "user": "email phone|billingphone",
        "visitor": "",
        # A line's name is its product's title and options, and so is a catalogue's id with no SKU.
        "item": "lineitemsku|line.sku lineitemname|line.name",
        "timestamp": "createdat paidat",
        "basket": "name",
        "status": "financialstatus",
        "cancelled": "cancelledat",
        "price": "lineitemprice|line.price",
        "discount": "lineitemdiscount|line.totaldiscount",
    },
    orders=True,
    sparse=True,
)
# WooCommerce exports no orders itself. These are the layouts of its REST API, and of the plugins
# Advanced Order Export and Order Export & Order Import.
WOO_ORDERS = Platform(
    "woocommerce",
    "WooCommerce orders",
    (
        "ordernumber|orderid itemcost|ordertotalamount|paymentmethodtitle",
        "ordernumber|orderid itemproductid|itemsku",
        "ordernumber|orderid status customeremail|billingemail line.sku|line.productid",
        "ordernumber|orderid status line.sku line.productid",
        "datecreated billingemail line.productid",
    ),
    {
        "user": "customerid|customeruserid|customeruser|userid",
        "visitor": EMAIL,
        "item": f"""sku|itemsku|productsku|line.sku variationid|itemvariationid|line.variationid
            productid|itemproductid|line.productid|line.id {_NAME}|name""",
        "timestamp": "orderdate|datecreatedgmt|datecreated|*",
        "basket": "ordernumber|number|orderid|id",
        "status": "orderstatus|status",
        "quantity": "quantityrefund|quantity|itemquantity|*",
        "value": "orderlinetotalrefund|orderlinetotal|itemtotal|line.total",
    },
    blanks=("0", "0.0"),
    orders=True,
    sparse=True,
    unpaid=("pending",),
    titled=True,
)
ORDERS = Platform(
    "orders",
    "orders",
    (
        ORDER_ID,
        "invoicedate|orderdate|purchasedate|transactiondate|transactiondt|purchasedat|orderedat",
        "quantity|qty|line.quantity|line.qty price|unitprice|line.price",
    ),
    {
        "visitor": f"*|{EMAIL}",
        "item": f"* sku|line.sku productid|line.productid {_NAME}",
        "basket": "*|order",
        "status": "financialstatus|orderstatus|status|paymentstatus",
        "value": "*|linetotal|itemtotal|lineamount|line.total|revenue|sales",
    },
    orders=True,
)
BASKETS = Platform(
    "baskets", "one basket a line", (), {"user": "basket|user", "basket": "basket"}, orders=True
)
EVENTS = Platform("none", "events")
EVENT_PLATFORMS = (
    SHOPIFY_ORDERS,
    WOO_ORDERS,
    Platform(
        "ga4",
        "Google Analytics 4 events",
        ("eventname userpseudoid",),
        {
            "user": "userid",
            "visitor": "userpseudoid",
            "item": """line.itemid|itemid|itemsitemid|line.sku|*
                line.itemname|itemname|itemsitemname""",
            "type": "eventname",
            "basket": "ecommercetransactionid|transactionid eventparamstransactionid",
            "value": "line.itemrevenue|itemrevenue|itemsitemrevenue",
            "price": "*|itemsprice",
            "quantity": "*|itemsquantity",
        },
        blanks=("(not set)",),
        sparse=True,
    ),
    Platform(
        "segment",
        "Segment or RudderStack messages",
        (
            "event|previousid messageid|originaltimestamp anonymousid|userid",
            "type event anonymousid|userid productid|sku|line.productid|line.sku",
        ),
        {
            "user": "userid",
            "visitor": "previousid anonymousid",
            "item": "line.productid line.sku productid sku",
            "type": "event",
            "timestamp": "timestamp|* originaltimestamp",
            "id": "messageid|*",
            "rating": "",
            "event value": "rating",
            "value": "",
            "price": "line.price price",
            "quantity": "line.quantity quantity",
            "via": "line.via via",
        },
        sparse=True,
        tracked=True,
    ),
    Platform(
        "personalize",
        "Amazon Personalize interactions",
        ("userid itemid eventvalue",),
        {"event value": "eventvalue"},
    ),
    Platform(
        "rees46",
        "a log in the layout of REES46's public shop data",
        ("eventtype productid userid usersession",),
        {"basket": "usersession"},
    ),
    Platform(
        "groceries",
        "a grocer's purchases",
        ("membernumber itemdescription",),
        {"user": "membernumber", "item": "itemdescription"},
        orders=True,
    ),
    Platform("hm", "H&M's public transactions", ("tdat customerid articleid",), orders=True),
    Platform("recbole", "RecBole interactions", (":token",)),
    ORDERS,
    BASKETS,
    EVENTS,
)
