"""Which rows of a shop's export are items, and what each takes from its product's row."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping
from freshrank.files.cells.amounts import read_amounts
from freshrank.files.cells.table import ELSE, Chunk, Integers, Mask, present, where
from freshrank.files.cells.values import NEGATIVE, CellError, parse_number
from freshrank.files.columns.names import plain
from freshrank.files.platforms.catalogues import NO_OPTIONS
from freshrank.files.report import Report, listing


@dataclass
class Family:
    # The row of each variant's product, or -1.
    parents: Integers
    # Rows that are no items.
    others: Mask
    # Variants whose product is not in the file, so that an empty cell says nothing.
    orphans: Mask

    @classmethod
    def none(cls, rows: int) -> "Family":
        return cls(np.full(rows, -1), np.zeros(rows, bool), np.zeros(rows, bool))

    def leave_out(self, rows: Mask, reason: str, report: Report) -> None:
        report.leave_out(reason, int((rows & ~self.others).sum()))
        self.others |= rows

    def of_parent(self, cells: pa.Array) -> pa.Array:
        return cells.take(pa.array(self.parents, mask=self.parents < 0))

    def parents_of(self, variants: Mask) -> Mask:
        found = np.zeros(len(variants), bool)
        found[self.parents[variants & (self.parents >= 0)]] = True
        return found


def is_among(cells: pa.Array, words: str) -> Mask:
    """Whatever their case and spacing. The word "-" stands for an empty cell."""
    wanted = words.split()
    return where(cells, lambda cell: _key(cell) in wanted) | (~present(cells) & ("-" in wanted))


def _key(cell: str) -> str:
    """A word without its spacing, or a number as the shop wrote it before a spreadsheet did."""
    if re.search(NEGATIVE, cell):
        return "-1"
    with suppress(CellError):
        return f"{parse_number(cell) or 0:g}"
    return plain(cell)


def options(chunk: Chunk) -> list[str]:
    return [role for role in chunk.cells if re.fullmatch("option[0-9]+", role)]


def _rows_of(ids: pa.Array, among: pa.Array) -> pa.Array:
    return pc.index_in(ids, among, skip_nulls=True)


def _first_of(cells: pa.Array, groups: Integers) -> pa.Array:
    first = shaping.first_given(cells, groups)
    return cells.take(pa.array(first, mask=first < 0))


def by_handle(chunk: Chunk, shared: list[str], report: Report) -> Family:
    """Shopify: a product's rows share its handle, and the first has all that is `shared`."""
    family, sku, chosen = Family.none(len(chunk)), chunk.text("item"), options(chunk)
    said = [present(chunk.get(role)) for role in ("item", "title", "price", *chosen)]
    family.leave_out(~np.any(said, axis=0), "with only an image", report)
    handles = chunk.text("handle")
    groups = shaping.codes(pc.utf8_lower(pc.utf8_normalize(handles, "NFKC")))
    chunk.cells["group"] = _first_of(handles, groups)
    shaping.inherit(chunk, groups, shared)
    pictures = [role for role in shaping.chain(chunk, "image") if ELSE in role] or ["image"]
    for role in {*pictures} & chunk.cells.keys():
        # The product's pictures run down its rows, whichever variant stands beside them.
        chunk.cells[role] = _first_of(chunk.cells[role], groups)
    name, joint = chunk.text("title"), " - "
    family.orphans = ~present(name) & ("title" in chunk.cells)
    for option in chosen:
        cells = chunk.text(option)
        chunk.cells[option] = cells = pc.if_else(pc.equal(cells, NO_OPTIONS), None, cells)
        name, joint = pc.coalesce(pc.binary_join_element_wise(name, cells, joint), name), " / "
    if named := int((~present(sku) & ~family.others).sum()):
        report.note(f"{named:,} items have no SKU, and go by name as in orders.")
    chunk.cells["item"] = pc.coalesce(sku, name)
    if "location" in chunk.cells:
        _sum_locations(chunk, family, report)
    return family


def _sum_locations(chunk: Chunk, family: Family, report: Report) -> None:
    items = shaping.codes(chunk.text("item")) + 1
    if "stock" in chunk.cells:
        counts = read_amounts(chunk.text("stock")).numbers
        totals = np.bincount(items, np.asarray(counts.fill_null(0)))[items]
        counted = np.bincount(items, present(counts))[items] > 0
        chunk.cells["stock"] = pc.if_else(counted, pa.array(totals).cast(pa.string()), None)
    firsts = np.unique(items, return_index=True)[1]
    later = ~np.isin(np.arange(len(items)), firsts) & (items > 0)
    family.leave_out(later, "added to another location's stock", report)


