"""Exports of products and of other items."""

from freshrank.files.platforms.events import SHOPIFY_ORDERS, WOO_ORDERS
from freshrank.files.platforms.platform import Platform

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
    _sold(SHOPIFY_ORDERS),
    _sold(WOO_ORDERS),
    ITEMS,
)
