"""All that is particular to a platform's exports, as data.

Columns are named as `columns.word` gives them: `line.sku` is the `sku` of each element of a list.
In `signs` and `columns`, `a|b` means a column called `a`, or else one called `b`.
"""

from dataclasses import dataclass, field

# Stands for the column that the usual names choose.
USUAL = "*"


@dataclass(frozen=True, eq=False)
class Platform:
    """One kind of export. The first whose signs a table shows is taken."""

    name: str
    # What the report says that the file was taken for.
    kind: str
    # Each of these lists columns that together give the kind away.
    signs: tuple[str, ...] = ()
    # For each role, its columns: a row uses the first that it has a value in. The usual names
    # choose for the other roles.
    columns: dict[str, str] = field(default_factory=dict)
    # What an id column holds where there is no id.
    blanks: tuple[str, ...] = ()
    # Rows are the lines of orders: they are purchases, and inherit from their order's first line.
    orders: bool = False
    # Rows that name no item are normal, so they are left out and are not bad.
    sparse: bool = False
    # Statuses that mean that an order was not paid for, beyond `UNDONE`.
    unpaid: tuple[str, ...] = ()
    # An item that is known only by name is looked up among the catalogue's titles.
    titled: bool = False
    # Event ids are unique everywhere, and the same as those that a tracker sends live.
    tracked: bool = False
    # In a catalogue: for each role, the values that hide an item.
    hiding: dict[str, str] = field(default_factory=dict)
    # What stands between categories. ">," is a comma between paths such as `Kitchen > Mugs`.
    separator: str = "|"
    # Columns that become no attribute, as a regular expression.
    private: str = "(?!)"


# Statuses of orders that do not count, each with the report's word for it.
REFUNDED = "refunded"
UNDONE = {
    **dict.fromkeys(("refunded", "fullyrefunded", "returned", "chargeback"), REFUNDED),
    **dict.fromkeys(("voided", "void"), "voided"),
    **dict.fromkeys(("cancelled", "canceled", "trash"), "cancelled"),
    **dict.fromkeys(("failed", "declined", "expired"), "failed"),
    **dict.fromkeys(("draft", "checkoutdraft", "autodraft", "pendingpayment"), "unpaid"),
}
# Anything else can be ordered now, be it as a back order.
OUT_OF_STOCK = ("outofstock", "soldout", "discontinued", "0", "false", "no")
# An item with a count of 0 can still be ordered under these policies.
OVERSOLD = ("continue", "true")

ORDER_ID = """orderid|ordernumber|orderno|ordernum|invoiceno|invoicenumber|invoiceid|invoice\
|transactionid|receiptid|billno|basketid"""
EMAIL = "billingemail|customeremail|email|emailaddress|useremail|buyeremail"
# Columns that may hold a list of items.
LISTS = ("items", "lineitems", "products", "orderitems", "orderlines", "ecommerceitems")
_NAME = "itemname|productname|lineitemname|producttitle|line.name|line.itemname|line.title"

_SHOPIFY_ORDERS = Platform(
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
_WOO_ORDERS = Platform(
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
    _SHOPIFY_ORDERS,
    _WOO_ORDERS,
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

# MovieLens 100K's u.item has no header. Its last columns hold 1 for each genre of a film.
GENRES = """unknown Action Adventure Animation Children's Comedy Crime Documentary Drama Fantasy
    Film-Noir Horror Musical Mystery Romance Sci-Fi Thriller War Western""".split()  # noqa: SIM905
MOVIELENS_HEADER = ["movie id", "movie title", "release date", "video release date", "IMDb URL"]
# Shopify's name for the one variant of a product that has no options.
NO_OPTIONS = "Default Title"


def _sold(orders: Platform) -> Platform:
    """Order lines, as a catalogue of what was sold."""
    item = orders.columns["item"]
    columns = {"item": item, "title": item.split()[-1], "categories": ""}
    return Platform(
        orders.name, orders.kind, orders.signs, columns, orders.blanks, sparse=True, private=""
    )


ITEMS = Platform("none", "a catalogue")
ITEM_PLATFORMS = (
    # Shopify has renamed most columns. Each role lists the older name first.
    Platform(
        "shopify",
        "Shopify products",
        ("handle|urlhandle title variantsku|variantprice|option1value", "urlhandle title sku"),
        {
            "item": "variantsku|sku|handle|urlhandle",
            "handle": "handle|urlhandle",
            "categories": "productcategory|standardizedproducttype",
            "more categories": "type|customproducttype",
            "status": "status",
            "published": "published|publishedononlinestore",
            **{f"option{n}": f"option{n}value" for n in (1, 2, 3)},
            **{f"option{n} name": f"option{n}name" for n in (1, 2, 3)},
            "price": "variantprice|price",
            "regular_price": "variantcompareatprice|compareatprice",
            "brand": "vendor",
            "tags": "tags",
            "image": "variantimage|variantimageurl imagesrc|productimageurl",
            "stock": "variantinventoryqty|inventoryquantity",
            "tracker": "variantinventorytracker|inventorytracker",
            "policy": "variantinventorypolicy|continuesellingwhenoutofstock",
        },
        hiding={"status": "draft archived unlisted", "published": "false 0 no"},
        private="body|description|seo|costperitem|image|option",
    ),
    Platform(
        "woocommerce",
        "WooCommerce products",
        ("name published visibilityincatalog|instock|isfeatured regularprice|visibilityincatalog",),
        {
            "item": "sku id",
            "number": "id",
            "parent": "parent",
            "categories": "categories",
            "published": "published",
            "visibility": "visibilityincatalog",
            **{f"option{n}": f"attribute{n}value" for n in range(1, 6)},
            **{f"option{n} name": f"attribute{n}name" for n in range(1, 6)},
            "price": "saleprice regularprice",
            "regular_price": "regularprice",
            "brand": "brands",
            "tags": "tags",
            "image": "images",
            "stock": "stock",
            "availability": "instock",
        },
        hiding={"published": "0 -1 2 false", "visibility": "hidden search"},
        separator=",",
        private="description|shortdescription|purchasenote|download|attribute|meta",
    ),
    Platform(
        "merchant",
        "a Google Merchant Center feed",
        ("id title availability|itemgroupid|googleproductcategory link|imagelink",),
        {
            "item": "id",
            "categories": "producttype googleproductcategory",
            "price": "saleprice price",
            "regular_price": "price",
            "brand": "brand",
            "group": "itemgroupid",
            "image": "imagelink",
            "availability": "availability",
        },
        separator=">,",
        private="description|costofgoodssold",
    ),
    Platform(
        "personalize",
        "Amazon Personalize items",
        ("itemid categoryl1|creationtimestamp",),
        {"categories": "categoryl1|*"},
    ),
    Platform(
        "movielens",
        "MovieLens 100K films",
        ("movieid movietitle filmnoir western",),
        {f"genre {name}": "".join(filter(str.isalpha, name.lower())) for name in GENRES[1:]},
        private="unknown",
    ),
    Platform("recbole", "RecBole items", (":token",), {"categories": "*|class"}, separator=" "),
    _sold(_SHOPIFY_ORDERS),
    _sold(_WOO_ORDERS),
    ITEMS,
)
PLATFORM_NAMES = sorted({platform.name for platform in EVENT_PLATFORMS + ITEM_PLATFORMS})
