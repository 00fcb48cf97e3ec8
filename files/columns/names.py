"""The usual names of columns, and the choice of a column for each field."""

import functools
import re
import unicodedata
from dataclasses import dataclass

from freshrank.files.cells.table import Mapping
from freshrank.files.options import OFF, ReadOptions
from freshrank.files.platforms.catalogues import ITEM_PLATFORMS, ITEMS
from freshrank.files.platforms.events import EVENT_PLATFORMS, EVENTS
from freshrank.files.platforms.platform import ORDER_ID, Platform

# Each list runs from the surest name to the least sure, in the form that `word` gives. These are
# version 1's, which tell what it made of a file, so they never change. Later names are added below.
_USER = """user userid customerid visitorid clientid memberid accountid reviewerid buyerid shopperid
    profileid personid readerid listenerid playerid useridx uid custid customerno customernumber
    userkey username customer visitor client member reviewer buyer userpseudoid distinctid
    anonymousid customeremail useremail email sessionid session"""
_ITEM = """item itemid productid movieid stockcode sku asin parentasin articleid bookid isbn filmid
    songid trackid videoid contentid gameid animeid recipeid businessid listingid postid artistid
    itemidx iid itemcode itemno itemnumber productcode productno productnumber productsku skuid
    lineitemsku variantid product movie article book film song track video"""
_NAMED_ITEM = "itemname productname lineitemname"
_TYPE = """type eventtype event eventname action actiontype interaction interactiontype behavior
    behaviour behaviortype behaviourtype feedbacktype activity activitytype"""
_RATING = (
    "rating ratings stars starrating userrating bookrating ratingvalue reviewscore overall score"
)
_TIME = """timestamp eventtime eventtimestamp datetime ts unixtime unixtimestamp unixreviewtime
    timestampms timestamputc epoch invoicedate orderdate purchasedate transactiondate eventdate
    occurredat ratedat purchasedat orderedat viewedat watchedat createdat created createdon
    reviewdate ratingdate reviewtime ordertime tdat date time when day"""
_TITLE = f"title name {_NAMED_ITEM} movietitle booktitle producttitle itemtitle label description"
_CATEGORIES = """categories genres category genre productcategory categoryname categorycode tags
    labels categoryid department"""


@dataclass(frozen=True)
class Fields:
    """The fields of one kind of file, with the column names that each goes by."""

    names: dict[str, list[str]]
    required: tuple[str, ...]
    platforms: tuple[Platform, ...]
    # Read as version 1 did, which knew flat tables only.
    released: bool = False

    def extended(self, platforms: tuple[Platform, ...], **later: str) -> "Fields":
        names = {f: [*self.names.get(f, ()), *later.get(f, "").split()] for f in self.names | later}
        return Fields(names, self.required, platforms)

    def known(self, cells: list[str]) -> list[str]:
        """The fields that these cells name."""
        words = set(map(word, cells))
        return [field for field, names in self.names.items() if not words.isdisjoint(names)]


RELEASED_EVENT_FIELDS = Fields(
    {
        "user": _USER.split(),
        "item": f"{_ITEM} {_NAMED_ITEM}".split(),
        "type": _TYPE.split(),
        "rating": _RATING.split(),
        "over": ["over", "overitem", "overitemid", "preferredover"],
        "timestamp": _TIME.split(),
        # A bare `id` is too often a row number or an order number.
        "id": ["eventid"],
        "quantity": ["quantity", "qty", "lineitemquantity", "quantityordered"],
    },
    required=("user", "item"),
    platforms=(EVENTS,),
    released=True,
)
EVENT_FIELDS = RELEASED_EVENT_FIELDS.extended(
    EVENT_PLATFORMS,
    user="""membernumber memberno accountnumber cardnumber householdid householdkey fullvisitorid
        billingemail emailaddress buyeremail""",
    item="""itemsku variantsku itemproductid upc ean gtin barcode line.itemid line.productid
        line.sku line.item line.variantid line.id itemdescription productdescription producttitle
        itemtitle line.name line.itemname line.title""",
    timestamp="datecreated originaltimestamp transactiontime transactiondt saledate receivedat",
    quantity="itemquantity line.quantity line.qty",
    value="value",
    basket=f"basket {ORDER_ID.replace('|', ' ')}",
    via="via",
    price="unitprice price itemprice itemcost lineitemprice line.price line.unitprice",
    status="",
    visitor="anonymousid userpseudoid visitorid",
)
RELEASED_ITEM_FIELDS = Fields(
    {
        "item": _ITEM.replace(" product movie ", " id product movie ").split(),
        "title": _TITLE.split(),
        "categories": _CATEGORIES.split(),
        "hidden": ["hidden", "ishidden"],
    },
    required=("item",),
    platforms=(ITEMS,),
    released=True,
)
ITEM_FIELDS = RELEASED_ITEM_FIELDS.extended(
    ITEM_PLATFORMS, item="itemsku variantsku", attributes="attributes"
)
# Between the name of a list and that of its elements' key.
EACH = "[]."


def plain(name: str) -> str:
    """A name without its case, punctuation, unit in brackets or `:type` ending."""
    name = unicodedata.normalize("NFKC", name[:200]).casefold().strip()
    return re.sub(r"(?<=.)[(\[].*|:(token|float)\w*$|[\W_]", "", name)


@functools.lru_cache(4096)
def word(name: str) -> str:
    """A column's plain name, wherever in a record it stands."""
    if EACH in name:
        return "line." + plain(name.partition(EACH)[2])
    return plain(re.sub(r"^(properties|params)\.", "", name))


def find_column(asked: str, names: list[str]) -> int | None:
    """The position of a column, given by its name, exact or plain, or else by its number."""
    if asked in names:
        return names.index(asked)
    if (wanted := word(asked)) and wanted in (words := list(map(word, names))):
        return words.index(wanted)
    if re.fullmatch("[0-9]{1,6}", asked) and 1 <= int(asked) <= len(names):
        return int(asked) - 1
    return None


def asked_columns(names: list[str], fields: Fields, options: ReadOptions) -> Mapping:
    """The columns that the options name and the table has."""
    found = {
        field: find_column(asked, names)
        for field in fields.names
        if (asked := options.column(field)) and asked.lower() != OFF
    }
    return {field: position for field, position in found.items() if position is not None}


def is_native(names: list[str], mapping: Mapping) -> bool:
    """Whether columns are named as in the API, so that `id` and `type` mean what they do there."""
    return all(field in mapping and names[mapping[field]] == field for field in ("user", "item"))


def map_names(names: list[str], fields: Fields, options: ReadOptions, *, typed: bool) -> Mapping:
    """Chooses columns by the options first, and then by their names."""
    mapping = asked_columns(names, fields, options)
    words = list(map(plain if fields.released else word, names))
    for field, usual in fields.names.items():
        if options.column(field):
            continue
        if field == "id" and typed and is_native(names, mapping):
            usual = ["id", *usual]
        ranked = [
            (usual.index(name), names[position] != field, position)
            for position, name in enumerate(words)
            if name in usual and position not in mapping.values()
        ]
        if ranked:
            mapping[field] = min(ranked)[-1]
    if "timestamp" in mapping and words[mapping["timestamp"]].endswith("date"):
        clock = words[mapping["timestamp"]].removesuffix("date") + "time"
        if clock in words and words.index(clock) not in mapping.values():
            mapping["time of day"] = words.index(clock)
    return mapping
