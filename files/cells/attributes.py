"""Turns a catalogue's columns into attributes."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import values
from freshrank.files.cells.table import Chunk
from freshrank.files.cells.values import CellError
from freshrank.files.report import Report, listing
from freshrank.store.records.attributes import BUILT_IN, name_fault, value_fault

# As JSON writes numbers. Longer ones are ids, and a 0 in front must stay, so those are text.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"-?(0|[1-9][0-9]*),([0-9]{1,2}|[0-9]{4,})")
_MONEY = re.compile(r"(^|_)(price|cost|msrp)$")
_TEXT = re.compile(r"(^|_)(group|brand|sku|gtin|barcodes?|ean|upc|isbn|mpn|description|url|image)$")
_FLAG = re.compile(r"^(is|has)_|^(in_?stock|on_?sale|available|active|published)$")
_LONGEST_ELEMENT = 60

_encode = msgspec.json.Encoder(decimal_format="number").encode


def attribute_name(column: str, *, exact: bool) -> str | None:
    """A heading such as `Unit Price` gives `unit_price`. A key of JSON stays as it is."""
    name = column
    if not (exact or re.fullmatch(r"[a-z]\w*", column)):
        name = re.sub(r":(token|float)\w*$| \(product\.metafields.*", "", column)
        name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")
    unnamed = re.fullmatch("#[0-9]+|Unnamed: [0-9]+|__index_level_0__", column)
    return None if unnamed or name in BUILT_IN or name_fault(name) else name


def typed(name: str) -> Callable[[str], Any]:
    """What reads the cells of an attribute, in a table that has only text."""
    name = name.lower()
    if _TEXT.search(name):
        return str
    if _MONEY.search(name):
        return _amount
    if _FLAG.search(name):
        return lambda cell: values.TRUTH.get(cell.lower(), cell)
    return _any


def _any(cell: str) -> Any:
    if _NUMBER.fullmatch(cell):
        return Decimal(cell) if "." in cell else int(cell)
    if _DECIMAL_COMMA.fullmatch(cell):
        return Decimal(cell.replace(",", "."))
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if (listed := values.parse_list(cell)) is not None:
        return listed
    parts = cell.split("|")
    if len(parts) > 1 and all(0 < len(p) <= _LONGEST_ELEMENT and p == p.strip() for p in parts):
        return parts
    return cell


def _amount(cell: str) -> Any:
    if _NUMBER.fullmatch(cell):
        return _any(cell)
    try:
        return values.parse_amount(cell)
    except CellError:
        return cell


def _member(name: str, value: Any) -> str:
    """Part of a JSON object, with the comma before it."""
    if isinstance(value, list):
        value = [str(element) if type(element) in (int, float) else element for element in value]
    if fault := value_fault(float(value) if isinstance(value, Decimal) else value):
        raise CellError(fault)
    return f",{_encode(name).decode()}:{_encode(value).decode()}"


class Attributes:
    """Gathers a chunk's attributes. A cell that cannot be one is left out, with a note."""

    def __init__(self, chunk: Chunk, refused: dict[str, str]) -> None:
        self._chunk, self._refused = chunk, refused
        self._members: list[pa.Array] = []

    def _add(self, name: str, cells: pa.Array, members: Callable[[str], str]) -> None:
        def lenient(cell: str) -> str | None:
            try:
                return members(cell)
            except ValueError as error:
                self._refused.setdefault(name, str(error))
                return None

        self._members.append(values.convert(self._chunk, name, cells, lenient, pa.string()))

    def add(
        self, name: str, cells: pa.Array, parse: Callable[[str], Any], *, clears: bool = False
    ) -> None:
        """If it `clears`, an empty cell removes the attribute, and does not leave it as it was."""
        self._add(name, cells, lambda cell: _member(name, parse(cell)))
        if clears:
            self._members[-1] = self._members[-1].fill_null(_member(name, None))

    def add_pairs(self, names: pa.Array, cells: pa.Array) -> None:
        """Attributes whose name stands in a column too, as a product's options do."""

        def member(pair: str) -> str:
            heading, _, value = pair.partition("\0")
            name = attribute_name(heading, exact=False)
            return _member(name, value) if name else ""

        self._add("options", pc.binary_join_element_wise(names, cells, "\0"), member)

    def add_objects(self, cells: pa.Array) -> None:
        """Attributes as the API has them."""
        self._add("attributes", cells, partial(_object_members, self._refused))

    def column(self) -> pa.Array:
        if not self._members:
            return pa.nulls(len(self._chunk), pa.string())
        members = pc.binary_join_element_wise(*self._members, "", null_handling="replace")
        inner = pc.utf8_slice_codeunits(pc.if_else(pc.equal(members, ""), None, members), 1)
        return pc.binary_join_element_wise("{", inner, "}", "")


def _object_members(refused: dict[str, str], cell: str) -> str:
    members = []
    for name, value in msgspec.json.decode(cell, type=dict[str, Any]).items():
        try:
            if attribute_name(name, exact=True) is None:
                raise CellError("cannot be the name of an attribute")
            members.append(_member(name, value))
        except CellError as error:
            refused.setdefault(name if len(refused) < 100 else "attributes", str(error))
    return "".join(members)


def note_refused(refused: dict[str, str], report: Report) -> None:
    if refused:
        causes = listing([f"{name} ({cause})" for name, cause in refused.items()])
        report.note(f"Some cells became no attribute, and their items were kept: {causes}.")
