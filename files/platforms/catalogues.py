"""Exports of products and of other items. `rows/products.py` says what each role means."""

from dataclasses import dataclass, field
from typing import Literal

from freshrank.files.platforms.events import SHOPIFY_ORDERS, WOO_ORDERS
from freshrank.files.platforms.platform import ATTRIBUTE, Platform

# MovieLens 100K's u.item has no header. Its last columns hold 1 for each genre of a film.
GENRES = """unknown Action Adventure Animation Children's Comedy Crime Documentary Drama Fantasy
    Film-Noir Horror Musical Mystery Romance Sci-Fi Thriller War Western""".split()  # noqa: SIM905
MOVIELENS_HEADER = ["movie id", "movie title", "release date", "video release date", "IMDb URL"]
# Shopify's name for the one variant of a product that has no options.
NO_OPTIONS = "Default Title"
# A comma that is not marked as part of a name.
COMMA = r"(?<!\\),"
# A feed's comma, which parts categories only where it stands between whole paths.
BETWEEN_PATHS = "paths"


@dataclass(frozen=True, eq=False)
class Catalogue(Platform):
    """A platform's export of items. Values are matched in lower case, without their punctuation."""

    # The roles that a shop's full export has. Only a shop's export has any.
    whole: str = ""
    # How variants are tied to their product, as `rows/variants.py` describes.
    variants: Literal["", "handle", "parent", "kind", "children"] = ""
    # Roles and attributes that a variant does not inherit, as a regular expression.
    own: str = "(?!)"
    # For each role, the values that hide an item.
    hiding: dict[str, str] = field(default_factory=dict)
    # For each role, the values that mean that there is none.
    unset: dict[str, str] = field(default_factory=dict)
    # For each role, the values under which an item sells whatever its count. "-" is an empty cell.
    endless: dict[str, str] = field(default_factory=dict)
    # Patterns for what stands between categories, between an option's values, and in a metafield.
    separator: str = r"\|"
    option_separator: str | None = None
    metafield_separator: str = r"\|"
    # A pattern for what stands between the steps of a path, where that is not ">".
    step: str | None = None
    # Each path starts with the name of the whole tree.
    rooted: bool = False
    # How a character is written inside a name.
    escapes: dict[str, str] = field(default_factory=dict)
    # For each role whose cells hold several attributes, a pattern that finds a name and its value.
    pairs: dict[str, str] = field(default_factory=dict)
    # The role that leads to a product's page, and that page's address with `{}` for its value.
    page: tuple[str, str] = ("", "")
    # What makes an address of a picture's path, as a pattern and its replacement.
    pictures: tuple[str, str] | None = None
    # Why such a file cannot be read, and what to do.
    refusal: str = ""


def _sold(orders: Platform) -> Catalogue:
    """Order lines, as a catalogue of what was sold."""
    item = orders.columns["item"]
    columns = {"item": item, "title": item.split()[-1], "categories": ""}
    return Catalogue(
        orders.name, orders.kind, orders.signs, columns, orders.blanks, sparse=True, private=""
    )