def by_parent(chunk: Chunk, report: Report) -> Family:
    """WooCommerce: a variation names its parent, by SKU or as `id:12`.

    A parent cannot be bought itself. It stays if a variation has no SKU, since orders then name
    that variation by its parent's.
    """
    family = Family.none(len(chunk))
    if "parent" not in chunk.cells:
        return family
    sku, number, parent = map(chunk.text, ("item", "number", "parent"))
    number = pc.replace_substring_regex(number, r"\.0$", "")
    named = pc.replace_substring_regex(parent, "^id:", "")
    rows = pc.coalesce(_rows_of(parent, sku), _rows_of(named, number))
    family.parents, family.orphans = (
        np.asarray(rows.fill_null(-1)),
        present(parent) & ~present(rows),
    )
    own = pc.coalesce(sku, number)
    chunk.cells["group"] = pc.coalesce(family.of_parent(own), named, own)
    unsold = family.parents_of(present(sku)) & ~family.parents_of(~present(sku))
    family.leave_out(unsold, "parents of variations", report)
    return family


def by_kind(chunk: Chunk, report: Report) -> Family:
    """BigCommerce: the rows of a product's variants, images and videos follow its own."""
    family, kind = Family.none(len(chunk)), chunk.text("row kind")
    product, variant = is_among(kind, "product"), is_among(kind, "variant")
    media = is_among(kind, "image video")
    chunk.refuse(
        ~(product | variant | media), "row kind", "is not Product, Variant, Image or Video"
    )
    family.leave_out(media, "with only an image", report)
    above = shaping.row_above(~product)
    family.parents, family.orphans = np.where(variant, above, -1), variant & (above < 0)
    shaping.fall_back(chunk)
    ids, cells = chunk.text("item"), chunk.cells
    cells["group"] = pc.if_else(variant, family.of_parent(ids), ids)
    if "picture" in cells:
        picture = _first_of(cells["picture"], np.where(product, np.arange(len(ids)), above))
        cells["image"] = pc.coalesce(chunk.text("image"), picture)
    if "stock" in cells:
        pooled = is_among(family.of_parent(chunk.text("tracker")), "product")
        cells["stock"] = pc.if_else(pooled, family.of_parent(cells["stock"]), cells["stock"])
    if "sale price" in cells:  # a variant with a price of its own is not in its product's sale
        shaping.borrow(
            chunk, "sale price", np.where(present(chunk.get("price")), -1, family.parents)
        )
    family.leave_out(family.parents_of(variant), "parents of variations", report)
    return family


def by_children(chunk: Chunk, report: Report) -> Family:
    """Magento: a configurable product lists its variants, which are shown only through it.

    It has the page that people view, so it is an item too.
    """
    family, sku = Family.none(len(chunk)), chunk.text("item")
    in_view = present(chunk.get("store view"))
    repeated = np.asarray(_rows_of(sku, sku).fill_null(len(sku))) < np.arange(len(sku))
    has_default = present(_rows_of(sku, sku.filter(~in_view)))
    family.leave_out(in_view & (has_default | repeated), "of a store view", report)
    lists = pc.split_pattern(pc.if_else(family.others, None, chunk.text("children")), "|")
    children = pc.extract_regex(pc.list_flatten(lists), r"(?:^|,)sku=(?P<sku>[^,]*)").field("sku")
    rows = pc.list_parent_indices(lists).take(_rows_of(sku, children))
    family.parents = np.asarray(rows.fill_null(-1))
    unseen = is_among(chunk.text("visibility"), "notvisibleindividually")
    family.orphans = unseen & ~present(lists).any()
    if "visibility" in chunk.cells:
        through = (unseen & present(rows)) | family.orphans
        chunk.cells["visibility"] = pc.if_else(through, None, chunk.text("visibility"))
    if "children" in chunk.cells:
        alone = pc.if_else(family.orphans, None, sku)
        chunk.cells["group"] = pc.coalesce(family.of_parent(sku), alone)
    if "stock" in chunk.cells:
        chunk.cells["stock"] = pc.if_else(present(lists), None, chunk.text("stock"))
    return family


def leave_out_repeats(chunk: Chunk, hidden: Mask, family: Family, report: Report) -> None:
    """Of the products that share an SKU, the first that is shown is the item."""
    ids = pc.if_else(family.others, None, chunk.text("item"))
    items, order = shaping.codes(ids), np.argsort(hidden, kind="stable")
    repeats = present(ids)
    repeats[order[np.unique(items[order], return_index=True)[1]]] = False
    if repeats.any():
        names = listing(pc.unique(ids.filter(repeats)).to_pylist())
        report.note(f"Several products have one id, and the first that is shown has it: {names}.")
        family.leave_out(repeats, "with another product's id", report)
