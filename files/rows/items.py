"""Turns chunks of cells into checked catalogue changes."""

import sys
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping, values
from freshrank.files.cells.attributes import Attributes, note_refused, typed
from freshrank.files.cells.table import ATTRIBUTE, Chunk, Mask, Table, present
from freshrank.files.cells.values import CellError
from freshrank.files.checked import Findings
from freshrank.files.columns.reading import Reading
from freshrank.files.options import ReadOptions
from freshrank.files.report import Report
from freshrank.files.rows import products
from freshrank.store.records.items import ITEM_SCHEMA, MAX_ITEM_CATEGORIES, MAX_TITLE_BYTES

_NO_CATEGORIES = "(no genres listed)"
_NOT_A_LIST = 'is not a list of categories such as ["a", "b"] or a|b'
_GENRE = "genre "


def item_records(rows: pa.RecordBatch) -> list[dict[str, Any]]:
    """Items as the JSON objects that would import them again."""
    found = [{k: v for k, v in row.items() if v is not None} for row in rows.to_pylist()]
    for row in found:
        if "attributes" in row:
            given = msgspec.json.decode(row["attributes"]).items()
            row["attributes"] = {name: value for name, value in given if value is not None}
    return found


class ItemRows:
    """One pass over a file of items."""

    # An export says which items were deleted, since their events would bring them back.
    schema = ITEM_SCHEMA.append(pa.field("deleted", pa.bool_()))

    def __init__(
        self,
        table: Table,
        reading: Reading,
        options: ReadOptions,
        max_id_bytes: int,
        report: Report,
    ) -> None:
        self._table, self._mapping, self._platform = table, reading.mapping, reading.platform
        self._options, self._report, self._max_id_bytes = options, report, max_id_bytes
        self._separator = self._platform.separator
        self._refused: dict[str, str] = {}
        self._hidden = 0

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The good rows. The others are counted in the report."""
        chunks = self._table.chunks(self._mapping)
        if self._mapping.keys() & {"handle", "parent"}:
            chunks = shaping.windows(chunks, sys.maxsize)  # a variant may stand anywhere
        return map(self._check, chunks)

    def _check(self, chunk: Chunk) -> pa.RecordBatch:
        counted = self._shape(chunk) if len(chunk) else np.zeros(0, bool)
        item = values.text(chunk, "item", self._max_id_bytes)
        chunk.refuse(~present(item), "item", "is empty, but every row needs an item")
        title = values.text(chunk, "title", MAX_TITLE_BYTES, keep_empty=True)
        kind = ITEM_SCHEMA.field("categories").type
        categories = values.convert(
            chunk, "categories", self._listed(chunk), self._categories, kind
        )
        hidden, deleted = (
            values.convert(chunk, field, chunk.text(field), _truth, pa.bool_())
            for field in ("hidden", "deleted")
        )
        chunk.account(self._report, counted)
        columns = [item, title, categories, hidden, self._attributes(chunk), deleted]
        batch = pa.record_batch(columns, schema=self.schema).filter(counted & ~chunk.bad)
        self._hidden += batch["hidden"].true_count
        return batch

    def _shape(self, chunk: Chunk) -> Mask:
        """Leaves one column for each field, and gives the rows that are items."""
        mapping, platform, others = self._mapping, self._platform, np.zeros(len(chunk), bool)
        if platform.hiding or platform.sparse:
            shaping.clear_blanks(chunk, ("item", "parent"), platform.blanks)
        if "handle" in mapping:
            no_sku = mapping["item"] == mapping["handle"] and not self._options.item_column
            sku = pa.nulls(len(chunk), pa.string()) if no_sku else chunk.text("item")
            shared = [role for role, at in mapping.items() if "metafields" in self._table.names[at]]
            others = products.by_handle(chunk, sku, shared)
            self._report.leave_out("with only an image", int(others.sum()))
            if named := int((~present(sku) & ~others).sum()):
                self._report.note(f"{named:,} items have no SKU, and go by name as in orders.")
        hidden = products.hiding(chunk, platform)
        if "parent" in mapping:
            others = products.by_parent(chunk, hidden)
            self._report.leave_out("parents of variations", int(others.sum()))
        if platform.hiding.keys() & mapping.keys() and "hidden" not in mapping:
            chunk.cells["hidden"] = pa.array(hidden)
        shaping.fall_back(chunk)
        if platform.sparse:
            others = ~present(chunk.get("item")) & ~chunk.bad
            self._report.leave_out("with no item", int(others.sum()))
        return ~others

    def _listed(self, chunk: Chunk) -> pa.Array:
        """Each row's categories as one text."""
        cells = chunk.text("categories")
        if self._separator == " " and pc.match_substring(cells, ",").true_count:
            self._separator = ","
        parts = [chunk.text("more categories")] if "more categories" in chunk.cells else []
        for role in (role for role in chunk.cells if role.startswith(_GENRE)):
            parts.append(pc.if_else(pc.equal(chunk.text(role), "1"), role[len(_GENRE) :], ""))
        if not parts:
            return cells
        return pc.binary_join_element_wise(cells, *parts, "|", null_handling="replace")

    def _attributes(self, chunk: Chunk) -> pa.Array:
        attributes = Attributes(chunk, self._refused)
        if "attributes" in chunk.cells:
            attributes.add_objects(chunk.text("attributes"))
        for role in (role for role in chunk.cells if role.startswith(ATTRIBUTE)):
            name = role.removeprefix(ATTRIBUTE)
            parse = msgspec.json.decode if self._table.typed else typed(name)
            attributes.add(name, chunk.text(role), parse)
        if len(chunk):
            products.add_attributes(chunk, attributes, self._report)
        return attributes.column()

    def finish(self) -> Findings:
        report = self._report
        if report.rows and list(report.columns) == ["item"]:
            report.note("No titles or categories were found; see --title-column.")
        if self._hidden and self._platform.hiding:
            report.note(f"Drafts and other items that the shop hides are hidden: {self._hidden:,}.")
        note_refused(self._refused, report)
        return Findings(self._platform)

    def _split(self, cell: str) -> list[str]:
        if self._separator == ",":
            names = products.split_at_commas(cell)
            return [name.strip("'") if name[0] == "'" == name[-1] else name for name in names]
        if self._separator == ">,":
            # A feed lists whole paths, and a name within one may hold a comma.
            paths = products.split_at_commas(cell)
            return paths if all(">" in path for path in paths) and "&" not in cell else [cell]
        return [name.strip() for name in cell.split(self._separator)]

    def _categories(self, cell: str) -> list[str]:
        names = values.parse_list(cell) if values.LIST.fullmatch(cell) else self._split(cell)
        if names is None or cell.startswith('{"') or cell in ("true", "false"):
            raise CellError(_NOT_A_LIST)
        categories = [name for name in dict.fromkeys(names) if name and name != _NO_CATEGORIES]
        if len(categories) > MAX_ITEM_CATEGORIES:
            raise CellError(f"has over {MAX_ITEM_CATEGORIES} categories")
        if any(len(name.encode()) > self._max_id_bytes for name in categories):
            raise CellError(f"has a category over {self._max_id_bytes:,} bytes long")
        return categories


def _truth(cell: str) -> bool | None:
    word = cell.strip().lower()
    if word and word not in values.TRUTH:
        raise CellError("is not true or false")
    return values.TRUTH.get(word)
