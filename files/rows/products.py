"""A shop's catalogue: variants and what they inherit, drafts, prices and stock."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping
from freshrank.files.cells.attributes import Attributes, typed
from freshrank.files.cells.table import ATTRIBUTE, ELSE, Chunk, Mask, present, truth, where
from freshrank.files.cells.values import NEGATIVE, CellError, numbers, parse_amount, parse_number
from freshrank.files.columns.names import plain
from freshrank.files.platforms.catalogues import NO_OPTIONS
from freshrank.files.platforms.platform import OUT_OF_STOCK, OVERSOLD, Platform
from freshrank.files.report import Report

_OF_THE_PRODUCT = ("title", "categories", "more categories", "brand", "tags", "status", "published")
# A comma that WooCommerce has not marked as part of a name.
_COMMA = re.compile(r"(?<!\\),")
_FAR = 1e300


def split_at_commas(cell: str) -> list[str]:
    return [name for part in _COMMA.split(cell) if (name := part.replace("\\,", ",").strip())]


def _options(chunk: Chunk) -> list[str]:
    return [role for role in chunk.cells if re.fullmatch("option[0-9]", role)]


def _is_among(cells: pa.Array, words: list[str] | tuple[str, ...]) -> Mask:
    """Whatever their case and spacing."""
    return where(cells, lambda cell: _key(cell) in words)


def _key(cell: str) -> str:
    """A word without its spacing, or a number as the shop wrote it before a spreadsheet did."""
    if re.search(NEGATIVE, cell):
        return "-1"
    with suppress(CellError):
        return f"{parse_number(cell) or 0:g}"
    return plain(cell)


def by_handle(chunk: Chunk, sku: pa.Array, metafields: list[str]) -> Mask:
    """Shopify: a product's rows share its handle, and the first says most. Gives the image rows."""
    options = _options(chunk)
    variant = np.any([present(chunk.get(role)) for role in ("title", "price", *options)], axis=0)
    pictures = [role for role in shaping.chain(chunk, "image") if ELSE in role] or ["image"]
    names = [f"{option} name" for option in options]
    groups = shaping.codes(chunk.text("handle"))
    shaping.inherit(chunk, groups, (*_OF_THE_PRODUCT, *names, *metafields))
    for role in {*pictures} & chunk.cells.keys():
        # The product's pictures run down its rows, whichever variant stands beside them.
        first = shaping.first_given(chunk.cells[role], groups)
        chunk.cells[role] = chunk.cells[role].take(pa.array(first, mask=first < 0))
    name, joint = chunk.text("title"), " - "
    for option in options:
        cells = chunk.text(option)
        chunk.cells[option] = cells = pc.if_else(pc.equal(cells, NO_OPTIONS), None, cells)
        name, joint = pc.coalesce(pc.binary_join_element_wise(name, cells, joint), name), " / "
    chunk.cells["item"], chunk.cells["group"] = pc.coalesce(sku, name), chunk.cells["handle"]
    return np.asarray(~(variant | present(sku)))


def by_parent(chunk: Chunk, hidden: Mask) -> Mask:
    """WooCommerce: a variation names its parent, by SKU or as `id:12`.

    Gives the parents, which cannot be bought themselves. One stays if a variation has no SKU,
    since orders then name that variation by its parent's.
    """
    sku, number = chunk.text("item"), chunk.text("number")
    parent = chunk.text("parent")
    by_number = pc.index_in(pc.replace_substring(parent, "id:", ""), number, skip_nulls=True)
    parents = np.asarray(
        pc.coalesce(pc.index_in(parent, sku, skip_nulls=True), by_number).fill_null(-1)
    )
    for role in {"categories", "tags", "brand", "image", "title"} & chunk.cells.keys():
        shaping.borrow(chunk, role, parents)
    varies = parents >= 0
    hidden[varies] |= hidden[parents[varies]]
    own = pc.coalesce(sku, number)
    orphans = pc.replace_substring_regex(parent, "^id:", "")
    chunk.cells["group"] = pc.coalesce(own.take(pa.array(parents, mask=~varies)), orphans, own)
    is_parent = np.zeros(len(chunk), bool)
    is_parent[parents[varies]] = True
    for option in _options(chunk):  # a parent lists the values of all its variations
        chunk.cells[option] = pc.if_else(is_parent, None, chunk.cells[option])
    is_parent[parents[varies & ~present(sku)]] = False
    return is_parent


def hiding(chunk: Chunk, platform: Platform) -> Mask:
    hidden = np.zeros(len(chunk), bool)
    for role, words in platform.hiding.items():
        hidden |= _is_among(chunk.text(role), words.split())
    return hidden


def _amounts(chunk: Chunk, role: str) -> pa.Array:
    return numbers(Chunk(chunk.lines, chunk.cells), role, -_FAR, _FAR, parse_amount)


def _words(flags: Mask) -> pa.Array:
    return pc.if_else(flags, "true", "false")


def add_attributes(chunk: Chunk, attributes: Attributes, report: Report) -> None:
    """The attributes that every shop's catalogue gets under the same names."""
    cells = chunk.cells
    for option in _options(chunk):
        names = chunk.text(f"{option} name")
        taken = [plain(role.removeprefix(ATTRIBUTE)) for role in cells] + ["instock", "onsale"]
        attributes.add_pairs(pc.if_else(_is_among(names, taken), None, names), chunk.text(option))
    # An export says all about an item, so what it no longer gives is removed.
    for role in ("price", "regular_price", "stock", "brand", "group"):
        if role in cells:
            attributes.add(role, chunk.text(role), typed(role), clears=True)
    if "tags" in cells:
        attributes.add("tags", chunk.text("tags"), split_at_commas, clears=True)
    if "image" in cells:
        attributes.add("image", chunk.text("image"), lambda cell: cell.split(", ")[0], clears=True)
    if "regular_price" in cells:
        cheaper = truth(pc.less(_amounts(chunk, "price"), _amounts(chunk, "regular_price")))
        attributes.add("on_sale", _words(cheaper), typed("on_sale"))
    if "availability" in cells:
        gone = _is_among(chunk.text("availability"), OUT_OF_STOCK)
    elif "handle" in cells:
        counted = present(cells["tracker"]) if "tracker" in cells else True
        gone = truth(pc.less_equal(_amounts(chunk, "stock"), 0)) & counted
        gone &= ~_is_among(chunk.text("policy"), OVERSOLD)
        if "stock" not in cells:
            report.note("The export gives no quantities, so every item counts as in stock.")
    else:
        return
    attributes.add("in_stock", _words(~gone), typed("in_stock"))