# Shopify has renamed most columns. Each role lists the older name first. Its inventory export has
# a row for each variant at each location.
_SHOPIFY = Catalogue(
    "shopify",
    "Shopify products",
    (
        "handle|urlhandle title variantsku|variantprice|option1value",
        "urlhandle sku",
        "handle variantsku",
        "handle title sku location",
    ),
    {
        "item": "variantsku|sku|handle|urlhandle",
        "title": "title",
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
        "stock": "variantinventoryqty|inventoryquantity|availablenoteditable|available|onhand",
        "location": "location",
        "tracker": "variantinventorytracker|inventorytracker",
        "policy": "variantinventorypolicy|continuesellingwhenoutofstock",
    },
    private="body|description|seo|image|option|(onhand|incoming|unavailable|committed|binname)$",
    whole="title price status|published",
    variants="handle",
    own="""variant_|option[0-9]$|image|item|(regular_|unit_|compare_at_)?price|stock|tracker|policy\
|location|barcode|weight|charge_tax|tax_code|requires_shipping|fulfillment|google_shopping_mpn""",
    hiding={"status": "draft archived unlisted", "published": "false 0 no"},
    unset={"stock": "notstocked", "regular_price": "0"},
    endless={"tracker": "-", "policy": "continue true"},
    metafield_separator=r"; *|\r?\n|\|",
    page=("group", "/products/{}"),
)
WOOCOMMERCE = Catalogue(
    "woocommerce",
    "WooCommerce products",
    (
        "name published visibilityincatalog|instock|isfeatured regularprice|visibilityincatalog",
        "id|sku visibilityincatalog|backordersallowed|datesalepricestarts|attribute1name",
        "id type sku regularprice published|parent|instock|saleprice",
    ),
    {
        "item": "sku id",
        "title": "name",
        "number": "id",
        "parent": "parent",
        "categories": "categories",
        "published": "published",
        "visibility": "visibilityincatalog",
        **{f"option{n}": f"attribute{n}value" for n in range(1, 51)},
        **{f"option{n} name": f"attribute{n}name" for n in range(1, 51)},
        "price": "regularprice",
        "sale price": "saleprice",
        "sale from": "datesalepricestarts",
        "sale until": "datesalepriceends",
        "brand": "brands",
        "tags": "tags",
        "image": "images",
        "stock": "stock",
        "availability": "instock",
    },
    private="description|shortdescription|purchasenote|download|attribute|meta",
    whole="title price published",
    variants="parent",
    own="item|number|parent|price|sale |stock|gtin|option[0-9]",
    hiding={"published": "0 -1 2 false", "visibility": "hidden search"},
    unset={"stock": "parent"},
    separator=COMMA,
    option_separator=COMMA,
    escapes={"\\,": ",", "&amp;": "&"},
    page=("number", "/?post_type=product&p={}"),
)
_BIGCOMMERCE = Catalogue(
    "bigcommerce",
    "BigCommerce products",
    ("item name|id sku options|inventorytracking|isvisible|currentstock",),
    {
        "item": "sku id",
        "title": "name",
        "row kind": "item",
        "categories": "categories",
        "published": "isvisible",
        "options": "options",
        "features": "customfields",
        "price": "price",
        "sale price": "saleprice",
        "image": "variantimageurl",
        "picture": "internalimageurlexport imageurlimport",
        "stock": "currentstock",
        "tracker": "inventorytracking",
    },
    private="description|meta|pagetitle|image|video|youtube|binpicking|lowstock|warranty",
    whole="title price published",
    variants="kind",
    own="item|row kind|sale price|stock|upc|global_trade|manufacturer_part",
    hiding={"published": "false 0 no n"},
    unset={"sale price": "0", "attribute retail_price": "0"},
    endless={"tracker": "none"},
    separator=";",
    step=r"(?<!\\)/",
    escapes={"\\/": "/"},
    pairs={
        "options": r"Name=([^|]*)\|Value=([^|]*?)(?:\[[^\]|]*\])?\s*(?=Type=[^|=]*\||$)",
        "features": r'"name": ?"([^"]*)", ?"value": ?"((?:[^"\\]|\\.)*)"',
    },
    page=(ATTRIBUTE + "product_url", "{}"),
)
_MAGENTO = Catalogue(
    "magento",
    "Magento products",
    ("sku storeviewcode|attributesetcode|productonline|configurablevariations",),
    {
        "item": "sku",
        "title": "name",
        "store view": "storeviewcode",
        "children": "configurablevariations",
        "categories": "categories",
        "published": "productonline",
        "visibility": "visibility",
        "features": "additionalattributes",
        "price": "price",
        "sale price": "specialprice",
        "sale from": "specialpricefromdate",
        "sale until": "specialpricetodate",
        "image": "baseimage",
        "stock": "qty",
        "availability": "isinstock",
    },
    private="""(short)?description|meta|useconfig|custom(design|layout|options)|download\
|configurable|bundle|(small|thumbnail|swatch|additional|base)image|.*position$""",
    whole="title price published",
    variants="children",
    own="item|children|price|sale |stock|availability|url_key",
    hiding={"published": "2 0 no disabled", "visibility": "notvisibleindividually search"},
    unset={"image": "noselection"},
    separator=r"(?<!\\),(?! )|\|",
    step=r"(?<!\\)/",
    rooted=True,
    escapes={"\\/": "/", "\\,": ","},
    pairs={"features": r'(?s)(?:^|,)(\w+)="?(.*?)"?(?=,\w+=|$)'},
    page=(ATTRIBUTE + "url_key", "/{}.html"),
    pictures=("^(/[^/]/[^/]/)", r"/media/catalog/product\1"),
)
# The layout of its import files, and that of the export from its list of products.
_PRESTASHOP = Catalogue(
    "prestashop",
    "PrestaShop products",
    (
        "active01 categoriesxyz|pricetaxexcluded|pricetaxincluded|reference",
        "productid|id name reference pricetaxexcl|pricetaxincl",
    ),
    {
        "item": "reference productid|id",
        "number": "productid|id",
        "title": "name",
        "categories": "categoriesxyz|categories|category",
        "published": "active|status",
        "visibility": "visibility",
        "features": "feature",
        "price": """pricetaxincluded|pricetaxincl
            pricetaxexcluded|pricetaxexcl|pricetaxexcludedorpricetaxincluded""",
        "sale amount": "discountamount",
        "sale percent": "discountpercent",
        "sale from": "discountfrom",
        "sale until": "discountto",
        "brand": "manufacturer|brand",
        "tags": "tags",
        "image": "imageurls|image",
        "stock": "quantity",
        "policy": "outofstockaction|outofstock|actionwhenoutofstock",
        "orderable": "availablefororder",
    },
    private="summary|(short)?description|meta|image|deleteexisting|sendme|onsale|warehouse",
    whole="title price published",
    hiding={"published": "0 false no", "visibility": "none search"},
    unset={"sale amount": "0", "sale percent": "0"},
    endless={"policy": "1"},
    separator=",",
    step="/",
    pairs={"features": r"(?:^|,)([^:,]+):([^:,]*)"},
    page=("number", "/index.php?controller=product&id_product={}"),
)
ITEMS = Catalogue("none", "a catalogue")
ITEM_PLATFORMS = (
    _SHOPIFY,
    WOOCOMMERCE,
    _BIGCOMMERCE,
    Catalogue(
        "bigcommerce",
        "BigCommerce's legacy export of products",
        ("productcodesku itemtype|productvisible|productid",),
        {"item": "productcodesku"},
        refusal="export them again with its current tool, whose first column is Item",
    ),
    _MAGENTO,
    _PRESTASHOP,
    Catalogue(
        "prestashop",
        "PrestaShop combinations",
        ("productid attributenametypeposition|impactonprice",),
        refusal="it has no titles or prices, so import the file of products instead",
    ),
    Catalogue(
        "merchant",
        "a Google Merchant Center feed",
        (
            "id title availability|itemgroupid|googleproductcategory link|imagelink",
            "id salepriceeffectivedate",
            "id availability pause|expirationdate",
        ),
        {
            "item": "id",
            "title": "title",
            "categories": "producttype googleproductcategory",
            "pause": "pause",
            "expiry": "expirationdate",
            "price": "price",
            "sale price": "saleprice",
            "sale dates": "salepriceeffectivedate",
            "brand": "brand",
            "group": "itemgroupid",
            "image": "imagelink",
            "availability": "availability",
        },
        private="description|autopricing",
        whole="title price availability",
        hiding={"pause": "all true"},
        separator=BETWEEN_PATHS,
        page=(ATTRIBUTE + "link", "{}"),
    ),
    Catalogue(
        "personalize",
        "Amazon Personalize items",
        ("itemid categoryl1|creationtimestamp",),
        {"categories": "categoryl1|*"},
    ),
    Catalogue(
        "movielens",
        "MovieLens 100K films",
        ("movieid movietitle filmnoir western",),
        {f"genre {name}": "".join(filter(str.isalpha, name.lower())) for name in GENRES[1:]},
        private="unknown",
    ),
    Catalogue("recbole", "RecBole items", (":token",), {"categories": "*|class"}, separator=" "),
    _sold(SHOPIFY_ORDERS),
    _sold(WOO_ORDERS),
    ITEMS,
)
